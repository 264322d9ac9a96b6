"""The distribution of a census's units under one posterior draw, whatever the model's effects."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints, side_by_side
from hbsae.census.generating.generation import Draw, Predictive, WorksAhead
from hbsae.census.generating.unit_distribution import BinaryUnits, ReplicatedUnits, UnitDistribution
from hbsae.census.matching.linking import Matching
from hbsae.census.matching.recoding import Recoding
from hbsae.census.units import Cells
from hbsae.components.data.records import Response
from hbsae.components.effects.effect import Effect
from hbsae.components.effects.extension import Extension
from hbsae.components.effects.rows import CLUSTER, Design, Rows
from hbsae.components.equations import Equation
from hbsae.components.likelihoods.bernoulli import logistic
from hbsae.components.likelihoods.errors import Errors, NormalErrors
from hbsae.components.likelihoods.pointwise import Pointwise
from hbsae.components.transforms import Transform
from hbsae.draws import Draws
from hbsae.seeds import single_normals
from hbsae.tables.formulas.wide_designs import compact

# Under a log, an error whose sd is itself uncertain has no finite mean, and a rare draw of it would
# decide an area's. Values are therefore capped at this many times the survey's largest.
CEILING = 2.0
_TOP = 5  # of the survey's values, which say whether the largest is wild

_MOST_AHEAD, _VALUES_AHEAD = 24, 1_000_000  # draws, and draws × cells, in one product


def plausible_largest(values: Floats) -> float:
    """Return the largest of some positive values, unless the next ones show it to be wild.

    Under the heaviest tail that has a mean, the largest is about j times the j-th largest.
    """
    top = np.sort(values)[::-1][:_TOP]
    return float(np.min((top * np.arange(1, len(top) + 1))[top > 0]))


@dataclass(frozen=True, eq=False)
class _Sum:
    """Several effects on the same cells, and any regression.

    Reading the dense columns would be most of a draw's work. Their coefficients are all in the
    posterior, so one product serves several draws. Effects with new levels count as sparse.
    """

    dense: Floats  # (cell, column)
    of_dense: list[str]  # the variables that they multiply
    sparse: Design
    of_sparse: list[str]

    @classmethod
    def of(cls, extensions: list[Extension], rows: Rows, *, regression: bool) -> Self:
        dense: dict[str, Floats] = {}
        sparse: dict[str, Design] = {}
        if regression:
            design = compact(rows.design)
            (sparse if scipy.sparse.issparse(design) else dense)["beta"] = design
        for each in extensions:
            design = each.effect.design(rows)
            if each.count or scipy.sparse.issparse(design):
                sparse[each.effect.variable] = scipy.sparse.csr_array(design)
            else:
                dense[each.effect.variable] = design
        columns = side_by_side(list(dense.values()) or [rows.design[:, :0]])
        # A product is quicker by columns, which are long, than by rows of two or three entries.
        others = scipy.sparse.hstack(list(sparse.values()), "csr").tocsc() if sparse else None
        return cls(columns, list(dense), others, list(sparse))

    def dense_part(self, draws: Draws, which: slice) -> Floats:
        """Return the sum (draw, cell) of the dense columns."""
        own = [draws[name][which] for name in self.of_dense]
        return np.hstack([each.reshape(len(each), -1) for each in own]) @ self.dense.T

    def sparse_part(self, draw: Draws) -> Floats:
        return np.asarray(
            self.sparse @ np.concatenate([draw[name] for name in self.of_sparse], axis=None)
        )


class _Clusters(NamedTuple):
    """The clusters of some cells, numbered from the first of them."""

    of_cell: Ints
    size: int
    sampled: Ints
    in_survey: Ints  # the survey's number of each of those


@dataclass(frozen=True, eq=False, kw_only=True)
class OnCensus:
    """An equation without its records, and with its effects on a population's levels."""

    name: str
    likelihood: Pointwise
    transform: Transform
    own: list[Extension]  # the areas' own effects
    effects: list[Extension]  # the others, but for the clusters'
    spread: list[Extension]
    of_clusters: list[Effect]
    clusters: Matching | None
    recoding: Recoding
    draws: Draws
    ceiling: float
    non_negative: bool
    # For one task only: by sum, the first draw of its dense part, and that part.
    ahead: dict[_Sum, tuple[int, Floats]] | None = None

    @classmethod
    def of(
        cls,
        equation: Equation,
        draws: Draws,
        response: Response,
        recoding: Recoding,
        clusters: Matching | None,
    ) -> Self:
        def extended(effects: tuple[Effect, ...]) -> list[Extension]:
            return [Extension(each, recoding.more) for each in effects if each.by != CLUSTER]

        transform, ceiling = response.transform, np.inf
        of_amounts = issubclass(equation.family, Errors)
        unbounded = bool(equation.spread) or equation.family is not NormalErrors
        if of_amounts and unbounded and transform.name in ("log", "box-cox"):
            ceiling = (
                CEILING * plausible_largest(response.values + transform.shift) - transform.shift
            )
        return cls(
            name=equation.name,
            likelihood=equation.family.on_records(np.zeros((1, 1))),
            transform=transform,
            own=extended(equation.area_effects.effects),
            effects=extended(equation.effects),
            spread=extended(equation.spread),
            of_clusters=[each for each in equation.effects if each.by == CLUSTER],
            clusters=clusters,
            recoding=recoding,
            draws=draws,
            ceiling=ceiling,
            non_negative=of_amounts and response.two_part and response.values.min() == 0,
        )

    def own_normals(self, rng: np.random.Generator) -> list[Floats]:
        """Draw the standard normals behind the new levels of the areas' own effects."""
        return [rng.standard_normal(each.count) for each in self.own]

    def predictive(self, index: int, normals: list[Floats], rng: np.random.Generator) -> "_Drawn":
        """Give new effects to the levels that the survey lacks. Clusters get theirs later."""
        draw, others = {name: each[index] for name, each in self.draws.items()}, self.effects
        normals = normals + [rng.standard_normal(each.count) for each in (*others, *self.spread)]
        for extension, own in zip((*self.own, *others, *self.spread), normals, strict=True):
            draw[extension.effect.variable] = extension(index, draw, own, rng)
        likelihood = self.likelihood.given({name: each[None] for name, each in draw.items()})
        form = likelihood.latent_errors()
        return _Drawn(
            self.transform if form is None else form.transform or self.transform,
            draw["beta"].T,
            [],
            1.0 if form is None else float(form.scale),
            np.asarray if form is None else form.shape,
            source=self,
            index=index,
            draw=draw,
            replicated=likelihood if form is None else None,
        )

    def sums(self, cells: Cells) -> tuple[_Sum, _Sum]:
        """Return the effects on the mean and on the log sd, which the cells keep for all draws."""

        def computed() -> tuple[_Sum, _Sum]:
            rows = self.recoding.rows(cells)
            on_mean = _Sum.of(self.own + self.effects, rows, regression=True)
            return on_mean, _Sum.of(self.spread, rows, regression=False)

        return cells.remembered(self.name, computed)

    def total(self, terms: _Sum, index: int, draw: Draws) -> Floats | float:
        """Return a sum in each cell, at the `draw` with this `index` and its new levels."""
        total = terms.sparse_part(draw) if terms.of_sparse else 0.0
        if not terms.of_dense:
            return total
        if self.ahead is None:
            return total + terms.dense_part(self.draws, slice(index, index + 1))[0]
        # Blocks start at fixed draws, so that rounding does not depend on the tasks.
        count = min(_MOST_AHEAD, max(1, _VALUES_AHEAD // len(terms.dense)))
        first = index - index % count
        if terms not in self.ahead or self.ahead[terms][0] != first:
            self.ahead.pop(terms, None)  # so that two blocks are never held
            self.ahead[terms] = first, terms.dense_part(self.draws, slice(first, first + count))
        return total + self.ahead[terms][1][index - first]

    def clusters_in(self, cells: Cells) -> _Clusters:
        """Return the cells' known clusters, which they keep likewise."""

        def computed() -> _Clusters:
            assert self.clusters is not None
            index = cells.effect_by_kind[self.recoding.kinds.index(CLUSTER)]
            place, first, last = self.clusters.place, index.min(), index.max()
            here = np.flatnonzero((place >= first) & (place <= last))
            return _Clusters(index - first, last - first + 1, place[here] - first, here)

        return cells.remembered(CLUSTER, computed)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Drawn(Predictive):
    single_sooner: ClassVar[int] = 10  # a posterior has many populations, and often a mixture

    source: OnCensus
    index: int
    draw: Draws
    replicated: Pointwise | None  # a likelihood that has no latent errors
    nonzero: "_Drawn | None" = None

    @property
    def effect_count(self) -> int:
        return sum(each.effect.size for each in self.source.own)

    @property
    def binary(self) -> bool:
        return self.error_shape is logistic and self.unit_sd == 1

    def given(
        self, cells: Cells, effects: list[Floats], rng: np.random.Generator
    ) -> UnitDistribution:
        source = self.source
        on_mean, on_log_sd = source.sums(cells)
        of_clusters, own_sd = self._cluster_effects(cells, rng)
        location = source.total(on_mean, self.index, self.draw) + of_clusters
        assert isinstance(location, np.ndarray)
        if self.replicated is not None:
            return ReplicatedUnits(
                self.transform, location, np.ones(()), cluster_sd=own_sd, likelihood=self.replicated
            )
        if self.binary:
            return BinaryUnits(self.transform, location, np.ones(()), logistic, own_sd)
        scale = self.error_sd(cells)
        if source.spread:  # whose exponential is far quicker in single precision
            log_factor = source.total(on_log_sd, self.index, self.draw)
            scale = scale * np.exp(log_factor, dtype=np.float32).astype(float)
        if own_sd and self.error_shape is np.asarray:
            scale, own_sd = np.hypot(scale, own_sd * cells.spread), 0.0
        nonzero = self.nonzero and self.nonzero.given(cells, [], rng)
        assert nonzero is None or isinstance(nonzero, BinaryUnits)
        return UnitDistribution(
            self.transform,
            location,
            scale,
            self.error_shape,
            cluster_sd=own_sd,
            nonzero=nonzero,
            ceiling=source.ceiling,
            non_negative=source.non_negative,
        )

    def _cluster_effects(
        self, cells: Cells, rng: np.random.Generator
    ) -> tuple[Floats | float, float]:
        """Return each cell's, and the sd left for each unit to draw if clusters are unknown.

        A cluster lies in one chunk of the census, so each chunk draws its own.
        """
        source, clusters = self.source, self.source.clusters
        if clusters is None or not source.of_clusters:
            return 0.0, 0.0
        each = [effect.new_levels(self.draw) for effect in source.of_clusters]
        sd = float(np.sqrt(sum(own.variance for own in each)))
        if clusters.by_pixel:
            return np.float32(sd) * single_normals(len(cells.pixel), rng), 0.0
        if clusters.labels is None:
            return 0.0, sd
        here = source.clusters_in(cells)
        normals = rng.standard_normal(here.size)
        mean: Any = sum((own.sampled_mean for own in each), np.zeros(len(clusters.place)))
        sampled_sd = np.sqrt(sum(own.sampled_variance for own in each))
        values, sampled = sd * normals, here.sampled
        values[sampled] = mean[here.in_survey] + sampled_sd * normals[sampled]
        return values.take(here.of_cell, mode="clip"), 0.0


@dataclass(frozen=True, eq=False)
class PosteriorSource(WorksAhead):
    """Gives each draw's distribution of the income and any score."""

    variables: list[OnCensus]
    nonzero: OnCensus | None
    correlations: tuple[float, float]  # of their new area effects, and of their errors

    def for_one_task(self) -> Self:
        variables = [replace(each, ahead={}) for each in self.variables]
        nonzero = self.nonzero and replace(self.nonzero, ahead={})
        return replace(self, variables=variables, nonzero=nonzero)

    def __call__(self, index: int, rng: np.random.Generator) -> Draw:
        (rho, of_errors), (income, *scores) = self.correlations, self.variables
        normals = income.own_normals(rng)
        main, others = income.predictive(index, normals, rng), []
        for score in scores:
            pairs = zip(normals, score.own_normals(rng), strict=True)
            correlated = [rho * first + np.sqrt(1 - rho**2) * own for first, own in pairs]
            others.append(score.predictive(index, correlated, rng))
        if self.nonzero is not None:
            chance = self.nonzero.predictive(index, self.nonzero.own_normals(rng), rng)
            main = replace(main, nonzero=chance)
        return Draw([main, *others], of_errors)
