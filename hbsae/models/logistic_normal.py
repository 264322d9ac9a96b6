"""The multivariate Logistic-Normal model."""

from itertools import combinations

import numpy as np

from hbsae.arrays import Floats
from hbsae.components.links import LogRatio
from hbsae.components.priors import coefficients
from hbsae.errors import DataError, SpecError, counted
from hbsae.mcmc.compat import PymcModel
from hbsae.models.area_model import AreaModel
from hbsae.tables.direct_table import DirectTable

_TIE = 1e-12  # equal rates may differ by this much after floating-point sums


class LogisticNormal(AreaModel):
    """The model for nested poverty rates of Fabrizi, Ferrante and Pacei (2008, IARIW).

    The formula lists K rates from the lowest threshold to the highest. With their increments
    ξ_ik = θ_ik − θ_i(k−1),

        ζ_ik = log(ξ_ik / (1 − θ_iK)),    ζ_i ~ N(B′x_i, z_i² Σ + B′V_iB),

    so that every draw has 0 < θ_i1 < … < θ_iK < 1. With K = 1 this is the logit model. (The paper
    prints this map in the opposite direction.) Σ, z_i and V_i are as in `NormalNormal`.

    The sampling model is the paper's y_i ~ N(θ_i, Ψ_i), or with sampling="multinomial" a
    multinomial at the effective sample size, which needs no special case for zeros and ties.

    Log-ratios have no units, so by default each area sd is |N(0, 2.5²)|; see `Priors`.

    The arguments are those of `AreaModel.__init__`; `unit` is "fraction" by default.
    """

    _title = "Logistic-Normal"
    _link = LogRatio
    _default_unit = "fraction"

    def build(self) -> PymcModel:
        """The textbook PyMC model, over all areas. Change it, and pass it to `fit` as `pymc`."""
        import pymc as pm

        dims = ("area", "indicator")
        with pm.Model(coords=self.data.coords) as model:
            x = self.regression.covariates()
            beta = coefficients(self.priors)
            u = sum(effect.build(self.priors) for effect in self.effects)  # u_i ~ N(0, z_i² Σ)
            zeta = pm.Deterministic("zeta", x @ beta + u, dims=dims)
            # θ_k = (exp ζ_1 + … + exp ζ_k) / (1 + exp ζ_1 + … + exp ζ_K)
            theta = pm.Deterministic("theta", self.link.build(zeta), dims=dims)
            self.sampling.observe(theta)  # normal or multinomial, in the areas that have data
        return model

    def _check(self, direct: DirectTable, name: str, sampling: str) -> None:
        if np.isnan(direct.whole).any():
            raise SpecError(
                "The Logistic-Normal model is for rates: unit must be 'fraction' or 'percent'. "
                "For amounts, use the Normal-Normal model."
            )
        rates = dict(zip(direct.indicators, (direct.values / direct.whole).T, strict=True))
        for low, high in combinations(rates, 2):
            if (reversed_ := rates[low] > rates[high] + _TIE).any():
                raise DataError(
                    f"The rates in {name} are out of order: '{low}' exceeds '{high}' in "
                    f"{counted(direct.areas.labels[reversed_])}. List nested rates in the formula "
                    "from the lowest threshold to the highest; for others, use the Normal-Normal "
                    "model."
                )

    def _centre_and_spread(self) -> tuple[Floats, Floats]:
        sampling, link = self.sampling, LogRatio(self.link.whole)
        count = sampling.used.shape[1]
        average = np.mean(sampling.values, axis=0, where=sampling.used)
        whole = link.whole
        # Averages over different areas can be out of order, and a class can be empty everywhere.
        rates = np.sort(average / whole) * 0.999 + 0.001 * np.arange(1, count + 1) / (count + 1)
        return link.latent(rates * whole), np.ones(count)
