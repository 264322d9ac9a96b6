"""From direct estimates to the sampling model that is fitted: what the design adds to them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hbsae.arrays import Floats, Ints, Mask, outer, ratio, sums
from hbsae.components import finite_population
from hbsae.components.area_transforms import AreaTransform, LogTransform
from hbsae.components.data.areas import AreaData
from hbsae.components.finite_population import FinitePopulation
from hbsae.components.likelihoods.beta import BetaSampling
from hbsae.components.likelihoods.binomial import BinomialSampling
from hbsae.components.likelihoods.likelihood import Likelihood
from hbsae.components.likelihoods.multinomial import CategoricalSampling, MultinomialSampling
from hbsae.components.likelihoods.normal import NormalSampling
from hbsae.components.likelihoods.poisson import PoissonSampling
from hbsae.components.likelihoods.shared_errors import SharedErrors
from hbsae.components.links import Identity, Link
from hbsae.components.options import SamplingOptions
from hbsae.errors import SpecError, counted
from hbsae.survey.error_structure import ErrorStructure
from hbsae.survey.overlap import inflation
from hbsae.survey.smoothing import pooled_correlation, smooth_covariances
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.estimates.rates import unit_covariance

# By the option `sampling`.
SAMPLING_MODELS: dict[str, type[Likelihood]] = {
    "normal": NormalSampling,
    "multinomial": MultinomialSampling,
    "beta": BetaSampling,
}
_OF_COUNTS: dict[str, type[Likelihood]] = {"poisson": PoissonSampling}
_MULTINOMIAL: dict[str, type[Likelihood]] = {
    "shares": CategoricalSampling,
    "separate": BinomialSampling,
}
_NEGLIGIBLE = 1e-8  # of the variance between areas
_PRIOR_SIZE = 10  # effective records at the overall rates, which keep a block's rates off zero


@dataclass(frozen=True, eq=False)
class SamplingErrors:
    """`independent` has each area's whole error, and `own` what `shared` leaves of it."""

    independent: Likelihood
    own: Likelihood
    shared: SharedErrors | None
    finite: FinitePopulation | None
    options: dict[str, Any]  # what a result records
    notes: list[str]


def sampling_errors(
    data: AreaData,
    link: Link,
    sampling: SamplingOptions,
    transform: AreaTransform | None,
    kind: type[Likelihood] | None,
) -> SamplingErrors:
    """Return the likelihood that the options name, or else one of this `kind`."""
    direct, structure = data.modelled, data.structure
    options, notes = dict[str, Any](), list[str]()
    if structure is not None:
        direct = replace(direct, n_effective_by_indicator=structure.size)
        direct = _without_bias(direct, structure.correction, options, notes)
    matrices = [design.matrix for design in data.designs]
    if transform is not None:
        transform.check(direct)
    if sampling.smooth and isinstance(transform, LogTransform):
        direct, options["smoothing"] = _smooth_relative(direct, matrices, structure), "log-variance"
    elif sampling.smooth:
        covariance, options["smoothing"] = smooth_covariances(
            direct, matrices, data.rates, structure
        )
        direct = replace(direct, covariance=covariance)
    if transform is not None:
        notes += transform.doubts(direct)
        direct = transform.applied(direct)
    fraction: Floats = np.zeros(len(direct.areas))
    removed = fraction
    if kind is None and type(link) in finite_population.LINKS:
        fraction, removed = _fractions(direct, structure, sampling.finite_population)
        if removed.any():
            direct = finite_population.without_correction(direct, removed)
    if direct.known.any():
        direct = _with_known(direct, link)
    if kind is None and sampling.sampling == "multinomial":
        kind = _MULTINOMIAL.get(data.rates or "nested")
    kind = kind or (SAMPLING_MODELS | _OF_COUNTS)[sampling.sampling]
    independent, on_sampling = kind.of(direct)
    finite = None
    if fraction.any():
        finite = FinitePopulation.of(direct, independent.used, fraction, removed, link)
        options["sampling_fraction"] = float(fraction[fraction > 0].mean())
    if sampling.finite_population is not None:
        options["finite_population"] = sampling.finite_population
    if structure is not None:
        block, share = _blocks(structure, structure.shared * independent.used)
    if structure is None or not share.any():
        return SamplingErrors(independent, independent, None, finite, options, notes + on_sampling)

    assert direct.n_effective_by_indicator is not None
    own = replace(
        direct,
        covariance=direct.covariance * outer(np.sqrt(1 - share)),
        n_effective=direct.n_effective / (1 - share.max(axis=1)),
        n_effective_by_indicator=direct.n_effective_by_indicator / (1 - share),
    )
    typical = _typical(direct, block, link)
    whole_error = _covariance(direct, data.rates, link, link.values(typical)[block])
    common = np.where(outer(share > 0), whole_error * outer(np.sqrt(share)), 0)
    options["shared_errors"] = {"blocks": len(typical), "share": float(share[share > 0].mean())}
    shared = SharedErrors.of(block, common, link, typical)
    return SamplingErrors(
        independent, kind.of(own)[0], shared, finite, options, notes + on_sampling
    )


