"""Which sampler takes which model. The first entry of a level's table that fits decides.

Classes are matched exactly, since a subclass is another model: it may own a parameter that a
compiled sampler would drop. Whatever no compiled sampler knows runs on NUTS.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from hbsae.components.data.records import UnitData
from hbsae.components.effects.area_effects import AreaEffects
from hbsae.components.effects.composed import HeavyTailed, OverTime
from hbsae.components.effects.effect import Effect, classes_in
from hbsae.components.effects.independent import Independent
from hbsae.components.effects.matern import Matern
from hbsae.components.effects.ordered import Autoregression, RandomWalk
from hbsae.components.effects.penalised import ClusterWeight, Penalised
from hbsae.components.effects.slopes import CorrelatedSlopes, Slope
from hbsae.components.effects.spatial import Bym2, Sar
from hbsae.components.effects.splines import Smooth
from hbsae.components.equations import Equation
from hbsae.components.hierarchy import Hierarchy
from hbsae.components.likelihoods.bernoulli import Bernoulli
from hbsae.components.likelihoods.beta import BetaSampling
from hbsae.components.likelihoods.binomial import BinomialSampling
from hbsae.components.likelihoods.errors import MixtureErrors, NormalErrors
from hbsae.components.likelihoods.multinomial import CategoricalSampling, MultinomialSampling
from hbsae.components.likelihoods.normal import NormalSampling
from hbsae.components.likelihoods.poisson import PoissonSampling
from hbsae.components.links import Identity, Log, Logit, LogRatio, Shares
from hbsae.components.priors import ScaledPriors
from hbsae.samplers.compat import PymcModel
from hbsae.samplers.errors_as_terms import MOST_TERMS
from hbsae.samplers.forms.areas import AreaTarget
from hbsae.samplers.forms.latent import LatentTarget, sparse_sampler
from hbsae.samplers.forms.logistic import LogisticTarget
from hbsae.samplers.forms.nested_error import NestedErrorTarget
from hbsae.samplers.forms.records import UnitTarget
from hbsae.samplers.plain_areas import grid_sampler, multivariate_sampler
from hbsae.samplers.target import Sampler

_MOST_FOR_GRID = (
    100  # shared errors or terms: each point of the grid factorises a dense matrix of them
)


@dataclass(frozen=True)
class Entry:
    """The `form` of a posterior and its compiled `sampler`, with the exact classes that they take.

    Without a sampler the form goes to NUTS. A set of classes that is None admits any.
    """

    form: Any
    sampler: Callable[[Any], Sampler] | None = None
    likelihoods: Collection[tuple[type, type]] | None = None  # each with its link
    own: Collection[type] | None = None  # the areas' own effects, and what those are made of
    others: Collection[type] | None = None
    condition: Callable[[Any], bool] = lambda model: True  # on a Hierarchy or an Equation

    def takes(
        self, pair: tuple[type, type], own: AreaEffects, others: tuple[Effect, ...], model: Any
    ) -> bool:
        return (
            (self.likelihoods is None or pair in self.likelihoods)
            and (self.own is None or classes_in(own.effects) <= set(self.own))
            and (self.others is None or classes_in(others) <= set(self.others))
            and self.condition(model)
        )


def _shared_errors(hierarchy: Hierarchy) -> int:
    return 0 if hierarchy.errors is None else hierarchy.errors.centre.size


def _has_one_variance(hierarchy: Hierarchy) -> bool:
    exact = not hierarchy.regression.noise.size
    return hierarchy.count == 1 and exact and _shared_errors(hierarchy) <= _MOST_FOR_GRID


def _suits_the_grid(equation: Equation) -> bool:
    """Only the grid takes the flat-ratio prior, or two variables in one equation."""
    few = len(equation.priors.terms) <= _MOST_FOR_GRID
    return equation.plain and (few or equation.priors.flat or equation.y.shape[1] > 1)


_OF_THE_PAPERS = {
    *((link, NormalSampling) for link in (Identity, Logit, LogRatio, Shares)),
    (LogRatio, MultinomialSampling),
    (Shares, CategoricalSampling),
    (Logit, BinomialSampling),
}
_OF_AREAS = {
    *_OF_THE_PAPERS,
    *((link, BetaSampling) for link in (Logit, LogRatio, Shares)),
    (Log, PoissonSampling),
}
_NORMAL, _BINARY = (Identity, NormalErrors), (Logit, Bernoulli)
_OWN = {Independent, Bym2, Sar, HeavyTailed, OverTime, Autoregression, RandomWalk}
_OTHERS = {
    Independent,
    Slope,
    CorrelatedSlopes,
    RandomWalk,
    Smooth,
    Matern,
    Penalised,
    ClusterWeight,
}

AREA_LEVEL = (
    Entry(
        AreaTarget,
        grid_sampler,
        likelihoods={(Identity, NormalSampling)},
        own={Independent},
        others=(),
        condition=_has_one_variance,
    ),
    Entry(
        AreaTarget,
        multivariate_sampler,
        likelihoods=_OF_THE_PAPERS,
        own={Independent},
        others=(),
        condition=lambda hierarchy: _shared_errors(hierarchy) <= MOST_TERMS,
    ),
    Entry(LatentTarget, sparse_sampler, likelihoods=_OF_AREAS, own=_OWN, others=_OTHERS),
    Entry(AreaTarget, own={Independent}),
    Entry(LatentTarget),
)

UNIT_LEVEL = (
    Entry(
        NestedErrorTarget,
        NestedErrorTarget.grid_sampler,
        likelihoods={_NORMAL},
        own={Independent},
        others=(),
        condition=_suits_the_grid,
    ),
    Entry(
        LogisticTarget,
        LogisticTarget.sparse_sampler,
        likelihoods={_BINARY},
        own={Independent},
        others=(),
        condition=lambda equation: equation.plain,
    ),
    Entry(
        UnitTarget,
        UnitTarget.sparse_sampler,
        likelihoods={_NORMAL, (Identity, MixtureErrors), _BINARY},
        own=_OWN,
        others=_OTHERS,
    ),
    Entry(UnitTarget),
)


def area_target(
    hierarchy: Hierarchy,
    priors: ScaledPriors,
    coords: dict[str, Any],
    build: Callable[[], PymcModel],
) -> AreaTarget | LatentTarget:
    """Return an area-level model's posterior, in the form that its sampler takes."""
    pair = type(hierarchy.link), type(hierarchy.sampling)
    own, shared = hierarchy.area_effects, hierarchy.shared
    entry = next(each for each in AREA_LEVEL if each.takes(pair, own, shared, hierarchy))
    if entry.form is AreaTarget:
        return AreaTarget(hierarchy, priors, coords, entry.sampler)
    return LatentTarget(hierarchy, priors, coords, build, entry.sampler)


def unit_target(data: UnitData, equations: list[Equation]) -> UnitTarget:
    """Return a unit-level model's posterior, in the form that one sampler takes for all of it."""

    def takes(entry: Entry, equation: Equation) -> bool:
        pair, others = (equation.family.link, equation.family), equation.effects + equation.spread
        return entry.takes(pair, equation.area_effects, others, equation)

    entry = next(each for each in UNIT_LEVEL if all(takes(each, one) for one in equations))
    return entry.form(data, equations, entry.sampler)
