"""An area's effect given the hyperparameters: its mode, its draws, and integrating it out.

Throughout, θ = link(μ + R u) with u ~ N(0, I), for `mean` μ (..., area, k) and `root` R
(..., area, k, k). Working with u keeps everything finite as an area variance nears zero.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import ndtri

from hbsae.arrays import Floats, diagonal, matvec, solve
from hbsae.components.hierarchy import Hierarchy
from hbsae.components.small_matrices import cholesky, inverse, matmul
from hbsae.linalg.quadrature import normal_nodes

_NODES_PER_AXIS = {1: 21, 2: 9, 3: 5, 4: 4, 5: 3}


@dataclass(frozen=True, eq=False)
class Conditional:
    """u given the data is close to N(mode, precision⁻¹); for a Gaussian likelihood, exactly so."""

    hierarchy: Hierarchy
    mean: Floats
    root: Floats
    mode: Floats
    precision: Floats

    @classmethod
    def of(cls, hierarchy: Hierarchy, mean: Floats, root: Floats) -> "Conditional":
        """Find the mode by Fisher scoring, halving the steps that go downhill."""

        def log_posterior(u: Floats) -> Floats:
            return hierarchy.log_density(mean + matvec(root, u)) - (u**2).sum(axis=-1) / 2

        mode, transposed = np.zeros_like(mean), root.swapaxes(-1, -2)
        here = None
        for _ in range(50):
            score, information = hierarchy.curvature(mean + matvec(root, mode))
            precision = np.eye(mean.shape[-1]) + matmul(matmul(transposed, information), root)
            slope = matvec(transposed, score) - mode
            step = matvec(inverse(precision), slope)
            if hierarchy.gaussian or (step * slope).sum(axis=-1).max() < 1e-3:
                mode = mode + step
                break
            here = log_posterior(mode) if here is None else here
            for _ in range(20):
                downhill = ~((there := log_posterior(mode + step)) >= here - 1e-9)
                if not downhill.any():
                    break
                step[downhill] /= 2
            mode, here = mode + step, None if downhill.any() else there
        return cls(hierarchy, mean, root, mode, precision)

    def latent(self, standard: Floats | None = None) -> Floats:
        """Return ζ at the mode, or at a point given in standard units around it."""
        u = self.mode
        if standard is not None:
            u = u + solve(cholesky(self.precision).swapaxes(-1, -2), standard)
        return self.mean + matvec(self.root, u)

    def data_weight(self) -> Floats:
        """Return Γ = I − Var(ζ | data) Var(ζ)⁻¹, the weight that the area's own data get."""
        _, information = self.hierarchy.curvature(self.latent())
        variance = matmul(matmul(self.root, inverse(self.precision)), self.root.swapaxes(-1, -2))
        return matmul(variance, information)

    def log_marginal(self, most_nodes: int | None = None) -> Floats:
        """Return log p(y_i | μ_i, R_i), by quadrature that is centred and scaled at each mode.

        A rough answer can do with at most `most_nodes` along each axis.
        """
        factor = cholesky(self.precision)
        spread = inverse(factor).swapaxes(-1, -2)
        centre, latent_spread = self.latent(), matmul(self.root, spread)
        total = np.full(self.mode.shape[:-1], -np.inf)
        for node, log_weight in zip(*self._rule(most_nodes), strict=True):
            u = self.mode + matvec(spread, node)
            density = self.hierarchy.log_density(centre + matvec(latent_spread, node))
            term = log_weight + density + (node @ node - (u**2).sum(axis=-1)) / 2
            total = np.logaddexp(total, term)
        return total - np.log(diagonal(factor)).sum(axis=-1)

    def _rule(self, most_nodes: int | None) -> tuple[Floats, Floats]:
        """Nodes and log weights for a standard normal integral."""
        size = self.mode.shape[-1]
        if self.hierarchy.gaussian:
            return np.zeros((1, size)), np.zeros(1)
        if size in _NODES_PER_AXIS:
            usual = _NODES_PER_AXIS[size]
            nodes, weights = normal_nodes(min(usual, most_nodes or usual))
            grid = np.array(list(product(range(len(nodes)), repeat=size)))
            return nodes[grid], np.log(weights)[grid].sum(axis=1)
        # A product rule would grow too large: use Sobol points with exact first three moments.
        from scipy.stats import qmc

        half = ndtri(qmc.Sobol(size, rng=0).random(256))
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        return np.vstack([half, -half]), np.full(2 * len(half), -np.log(2 * len(half)))


def normal_posterior(hierarchy: Hierarchy, mean: Floats, root: Floats, standard: Floats) -> Floats:
    """Draws of ζ given normal data, from `standard` normal ones."""
    if mean.shape[-1] > 1:
        return Conditional.of(hierarchy, mean, root).latent(standard)
    # The same, without the overhead of millions of 1 × 1 matrices.
    score, information = hierarchy.sampling.curvature(mean)
    prior_variance = root[..., 0] ** 2
    variance = prior_variance / (1 + prior_variance * information[..., 0])
    return mean + variance * score + np.sqrt(variance) * standard