def _fractions(
    direct: DirectTable, structure: ErrorStructure | None, finite: bool | None
) -> tuple[Floats, Floats]:
    """Return each area's sampling fraction, and the share that `fpc` took from its variances."""
    if finite and (structure is None or not structure.fraction.any()):
        raise SpecError(
            "finite_population = true needs a survey with `fpc`, or with weights that count its "
            "population, so that a typical one is 4 or more. Give those, or leave it out."
        )
    if structure is None or finite is False:
        return np.zeros(len(direct.areas)), np.zeros(len(direct.areas))
    indicators = np.maximum((structure.size > 0).sum(axis=1), 1)
    fraction, removed = (
        np.sum(each, axis=1, where=structure.size > 0) / indicators
        for each in (structure.fraction, structure.removed)
    )
    return fraction if finite else removed, removed


def _smooth_relative(
    direct: DirectTable, designs: list[Floats], structure: ErrorStructure | None
) -> DirectTable:
    """Smooth the squared CVs, which are the variances on the log scale."""
    level = np.where(direct.present, direct.values, 1)
    relative = replace(
        direct,
        covariance=direct.covariance / outer(level),
        units=("amount",) * len(direct.units),
        proportions=(False,) * len(direct.units),
    )
    if structure is not None:
        structure = replace(structure, unit_variance=structure.unit_variance / level**2)
    smoothed = smooth_covariances(relative, designs, None, structure)[0]
    return replace(direct, covariance=smoothed * outer(level))


def _without_bias(
    direct: DirectTable, correction: Floats, options: dict[str, Any], notes: list[str]
) -> DirectTable:
    correction = np.where(direct.present, correction, 1)
    for name, factors, present in zip(
        direct.indicators, correction.T, direct.present.T, strict=True
    ):
        if (too_small := np.isnan(factors)).any():
            notes.append(
                f"The sample is too small to say anything of '{name}' in "
                f"{counted(direct.areas.labels[too_small], most=50)}. The model predicts it."
            )
        if (factors != 1).any() and (usable := present & ~too_small).any():
            options.setdefault("bias_correction", {})[name] = float(factors[usable].mean())
    covariance = direct.covariance * outer(correction)
    return replace(direct, values=direct.values * correction, covariance=covariance)


def _with_known(direct: DirectTable, link: Link) -> DirectTable:
    """Give the values of fully enumerated areas a variance that makes no difference.

    A log-ratio cannot reach a rate of zero, so there it is that of rounding to whole households.
    """
    variance = _NEGLIGIBLE * np.nanvar(direct.values, axis=0)
    if type(link) is not Identity:
        variance = ratio(direct.whole, direct.sample_sizes) ** 2 / 12
    known = direct.known
    own = np.where(known, variance, 0)[:, :, None] * np.eye(known.shape[1])
    return replace(direct, covariance=np.where(outer(~known), direct.covariance, own))


def _blocks(structure: ErrorStructure, share: Floats) -> tuple[Ints, Floats]:
    """Return the blocks of the indicator that shares most, numbered from 0, and their shares."""
    most = np.argmax([inflation(*each) for each in zip(structure.block.T, share.T, strict=True)])
    block = structure.block[:, most]
    sharing: Mask = np.asarray(share.any(axis=1))
    sharing &= sums(block, sharing)[block] > 1
    numbered = np.zeros(len(block), np.intp)
    numbered[sharing] = np.unique(block[sharing], return_inverse=True)[1]
    return numbered, share * sharing[:, None]


def _typical(direct: DirectTable, block: Ints, link: Link) -> Floats:
    """Return each block's latent values, at which a link for rates is linearised."""
    count = len(direct.indicators)
    size = np.where(direct.present.all(axis=1), np.nan_to_num(direct.n_effective), 0)
    totals = np.column_stack([sums(block, size * each) for each in np.nan_to_num(direct.values).T])
    overall = (totals.sum(axis=0) + link.values(np.zeros(count))) / (size.sum() + 1)
    return link.latent(
        (totals + _PRIOR_SIZE * overall) / (sums(block, size) + _PRIOR_SIZE)[:, None]
    )


def _covariance(direct: DirectTable, relation: str | None, link: Link, values: Floats) -> Floats:
    """Return the covariance of each area's error, for proportions at its block's `values`."""
    if type(link) is Identity or not all(direct.proportions or ()):
        return direct.covariance
    rates, size = values / direct.whole, direct.n_effective[:, None]
    unit = unit_covariance(rates, relation)
    if relation == "separate":
        assert direct.n_effective_by_indicator is not None
        correlation, size = pooled_correlation(direct), direct.n_effective_by_indicator
        unit = outer(np.sqrt(rates * (1 - rates)))
        unit = unit * (np.eye(rates.shape[1]) if correlation is None else correlation)
    return unit * outer(ratio(direct.whole, np.sqrt(size)))
