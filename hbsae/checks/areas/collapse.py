"""Whether a prior lets the areas' sd collapse toward zero, and all intervals with it."""

import numpy as np

from hbsae.arrays import Floats, ratio
from hbsae.checks.areas.evidence import Evidence
from hbsae.components.covariance_prior import FAMILIES
from hbsae.doubts import LARGE_FACTOR, covering
from hbsae.results.blockwise import by_areas

_MOST_AREAS = 200  # for the median of a ratio that hardly differs between them


def widening(draws: Floats, area_sd: Floats) -> float:
    """Return how much wider a typical area's `draws` (draw, area) are under a gamma prior.

    Near zero, that prior is the sd times one that is flat there, so the sds are importance weights.
    """
    weights = area_sd / area_sd.sum()

    def factor(block: Floats) -> Floats:
        variance = weights @ (block - weights @ block) ** 2
        return np.sqrt(ratio(variance, block.var(axis=0)))

    some = draws[:, :: -(-draws.shape[1] // _MOST_AREAS)]
    return float(np.median(np.nan_to_num(by_areas(factor, some), nan=1)))


def collapse_warnings(evidence: Evidence, draws: Floats, area_sd: Floats) -> list[str]:
    """Warn of intervals that are narrow because the prior is at its highest at an sd of zero.

    Areas that are truly alike look the same. It is a doubt only for a survey of clusters, whose
    design effects are rough enough to hide the areas' differences.
    """
    family = evidence.hierarchy.area_effects.prior.family
    density = FAMILIES[family].density
    if density.power or density.inverse:
        return []
    factor = widening(draws, area_sd)
    if factor <= LARGE_FACTOR:
        return []
    text = (
        f"The data cannot tell how much the areas differ in '{evidence.name}', and the {family} "
        f"prior lets that sd fall toward zero. If they do differ, {covering(factor=factor)} or "
        "less. Set area_effects = 'gamma' in the priors."
    )
    if evidence.options.from_survey and evidence.hierarchy.finite is None:
        text += " If the survey holds over 5% of a typical area, set finite_population = true too."
    return [evidence.doubt("collapsed sd", text) if evidence.options.clustered else text]
