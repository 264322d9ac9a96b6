"""Checks of an area-level fit against its direct estimates and their sampling errors."""

import numpy as np

from hbsae.arrays import Floats, Mask, ratio
from hbsae.checks.areas.evidence import Evidence
from hbsae.checks.regressions import basis_of, left_by
from hbsae.checks.wording import bias_in_words
from hbsae.doubts import CLEAR, LARGE_BIAS, LARGE_FACTOR, LARGE_SHIFT, SUGGESTIVE, Doubt, covering
from hbsae.errors import counted
from hbsae.results.verdicts import FEW_RECORDS

_LEAST_AREAS = 8


def sampling_doubts(evidence: Evidence) -> list[Doubt]:
    """Return the doubts that need no residuals, and so also serve a user's own PyMC model."""
    return [*_bias(evidence), *_design_effects(evidence), *_few_records(evidence)]


def _data_weights(evidence: Evidence) -> Floats:
    """Return γ, as the estimate's variance over the direct estimate's."""
    assumed = evidence.assumed_variance(evidence.model.estimate)
    return np.minimum(ratio(evidence.sd**2, assumed), 1)


def _bias(evidence: Evidence) -> list[Doubt]:
    """Test whether sums of the estimates agree with those of the unbiased direct estimates."""
    table, k = evidence.table, evidence.k
    rows = table.present[:, k] & ~table.known[:, k]
    if rows.sum() < _LEAST_AREAS:
        return []
    gap = (evidence.estimate - evidence.direct)[rows]
    sd = float(np.median(evidence.sd[rows]))
    assumed = evidence.assumed_variance(evidence.model.estimate)
    expected = np.nan_to_num(assumed * (1 - _data_weights(evidence)))[rows]
    cause = _cause_of_bias(evidence)
    weightings: list[Floats] = [np.ones(len(gap))]
    if table.people is not None and (table.people[rows] > 0).all():
        weightings.insert(0, table.people[rows])
    for weights in weightings:
        share = weights / weights.sum()
        bias, level = float(share @ gap), float(share @ evidence.direct[rows])
        # A run of zeros makes the gaps look steadier than they are, so the model has a say too.
        se = np.sqrt(max(share**2 @ gap**2, share**2 @ expected))
        relative = None if table.signed[k] or level <= 0 else bias / level
        large = abs(bias) > LARGE_SHIFT * sd or abs(relative or 0) > LARGE_BIAS
        if large and abs(bias) > (SUGGESTIVE if cause else CLEAR) * se:
            check, reason = cause or ("bias", _general_advice(evidence))
            words = bias_in_words(evidence.name, "", bias, relative, sd)
            of_level = cause is None and weights is weightings[0]
            return [evidence.doubt(check, f"{words} {reason}", of_level=of_level)]
    return []


def _cause_of_bias(evidence: Evidence) -> tuple[str, str] | None:
    if not evidence.raw_variances:
        return None
    present = evidence.table.present[:, evidence.k]
    if _variances_follow_estimates(evidence):
        reason = "The sampling variances follow their own estimates, which then weigh unequally."
    elif (present & ~evidence.hierarchy.sampling.used[:, evidence.k]).any():
        reason = "Direct estimates without a usable variance are left out, and are not typical."
    else:
        return None
    return "raw variances", f"{reason} {_pooling_advice(evidence)}"


def _variances_follow_estimates(evidence: Evidence) -> bool:
    """Return whether variances and estimates correlate, given sample sizes and covariates."""
    used, sampling = evidence.used, evidence.hierarchy.sampling
    variance = sampling.variance(sampling.values)[used, evidence.k]
    n = evidence.table.sample_sizes[used, evidence.k]
    sizes = [np.log(n)] if (n > 0).all() else []
    design = evidence.hierarchy.regression.design[used]
    basis = basis_of(np.column_stack([np.ones(len(design)), design, *sizes]))
    freedom = len(basis) - basis.shape[1]
    own = [left_by(basis, each) for each in (np.log(variance), sampling.values[used, evidence.k])]
    if freedom < 4 or own[0].std() < 1e-6 or not own[1].any():
        return False
    correlation = np.clip(np.corrcoef(own[0], own[1])[0, 1], -0.999, 0.999)
    return bool(abs(np.arctanh(correlation)) * np.sqrt(freedom - 2) > CLEAR)


def _pooling_advice(evidence: Evidence) -> str:
    sizes = np.isnan(evidence.table.n).all() and np.isnan(evidence.table.n_effective).all()
    advice = "Name the sample sizes in `n`, and set" if sizes else "Set"
    rates = ", or use the Logistic-Normal model with sampling = 'multinomial'"
    return f"{advice} smooth = true{rates if evidence.is_rate else ''}."


def _general_advice(evidence: Evidence) -> str:
    if evidence.could_take_logs:
        return "Set transform = 'log', or add the covariates that set large and small areas apart."
    return "Add the covariates that set large and small areas apart, such as their population."


def _design_effects(evidence: Evidence) -> list[Doubt]:
    """Test whether the model gives the direct estimates less variance than they came with."""
    if evidence.hierarchy.errors is not None:  # the sampling model then has only a share of it
        return []
    table = evidence.table
    effect = ratio(table.variance[:, evidence.k], evidence.assumed_variance(table.values))
    weight = _data_weights(evidence)
    rows = np.isfinite(effect + weight)
    if rows.sum() < _LEAST_AREAS:
        return []
    excess = (weight * (effect - 1))[rows]
    factor = np.sqrt(max(1 + excess.mean(), 0))
    if factor <= LARGE_FACTOR or excess.mean() <= CLEAR * excess.std() / np.sqrt(len(excess)):
        return []
    advice = "Leave out smooth, or set transform = 'log'."
    if not evidence.options.smooth or evidence.is_rate:
        advice = "Leave out n_effective, so that the variances set the design effects."
        if evidence.options.from_survey or np.isnan(table.n_effective).all():
            advice = "Use the variances as they are: sampling = 'normal', without smooth."
    text = (
        f"The sampling variances of '{evidence.name}' are {effect[rows].mean():.1f} times what the "
        f"model takes them to be, so its {covering(factor=factor)}. {advice}"
    )
    return [evidence.doubt("design effects", text)]


def _few_records(evidence: Evidence) -> list[Doubt]:
    """Doubt variances from two or three records, which are often tiny by chance."""
    n = evidence.table.sample_sizes[:, evidence.k]
    known: Mask = evidence.used & (n > 0)
    if not evidence.raw_variances or not (known & (n <= FEW_RECORDS)).any():
        return []
    sampling = evidence.hierarchy.sampling
    own = sampling.variance(sampling.values)[:, evidence.k]
    pooled = np.average((own * n)[known], weights=n[known]) / np.where(known, n, np.nan)
    factor = np.sqrt(1 + _data_weights(evidence) * (pooled / own - 1))
    areas = known & (n <= FEW_RECORDS) & (factor > LARGE_FACTOR)
    if not areas.any():
        return []
    text = (
        f"The variance of '{evidence.name}' rests on two or three records in "
        f"{counted(evidence.labels[areas])}, and is smaller than the other areas suggest. There, "
        f"{covering(factor=float(np.median(factor[areas])))}. {_pooling_advice(evidence)}"
    )
    return [evidence.doubt("few records", text, areas)]
