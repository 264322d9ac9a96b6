"""A chain's mixture of errors, and the ridge in its posterior along which its move travels.

A narrower middle component with more weight on its neighbours gives almost the same density. In a
large survey that ridge is long, thin and curved, so straight steps cannot follow it.
"""

from functools import cache

import numpy as np

from hbsae.arrays import Floats, Ints, sums
from hbsae.components.likelihoods import mixture
from hbsae.samplers.sparse.kernels.arguments import LikelihoodArrays
from hbsae.samplers.sparse.kernels.context import Context
from hbsae.samplers.sparse.kernels.likelihoods import SPACING
from hbsae.samplers.sparse.kernels.mixture_move import (
    BINS,
    FINE_SPACING,
    MixtureRidge,
    MixtureState,
    move_mixture,
)
from hbsae.samplers.sparse.kernels.state import ChainState
from hbsae.samplers.sparse.model import LikelihoodMove

_WALK = 60  # steps on the binned residuals
_RECORDS_A_STEP = 150  # a large survey can afford a longer walk
_HALF, _SPACING = 16, 0.035  # of the grid of log sds, on each side of the current one
_BINS_AN_SD, _FARTHEST = 8, 50.0  # in sds of the middle component


@cache
def _components() -> Floats:
    densities, slopes, _ = mixture.component_table(SPACING)
    return np.array([densities.T, SPACING * slopes.T], order="C")


def density_table(steps: Floats) -> Floats:
    """Return the log density of standardised errors, as `likelihoods.errors` reads it."""
    weights = mixture.weights_of(steps)
    (mean, sd), (density, slope) = mixture.moments(weights), weights @ _components()
    values, slopes = np.log(density * sd), slope / density
    rise, start, end = np.diff(values), slopes[:-1], slopes[1:]
    table = np.zeros((len(values) + 1, 4))
    table[:-1, 0], table[:-1, 1], table[-1, :2] = values, slopes, (mean, sd)
    table[:-2, 2], table[:-2, 3] = 3 * rise - 2 * start - end, start + end - 2 * rise
    return table


class MixtureMove(LikelihoodMove):
    def __init__(self, data: LikelihoodArrays, steps: Floats) -> None:
        self._data, points = data, _components().shape[2]
        self._walk = _WALK + len(data.values) // _RECORDS_A_STEP
        self._state = MixtureState(
            steps=steps,
            components=_components(),
            fine=mixture.component_table(FINE_SPACING)[0],
            weights=np.zeros(len(steps) + 1),
            points=np.zeros((2, len(steps) + 1)),
            bins=np.zeros((3, 2 * BINS + 1)),
            curves=np.zeros((2, points)),
            density=np.zeros((points + 1, 4)),
        )

    @property
    def values(self) -> Floats:
        return self._state.steps

    @property
    def density(self) -> Floats:
        return density_table(self.values)

    def __call__(self, context: Context, state: ChainState, number: Ints) -> None:
        shift = move_mixture(context, self._ridge, self._state, self._walk)
        state.point.coordinates[number[self._data.log_sd]] += shift

    def tune(self, state: ChainState) -> None:
        """Trace the ridge for the chain's residuals, outwards from where the chain is."""
        data, steps, log_sd = self._data, self.values, np.log(state.density[-1, 1])
        location, scale = state.point.predictors.reshape(2, -1)
        errors = (data.values[:, 0] - location) * np.exp(log_sd - scale)
        errors = np.clip(errors, -_FARTHEST, _FARTHEST)
        codes = np.unique(np.rint(errors * _BINS_AN_SD), return_inverse=True)[1]
        counts = sums(codes, data.sizes[:, 0])
        means = sums(codes, data.sizes[:, 0] * errors) / counts
        centres = np.empty((2 * _HALF + 1, len(steps)))
        axes = np.empty((*centres.shape, len(steps)))
        centres[_HALF], axes[_HALF] = _mode(means, counts, steps, 8)
        for distance in range(1, _HALF + 1):
            for side in (-1, 1):
                g, stretched = _HALF + side * distance, means * np.exp(-side * distance * _SPACING)
                centres[g], axes[g] = _mode(stretched, counts, centres[g - side], 3)
        middle = float(state.point.coefficients[data.log_sd] - log_sd)
        # Residuals are binned in units of the first guess at σe, as that coefficient is.
        width = float(np.exp(middle)) / _BINS_AN_SD
        self._ridge = MixtureRidge(middle - _HALF * _SPACING, _SPACING, centres, axes, width)


def _mode(errors: Floats, counts: Floats, steps: Floats, iterations: int) -> tuple[Floats, Floats]:
    """Return the steps' mode, by scoring, and a root of their covariance there.

    That root is symmetric. Principal axes of nearly equal length would magnify rounding errors.
    """
    for _ in range(iterations):
        weights = mixture.weights_of(steps)
        scores = mixture.scores(weights, errors + mixture.moments(weights)[0])[1][:, 2:]
        gradient = counts @ scores - (steps - mixture.STEP_MEAN) / mixture.STEP_SD**2
        information = (scores.T * counts) @ scores + np.diag(1 / mixture.STEP_SD**2)
        change = np.linalg.solve(information, gradient)
        steps = steps + 0.8 * change / max(1, np.abs(change).max())
    precisions, axes = np.linalg.eigh(information)
    return steps, axes / np.sqrt(precisions) @ axes.T
