"""From an area-level model's posterior to the draws that it publishes."""

from dataclasses import dataclass

import numpy as np

from hbsae.arrays import Floats, blocks, double, outer, ratio
from hbsae.checks.areas.evidence import Evidence
from hbsae.components.hierarchy import Hierarchy
from hbsae.draws import Draws
from hbsae.results.blockwise import by_draws, empty_draws
from hbsae.results.common_error import CommonError, Gap
from hbsae.samplers.rounding import AreaDraws
from hbsae.seeds import stream
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.estimates.rates import with_remainder


def reported(theta: Floats, direct: DirectTable) -> Floats:
    """Return the draws with the last of a full set of shares, and any known values, in place."""
    if theta.shape[1:] == direct.values.shape and not direct.known.any():
        return theta
    draws = empty_draws(len(theta), direct.values.shape, "Shares or known values")
    for rows in blocks(len(theta), direct.values.size):
        draws[rows] = with_remainder(double(theta[rows]), direct.whole)
    draws[:, direct.known] = direct.values[direct.known]
    return draws


@dataclass(frozen=True, eq=False)
class AreaValues:
    """The areas' own values, given the pooled `draws` of a model's posterior."""

    hierarchy: Hierarchy
    draws: Draws
    seed: int

    def drawn(self, shifts: Floats | None = None) -> Floats | None:
        """Return θ in any finite population, after any `shifts` (draw, 1, indicator) of ζ.

        It is None if those are the posterior's own draws.
        """
        hierarchy, theta = self.hierarchy, self.draws["theta"]
        if shifts is None and hierarchy.finite is None:
            return None
        made = AreaDraws(theta.shape, hierarchy.bounds.margin)
        rng = stream(self.seed, "finite population")
        for areas in blocks(theta.shape[1], theta[:, 0].size):
            modelled = self._modelled(np.s_[:, areas], shifts)
            if hierarchy.finite is not None:
                y = hierarchy.sampling.values[areas]
                modelled = hierarchy.finite.only(areas).drawn(modelled, y, hierarchy.link, rng)
            made.put(areas, hierarchy.reported(modelled))
        return made.values

    def with_error(self, error: CommonError, shares: Floats) -> Floats | None:
        """Return `drawn` with the common `error` of the mean that gives areas these `shares`."""
        hierarchy, count = self.hierarchy, len(self.draws["theta"])
        some = np.s_[:: max(count // 20, 1)]

        def average(shift: Floats) -> Floats:
            modelled = self._modelled(some, shift)
            if hierarchy.finite is not None:
                modelled = hierarchy.finite.mean(modelled, hierarchy.sampling.values)
            return (shares * hierarchy.reported(modelled).mean(axis=0)).sum(axis=0)

        return self.drawn(error.shifts(count, average, stream(self.seed, "common error")))

    def _modelled(self, index: slice | tuple[slice, slice], shifts: Floats | None) -> Floats:
        link, names = self.hierarchy.link, {"theta", "zeta"} & self.draws.keys()
        values = self.hierarchy.modelled({name: double(self.draws[name][index]) for name in names})
        return values if shifts is None else link.values(link.latent(values) + shifts)


def measured_error(each: list[Evidence], draws: Floats) -> tuple[CommonError, Floats]:
    """Return the common error of a fit's `draws`, and the areas' shares (area, indicator) in it.

    If the model is right, the variance of the gap is that of the survey's mean less that of the
    model's, which is then the efficient one.
    """
    table, count = each[0].table, len(each)
    people = np.ones(len(table.areas)) if table.people is None else np.nan_to_num(table.people)
    weights = np.column_stack([evidence.used * people for evidence in each])
    shares = np.nan_to_num(ratio(weights, weights.sum(axis=0)))
    gaps = np.column_stack([evidence.direct - evidence.estimate for evidence in each])
    assumed = np.column_stack([e.assumed_variance(e.model.estimate) for e in each])
    own = np.where(table.variance[:, :count] > 0, table.variance[:, :count], assumed)
    # Smoothed variances are those of a typical area, and an outlier adds to the mean's.
    of_survey = np.maximum(*(np.nansum(shares**2 * v, axis=0) for v in (assumed, own)))
    means = np.concatenate([(shares * block[..., :count]).sum(axis=1) for block in by_draws(draws)])
    covariance = np.atleast_2d(np.cov(means, rowvar=False))
    of_model = np.diag(covariance)
    gap = Gap(
        value=np.nansum(shares * gaps, axis=0),
        variance=np.maximum(of_survey - of_model, 0),
        correlation=ratio(covariance, outer(np.sqrt(of_model))),
    )
    typical_sd = np.array([np.median(evidence.sd[evidence.used]) for evidence in each])
    return CommonError.of(gap, typical_sd), shares
