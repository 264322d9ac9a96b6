"""Adjusting estimates so that their weighted means equal known values."""

from collections.abc import Sequence

import numpy as np

from hbsae.arrays import Floats, Mask, blocks

METHODS = ("ratio", "difference")


def benchmark(
    values: Floats,
    shares: Floats,
    targets: Floats,
    method: str,
    whole: Floats,
    nested: Sequence[list[int]],
) -> tuple[Floats, Mask]:
    """Adjust one group's `values` (draw, area, indicator) to `targets` (draw, indicator).

    With w the `shares`, "ratio" gives θ_i T ÷ Σ w θ, and "difference" gives θ_i + T − Σ w θ. A rate
    that would leave [0, `whole`], or fall below the one before it in a `nested` family, is held at
    that bound, and the other areas make up the difference. An indicator whose target is NaN moves
    only to keep that order. Also returns which values were held.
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


def with_odds_shifted(rates: Floats, shift: Floats, whole: float) -> Floats:
    """Add `shift` to the log odds of rates. Those at or beyond an end of their range stay there."""
    inside = np.clip(rates, 0, whole)
    raised = inside * np.exp(shift)
    return whole * raised / (whole - inside + raised) + (rates - inside)


def widened(draws: Floats, adjustment: Floats, mirrored: Mask) -> Floats:
    """Return draws around estimates that were adjusted to a target which holds no new information.

    Their mean squared error is the posterior variance plus the squared `adjustment` (You, Rao and
    Dick 2004). Half the draws stay where they are, and the `mirrored` half moves as far to the
    other side of the new estimate. If the posterior is symmetric, an interval of these draws is
    centred on that estimate and still has its stated posterior probability.
    """
    return draws + 2 * mirrored[:, None, None] * adjustment


def _one(
    values: Floats, shares: Floats, target: Floats, method: str, low: Floats, high: float
) -> tuple[Floats, Mask]:
    """Move each row of (draw, area) to clip(values + λ direction), with λ to meet its target."""
    # A normal approximation can draw a rate below zero, which no factor would bring into range.
    start = values if np.isnan(high) else np.clip(values, 0, high)
    direction = np.ones_like(start)
    if method == "ratio":
        direction = np.where((start @ shares > 0)[:, None], start, direction)
    result = start + ((target - start @ shares) / (direction @ shares))[:, None] * direction
    outside = np.flatnonzero(((result < low) | (result > high)).any(axis=1))
    held = np.zeros(values.shape, bool)
    for block in blocks(len(outside), values.shape[1]):
        rows = outside[block]
        result[rows] = _within(start[rows], direction[rows], shares, target[rows], low[rows], high)
        held[rows] = (result[rows] <= low[rows]) | (result[rows] >= high)
    return result, held | ((start != values) & ((result <= low) | (result >= high)))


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
