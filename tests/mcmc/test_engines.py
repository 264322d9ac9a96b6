"""The PyMC graph defines each model, and the gibbs engine must reach the same posterior."""

import numpy as np
import pytest

import hbsae
from hbsae.mcmc.statistics import chain_statistics
from tests.support import generated_census, nested_error, nested_rates

PRIORS = {
    "half-normal": hbsae.Priors(),
    "uniform": hbsae.Priors(area_effects="uniform", scale=1.5, coefficient_sd=3),
    "wishart": hbsae.Priors(area_effects="wishart", scale=0.2, coefficient_sd=3),
}
NOISY = {"covariate_variance": {"x": "var_x"}}
MODELS = {
    "normal-normal": (hbsae.NormalNormal, {}),
    "logistic-normal": (hbsae.LogisticNormal, {}),
    "multinomial": (hbsae.LogisticNormal, {"sampling": "multinomial"}),
}
# Each model meets each prior, a diagonal and a full Σ, and noisy covariates.
CASES = [
    ("normal-normal", "half-normal", NOISY),
    ("normal-normal", "uniform", {}),
    ("normal-normal", "wishart", {"correlated": False}),
    ("logistic-normal", "half-normal", {"correlated": False}),
    ("logistic-normal", "uniform", NOISY),
    ("logistic-normal", "wishart", {}),
    ("multinomial", "half-normal", {}),
    ("multinomial", "uniform", {"correlated": False}),
    ("multinomial", "wishart", NOISY),
]


def table():
    """One area lacks the lower rate, one the higher, and one both."""
    rates = nested_rates(24)
    rates.loc[[2, 7], "low"] = rates.loc[[4, 7], "high"] = np.nan
    return rates


def moments(fit):
    """The means of every quantity and of its square, and their Monte Carlo errors."""
    draws = fit.posterior.chains.draws
    values = np.concatenate([draws[k].reshape(*draws[k].shape[:2], -1) for k in sorted(draws)], -1)
    values = values[..., values.std(axis=(0, 1)) > 1e-9]
    values = np.concatenate([values, (values - values.mean(axis=(0, 1))) ** 2], axis=-1)
    return values.mean(axis=(0, 1)), chain_statistics(values)["mcse"]


def assert_same_posterior(model):
    gibbs = model.fit(seed=1, draws=6000)
    nuts = model.fit(seed=1, engine="nuts", draws=1500, burn_in=500, target_accept=0.95)
    assert (gibbs.summary()["engine"], nuts.summary()["engine"]) == ("gibbs", "nuts")
    (ours, our_error), (theirs, their_error) = moments(gibbs), moments(nuts)
    z = (ours - theirs) / np.hypot(our_error, their_error)
    # Some 1,500 comparisons are made in this file: 4.5 errors is a 1% chance of one false alarm.
    assert np.abs(z).max() < 4.5
    assert np.mean(z**2) < 2


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "prior", "options"), CASES)
def test_several_indicators(kind, prior, options):
    build, own = MODELS[kind]
    options = options | own | {"area": "id", "n": "n", "effect_scale": "z", "priors": PRIORS[prior]}
    assert_same_posterior(build(["low ~ x", "high ~ x + C(group)"], table(), **options))


@pytest.mark.parametrize("prior", PRIORS)
def test_the_grid_for_one_indicator(prior):
    options = {"area": "id", "effect_scale": "z", "priors": PRIORS[prior]}
    assert_same_posterior(hbsae.FayHerriot("low ~ x", table(), **options))


@pytest.mark.parametrize("prior", [*PRIORS, "flat-ratio"])
def test_the_grid_for_the_nested_error_model(prior):
    priors = PRIORS.get(prior, hbsae.Priors(area_effects="flat-ratio"))
    assert_same_posterior(nested_error(generated_census(areas=14, sampled=12)[1], priors=priors))
