"""Checks of an area-level fit's residuals: their size, their spread, outliers and curves."""

import numpy as np
import scipy
from scipy.special import chdtr, chdtrc, ndtr, stdtr

from hbsae.arrays import Floats, Mask, ratio
from hbsae.checks.areas.evidence import Evidence, Residuals
from hbsae.checks.regressions import added_basis, basis_of, bends, worst_fifth
from hbsae.doubts import CLEAR, LARGE_FACTOR, LARGE_SHIFT, SUGGESTIVE, Doubt, covering
from hbsae.errors import counted

_RARE = 2 * float(ndtr(-CLEAR))  # the p-value of a clear misfit
_LEAST_AREAS = 8
_LEAST_CONTRAST = 0.05  # the sd of the direct estimates' weights
_LEAST_CASES = 2.0  # expected in an area, for a score that is about normal
_OUTSIDE = 2.0  # sds by which an estimate is off, once its interval misses


def residual_doubts(evidence: Evidence, residuals: Residuals) -> list[Doubt]:
    if len(residuals) < _LEAST_AREAS:
        return []
    checks = _calibration, _overstated_errors, _curvature, _unequal_spread, _outliers
    return [doubt for check in checks for doubt in check(evidence, residuals)]


def _has_long_tails(squares: Floats) -> bool:
    """Return whether squared scores have a clear excess of kurtosis."""
    excess = np.mean(squares**2) / squares.mean() ** 2 - 3
    return bool(excess > CLEAR * np.sqrt(24 / len(squares)))


def _heavy_tails(evidence: Evidence) -> str | None:
    """Return the setting for heavy tails, unless the model has them."""
    if evidence.options.effects == "heavy-tailed":
        return None
    return f"effects = 'heavy-tailed'{evidence.under_hb}"


def _among(evidence: Evidence, chosen: Mask) -> Mask:
    """Mark, among all areas, those `chosen` from the ones that are used."""
    areas = evidence.used.copy()
    areas[areas] = chosen
    return areas


def _trend(squares: Floats, along: Floats) -> float:
    """Return Breusch and Pagan's score for a variance that rises `along` something, in sds."""
    centred = along - along.mean()
    if np.ptp(along) <= 1e-6 * np.abs(along).max():
        return 0.0
    return float(centred @ squares / squares.mean() / np.sqrt(2 * centred @ centred))


def _calibration(evidence: Evidence, residuals: Residuals) -> list[Doubt]:
    """Doubt a model whose residuals are larger than it expects.

    If the true variances of effects and errors are a and c times the model's, a squared score
    has the mean aγ + c (1 − γ), and an estimate's squared error a (1 − γ) + cγ times its variance.
    """
    squares, weight = residuals.score**2, residuals.weight
    too_large = chdtrc(len(squares), squares.sum()) < _RARE
    # Only areas with unlike weights tell a from c. Among like ones, weights follow the residuals.
    unlike = weight.std() > _LEAST_CONTRAST
    if not (too_large or (unlike and _trend(squares, -weight) > CLEAR)):
        return []
    of_effects = of_errors = float(squares.mean())
    if unlike:
        design = np.column_stack([weight, 1 - weight])
        of_effects, of_errors = scipy.optimize.nnls(design, squares)[0]
    factor = float(np.sqrt(np.mean(of_effects * (1 - weight) + of_errors * weight)))
    if factor <= LARGE_FACTOR:
        return []
    expected = of_effects * weight + of_errors * (1 - weight)
    farther = f"of '{evidence.name}' fall farther from the model's predictions than it expects"
    heavy, excess = _heavy_tails(evidence), expected > LARGE_FACTOR**2
    # Variances that are all too small would enlarge the scores, and leave them normal.
    if heavy and not too_large and excess.any() and _has_long_tails(squares / expected):
        text = (
            f"In the {excess.sum():,} areas with the least precise data, the direct estimates "
            f"{farther}, and a few much farther. Set {heavy}."
        )
        return [evidence.doubt("calibration", text, _among(evidence, excess))]
    advice = _of_excess_scatter(evidence, of_effects, of_errors)
    text = f"The direct estimates {farther}, so its {covering(factor=factor)}. {advice}"
    return [evidence.doubt("calibration", text)]


def _of_excess_scatter(evidence: Evidence, of_effects: float, of_errors: float) -> str:
    """Give the causes that the data leave open, each with its mend."""
    larger_prior = "Areas differ more than the model allows. Give the priors a larger `scale`."
    exact_errors = evidence.hierarchy.sampling.name == "poisson"
    if of_effects > of_errors or (exact_errors and of_effects == of_errors):
        return larger_prior
    if exact_errors:
        return "Small areas vary more than large ones. Allow for that with `effect_scale`."
    if evidence.options.from_survey:
        return (
            "The sampling variances look too small, or some areas have outlying records. Check "
            "those, and that the survey names its clusters in `psu`."
        )
    return (
        "Either the sampling variances are too small, or the areas with small samples truly differ "
        "more. For the first, give those of the survey's design, with its clusters, in `variance` "
        "or `n_effective`. For the second, name a column that follows the spread in `effect_scale`."
    )


