"""A unit-level equation as a sparse model. Its predictors are the mean and any log sd."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy
from scipy.special import expit

from hbsae.arrays import Floats, Ints, ratio, sums
from hbsae.components.effects.effect import Effect
from hbsae.components.effects.matern import FIELD
from hbsae.components.effects.rows import AREA, CLUSTER
from hbsae.components.equations import Equation
from hbsae.components.likelihoods import mixture
from hbsae.components.likelihoods.bernoulli import Bernoulli
from hbsae.components.likelihoods.errors import MixtureErrors
from hbsae.draws import Draws
from hbsae.samplers.sparse.blocks import Block, regression_block, spread_over
from hbsae.samplers.sparse.hyperparameters import Hyperparameters
from hbsae.samplers.sparse.kernels import arguments
from hbsae.samplers.sparse.kernels.arguments import LikelihoodArrays
from hbsae.samplers.sparse.mixture import MixtureMove
from hbsae.samplers.sparse.model import LikelihoodMove, SparseModel
from hbsae.tables.ids.categories import combine, first_rows

_UNIT_SD = "unit_sd"
_MOST_DRAWS, _LEAST_SCALING = 32, 0.05  # for the curvature of mixture errors


class RecordModel(SparseModel):
    means = 1

    def __init__(self, equation: Equation) -> None:
        binary = equation.family is Bernoulli
        family = arguments.BINOMIAL if binary else arguments.ERRORS
        self._equation = equation = _in_cells(equation) if binary else equation.by_cluster()
        rows, own, priors = equation.rows, equation.area_effects.effects, equation.priors
        self.space = Hyperparameters(equation.all_effects)
        self.observed, units = len(rows), np.eye(1 if binary else 2)[:, None]

        def block(effect: Effect, predictor: int) -> Block:
            is_own = effect in own or effect.axes[0].by in (AREA, CLUSTER)
            return Block.of(
                effect, effect.design(rows), units[predictor], self.space.values, is_own
            )

        self.blocks = [
            regression_block(rows, priors, len(units)),
            *(block(effect, 0) for effect in (*own, *equation.effects)),
            *(block(effect, 1) for effect in equation.spread),
        ]
        self.offset = (rows.design @ priors.beta_mean).T
        y, weights = equation.y.astype(float), equation.likelihood_weights[:, None].astype(float)
        none = np.zeros((0, 0))
        values = y * weights if binary else y
        self.likelihood = LikelihoodArrays(family, 0, values, weights, none, none[None])
        if not binary:
            self._add_unit_sd(units[1])

    def _add_unit_sd(self, placement: Floats) -> None:
        """Make log σe, less a first guess, the last coefficient."""
        equation, rows = self._equation, self.observed
        guess = _unit_sd_guess(equation)
        design, flat = spread_over(np.ones((rows, 1)), placement), scipy.sparse.eye_array(1) * 1e-12
        self.blocks.append(Block.known(_UNIT_SD, design, flat, lambda b: guess * np.exp(b), True))
        self.offset = np.vstack([self.offset, np.full(rows, np.log(guess))])
        self.likelihood = self.likelihood._replace(
            log_sd=int(self.starts[-1] - 1),
            sd_to_scale=guess / float(equation.priors.unit_scale[0]),
        )

    def own_move(self, rng: np.random.Generator) -> LikelihoodMove | None:
        if self._equation.family is not MixtureErrors:
            return None
        steps = mixture.STEP_MEAN + 1 + rng.uniform(-1, 1, len(mixture.STEPS))
        return MixtureMove(self.likelihood, steps)

    def working(self, b: Floats, scores: Floats, own: Floats | None) -> tuple[Floats, Floats]:
        """Use Fisher's information at the mean of the draws.

        Under a mixture a record far out in a tail says much less than that, and one near the middle
        more. So each cluster's is scaled to the mean curvature that its own records have.
        """
        eta, weights = self.predictors(b.mean(axis=0)[None])[0], self.likelihood.sizes
        if self._equation.family is Bernoulli:
            return scores, (weights * expit(eta) * expit(-eta))[..., None]
        fisher = weights * np.column_stack([np.exp(-2 * eta[:, 1]), np.full(len(eta), 2.0)])
        if own is not None and own.size:
            observed = weights * self._curvatures(b[:: math.ceil(len(b) / _MOST_DRAWS)], own)
            for k, unit in enumerate([_smallest_units(self._equation), self._equation.area]):
                scaling = ratio(sums(unit, observed[:, k]), sums(unit, fisher[:, k]))
                fisher[:, k] *= np.fmax(scaling, _LEAST_SCALING)[unit]
        return scores, fisher[..., None] * np.eye(2)

    def _curvatures(self, b: Floats, steps: Floats) -> Floats:
        """Return minus the log density's second derivatives (row, predictor), averaged over b."""
        mean, log_sd = np.moveaxis(self.predictors(b), -1, 0)
        inverse_sd = np.exp(-log_sd)
        errors = (self.likelihood.values[:, 0] - mean) * inverse_sd
        table = mixture.Mixtures(mixture.weights_of(steps)[None])
        slope, second = (
            derivative(errors.reshape(1, -1, 1)).reshape(errors.shape)
            for derivative in (table.slope, table.second_derivative)
        )
        of_mean, of_log_sd = -second * inverse_sd**2, -(second * errors + slope) * errors
        return np.column_stack([of_mean.mean(axis=0), of_log_sd.mean(axis=0)])

    def variables(self, b: Floats, hyper: Draws, own: Floats) -> Draws:
        """Name the draws as `build()` does, less the prefix."""
        equation, draws = self._equation, hyper | self.by_block(b)
        areas = equation.area_effects
        if areas.has_outliers:
            draws["v"] = areas.lasting.standardised(draws)
        if areas.by_area:
            draws["effect"] = draws.pop(areas.lasting.variable)
        else:
            draws["effect"] = areas.on_grid(draws)[:, areas.place, areas.period]
        for effect in (*equation.effects, *equation.spread):
            values = draws[effect.variable][..., 0]
            # The clusters' and a field's are by far the most numbers.
            many = effect.axes[0].by == CLUSTER or effect.name == FIELD
            draws[effect.variable] = values.astype(np.float32) if many else values
        if own.size:
            draws["mixture_weights"] = weights = mixture.weights_of(own)
            draws |= mixture.shape_measures(weights)
        return draws


