"""The posterior density of an area-level model, in the coordinates that the Gibbs kernels move.

Area i has ζ_i ~ N(μ_i, Σ_i). Under a Gaussian working likelihood, ζ_i given the data is normal too,
and the coordinate e_i is ζ_i standardised by that distribution. So e is nearly independent of the
coefficients and of Σ, which can move at a fixed e as if the effects were integrated out. For the
Normal-Normal model the working likelihood is the true one. Otherwise it only sets coordinates: the
density is always exact.
"""

from typing import NamedTuple

import numpy as np

from hbsae.arrays import Floats, Mask
from hbsae.estimators.gibbs.arguments import ModelArrays, SigmaPrior, Tuning
from hbsae.estimators.gibbs.stacks import (
    add_quadratic,
    backward,
    cholesky,
    compiled,
    forward,
    half_log_determinant,
    inverse,
    plus,
    times,
)


class Means(NamedTuple):
    mean: Floats  # μ
    loadings: Floats  # of the covariates' errors, (noisy covariate, indicator, area)
    pull: Floats  # the working likelihood's score at μ


class Covariances(NamedTuple):
    prior_precision: Floats  # Σ_i⁻¹
    factor: Floats  # L_i, the Cholesky factor of ζ_i's precision given the working data
    log_scale: float  # −Σ_i (½ log |Σ_i| + log |L_i|)


@compiled
def means_of(model: ModelArrays, tuning: Tuning, coefficients: Floats) -> Means:
    x, (size, areas) = model.design, tuning.values.shape
    mean, loadings = np.zeros((size, areas)), np.zeros((len(x.noise), size, areas))
    for a in range(len(x.value)):
        mean[x.indicator[a], x.area[a]] += x.value[a] * coefficients[x.column[a]]
    for c in range(len(x.noise)):
        for a in range(len(x.value)):
            loadings[c, x.indicator[a], x.area[a]] += x.noise[c, a] * coefficients[x.column[a]]
    return Means(mean, loadings, times(tuning.information, plus(tuning.values, mean, -1.0)))


@compiled
def sigma_of(prior: SigmaPrior, phi: Floats) -> tuple[Floats, Floats, float, float]:
    """Σ, Σ⁻¹, ½ log |Σ|, and the log prior of φ.

    φ holds √(sd ÷ unit) for each indicator, then artanh of the partial correlations, row by row.
    Unlike its log, the root of an sd has no long tail when the data allow an sd of zero.
    """
    size = len(prior.unit)
    root, unroot = np.zeros((size, size)), np.zeros((size, size))
    sigma, precision = np.zeros((size, size)), np.zeros((size, size))
    log_prior, log_root, position = 0.0, 0.0, size
    for j in range(size):
        sd = prior.unit[j] * phi[j] ** 2
        log_prior += (1 + 2 * prior.power) * np.log(phi[j]) - (sd * prior.decay[j]) ** 2 / 2
        if not sd < prior.ceiling[j]:
            log_prior = -np.inf
        for k in range(j if len(phi) > size else 0):
            rest = 1 / np.cosh(phi[position])  # √(1 − ρ²)
            root[j, k], sd = sd * np.tanh(phi[position]), sd * rest
            log_prior += (2 * prior.lkj + size - 2 - k) * np.log(rest)
            position += 1
        root[j, j], unroot[j, j], log_root = sd, 1 / sd, log_root + np.log(sd)
        for k in range(j):
            for s in range(k, j):
                unroot[j, k] -= root[j, s] * unroot[s, k] / sd
    for j in range(size):
        for k in range(size):
            for s in range(size):
                sigma[j, k] += root[j, s] * root[k, s]
                precision[j, k] += unroot[s, j] * unroot[s, k]
        log_prior -= prior.inverse_scale[j] ** 2 * precision[j, j] / 2
    return sigma, precision, log_root, log_prior


@compiled
def covariances_of(
    model: ModelArrays, tuning: Tuning, loadings: Floats, phi: Floats
) -> tuple[Covariances, float]:
    """For Σ_i = z_i² Σ + B′V_iB. Also returns the log prior of φ."""
    sigma, precision, log_root, log_prior = sigma_of(model.sigma, phi)
    stack: Floats = np.empty(tuning.information.shape)
    weight = model.effect_weight
    size, _, areas = stack.shape
    for j in range(size):
        for k in range(size):
            for i in range(areas):
                stack[j, k, i] = precision[j, k] * weight[i]
    log_root *= areas
    if len(loadings):
        for j, k, i in np.ndindex(stack.shape):
            stack[j, k, i] = sigma[j, k] / weight[i]
            for c in range(len(loadings)):
                stack[j, k, i] += loadings[c, j, i] * loadings[c, k, i]
        cholesky(stack)
        log_root, stack = half_log_determinant(stack), inverse(stack)
    factor = plus(stack, tuning.information, 1.0)
    cholesky(factor)
    return Covariances(stack, factor, -log_root - half_log_determinant(factor)), log_prior


