"""The Fay-Herriot EBLUP and its second-order MSE (Rao and Molina 2015, sections 6.1 and 6.2)."""

from dataclasses import dataclass

import numpy as np
import scipy

from hbsae.arrays import Floats, Mask
from hbsae.components.hierarchy import Hierarchy

ESTIMATORS = ("reml", "ml", "moments")


@dataclass(frozen=True, eq=False)
class Eblup:
    area_variance: float
    area_variance_se: float
    beta: Floats
    beta_se: Floats
    estimate: Floats
    mse: Floats
    gamma: Floats
    # Areas where the bias correction would make the MSE negative, and is left out.
    uncorrected: Mask


@dataclass(frozen=True, eq=False)
class _Gls:
    """Weighted least squares at one value of the area variance."""

    weight: Floats
    beta: Floats
    root: Floats  # of the covariance of beta
    residual: Floats
    leverage: Floats

    @classmethod
    def at(cls, variance: float, y: Floats, x: Floats, psi: Floats) -> "_Gls":
        weight = 1 / (variance + psi)
        orthogonal, triangle = np.linalg.qr(x * np.sqrt(weight)[:, None])
        root = scipy.linalg.solve_triangular(triangle, np.eye(x.shape[1]))
        beta = root @ (orthogonal.T @ (y * np.sqrt(weight)))
        return cls(weight, beta, root, y - x @ beta, (orthogonal**2).sum(axis=1))

    def equation(self, estimator: str) -> float:
        """The estimating equation, which is positive while the variance should grow."""
        if estimator == "moments":
            return float(self.weight @ self.residual**2) - (len(self.weight) - len(self.beta))
        free = 1 - self.leverage if estimator == "reml" else 1
        return float(np.sum((self.weight * self.residual) ** 2 - self.weight * free))

    def log_likelihood(self, estimator: str) -> float:
        restricted = np.log(np.abs(np.diag(self.root))).sum() if estimator == "reml" else 0
        return float(np.sum(np.log(self.weight) - self.weight * self.residual**2) / 2 + restricted)


def _area_variance(y: Floats, x: Floats, psi: Floats, estimator: str) -> float:
    """The likelihood can have several peaks, so a grid brackets them all and the highest wins."""

    def equation(variance: float) -> float:
        return _Gls.at(variance, y, x, psi).equation(estimator)

    residual = _Gls.at(float(psi.max()), y, x, psi).residual
    top = 10 * (residual @ residual + psi.max())
    grid = np.r_[0, np.geomspace(1e-4 * psi.min(), top, 200)]
    signs = np.array([equation(variance) > 0 for variance in grid])
    peaks = [0.0] * int(not signs[0]) + [
        scipy.optimize.brentq(equation, grid[i], grid[i + 1], xtol=1e-14 * grid[i + 1])
        for i in np.flatnonzero(signs[:-1] & ~signs[1:])
    ]
    return max(peaks, key=lambda peak: _Gls.at(peak, y, x, psi).log_likelihood(estimator))


def eblup(y: Floats, x: Floats, psi: Floats, z: Floats, used: Mask, estimator: str) -> Eblup:
    """For y_i ~ N(θ_i, psi_i) where `used`, and θ_i ~ N(x_i′β, z_i² σ²) everywhere.

    MSE = g1 + g2 + 2 g3 − bias(σ̂²) ∂g1/∂σ². An area without data gets x′β̂, and g3 = 0.
    """
    y, x, psi = y / z, x / z[:, None], psi / z**2
    variance = _area_variance(y[used], x[used], psi[used], estimator)
    gls = _Gls.at(variance, y[used], x[used], psi[used])
    areas, w1, w2 = used.sum(), gls.weight.sum(), (gls.weight**2).sum()
    if estimator == "moments":
        uncertainty, bias = 2 * areas / w1**2, 2 * (areas * w2 - w1**2) / w1**3
    else:
        uncertainty = 2 / w2
        bias = -(gls.weight @ gls.leverage) / w2 if estimator == "ml" else 0.0
    synthetic_weight = np.where(used, psi / (variance + psi), 1)
    gamma = 1 - synthetic_weight
    g1 = variance * synthetic_weight
    g2 = synthetic_weight**2 * ((x @ gls.root) ** 2).sum(axis=1)
    g3 = used * synthetic_weight**2 * uncertainty / (variance + psi)
    mse, correction = g1 + g2 + 2 * g3, bias * synthetic_weight**2
    uncorrected = correction >= mse
    return Eblup(
        area_variance=variance,
        area_variance_se=float(np.sqrt(uncertainty)),
        beta=gls.beta,
        beta_se=np.linalg.norm(gls.root, axis=1),
        estimate=z * (gamma * y + synthetic_weight * (x @ gls.beta)),
        mse=z**2 * np.where(uncorrected, mse, mse - correction),
        gamma=gamma,
        uncorrected=uncorrected,
    )


def errors(
    fit: Eblup,
    y: Floats,
    x: Floats,
    psi: Floats,
    z: Floats,
    used: Mask,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Normal draws (count, area) with the fit's MSE. Areas share the error of β̂, which is g2."""
    gls = _Gls.at(fit.area_variance, (y / z)[used], (x / z[:, None])[used], (psi / z**2)[used])
    shared = (1 - fit.gamma)[:, None] * (x @ gls.root)
    own = np.sqrt(np.maximum(fit.mse - (shared**2).sum(axis=1), 0))
    common = rng.standard_normal((count // 2, x.shape[1])) @ shared.T
    half = common + own * rng.standard_normal(common.shape)
    return np.vstack([half, -half])


def maximum_log_likelihood(y: Floats, x: Floats, psi: Floats, z: Floats, used: Mask) -> float:
    y, x, psi = (y / z)[used], (x / z[:, None])[used], (psi / z**2)[used]
    gls = _Gls.at(_area_variance(y, x, psi, "ml"), y, x, psi)
    return gls.log_likelihood("ml") - float(np.log(2 * np.pi * z[used] ** 2).sum()) / 2


def as_arrays(hierarchy: Hierarchy) -> tuple[Floats, Floats, Floats, Floats, Mask]:
    """y, x, ψ, z, and which areas have data."""
    y, x = hierarchy.sampling.values, hierarchy.regression.design
    psi = hierarchy.sampling.variance(y)
    return y[:, 0], x, psi[:, 0], hierarchy.area_effects.multiplier, hierarchy.sampled
