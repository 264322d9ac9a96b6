"""A rough Gaussian version of a model. It sets the sampler's coordinates, never the posterior."""

from dataclasses import dataclass

import numpy as np

from hbsae.arrays import Floats, diagonal, matvec, solve
from hbsae.components.hierarchy import Hierarchy
from hbsae.components.priors import independent_axes
from hbsae.estimators.conditional import Conditional


@dataclass(frozen=True, eq=False)
class Approximation:
    """The data say roughly that `values` ~ N(ζ, `information`⁻¹), and the area sds are `sd`."""

    values: Floats  # (area, indicator)
    information: Floats  # (area, indicator, indicator)
    sd: Floats  # (indicator,)

    @classmethod
    def of(cls, hierarchy: Hierarchy, centre: Floats, spread: Floats) -> "Approximation":
        """A few EM steps with a diagonal Σ, from ζ near `centre` give or take `spread`."""
        regression, used = hierarchy.regression, hierarchy.sampling.used
        scale = hierarchy.effect_scale[:, None]
        mean, sd = np.tile(centre, (len(used), 1)), spread / np.median(scale)
        for _ in range(8):
            root = (scale * sd)[:, :, None] * np.eye(len(sd))
            conditional = Conditional.of(hierarchy, mean.copy(), root)
            latent = conditional.latent()
            variance = diagonal(np.linalg.inv(conditional.precision)) * sd**2
            for k, (rows, terms) in enumerate(zip(used.T, regression.included.T, strict=True)):
                design = regression.design[:, terms]
                design = design / np.linalg.norm(design, axis=0)
                fitted = np.linalg.lstsq((design / scale)[rows], (latent / scale)[rows, k])[0]
                mean[:, k] = design @ fitted
            sd = np.sqrt(np.mean(((latent - mean) / scale) ** 2 + variance, axis=0, where=used))
        score, information = hierarchy.curvature(latent)
        vague = np.diag(1e-2 / spread**2)  # stands in where the data say nothing
        information = np.broadcast_to(information, root.shape)
        return cls(latent + solve(information + vague, score), information, sd)

    def precision_alone(self, spread: Floats) -> Floats:
        """The precision of each value when the other indicators are unknown."""
        vague = 1 / spread**2
        marginal = 1 / diagonal(np.linalg.inv(self.information + np.diag(vague)))
        return np.maximum(marginal - vague, 0)

    def coefficient_axes(
        self, hierarchy: Hierarchy, prior_mean: Floats, prior_root: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The `independent_axes` of vec(B) ~ N(prior_mean, prior_root prior_root′)."""
        design, count = hierarchy.regression.design, len(self.sd)
        # In units of the effects' sds, the marginal precision is I − (I + information)⁻¹.
        unit = hierarchy.effect_scale[:, None] * self.sd
        values, vectors = np.linalg.eigh(self.information * unit[:, :, None] * unit[:, None, :])
        values = np.maximum(values, 0)
        whitener = (vectors * np.sqrt(values / (1 + values))[:, None, :]).swapaxes(1, 2)
        whitener = whitener / unit[:, None, :]
        effects = np.tensordot(design, prior_root.reshape(design.shape[1], count, -1), axes=1)
        residual = matvec(whitener, self.values - design @ prior_mean.reshape(-1, count))
        whitened = (whitener @ effects).reshape(residual.size, -1)
        return independent_axes(whitened, residual.ravel(), prior_root)