def _overstated_errors(evidence: Evidence, residuals: Residuals) -> list[Doubt]:
    """Doubt sampling errors that exceed the scatter of the estimates.

    The scores of small counts vary less than normal ones, so those are left out.
    """
    score = residuals.score
    if evidence.hierarchy.sampling.name != "normal":
        estimate, whole = evidence.estimate, evidence.table.whole[evidence.k]
        variance = evidence.assumed_variance(evidence.model.estimate)
        cases = ratio(np.fmin(estimate, whole - estimate) ** 2, variance)
        score = score[cases[evidence.used] >= _LEAST_CASES]
    freedom = len(score) - evidence.hierarchy.regression.included[:, evidence.k].sum()
    total = score @ score
    if freedom < 1 or total > freedom / 2 or chdtr(freedom, total) > _RARE:
        return []
    advice = (
        "Check that `variance`, `se` or `cv_pct` names the right kind of column, in the estimates' "
        "own unit."
    )
    if evidence.hierarchy.sampling.name == "poisson":
        advice = "Check that the counts are neither smoothed nor rescaled."
    elif evidence.options.from_survey:
        advice = "Check the survey's `strata`, and give any large sampling fractions in `fpc`."
    text = (
        f"The direct estimates of '{evidence.name}' scatter only {np.sqrt(total / freedom):.0%} as "
        "much as their sampling errors say, so the model takes real differences between areas for "
        f"noise. {advice}"
    )
    return [evidence.doubt("calibration", text)]


def _unequal_spread(evidence: Evidence, residuals: Residuals) -> list[Doubt]:
    """Test whether areas differ more at one end of the regression, and harm that third."""
    squares, synthetic = residuals.score**2, residuals.synthetic
    if np.ptp(synthetic) <= 1e-9 * np.abs(synthetic).max():
        return []
    ranks = np.searchsorted(np.sort(synthetic), synthetic) / len(synthetic)
    trend = _trend(squares, ranks)
    signed = np.sign(trend) * synthetic
    wide = signed >= np.quantile(signed, 2 / 3)
    weight = residuals.weight[wide]
    excess = weight @ (squares[wide] - 1) / (weight @ weight)  # of their effects' variance
    factor = float(np.sqrt(max(1 + excess * np.mean(1 - weight), 0)))
    beyond_chance = chdtrc(wide.sum(), squares[wide].sum()) < 0.05
    if abs(trend) <= CLEAR or factor <= LARGE_FACTOR or not beyond_chance:
        return []
    advice = "Name a column that follows that spread in `effect_scale`."
    if trend > 0 and evidence.could_take_logs:
        advice = "Set transform = 'log'."
    elif (heavy := _heavy_tails(evidence)) and _has_long_tails(squares[wide]):
        advice = f"A few of them lie far out, so set {heavy}."
    text = (
        f"Areas differ more where '{evidence.name}' is predicted to be "
        f"{'high' if trend > 0 else 'low'}. In that third of them, {covering(factor=factor)}. "
        f"{advice}"
    )
    everywhere = np.sign(trend) * residuals.synthetic_of_all
    return [evidence.doubt("unequal spread", text, everywhere >= signed[wide].min())]


def _outliers(evidence: Evidence, residuals: Residuals) -> list[Doubt]:
    """Find outlying areas. One inflates the variance, so the others alone scale its score."""
    score, weight, hierarchy = residuals.score, residuals.weight, evidence.hierarchy
    freedom = len(score) - hierarchy.regression.included[:, evidence.k].sum() - 1
    if freedom < 3:
        return []
    if hierarchy.gaussian:
        others = np.sqrt(np.maximum(score @ score - score**2, 1e-12) / freedom)
        tail = stdtr(freedom, -np.abs(score) / others)
    else:
        tail = ndtr(-np.abs(score))
    pull = np.abs(score) * np.sqrt((1 - weight) / weight)  # toward the regression, in sds
    found = (2 * tail * len(score) < _RARE) & (pull > _OUTSIDE) & (np.abs(score) > SUGGESTIVE)
    if not found.any():
        return []
    areas, heavy = _among(evidence, found), _heavy_tails(evidence)
    advice = f"set {heavy}" if heavy else "add a covariate that explains it"
    text = (
        f"The direct estimate of '{evidence.name}' lies far outside the model in "
        f"{counted(evidence.labels[areas])}, and the model moves it by up to "
        f"{pull[found].max():.1f} of its own sds. Check the data there. If they are right, "
        f"{advice}."
    )
    return [evidence.doubt("outlying area", text, areas)]


def _curvature(evidence: Evidence, residuals: Residuals) -> list[Doubt]:
    """Find a curve. Lifting the regression by δ moves an estimate by δ √(1 − γ) of its sds."""
    regression = evidence.hierarchy.regression
    root = np.sqrt(residuals.weight)[:, None]
    own = regression.included[:, evidence.k]
    design, terms = regression.design[evidence.used][:, own], np.array(regression.terms)[own]
    basis = basis_of(root * design)
    found = []
    candidates = list(bends(design, terms.tolist()))
    for term, columns in candidates:
        added = added_basis(basis, root * columns)
        effect = added.T @ residuals.score
        if len(effect) and chdtrc(len(effect), effect @ effect) * len(candidates) < _RARE:
            moves = added @ effect * np.sqrt(1 / residuals.weight - 1)
            found.append((worst_fifth(moves), term))
    shift, term = max(found, default=(0.0, ""))
    if shift <= LARGE_SHIFT:
        return []
    other = ", or set transform = 'log'" if evidence.could_take_logs else ""
    text = (
        f"'{evidence.name}' does not follow a straight line in {term}. A curve would move a fifth "
        f"of the estimates by about {shift:.1f} of their sds. Write s({term}) for {term} in the "
        f"formula{evidence.under_hb}{other}."
    )
    return [evidence.doubt("curvature", text)]
