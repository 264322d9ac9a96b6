"""Adjusting estimates so that their weighted means equal known values."""

from collections.abc import Sequence

import numpy as np

from hbsae.arrays import Floats, Mask, blocks, ratio

METHODS = ("ratio", "difference", "logit")
_MOST_STEPS = 500  # of the iterations below, which take a few dozen
_MOST_SHIFT = 30.0  # of log odds
_TOLERANCE = 1e-13  # of a rate, as a fraction


def benchmark(
    values: Floats,
    shares: Floats,
    targets: Floats,
    method: str,
    whole: Floats,
    nested: Sequence[list[int]],
) -> tuple[Floats, Mask]:
    """Adjust one group's `values` (draw, area, indicator) to `targets` (draw, indicator).

    With w the `shares`, "ratio" gives θ_i T ÷ Σ w θ, "difference" gives θ_i + T − Σ w θ, and
    "logit" adds one amount to the log odds of rates. A rate that would leave [0, `whole`], or fall
    below the one before it in a `nested` family, is held at that bound, and the other areas make up
    the difference. An indicator whose target is NaN moves only to keep that order. Also returns
    which values were held.
    """
    adjusted, held = values.copy(), np.zeros(values.shape, bool)
    alone = [[k] for k in range(len(whole)) if not any(k in family for family in nested)]
    for family in [*nested, *alone]:
        floor = np.zeros(values.shape[:2])  # as a fraction
        waiting: list[int] = []
        targeted = [k for k in family if not np.isnan(targets[0, k])]
        for k in family if targeted else ():
            low = floor * whole[k]
            if k not in targeted:
                adjusted[..., k] = np.clip(values[..., k], low, whole[k])
                waiting.append(k)
                continue
            adjusted[..., k], held[..., k] = _one(
                values[..., k], shares, targets[:, k], method, low, whole[k]
            )
            floor = adjusted[..., k] / whole[k]
            for j in waiting:
                adjusted[..., j] = np.minimum(adjusted[..., j], floor * whole[j])
        held[..., waiting] = adjusted[..., waiting] != values[..., waiting]
    return adjusted, held


def benchmark_shares(
    values: Floats, shares: Floats, targets: Floats, method: str, whole: Floats
) -> tuple[Floats, Mask]:
    """Do as `benchmark` for a full set of shares, which still add up to one in every area.

    It meets the targets and rescales the areas in turn, which for "ratio" is raking. That shifts
    the log odds between shares, so it serves "logit" too. Shares without a target keep their
    proportions to each other.
    """
    method = "ratio" if method == "logit" else method
    fractions: Floats = values / whole
    free, ones = np.isnan(targets[0]), np.ones(len(whole))
    goals = np.maximum(targets / whole, 0)
    if free.any():
        current = np.maximum(shares @ fractions[..., free], _TOLERANCE)
        rest = np.maximum(1 - goals[:, ~free].sum(axis=1, keepdims=True), 0)
        goals[:, free] = rest * current / current.sum(axis=1, keepdims=True)
    goals /= goals.sum(axis=1, keepdims=True)
    for _ in range(_MOST_STEPS):
        fractions, held = benchmark(fractions, shares, goals, method, ones, [])
        totals = fractions.sum(axis=-1, keepdims=True)
        fractions /= totals
        if not (np.abs(totals - 1) > _TOLERANCE).any():
            break
    return fractions * whole, held


def errors_of_shares(normals: Floats, fractions: Floats) -> Floats:
    """Give `normals` (draw, share) the correlations of a multinomial sample's shares.

    A share that is NaN has no target. All such are one category.
    """
    p, free = np.nan_to_num(fractions), np.isnan(fractions)
    if free.any():
        p[free] = max(1 - p.sum(), 0) / free.sum()
    root = np.sqrt(p)
    errors = root * normals - p * (normals @ root)[:, None]
    return np.nan_to_num(ratio(errors, np.sqrt(p * (1 - p))))


def with_odds_shifted(rates: Floats, shift: Floats, whole: float) -> Floats:
    """Add `shift` to the log odds of rates. Those at or beyond an end of their range stay there."""
    inside = np.clip(rates, 0, whole)
    raised = inside * np.exp(shift)
    return whole * raised / (whole - inside + raised) + (rates - inside)


def _with_mean_by_odds(rates: Floats, shares: Floats, target: Floats, whole: float) -> Floats:
    """Shift the log odds in each row of (draw, area) to meet its target, by Newton's method."""
    shift = np.zeros(len(rates))
    for _ in range(_MOST_STEPS):
        moved = with_odds_shifted(rates, shift[:, None], whole) / whole
        gap = target / whole - moved @ shares
        step = np.nan_to_num(ratio(gap, (moved * (1 - moved)) @ shares)).clip(-1, 1)
        before, shift = shift, np.clip(shift + step, -_MOST_SHIFT, _MOST_SHIFT)
        if not ((np.abs(gap) > _TOLERANCE) & (shift != before)).any():
            break
    return moved * whole


def _one(
    values: Floats, shares: Floats, target: Floats, method: str, low: Floats, high: float
) -> tuple[Floats, Mask]:
    """Move each row of (draw, area) to clip(values + λ direction), with λ to meet its target."""
    # A normal approximation can draw a rate below zero, which no factor would bring into range.
    start = values if np.isnan(high) else np.clip(values, 0, high)
    direction, clipped = np.ones_like(start), start != values
    if method == "ratio":
        direction = np.where((start @ shares > 0)[:, None], start, direction)
    elif method == "logit":  # what follows then only keeps nested rates in order
        start = _with_mean_by_odds(start, shares, target, high)
        slope = start * (1 - start / high)
        direction = np.where((slope @ shares > 0)[:, None], slope, direction)
    result = start + ((target - start @ shares) / (direction @ shares))[:, None] * direction
    outside = np.flatnonzero(((result < low) | (result > high)).any(axis=1))
    held = np.zeros(values.shape, bool)
    for block in blocks(len(outside), values.shape[1]):
        rows = outside[block]
        result[rows] = _within(start[rows], direction[rows], shares, target[rows], low[rows], high)
        held[rows] = (result[rows] <= low[rows]) | (result[rows] >= high)
    return result, held | (clipped & ((result <= low) | (result >= high)))


def _within(
    start: Floats, direction: Floats, shares: Floats, target: Floats, low: Floats, high: float
) -> Floats:
    from scipy.optimize.elementwise import find_root

    # Zeros move too, but only once all the others have reached the top.
    direction = np.maximum(direction, 1e-9 * high)
    # Only a target drawn with its own error can be out of reach.
    target = np.clip(target, low @ shares, high)

    def moved(step: Floats, rows: Floats) -> Floats:
        i = rows.astype(int)
        return np.clip(start[i] + step[:, None] * direction[i], low[i], high)

    def gap(step: Floats, rows: Floats) -> Floats:
        return moved(step, rows) @ shares - target[rows.astype(int)]

    rows = np.arange(len(start), dtype=float)
    bracket = -(start / direction).max(axis=1) - 1, 2 * high / direction.min(axis=1)
    step = find_root(gap, bracket, args=(rows,), tolerances={"fatol": 1e-14 * high}).x
    nearer_end = np.where(gap(bracket[0], rows) > 0, bracket[0], bracket[1])
    return moved(np.where(np.isnan(step), nearer_end, step), rows)
