"""The arithmetic of the parts, each against a brute-force version."""

from functools import partial

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, log_softmax, logsumexp, softmax

import hbsae
from hbsae.components.effects.rows import dense
from hbsae.components.effects.splines import Spline
from hbsae.components.likelihoods import mixture
from hbsae.components.likelihoods.bernoulli import Bernoulli
from hbsae.components.likelihoods.errors import MixtureErrors
from hbsae.components.likelihoods.pseudo_likelihood import likelihood_weights
from hbsae.samplers.sparse.kernels import likelihoods
from hbsae.samplers.sparse.mixture import density_table
from tests.support import clustered_census, with_parts

WEIGHTS = mixture.weights_of(np.array([-2, -3, -1, -2, -0.5, -2, -3, -2.5, -2, -4.0]))
SHORT = {"seed": 1, "draws": 60, "burn_in": 150}


def test_the_mixture_is_standardised_and_has_the_shape_that_it_reports():
    errors = mixture.Mixture(WEIGHTS)
    grid = np.linspace(-60, 60, 24001)
    density = np.exp(errors.log_density(grid))
    found = [integrate.simpson(density * grid**k, x=grid) for k in range(5)]
    skewness, kurtosis = (each[0] for each in mixture.shape_measures(WEIGHTS).values())
    assert_allclose(found, [1, 0, 1, skewness, kurtosis + 3], atol=1e-8)
    normals = np.linspace(-4.5, 4.5, 19)
    below = np.interp(
        errors(normals), grid, integrate.cumulative_simpson(density, x=grid, initial=0)
    )
    assert_allclose(stats.norm.ppf(below), normals, atol=1e-3)
    assert_allclose(errors.normal_scores(errors(normals)), normals, atol=1e-9)
    assert_allclose(mixture.weights_of(steps_of(WEIGHTS)), WEIGHTS)


def steps_of(weights):
    """The steps that give one set of weights."""
    logs, components, steps = np.log(weights), mixture.COMPONENTS, mixture.STEPS
    return logs[components != 0] - logs[steps - np.sign(steps) - components[0]]


def test_the_tabulated_densities_are_the_mixtures():
    """One table serves the sampler's kernel, and another the criteria."""
    errors, exact = np.linspace(-70, 70, 312) ** 3 / 70**2, mixture.Mixture(WEIGHTS).log_density
    equation = with_parts(clustered_census()[1], False).equations[0]
    location, count = equation.y[:, 0] - 2 * errors, len(errors)
    eta, table = np.append(location, np.full(count, np.log(2))), density_table(steps_of(WEIGHTS))
    by_row, scores = np.empty(count), np.empty(2 * count)
    kernel = numba.njit(lambda *arrays: likelihoods.errors(*arrays))  # Python cannot call it
    kernel(equation.y, np.ones((count, 1)), table, eta, by_row, scores)
    slope = (exact(errors - 1e-5) - exact(errors + 1e-5)) / 4e-5
    assert_allclose(by_row, exact(errors) - np.log(2), atol=1e-6)
    assert_allclose(scores[:count], slope, atol=1e-4)
    draw = {"mixture_weights": WEIGHTS[None], "unit_sd": np.full((1, 1), 2.0)}
    likelihood, theta = equation.likelihood.given(draw), location[None, :, None]
    assert_allclose(likelihood.log_densities(theta).ravel(), exact(errors) - np.log(2), atol=1e-6)
    assert_allclose(likelihood.derivatives(theta)[0].ravel(), slope, atol=1e-4)


def test_a_splines_curve_is_free_of_the_line_and_of_units():
    x = np.random.default_rng(1).gamma(2, size=500)
    basis = Spline.of(x, "x")(x)
    assert_allclose(np.column_stack([np.ones(500), x]).T @ basis, 0, atol=1e-8)
    assert np.mean((basis**2).sum(axis=1)) == pytest.approx(1)
    assert_allclose(Spline.of(7 + 1000 * x, "x")(7 + 1000 * x), basis, atol=1e-7)
    assert_allclose(Spline.of(x, "x")(np.array([99.0])), basis[[x.argmax()]])


