"""Areas whose covariates lie so far out that they decide the regression, or escape it."""

import numpy as np

from hbsae.arrays import Floats
from hbsae.checks.areas.evidence import Evidence, Residuals
from hbsae.checks.regressions import basis_of, worst_fifth
from hbsae.doubts import LARGE_SHIFT, SUGGESTIVE, Doubt
from hbsae.errors import counted

# An area dominates with over half the say in its own fitted value, and four times the usual say.
_DOMINANT, _TIMES_USUAL = 0.5, 4
_MOST_TRIED = 5
_FAR = 3.0  # times as far from the centre as the farthest area with data


def influence_doubts(evidence: Evidence, residuals: Residuals) -> list[Doubt]:
    regression = evidence.hierarchy.regression
    own = regression.included[:, evidence.k]
    design, terms = regression.design[:, own], np.array(regression.terms)[own].tolist()
    if len(residuals) <= len(terms) + 1:
        return []
    return _dominating(evidence, residuals, design, terms) + _far_out(evidence, design, terms)


def _most_unusual(design: Floats, terms: list[str], area: int, others: Floats) -> str:
    """Name the term in which an `area` lies farthest from the `others`, with its value."""
    spread = others.std(axis=0)
    distance = np.abs(design[area] - others.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    return f"{terms[distance.argmax()]} is {design[area, distance.argmax()]:,.6g}"


def _dominating(
    evidence: Evidence, residuals: Residuals, design: Floats, terms: list[str]
) -> list[Doubt]:
    """Fit the regression again without each such area, and see how far the others would move."""
    weight = residuals.weight
    positions = np.flatnonzero(evidence.used)
    basis = basis_of(np.sqrt(weight)[:, None] * design[positions])
    leverage = (basis**2).sum(axis=1)
    # An estimate's sd, in the units of the scores, has a share from the coefficients.
    sd = np.sqrt(weight * (1 - weight) + (1 - weight) ** 2 * leverage)
    suspects = np.flatnonzero(leverage > max(_DOMINANT, _TIMES_USUAL * float(leverage.mean())))
    doubts = []
    for i in suspects[np.argsort(-leverage[suspects])][:_MOST_TRIED]:
        others = np.arange(len(positions)) != i
        without = np.linalg.lstsq(basis[others], residuals.score[others], rcond=1e-9)[0]
        change = basis @ (without - basis.T @ residuals.score)
        shift = worst_fifth(((1 - weight) * change / sd)[others])
        if shift > LARGE_SHIFT and np.linalg.norm(change[others]) > SUGGESTIVE:
            unusual = _most_unusual(design, terms, positions[i], design[positions[others]])
            area = evidence.labels[[positions[i]]]
            text = (
                f"Just {counted(area)}, where {unusual}, decides the "
                f"regression of '{evidence.name}'. Without it, a fifth of the other estimates "
                f"would move by about {shift:.1f} of their sds. Check that value. If it is right, "
                "take the covariate's log, or add a 0/1 covariate for that area alone."
            )
            doubts.append(Doubt(text, "dominating area", evidence.affected, listed=area))
    return doubts


def _far_out(evidence: Evidence, design: Floats, terms: list[str]) -> list[Doubt]:
    """Doubt the areas without data to which the regression is extrapolated far."""
    seen = evidence.hierarchy.sampling.used[:, evidence.k]
    scaled = design / np.maximum(np.linalg.norm(design[seen], axis=0), 1e-300)
    _, values, axes = np.linalg.svd(scaled[seen], full_matrices=False)
    kept = values > 1e-9
    distance = np.linalg.norm(scaled @ axes[kept].T / values[kept], axis=1)
    distance /= distance[seen].max()
    if not (far := distance > _FAR).any():
        return []
    unusual = _most_unusual(design, terms, int(distance.argmax()), design[seen])
    text = (
        f"The covariates of {counted(evidence.labels[far])} lie up to {distance.max():.0f} times "
        f"as far out as those of any area with data ({unusual}), so nothing supports those "
        f"estimates of '{evidence.name}'. Look for a code that means no value, or take the "
        "covariate's log."
    )
    return [evidence.doubt("extrapolation", text, far)]
