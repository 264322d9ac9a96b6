"""Coefficients that differ between groups: (0 + x | group) and (1 + x | group)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from hbsae.arrays import Floats, steady_cholesky
from hbsae.components.covariance_prior import CovariancePrior, lkj_root
from hbsae.components.effects.covariates import Covariates
from hbsae.components.effects.effect import Effect, Hyperparameter, Term, summed
from hbsae.components.effects.rows import Design, Rows, indexed
from hbsae.draws import Draws, auxiliary
from hbsae.linalg.expressions import inverted


@dataclass(frozen=True, eq=False, kw_only=True)
class Slope(Effect):
    """b_g x for a row in group g, with b_g ~ N(0, σ²) independently."""

    kind = "slope"

    covariate: Covariates  # with one column

    def design(self, rows: Rows) -> Design:
        return indexed(rows.level[str(self.by)], self.size, self.covariate(rows)[:, 0])

    @property
    def innovations(self) -> int:
        return self.size

    def correlate(self, standard: Any) -> Any:
        return standard

    def loadings(self, rows: Rows, draws: Draws) -> Floats:
        return draws[f"{self.prior.name}_sd"][None] * self.covariate(rows)[:, 0]


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrelatedSlopes(Effect):
    """x′b_g for a row in group g, with b_g ~ N(0, diag(σ) R diag(σ)) and R ~ LKJ(2), as in lme4.

    The axes are the groups and the terms, one of which may be an intercept. Each term has its own
    sd for each indicator. The indicators share R, and their coefficients are independent.
    """

    kind = "correlated-slopes"

    covariates: Covariates
    later_priors: tuple[CovariancePrior, ...]  # of the terms after the first

    def design(self, rows: Rows) -> Design:
        terms = self.shape[1]
        index = rows.level[str(self.by)][:, None] * terms + np.arange(terms)
        return indexed(index, self.size, self.covariates(rows))

    def precision(self, hyper: Draws) -> Any:
        return summed(self.precision_terms(hyper))

    def precision_terms(self, hyper: Draws) -> list[Term]:
        groups, unit = scipy.sparse.eye_array(self.shape[0]), np.eye(self.shape[1])
        return [
            Term(weight, scipy.sparse.kron(groups, np.outer(unit[j], unit[k]), format="coo"))
            for (j, k), weight in np.ndenumerate(inverted(hyper[self._correlation])[0])
        ]

    def log_determinant(self, hyper: Draws) -> Any:
        return self.shape[0] * inverted(hyper[self._correlation])[1]

    @property
    def priors(self) -> tuple[CovariancePrior, ...]:
        return self.prior, *self.later_priors

    @property
    def _correlation(self) -> str:
        return f"{self.name}_corr"

    @property
    def _term_dims(self) -> tuple[str, str]:
        return self.axes[1].dim, f"other_{self.axes[1].dim}"

    @property
    def hyperparameters(self) -> dict[str, Hyperparameter]:
        own = Hyperparameter(self._build_correlation, dims=self._term_dims, lkj_size=self.shape[1])
        return {self._correlation: own}

    def _build_correlation(self, name: str) -> Any:
        """Add R, and return its Cholesky factor."""
        import pymc as pm

        root = lkj_root(self.name, self.shape[1])
        pm.Deterministic(name, root @ root.T, dims=self._term_dims)
        return root

    def coords(self, indicators: Sequence[str]) -> dict[str, Any]:
        return super().coords(indicators) | dict.fromkeys(self._term_dims, self.axes[1].labels)

    def scales(self, hyper: Draws) -> Floats:
        return np.array([hyper[f"{prior.name}_sd"] for prior in self.priors])

    def build(self, raw: str | None = None) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        sds = pt.stack([prior.build().sum(axis=1) for prior in self.priors])  # of diagonal roots
        root = self._build_correlation(self._correlation)
        standard = auxiliary(pm.Normal(f"{self.variable}_raw", dims=self.coefficient_dims))
        return sds * (root[:, :, None] * standard[:, None]).sum(axis=2)

    def loadings(self, rows: Rows, draws: Draws) -> Floats:
        sds = np.stack([draws[f"{prior.name}_sd"] for prior in self.priors], axis=1)
        root = sds * steady_cholesky(draws[self._correlation])
        return np.einsum("rt,dtc->cdr", self.covariates(rows), root)