def _in_cells(equation: Equation) -> Equation:
    """Join binary records with equal rows into one, with their share of yeses as its y."""
    rows, weights = equation.rows, equation.likelihood_weights
    ranks = [pd.factorize(column, sort=True)[0] for column in rows.columns]
    cell = combine(equation.area, *rows.level.values(), *ranks)
    totals = sums(cell, weights)
    shares = sums(cell, weights * equation.y[:, 0]) / np.where(totals > 0, totals, 1)
    return replace(equation.reordered(first_rows(cell)), y=shares[:, None], weights=totals)


def _smallest_units(equation: Equation) -> Ints:
    """Return each record's cluster if clusters have effects, and otherwise its area."""
    return combine(equation.rows.level.get(CLUSTER, equation.area))


def _unit_sd_guess(equation: Equation) -> float:
    """Return the sd of the regression's residuals within the smallest units that have an effect."""
    design, y = equation.rows.design, equation.y[:, 0]
    design = design / np.linalg.norm(design, axis=0)
    residuals = y - design @ np.linalg.lstsq(design.T @ design, design.T @ y)[0]
    unit = _smallest_units(equation)
    within = residuals - (sums(unit, residuals) / np.bincount(unit))[unit]
    # One more degree of freedom, at half the whole variance, serves units of single records.
    squares = within @ within + np.mean(residuals**2) / 2 + 1e-12 * equation.priors.spread[0] ** 2
    return float(np.sqrt(squares / (len(y) - unit.max())))
