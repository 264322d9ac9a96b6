"""The density of the hyperparameters and z, against dense algebra and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from hbsae.samplers.sparse.blocks import ON_GRID
from tests.maps import map_model
from tests.samplers.sparse.probes import (
    MODELS,
    TAILS,
    approximate,
    chain_of,
    gradient_of,
    replayed,
    wander,
)


@pytest.fixture(params=[False, True], ids=["exact", "approximate"])
def layout(request, monkeypatch):
    if request.param:
        approximate(monkeypatch)


def with_outliers(chain):
    chain.state.labels[:] = chain.rng.random(len(chain.state.labels)) < 0.4
    return wander(chain)


def derivative(chain):
    """Return ∂b/∂z (coefficient, coordinate), which is constant."""
    points = []
    for z in np.eye(chain.tuning.layout.size + 1)[:, 1:]:
        chain.settle(None, z)
        points.append(chain.state.point.coefficients.copy())
    return np.transpose(points[1:] - points[0])


def hyperparameters(chain):
    space = chain.model.space
    named = space.named(chain.state.factor.slots[None, space.slots])
    return {name: values[0] for name, values in named.items()}


def covariance_of(effect, hyper, labels):
    """Return the dense covariance of an effect's coefficients, given the labels of outliers."""
    count, precision = len(effect.prior.scale), effect.precision(hyper).toarray()
    if "outlier_share" in effect.hyperparameters:
        innovations = np.eye(len(labels), effect.size)
        if "spatial_rho" in effect.hyperparameters:
            innovations -= hyper["spatial_rho"] * effect.field.weights.toarray()
        precision += innovations.T * labels * (hyper["outlier_ratio"] ** -2 - 1) @ innovations
    free = np.eye(effect.size)
    if effect.constraints.shape[0]:
        free = linalg.null_space(effect.constraints.toarray())
    correlation = hyper[f"{effect.name}_corr"] if effect.prior.correlated else np.eye(count)
    scales = np.broadcast_to(effect.scales(hyper), (*effect.shape, count)).ravel()
    covariance = free @ np.linalg.solve(free.T @ precision @ free, free.T)
    return np.kron(covariance, correlation) * np.outer(scales, scales)


def log_normal(b, covariance):
    """Return the log density on the plane in which the covariance lies."""
    variances, axes = np.linalg.eigh(covariance)
    free, turned = variances > 1e-12 * variances.max(), b @ axes
    assert_allclose(turned[~free], 0, atol=1e-6)
    return -np.sum(np.log(variances[free]) + turned[free] ** 2 / variances[free]) / 2


def log_prior(model, chain):
    """Return the joint log prior of the position, the labels and b, less that of σe."""
    sparse, state, hyper = chain.model, chain.state, hyperparameters(chain)
    b = state.point.coefficients
    pieces = zip(sparse.blocks, np.split(b, sparse.starts[1:-1]), strict=True)
    draws, by_name = sparse.by_block(b[None]), {block.name: own for block, own in pieces}
    total = replayed(sparse.space.tape, [sparse.space.log_prior], [state.factor.position]).item()
    if len(state.labels):
        total += stats.bernoulli.logpmf(state.labels, hyper["outlier_share"]).sum()
    if hasattr(model, "equations"):
        (equation,) = model.equations
        effects = *equation.area_effects.effects, *equation.effects, *equation.spread
    else:
        effects = model.target.hierarchy.effects
    summed = 0.0
    for effect in effects:
        covariance = covariance_of(effect, hyper, state.labels)
        if effect.variable in by_name:
            total += log_normal(by_name[effect.variable], covariance)
        else:  # a place's effects are sampled as their sum, in every period
            places = np.arange(len(covariance)).reshape(effect.size, -1)
            places = places.repeat(len(by_name[ON_GRID]) // len(covariance), axis=0).ravel()
            summed += covariance[np.ix_(places, places)]
    if ON_GRID in by_name:
        total += log_normal(by_name[ON_GRID], summed)
    priors = model.target.priors
    root = priors.beta_root.reshape(priors.beta_mean.size, -1)
    standard = np.linalg.lstsq(root, (draws["beta"] - priors.beta_mean).ravel())[0]
    return total - (standard @ standard + np.sum(draws.get("covariate_error", 0) ** 2)) / 2


def log_of_data(chain):
    """The rows' log likelihood, with the half-normal prior of any unit sd on its log."""
    point, data = chain.state.point, chain.model.likelihood
    if data.log_sd < 0:
        return point.by_row.sum()
    log_sd = point.coefficients[data.log_sd]
    return point.by_row.sum() + log_sd + stats.norm.logpdf(data.sd_to_scale * np.exp(log_sd))


@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize("name", MODELS)
def test_the_density_of_z_is_the_posterior_times_the_jacobian(name):
    """The directions of z that move nothing are standard normal."""
    model, gaps = MODELS[name](), []
    chain = chain_of(model)
    rank = chain.tuning.layout.size - chain.tuning.layout.constraints.shape[0]
    for _ in range(3):
        z = with_outliers(chain)
        (found,) = chain.state.point.log_density
        expected = log_of_data(chain) + log_prior(model, chain)
        _, stretches, directions = np.linalg.svd(derivative(chain))
        idle = directions[rank:] @ z
        gaps.append(found - expected - np.log(stretches[:rank]).sum() + idle @ idle / 2)
    assert np.ptp(gaps) < 1e-3  # the log determinant of a SAR comes from a table


@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_in_z(name):
    chain, step = chain_of(MODELS[name]()), 1e-5
    z = with_outliers(chain)
    found = gradient_of(chain)

    def log_density(at):
        chain.settle(None, at)
        return chain.state.point.log_density[0]

    slopes = [log_density(z + each) - log_density(z - each) for each in step * np.eye(len(z))]
    assert_allclose(found, np.array(slopes) / (2 * step), rtol=1e-4, atol=1e-4)


@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize("name", MODELS)
def test_whitening_finds_the_z_of_the_coefficients(name):
    chain = chain_of(MODELS[name]())
    point, z = chain.state.point, with_outliers(chain)
    b, moving = point.coefficients.copy(), z - point.idle
    point.z[:] = np.nan
    chain.retune(chain.tuning)
    assert_allclose(point.coefficients, b, atol=1e-7)
    assert_allclose(point.z - point.idle, moving, atol=1e-6)


def test_the_predictors_of_the_kernels_are_those_that_are_reported():
    chain = chain_of(MODELS["a noisy covariate"]())
    wander(chain)
    model, point = chain.model, chain.state.point
    reported = model.predictors(point.coefficients[None])[0, : model.observed]
    assert_allclose(point.predictors, reported.T.ravel())


@pytest.mark.parametrize(
    "options", [{"spatial": "bym2", "temporal": "ar1"}, {"spatial": "sar"}], ids=["bym2", "sar"]
)
def test_z_is_exactly_standard_normal_under_a_normal_likelihood(options):
    """Nothing else would show a wrong H, which only slows the chains."""
    chain = chain_of(map_model("y + w ~ x", **options, **TAILS))
    z = with_outliers(chain)
    assert_allclose(gradient_of(chain), -z, atol=1e-5)
