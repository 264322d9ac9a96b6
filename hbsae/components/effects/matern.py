"""A field over the plane, whose values are the more alike the nearer two points are."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy

from hbsae.arrays import Floats
from hbsae.components.covariance_prior import CovariancePrior
from hbsae.components.effects.effect import Effect, Hyperparameter, Term, summed
from hbsae.components.effects.lattice import FEWEST_POINTS, Lattice
from hbsae.components.effects.rows import Axis, Design, Rows
from hbsae.draws import Draws, auxiliary
from hbsae.errors import DataError
from hbsae.linalg.expressions import applied

FIELD = "spatial_field"
RANGE = f"{FIELD}_range"
_MEDIAN_RANGE, _LONGEST_RANGE = 0.2, 2.0  # of the points' extent
_SHORTEST_RANGE = 1.5  # of the lattice's spacing, which can show nothing finer


@dataclass(frozen=True, eq=False, kw_only=True)
class Matern(Effect):
    """A Gaussian field with the sd σ and the Matérn correlation κd K₁(κd) at the distance d.

    At the range ρ = √8 ÷ κ that correlation is 0.14. The coefficients are the field at the nodes of
    a lattice. After Lindgren, Rue and Lindström (2011), their precision is

        Q = (κ²C + 2G + G C⁻¹G ÷ κ²) ÷ 4πσ²,

    with the lattice's masses C and stiffness G. Both priors penalise complexity (Fuglstad, Simpson,
    Lindgren and Rue 2019): σ and 1 ÷ ρ are exponential. The median of ρ is a fifth of the points'
    extent, before it is cut to between 1.5 of the lattice's spacings and twice that extent.
    """

    kind = "matern"
    by_place = True

    lattice: Lattice

    @classmethod
    def of(cls, points: Floats, prior: CovariancePrior, source: str) -> Self:
        """Return the field for the `points` of a table, with an sd for each indicator."""
        if (count := len(np.unique(points, axis=0))) < FEWEST_POINTS:
            raise DataError(
                f"The coordinates of {source} give {count} different point(s), and a spatial field "
                f"needs at least {FEWEST_POINTS}. Check those columns, or leave out `coordinates`."
            )
        lattice = Lattice.around(points)
        return cls(
            name=FIELD,
            axes=(Axis(f"{FIELD}_node", list(range(len(lattice)))),),
            prior=prior,
            included=np.ones(len(prior.scale), bool),
            words="a spatial field",
            lattice=lattice,
        )

    def design(self, rows: Rows) -> Design:
        assert rows.points is not None
        return self.lattice.interpolation(rows.points)

    def _kappa_squared(self, distance: Any) -> Any:
        """Return κ² in the lattice's units, from the range."""
        return 8 * self.lattice.spacing**2 / distance**2

    def precision_terms(self, hyper: Draws) -> list[Term]:
        mass, stiffness = self.lattice.elements
        squared, diagonal = self._kappa_squared(hyper[RANGE]), scipy.sparse.diags_array
        return [
            Term(squared / (4 * np.pi), diagonal(mass)),
            Term(2 / (4 * np.pi), stiffness),
            Term(1 / (4 * np.pi * squared), stiffness @ diagonal(1 / mass) @ stiffness),
        ]

    def precision(self, hyper: Draws) -> Any:
        return summed(self.precision_terms(hyper))

    def _mode_sds(self, distance: Any, eigenvalues: Any) -> Any:
        """Return the sds of the field's coordinates along the eigenvectors of C⁻¹G."""
        squared = self._kappa_squared(distance)
        return (4 * np.pi * squared) ** 0.5 / (squared + eigenvalues)

    def log_determinant(self, hyper: Draws) -> Any:
        def at(ranges: Floats) -> Floats:
            sds = self._mode_sds(ranges[:, None], self.lattice.eigenvalues.ravel())
            return -2 * np.log(sds).sum(axis=1)

        return applied(at, hyper[RANGE])

    @property
    def _range_prior(self) -> Floats:
        """λ in P(ρ < r) = exp(−λ ÷ r), and that chance at the shortest and the longest range."""
        lattice = self.lattice
        rate = np.log(2) * _MEDIAN_RANGE * lattice.extent
        shortest = _SHORTEST_RANGE * lattice.spacing
        longest = max(_LONGEST_RANGE * lattice.extent, 2 * shortest)
        return np.array([rate, np.exp(-rate / shortest), np.exp(-rate / longest)])

    @property
    def hyperparameters(self) -> dict[str, Hyperparameter]:
        def quantile(p: Any, prior: Any = self._range_prior, log: Any = np.log) -> Any:
            return -prior[0] / log(prior[1] + p * (prior[2] - prior[1]))

        def build(name: str) -> Any:
            import pymc as pm

            share = auxiliary(pm.Uniform(f"{name}_raw"))
            prior = pm.Data(f"{name}_prior", self._range_prior)
            return pm.Deterministic(name, quantile(share, prior, pm.math.log))

        return {RANGE: Hyperparameter(build, quantile)}

    def correlate(self, standard: Any) -> Any:
        import pymc as pm

        lattice, columns = self.lattice, len(self.prior.scale)
        first, second = (
            pm.Data(f"{self.name}_modes_{k}", line.modes()[1])
            for k, line in enumerate(lattice.lines)
        )
        eigenvalues = pm.Data(f"{self.name}_eigenvalues", lattice.eigenvalues)
        sds = self._mode_sds(pm.modelcontext(None)[RANGE], eigenvalues)
        fields = [
            (first @ (sds * standard[:, k].reshape(lattice.eigenvalues.shape)) @ second.T).ravel()
            for k in range(columns)
        ]
        return pm.math.stack(fields, axis=1)
