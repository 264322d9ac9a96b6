"""The logistic mixed model's likelihood, by adaptive Gauss-Hermite quadrature, and its maximum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy
from scipy.special import expit, log_expit, logsumexp

from hbsae.arrays import Floats, Ints, Mask, sums
from hbsae.components.data.area_sums import NestedDesign
from hbsae.linalg.quadrature import normal_nodes
from hbsae.tables.ids.categories import combine, first_rows

LARGEST_SD = 20.0


@dataclass(frozen=True, eq=False)
class Integral:
    """Each area's effect given its sample, as nodes and weights (area, node)."""

    effects: Floats
    weights: Floats
    log_likelihood: Floats  # (area,)

    @property
    def mean(self) -> Floats:
        return (self.effects * self.weights).sum(axis=1)

    @property
    def sd(self) -> Floats:
        return np.sqrt(((self.effects - self.mean[:, None]) ** 2 * self.weights).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Binomials:
    """Binomial cells, sorted by area, that pool the rows with equal covariates in one area."""

    design: Floats
    area: Ints
    trials: Floats
    successes: Floats
    cell: Ints  # of each row

    @classmethod
    def of(cls, layout: NestedDesign, y: Floats) -> "Binomials":
        cell = combine(
            layout.groups.codes, *(pd.factorize(c, sort=True)[0] for c in layout.design.T)
        )
        first = first_rows(cell)
        trials = sums(cell, np.ones(len(y)))
        return cls(layout.design[first], layout.groups.codes[first], trials, sums(cell, y), cell)

    @cached_property
    def _starts(self) -> Ints:
        return first_rows(self.area)

    def by_area(self, values: Floats) -> Floats:
        """Sum the cells' values within each area, along the first axis."""
        return np.add.reduceat(values, self._starts, axis=0)

    def log_density(self, logit: Floats) -> Floats:
        """Return the log density of the individual answers, for logits (cell, ...)."""
        return (self.trials * log_expit(logit.T) - (self.trials - self.successes) * logit.T).T

    def integrate(self, beta: Floats, sd: float, nodes: int = 25) -> Integral:
        offset = self.design @ beta
        mode = np.zeros(len(self._starts))
        for _ in range(200):  # Newton's method for u/σ, with steps of at most one logit
            p = expit(offset + sd * mode[self.area])
            curvature = 1 + sd**2 * self.by_area(self.trials * p * (1 - p))
            step = (sd * self.by_area(self.successes - self.trials * p) - mode) / curvature
            mode += step / np.maximum(1, sd * np.abs(step))
            if np.abs(step).max() < 1e-9:
                break
        points, weights = normal_nodes(nodes)
        z = mode[:, None] + points / np.sqrt(curvature)[:, None]
        terms = self.by_area(self.log_density(offset[:, None] + sd * z[self.area]))
        terms += np.log(weights) + (points**2 - z**2 - np.log(curvature)[:, None]) / 2
        total = logsumexp(terms, axis=1)
        return Integral(sd * z, np.exp(terms - total[:, None]), total)

    @cached_property
    def _basis(self) -> tuple[Floats, Floats]:
        """A design of orthogonal columns with mean square 1, and the map from its coefficients."""
        weights = np.sqrt(self.trials / self.trials.sum())[:, None]
        inverse = np.linalg.inv(np.asarray(np.linalg.qr(self.design * weights, mode="r")))
        return self.design @ inverse, inverse

    def without_effects(self) -> tuple[Floats, Floats]:
        """Return plain logistic regression's β, and its last step, large under separation."""
        basis, inverse = self._basis
        position = np.zeros(basis.shape[1])
        for _ in range(25):
            logit = basis @ position
            weight = self.trials * expit(logit) * expit(-logit)
            score = basis.T @ (self.successes - self.trials * expit(logit))
            step = np.linalg.lstsq(basis.T @ (basis * weight[:, None]), score, rcond=1e-300)[0]
            position += step
            if np.abs(step).max() < 1e-8:
                break
        return inverse @ position, inverse @ step

    @property
    def separated_cells(self) -> Mask:
        """The cells whose y some covariates predict without error."""
        return np.asarray(np.abs(self.design @ self.without_effects()[1]) > 0.01)

    @property
    def separated(self) -> bool:
        """Whether some covariates predict y without error, so that β has no finite estimate."""
        return bool(self.separated_cells.any())

    def _objective(self, x: Floats) -> tuple[float, Floats]:
        """Return −log likelihood per row, and its gradient by Fisher's identity.

        `x` holds the basis's coefficients, and then σ.
        """
        basis, inverse = self._basis
        integral = self.integrate(inverse @ x[:-1], x[-1])
        effects = integral.effects[self.area]
        p = expit((basis @ x[:-1])[:, None] + effects)
        weights = integral.weights[self.area]
        residual = (self.successes[:, None] - self.trials[:, None] * p) * weights
        gradient = np.append(basis.T @ residual.sum(axis=1), np.sum(residual * effects) / x[-1])
        trials = float(self.trials.sum())
        return -float(integral.log_likelihood.sum()) / trials, -gradient / trials

    def maximise(self) -> tuple[Floats, float]:
        """Return the maximum likelihood estimates of β and σ."""
        inverse = self._basis[1]
        start = np.append(np.linalg.solve(inverse, self.without_effects()[0]), 0.5)
        bounds = [(None, None)] * len(inverse) + [(1e-4, LARGEST_SD)]
        options = {"ftol": 1e-14, "gtol": 1e-9}
        best = scipy.optimize.minimize(
            self._objective, start, jac=True, bounds=bounds, options=options
        ).x
        return inverse @ best[:-1], float(best[-1]) if best[-1] > 1e-3 else 0.0

    def beta_root(self, beta: Floats, sd: float) -> Floats:
        """Return a root of the covariance of β, from the observed information."""
        inverse = self._basis[1]
        x = np.append(np.linalg.solve(inverse, beta), max(sd, 1e-4))
        free = len(beta) if sd == 0 else len(x)
        steps = 1e-5 * np.eye(len(x))[:free]
        changes = np.array([self._objective(x + h)[1] - self._objective(x - h)[1] for h in steps])
        hessian = changes[:, :free] * self.trials.sum() / 2e-5
        covariance = np.linalg.inv((hessian + hessian.T) / 2)[: len(beta), : len(beta)]
        return inverse @ np.linalg.cholesky(covariance)
