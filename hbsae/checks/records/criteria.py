"""DIC, leave-one-area-out and predictive checks of a unit-level model.

They are of the formula's own variable, zeros included, and count each record once whatever its
weight. So they can be set beside those of any other model of the survey that treats zeros alike.
"""

from functools import cached_property

import numpy as np
from scipy.special import chdtrc, logsumexp

from hbsae.arrays import Floats, ratio, sums
from hbsae.checks.records.left_out import IN_CACHE, Marginal
from hbsae.components.data.records import UnitData
from hbsae.components.equations import SCORE, Equation, one_variable_each
from hbsae.components.likelihoods.bernoulli import Bernoulli
from hbsae.components.likelihoods.errors import Errors, NormalErrors
from hbsae.draws import Draws, in_blocks, mean_draw
from hbsae.estimators.nested_error.residuals import shape
from hbsae.samplers.criteria import DIC, LOO, Criteria, UnitPPP, loo
from hbsae.samplers.posterior import Posterior
from hbsae.seeds import stream

# Each figure uses as many draws as so many log densities allow, but at least `_LEAST_DRAWS`.
# DIC and −2 elpd then err by 1 or 2, even with hundreds of effective parameters.
_DENSITIES, _LEAST_DRAWS = 3_000_000, 300
_REPLICATES = 1000  # about, at most: a p-value's error is then under 0.016, and 0.003 near 0.01


class Assessment:
    """Judges a model's equations at pooled draws of all its variables."""

    def __init__(self, data: UnitData, equations: list[Equation]) -> None:
        self._data, self._areas, self._equations = data, len(data.areas), equations
        self._marginals: dict[str, Marginal] = {}

    def _each(self, draws: Draws) -> list[tuple[Marginal, Draws]]:
        """Return the formula's own equation and any of its zeros, each with its draws."""
        found = []
        for equation, own in one_variable_each(self._equations, draws):
            if equation.name != SCORE:
                new = Marginal(equation, self._areas)
                found.append((self._marginals.setdefault(equation.name, new), own))
        return found

    @cached_property
    def _log_jacobians(self) -> Floats:
        """The log Jacobian of each area. With it, densities under different transforms compare."""
        response, main = self._data.responses[0], self._equations[0]
        slopes = response.transform.log_slopes(response.values[main.records])
        return sums(main.area, slopes, self._areas)

    def log_marginal(self, draws: Draws) -> Floats:
        """Return the log density (draw, area) of the records, with their effects integrated out."""
        return sum((marginal(own) for marginal, own in self._each(draws)), self._log_jacobians)

    def replicate(self, draws: Draws, rng: np.random.Generator) -> Floats:
        """Draw values (draw, record) that the same units could have had."""

        def replicates(equation: Equation, own: Draws) -> Floats:
            blocks = map(equation.given, in_blocks(own, len(equation.y)))
            return np.concatenate([each.replicate(theta, rng)[..., 0] for each, theta in blocks])

        main, *nonzero = (replicates(marginal.whole, own) for marginal, own in self._each(draws))
        amounts = self._data.responses[0].transform.inverse(main)[0]
        count, records = len(self._data.rows), self._equations[0].records
        values: Floats = np.empty((len(amounts), count))
        if nonzero:  # a record that was zero has no amount of its own, so it borrows another's
            values = amounts[:, rng.integers(len(records), size=count)]
        values[:, records] = amounts
        for chances, equation in zip(nonzero, self._equations[1:], strict=False):
            values[:, equation.records] *= chances
        return values

    def criteria(self, posterior: Posterior) -> Criteria:
        """Return DIC and the predictive checks."""
        everything = self._each(posterior.draws)
        cells = sum(len(marginal.collapsed[0].y) for marginal, _ in everything)
        mean = sum(_mean_deviance(*each) for each in self._each(_affordable(posterior, cells)))
        p_d = mean - sum(_deviance_at_mean(*each) for each in everything)
        mean -= 2 * float(self._log_jacobians.sum())

        rng = stream(posterior.settings["seed"], "ppp")
        some = _affordable(posterior, len(self._data.rows), _REPLICATES)
        main, *nonzero = (_discrepancies(each, own, rng) for each, own in self._each(some))
        main[:, 0] += sum(each[:, 0] for each in nonzero)
        observed, replicated = main
        p_values = np.where(np.isnan(observed[:, 0]), np.nan, (replicated >= observed).mean(axis=1))
        if self._equations[0].family is NormalErrors and not nonzero:  # a replicate's χ² is exact
            p_values[0] = chdtrc(self._areas, observed[0]).mean()
        return Criteria(DIC(mean + p_d, p_d, mean), UnitPPP(*p_values.tolist()), main[:, 0])

    def loo(self, posterior: Posterior) -> LOO | None:
        cost = sum(marginal.cost for marginal, _ in self._each(posterior.draws))
        return loo(self.log_marginal(_affordable(posterior, cost)), self._data.areas.labels)


def _affordable(posterior: Posterior, cost: int, most: int | None = None) -> Draws:
    """Return the draws to use, where each takes so many log densities."""
    wanted = max(min(_DENSITIES // cost, most or posterior.count), _LEAST_DRAWS)
    return posterior.thinned(posterior.count // wanted)


def _mean_deviance(marginal: Marginal, draws: Draws) -> float:
    equation, counts = marginal.collapsed
    blocks = map(equation.given, in_blocks(draws, IN_CACHE * len(counts)))
    totals = [likelihood.log_densities(theta)[..., 0] @ counts for likelihood, theta in blocks]
    return -2 * float(np.concatenate(totals).mean())


def _deviance_at_mean(marginal: Marginal, draws: Draws) -> float:
    (equation, counts), mean = marginal.collapsed, mean_draw(draws)
    likelihood = equation.scaled(equation.likelihood.at_posterior_mean(draws), mean)
    each = likelihood.log_densities(equation.link.values(equation.predictor(mean)))[..., 0]
    return -2 * float((logsumexp(each, axis=0) - np.log(len(each))) @ counts)


def _discrepancies(marginal: Marginal, draws: Draws, rng: np.random.Generator) -> Floats:
    """Return the χ² of the areas' totals, the skewness and the kurtosis.

    The array is (data or replicate, check, draw). Only errors have a skewness and a kurtosis.
    """
    if marginal.whole.family is Bernoulli:  # whose equal records can be replicated together
        equation, counts = marginal.collapsed
    else:
        equation = marginal.whole.reordered(np.argsort(marginal.whole.area, kind="stable"))
        counts = np.ones(len(equation.y))
    starts, found = np.flatnonzero(np.diff(equation.area, prepend=-1)), []
    for likelihood, theta in map(equation.given, in_blocks(draws, IN_CACHE * len(counts))):
        variance, pair = likelihood.variance(theta)[..., 0], []
        of_totals = np.add.reduceat(counts * variance, starts, axis=1)
        if (counts == 1).all():
            replicate = likelihood.replicate(theta, rng)
        else:
            replicate = rng.binomial(counts.astype(int)[:, None], theta) / counts[:, None]
        for y in (equation.y, replicate):
            residuals = (y - theta)[..., 0]
            squares = ratio(np.add.reduceat(counts * residuals, starts, axis=1) ** 2, of_totals)
            moments = np.full((2, len(theta)), np.nan)
            if isinstance(likelihood, Errors):
                moments = shape(residuals / np.sqrt(variance))
            pair.append([np.nansum(squares, axis=1), *moments])
        found.append(pair)
    return np.concatenate(found, axis=-1)
