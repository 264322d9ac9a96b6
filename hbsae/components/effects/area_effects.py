"""The effects that are an area's own, and their distribution when that area is left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit, log_softmax

from hbsae.arrays import Floats, Ints, Mask, matvec, steady_cholesky
from hbsae.components.covariance_prior import CovariancePrior
from hbsae.components.effects.composed import OverTime
from hbsae.components.effects.effect import Hyperparameter, Term, weighted_product
from hbsae.components.effects.graph import SarField, SpatialField
from hbsae.components.effects.level_effect import LevelEffect, Roots
from hbsae.components.effects.ordered import Autoregression, RandomWalk
from hbsae.components.effects.rows import AREA, PERIOD, PLACE, Axis, Rows
from hbsae.components.small_matrices import inverse
from hbsae.draws import Dims, Draws

NORMAL_PART = (
    "u_normal"  # (place, period, indicator): the effects, less the excess of `normal_part`
)
ONE_PERIOD = Axis("period", [""], PERIOD)
_MOST_SHARE = 1 - 1e-10  # at 1, the sum of a field would be known exactly
_FEW_CELLS = 30  # periods × indicators, up to which dense matrices are quicker than sparse ones


class OwnPrior(NamedTuple):
    """The distribution of each area's effect given all the others': a mixture of normals."""

    means: list[Floats]  # each (draw or 1, area or 1, indicator or 1)
    covariances: list[Floats]  # each (draw, area or 1, indicator, indicator)
    log_shares: Floats  # (component, draw, area or 1)
    known_excess: bool = False  # whether the mean holds all that is not normal in the area


@dataclass(frozen=True, eq=False)
class AreaEffects:
    """An area is a place in a period. Its own effect is z times the sum of these `effects`.

    The first lasts through all periods, and any others change over time. Together they have a value
    in every place and period, whether or not that is an area. The multipliers z are known.
    """

    effects: tuple[LevelEffect, ...]
    place: Ints  # of each area
    period: Ints
    multiplier: Floats

    @property
    def lasting(self) -> LevelEffect:
        return self.effects[0]

    @property
    def prior(self) -> CovariancePrior:
        return self.lasting.prior

    @property
    def places(self) -> Axis:
        return self.lasting.axes[-1]

    @property
    def periods(self) -> Axis:
        axes = (axis for effect in self.effects for axis in effect.axes)
        return next((axis for axis in axes if axis.by == PERIOD), ONE_PERIOD)

    @property
    def by_area(self) -> bool:
        """Whether the coefficients are the areas' effects themselves, with no grid of places."""
        return self.lasting.by == AREA

    @property
    def field(self) -> SpatialField | None:
        return self.lasting.field

    @property
    def dependent(self) -> bool:
        """Whether the effects of different areas depend on each other."""
        return any(effect.dependent for effect in self.effects)

    @property
    def has_outliers(self) -> bool:
        return self.lasting.has_outliers

    @property
    def _outliers_spread(self) -> bool:
        """Whether an outlier's neighbours share its excess, as they do under SAR."""
        return self.has_outliers and isinstance(self.field, SarField)

    @property
    def hyperparameters(self) -> dict[str, Hyperparameter]:
        return {name: own for each in self.effects for name, own in each.hyperparameters.items()}

    @property
    def parameter_dims(self) -> Dims:
        dims = {name: own for each in self.effects for name, own in each.prior.dims.items()}
        return dims | {name: each.dims for name, each in self.hyperparameters.items()}

    @property
    def level(self) -> dict[str, Ints]:
        """Each area's level in the classifications that the effects use."""
        if self.by_area:
            return {AREA: self.place}
        return {PLACE: self.place, PERIOD: self.period}

    @property
    def rows(self) -> Rows:
        """The areas, as these effects see them."""
        none = np.empty((len(self.place), 0))
        return Rows(none, none, self.level)

    def coords(self, indicators: Sequence[str]) -> dict[str, Any]:
        coords = {self.periods.dim: self.periods.labels}
        for effect in self.effects:
            coords |= effect.coords(indicators)
        return coords

    def only(self, areas: Mask) -> Self:
        place, period = self.place[areas], self.period[areas]
        return replace(self, place=place, period=period, multiplier=self.multiplier[areas])

    def extended(self, more: Mapping[str, Axis]) -> Self:
        return replace(self, effects=tuple(effect.extended(more) for effect in self.effects))

    @property
    def _grid(self) -> Rows:
        """A row for every place and period."""
        place, period = np.indices((len(self.places), len(self.periods))).reshape(2, -1)
        none = np.empty((len(place), 0))
        return Rows(none, none, {AREA: place, PLACE: place, PERIOD: period})

    def build(self) -> Any:
        """Add the effects to the current PyMC model as `u`, and return each area's."""
        import pymc as pm

        z = pm.Data("effect_scale", self.multiplier)[:, None] if (self.multiplier != 1).any() else 1
        if self.by_area:
            return pm.Deterministic("u", z * self.lasting.build("u_raw"), dims=(AREA, "indicator"))
        total = 0
        for effect in self.effects:
            own = pm.Deterministic(effect.variable, effect.build(), dims=effect.coefficient_dims)
            total = total + effect.build_values(self._grid, own).reshape(self._grid_shape)
        u = pm.Deterministic("u", total, dims=(self.places.dim, self.periods.dim, "indicator"))
        return z * self.build_areas(u)

    def build_areas(self, u: Any) -> Any:
        """Return the areas' rows of the PyMC variable `u`."""
        import pymc as pm

        model = pm.modelcontext(None)
        if model.name_for("cell_of_area") not in model.named_vars:
            pm.Data("cell_of_area", self.place * len(self.periods) + self.period)
        return u.reshape((-1, len(self.prior.scale)))[model["cell_of_area"]]

    @property
    def _grid_shape(self) -> tuple[int, int, int]:
        return len(self.places), len(self.periods), len(self.prior.scale)

    def on_grid(self, draws: Draws) -> Floats:
        """Return the effects (draw, place, period, indicator), from draws of their coefficients."""
        grid = self._grid
        total = np.sum([effect.values(effect.design(grid), draws) for effect in self.effects], 0)
        return total.reshape(-1, *self._grid_shape)

    def normal_part(self, grid: Floats, draws: Draws, rng: np.random.Generator) -> Floats:
        """Return the effects on the `grid`, less a draw of any excess that is a place's alone."""
        if not self.has_outliers or self._outliers_spread:
            return grid
        return grid - np.asarray(self.lasting.excess(draws, rng))[:, :, None]

    def roots(self, draws: Draws) -> Roots:
        """Return the roots of the covariances within a place, over its periods and indicators."""
        cells = len(self.periods) * draws[f"{self.prior.name}_sd"].shape[1]

        def in_every_period(root: Floats) -> Floats:
            return np.tile(root, (1, cells // root.shape[1], 1))

        by_kind = zip(*(effect.roots(draws) for effect in self.effects), strict=True)
        return Roots(*(np.concatenate(list(map(in_every_period, own)), axis=2) for own in by_kind))

    def within_place(self, hyper: Draws) -> Any:
        """Return the sum of the effects' `within_level`, over all periods and indicators."""
        cells = len(self.periods) * len(self.prior.scale)
        each = [effect.within_level(hyper) for effect in self.effects]
        return sum(np.tile(own, (cells // own.shape[1],) * 2) for own in each)

    def left_out(self, draws: Draws, values: Floats | None, rng: np.random.Generator) -> OwnPrior:
        """Return each area's effect's distribution given all the others, in units of its z.

        Dependent effects need their `values` (draw, area, indicator) in those units. Where those do
        not fill the grid, or have outliers, the draws must hold the `NORMAL_PART`.
        """
        share = self.lasting.outlier_share(draws)[:, None]
        certain = np.zeros((1, *share.shape))
        if self.dependent:
            assert values is not None
            grid = draws[NORMAL_PART] if NORMAL_PART in draws else self._filled(values)
            if self._outliers_spread:
                return self._by_innovations(grid, draws, rng)
            mean, usual = self._given_the_rest(grid, draws)
            if self.has_outliers and len(self.periods) > 1:
                # The place's other periods have its excess too.
                excess = values - grid[:, self.place, self.period]
                return OwnPrior([mean + excess], [usual], certain, known_excess=True)
        else:
            mean, usual = np.zeros((1, 1, 1)), _square(self.roots(draws).independent)[:, None]
        if not self.has_outliers:
            return OwnPrior([mean], [usual], certain)
        wide = usual + _square(self.roots(draws).outlier)[:, None]
        return OwnPrior([mean, mean], [usual, wide], np.log([1 - share, share]))

    def _by_innovations(self, grid: Floats, draws: Draws, rng: np.random.Generator) -> OwnPrior:
        """Return each area's mixture, given the rest of the `grid` and which others are outliers.

        The places' innovations v = Au are independent, each with a usual or an outlier's covariance
        over its periods and indicators. An area's effect is in its place's v and its neighbours'.
        The neighbours' labels are drawn, and its own is summed out, or it would predict itself.
        """
        roots, (count, places, periods, indicators) = self.roots(draws), grid.shape
        terms, share = self.lasting.innovation_terms(draws), self.lasting.outlier_share(draws)
        v, usual = weighted_product(terms, grid), _square(roots.spatial)
        log_joint, slopes, blocks = [], [], []
        for prior, covariance in ((1 - share, usual), (share, usual + _square(roots.outlier))):
            whitener = np.linalg.inv(steady_cholesky(covariance))
            standard = v.reshape(count, places, -1) @ whitener.swapaxes(1, 2)
            level = np.log(prior) + np.linalg.slogdet(whitener)[1]
            log_joint.append(level[:, None] - (standard**2).sum(axis=2) / 2)
            slopes.append((standard @ whitener).reshape(grid.shape))
            by_period = whitener.reshape(count, -1, periods, indicators)
            blocks.append(np.einsum("dftj,dftk->dtjk", by_period, by_period)[:, None])

        # What the neighbours' innovations add to the slope and the curvature. A's diagonal is 1.
        is_outlier = rng.random((count, places)) < expit(log_joint[1] - log_joint[0])
        slope = np.where(is_outlier[..., None, None], slopes[1], slopes[0])
        block = np.where(is_outlier[..., None, None, None], blocks[1], blocks[0])
        ((weight, links),) = terms[1:]
        slope = weighted_product([Term(weight, links.T)], slope)
        block = weighted_product([Term(weight**2, links.power(2).T)], block)

        own = slice(None), self.place, self.period
        means: list[Floats] = []
        covariances, log_shares = [], []
        for log_density, own_slope, own_block in zip(log_joint, slopes, blocks, strict=True):
            pull, covariance = (own_slope + slope)[own], inverse((own_block + block)[own])
            step = matvec(covariance, pull)
            means.append(grid[own] - step)
            covariances.append(covariance)
            integral = (pull * step).sum(axis=2) + np.linalg.slogdet(covariance)[1]
            log_shares.append(log_density[:, self.place] + integral / 2)
        return OwnPrior(means, covariances, log_softmax(log_shares, axis=0))

    def _filled(self, values: Floats) -> Floats:
        grid = np.empty((len(values), len(self.places), len(self.periods), values.shape[2]))
        grid[:, self.place, self.period] = values
        return grid

    def _given_the_rest(self, grid: Floats, draws: Draws) -> tuple[Floats, Floats]:
        """Return each area's mean and covariance, given the rest of the `grid`."""
        if (deviations := self._long_series) is None:
            slope, precision = self._by_fields(grid, draws)
        else:
            slope, precision = self._by_steps(deviations, grid, draws)
        own = slice(None), self.place, self.period
        covariance = inverse(precision[own])
        return grid[own] - matvec(covariance, slope[own]), covariance

    @property
    def _long_series(self) -> OverTime | None:
        """The deviations, if they follow a chain through many periods in each place by itself."""
        last = self.effects[-1]
        if self.field is not None or len(self.effects) != 2 or type(last) is not OverTime:
            return None
        chained = type(last.time) in (Autoregression, RandomWalk)
        cells = len(self.periods) * len(self.prior.scale)
        return last if chained and cells > _FEW_CELLS else None

    def _by_steps(self, deviations: OverTime, grid: Floats, draws: Draws) -> tuple[Floats, Floats]:
        """Return what `_by_fields` does, in a time that is linear in the periods.

        The deviations have the precision Q ⊗ P, with a sparse Q. The lasting effect, of covariance
        Σ, adds r r′ ⊗ M. By Woodbury's identity r = Q1 and M = −P Σ (I + 1′Q1 P Σ)⁻¹ P. A walk
        sums to zero, so there the lasting effect is a mean r′u, and M = Σ⁻¹.
        """
        time, (count, places, periods, indicators) = deviations.time, grid.shape
        lasting = _square(self.lasting.roots(draws).independent)
        within = inverse(_square(deviations.base.roots(draws).independent))
        product, diagonal, r = np.empty(grid.shape), *np.empty((2, count, periods))
        for d in range(count):
            if d == 0 or time.hyperparameters:
                steps = time.precision({name: draws[name][d] for name in time.hyperparameters})
            by_period = steps @ grid[d].swapaxes(0, 1).reshape(periods, -1)
            product[d] = by_period.reshape(periods, places, indicators).swapaxes(0, 1)
            diagonal[d], r[d] = steps.diagonal(), steps @ np.ones(periods)
        if time.constraints.shape[0]:
            r[:], added = time.constraints.toarray() / time.constraints.sum(), inverse(lasting)
        else:
            relative = within @ lasting
            whole = np.eye(indicators) + r.sum(axis=1)[:, None, None] * relative
            added = -relative @ inverse(whole) @ within
        of_lasting = np.einsum("dt,dptk->dpk", r, grid) @ added
        slope = product @ within[:, None] + r[:, None, :, None] * of_lasting[:, :, None]
        precision = diagonal[..., None, None] * within[:, None]
        precision += r[..., None, None] ** 2 * added[:, None]
        return slope, np.broadcast_to(precision[:, None], (*grid.shape, indicators))

    def _by_fields(self, grid: Floats, draws: Draws) -> tuple[Floats, Floats]:
        """Return the `grid`'s precision times the grid, and that precision's block in each cell.

        In coordinates that make a place's whole covariance the identity and its spatial part
        diagonal, each column of the grid is a field of its own.
        """
        roots, (count, places, periods, indicators) = self.roots(draws), grid.shape
        spatial = _square(roots.spatial)
        whitener = np.linalg.inv(steady_cholesky(spatial + _square(roots.independent)))
        share, axes = np.linalg.eigh(whitener @ spatial @ whitener.swapaxes(1, 2))
        to_fields = whitener.swapaxes(1, 2) @ axes
        product: Floats = grid.reshape(count, places, -1) @ to_fields
        diagonal: Floats = np.ones(product.shape)
        if self.field is not None:
            share = share.clip(0, _MOST_SHARE)
            product, diagonal = self.field.precision_times(product, share, draws)
        slope = (product @ to_fields.swapaxes(1, 2)).reshape(grid.shape)
        by_period = to_fields.reshape(count, periods, indicators, -1)
        pairs = np.einsum("dtjf,dtkf->dftjk", by_period, by_period)
        precision = diagonal @ pairs.reshape(count, share.shape[1], -1)
        return slope, precision.reshape(*grid.shape, indicators)


def _square(root: Floats) -> Floats:
    return root @ root.swapaxes(-1, -2)