@compiled
def area_deviances(
    model: ModelArrays,
    tuning: Tuning,
    means: Means,
    covariances: Covariances,
    e: Floats,
    wanted: Mask,
) -> tuple[Floats, Floats]:
    """−2 log p(y_i, e_i), less the terms that are free of e, for the `wanted` areas; and ζ."""
    effects = plus(_mode(means, covariances), e, 1.0)
    backward(covariances.factor, effects)
    latent, deviances = plus(means.mean, effects, 1.0), np.zeros(len(wanted))
    add_quadratic(deviances, covariances.prior_precision, effects)
    if len(model.rates):
        _add_separate_rates(deviances, model, latent, wanted)
    elif len(model.classes):
        _add_rates(deviances, model.classes, model.counts, latent, wanted)
    else:
        add_quadratic(deviances, tuning.information, plus(latent, tuning.values, -1.0))
    return deviances, latent


@compiled
def standardised(means: Means, covariances: Covariances, latent: Floats) -> Floats:
    """The e that gives this ζ."""
    factor, e = covariances.factor, plus(latent, means.mean, -1.0)
    for j in range(len(e)):
        for i in range(e.shape[1]):
            e[j, i] /= factor[j, j, i]
            for k in range(j + 1, len(e)):
                e[j, i] += factor[k, j, i] * e[k, i]
    return plus(e, _mode(means, covariances), -1.0)


@compiled
def _mode(means: Means, covariances: Covariances) -> Floats:
    """L′(ζ − μ) at the mode of ζ given the working data."""
    mode = means.pull.copy()
    forward(covariances.factor, mode)
    return mode


@compiled
def _add_rates(out: Floats, classes: Floats, counts: Floats, latent: Floats, wanted: Mask) -> None:
    """Add −2 log p(y_i | ζ_i) of the Logistic-Normal model, under either sampling model."""
    size = len(latent)
    odds = np.ones(size + 1)
    for i in range(len(wanted)):
        if wanted[i]:
            total = 1.0
            for k in range(size):
                odds[k] = np.exp(min(latent[k, i], 600.0))
                total += odds[k]
            scale, deviance = 1 / total, 0.0
            for j in range(classes.shape[1]):
                value = 0.0
                for k in range(size + 1):
                    value += classes[i, j, k] * odds[k]
                if len(counts) == 0:
                    deviance += (value * scale) ** 2
                elif counts[i, j] > 0:
                    deviance -= 2 * counts[i, j] * np.log(max(value * scale, 1e-300))
            out[i] += deviance


@compiled
def _add_separate_rates(out: Floats, model: ModelArrays, latent: Floats, wanted: Mask) -> None:
    """The same where each rate has its own logit."""
    size = len(latent)
    residuals = np.empty(size)
    for i in range(len(wanted)):
        if wanted[i]:
            for k in range(size):
                y, zeta = model.rates[i, k], max(min(latent[k, i], 600.0), -600.0)
                odds = np.exp(zeta)
                residuals[k] = y - odds / (1 + odds)
                if len(model.counts):
                    deviance = np.log1p(odds) - y * zeta
                    if 0 < y < 1:
                        deviance += y * np.log(y) + (1 - y) * np.log1p(-y)
                    root = np.sqrt(2 * model.counts[i, k] * max(deviance, 0.0))
                    residuals[k] = root if residuals[k] > 0 else -root
            for j in range(size):
                whitened = 0.0
                for k in range(size):
                    whitened += model.classes[i, j, k] * residuals[k]
                out[i] += whitened**2


@compiled
def log_density(
    model: ModelArrays, tuning: Tuning, means: Means, covariances: Covariances, e: Floats
) -> tuple[float, Floats]:
    """log p(y, e | coefficients, Σ) up to a constant, and ζ."""
    everyone, total = np.ones(e.shape[1], np.bool_), covariances.log_scale
    deviances, latent = area_deviances(model, tuning, means, covariances, e, everyone)
    for i in range(len(deviances)):
        total -= deviances[i] / 2
    return total, latent
