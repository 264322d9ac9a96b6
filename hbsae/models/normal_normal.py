"""The multivariate Normal-Normal model."""

import numpy as np

from hbsae.arrays import Floats, diagonal
from hbsae.components.links import Identity
from hbsae.components.normal_sampling import NormalSampling
from hbsae.components.priors import coefficients
from hbsae.errors import SpecError
from hbsae.mcmc.compat import PymcModel
from hbsae.models.area_model import AreaModel
from hbsae.tables.direct_table import DirectTable


class NormalNormal(AreaModel):
    """The area-level model of Fabrizi, Ferrante and Pacei (2008, Review of Income and Wealth).

    For K indicators in area i, with the sampling covariance Ψ_i known,

        y_i ~ N(θ_i, Ψ_i),    θ_i ~ N(B′x_i, z_i² Σ + B′V_iB).

    Σ is full or diagonal. z_i is `effect_scale` (else 1), and V_i is the covariance of covariates
    measured with error (else 0). With K = 1 this is the model of Fay and Herriot (1979).

    Unlike the paper, the default priors follow the data's units: with s the standard deviation of
    an indicator's direct estimates, its area sd is |N(0, (2.5 s)²)|; see `Priors`. The sampler runs
    on y_i ~ N(B′x_i, Ψ_i + z_i² Σ + B′V_iB), which has no funnel, and θ is then drawn exactly.

    The arguments are those of `AreaModel.__init__`; `unit` is "amount" by default.
    """

    _title = "Normal-Normal"
    _link = Identity
    _default_unit = "amount"

    def build(self) -> PymcModel:
        """The textbook PyMC model, over all areas. Change it, and pass it to `fit` as `pymc`."""
        import pymc as pm

        with pm.Model(coords=self.data.coords) as model:
            x = self.regression.covariates()
            beta = coefficients(self.priors)
            u = sum(effect.build(self.priors) for effect in self.effects)  # u_i ~ N(0, z_i² Σ)
            theta = pm.Deterministic("theta", x @ beta + u, dims=("area", "indicator"))
            self.sampling.observe(theta)  # y_i ~ N(θ_i, Ψ_i), in the areas that have data
        return model

    def _check(self, direct: DirectTable, name: str, sampling: str) -> None:
        if sampling != "normal":
            raise SpecError(
                f"The Normal-Normal model cannot have sampling = '{sampling}'. For rates, use the "
                "Logistic-Normal model."
            )

    def _centre_and_spread(self) -> tuple[Floats, Floats]:
        sampling = self.sampling
        assert isinstance(sampling, NormalSampling)
        # The typical standard error keeps the spread positive when all estimates are equal.
        noise = np.nanmedian(np.where(sampling.used, diagonal(sampling.covariance), np.nan), axis=0)
        variance = np.var(sampling.values, axis=0, ddof=1, where=sampling.used)
        centre = np.mean(sampling.values, axis=0, where=sampling.used)
        return centre, np.sqrt(np.maximum(variance, noise))


FayHerriot = NormalNormal