@pytest.mark.parametrize("cluster_sd", [0, 0.5])
def test_weights_add_up_to_the_effective_size(cluster_sd):
    """A weighted mean's actual variance is that of one record over the sum of the weights."""
    rng, psu = np.random.default_rng(1), np.arange(120_000) // 8
    area, w = psu // 5, np.exp(rng.normal(0, 0.5, len(psu)))
    e = rng.normal(size=len(psu)) + rng.normal(0, cluster_sd, psu.max() + 1)[psu]
    scaled = likelihood_weights(w, e, area, psu)
    means, sizes = np.bincount(area, w * e) / np.bincount(area, w), np.bincount(area, scaled)
    assert np.mean(means**2 * sizes) / e.var() == pytest.approx(1, abs=0.08)
    assert_allclose(likelihood_weights(1000 * w, 5 * e, area, psu), scaled)
    assert_allclose(likelihood_weights(0 * w + 3, e, area, np.arange(len(e))), 1)


def on_grid(sd, count):
    """Evenly spaced values of N(0, sd²), and the logs of their probabilities."""
    standard = np.linspace(-5, 5, count)
    return sd * standard, log_softmax(-(standard**2) / 2)


def brute_force(equation, draw, area):
    """An area's log density, summed over a grid of its effects: (scale, slope, level).

    A cluster's level is the area's effect plus its own.
    """
    rows = equation.area == area
    own, log_prior = {}, np.zeros((1, 1, 1))
    for effect in (*equation.effects, *equation.spread):
        design = dense(effect.design(equation.rows))[rows]
        if effect.by == "area":
            shape = (-1, 1, 1) if effect in equation.spread else (1, -1, 1)
            values, chances = on_grid(draw[f"{effect.name}_sd"][0], 31)
            own[effect.name] = values.reshape(*shape, 1) * design[:, area]
            log_prior = log_prior + chances.reshape(shape)
        elif effect.name != "cluster":
            own[effect.name] = design @ draw[f"u_{effect.name}"]
    log_sd = sum(own.pop(each.name) for each in equation.spread)
    area_sd, cluster_sd = draw["area_sd"][0], draw["cluster_sd"][0]
    levels = on_grid(np.hypot(area_sd, cluster_sd), 121)[0]
    mean = equation.rows.design[rows] @ draw["beta"][:, 0] + sum(own.values()) + levels[:, None]
    y = equation.y[rows, 0]
    if equation.family is Bernoulli:
        terms = stats.bernoulli.logpmf(y, expit(mean))
    else:
        sd = draw["unit_sd"] * np.exp(log_sd)
        density = stats.norm.logpdf
        if equation.family is MixtureErrors:
            # A line between points this close is good to 1e-5, and far quicker.
            points = np.sinh(np.linspace(-8, 8, 40_001))
            values = mixture.Mixture(draw["mixture_weights"]).log_density(points)
            density = partial(np.interp, xp=points, fp=values)
        terms = density((y - mean) / sd) - np.log(sd)
    total = log_prior + log_softmax(-((levels / area_sd) ** 2) / 2)
    given_effect = softmax(-(((levels[:, None] - levels) / cluster_sd) ** 2) / 2, axis=0)
    cluster = equation.rows.level["cluster"][rows]
    for each in np.unique(cluster):
        likelihood = np.exp(terms[..., cluster == each].sum(axis=-1))
        total = total + np.log(likelihood @ given_effect + 1e-300)
    return logsumexp(total)


@pytest.mark.parametrize(
    ("errors", "zeros"), [("normal", False), ("mixture", False), ("mixture", True)]
)
def test_an_areas_density_with_its_effects_integrated_out(errors, zeros):
    census, sample = clustered_census(sampled=(13, 3, 4), zeros=zeros)
    model = with_parts(sample, hbsae.Population(census, area="area", cluster="ea"), errors=errors)
    draws = model.fit(**SHORT).posterior.draws
    found, amounts = model.fitter.assessment.log_marginal(draws), sample[sample["y"] > 0]
    for index, area in [(0, 0), (70, 5), (150, 12)]:
        expected = -np.log(amounts.loc[amounts["area"] == area, "y"]).sum()
        for equation in model.equations:
            draw = {name: each[index] for name, each in equation.own(draws).items()}
            expected += brute_force(equation, draw, area)
        assert found[index, area] == pytest.approx(expected, abs=0.1)


def test_a_design_effect_from_few_primary_units_cannot_multiply_the_sample():
    rng, area = np.random.default_rng(1), np.arange(400) // 20
    psu = 2 * area + (np.arange(400) < 10)  # only the first area has two
    for residuals in rng.normal(size=(20, 400)):
        assert likelihood_weights(np.ones(400), residuals, area, psu).max() <= 1
