"""The parametric bootstrap repeats every step that estimates something. All data are generated.

Each case is built so that the error of one step makes up most of the MSE.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hbsae
from tests.support import nested_error


def assert_within_monte_carlo_error(mse, expected, replicates):
    """A mean of squared normal errors is a scaled χ². These are its 0.1% and 99.9% points."""
    low, high = stats.chi2.ppf([0.001, 0.999], replicates) / replicates
    assert low < mse / expected < high


def box_cox_fits(y, x):
    """REML for (sample, area, row) values and a covariate by area, which is a one-way ANOVA.

    Returns each sample's power, intercept, slope, area variance and unit variance.
    """
    samples, areas, rows = y.shape
    powers, design = np.arange(-0.995, 2, 0.01), np.column_stack([np.ones(areas), x])
    within_freedom, between_freedom = areas * (rows - 1), areas - 2
    log_scale, fits, deviances = np.log(y).mean(axis=(1, 2)), [], []
    for power in powers:
        t = special.boxcox(y, power)
        beta, squares, *_ = np.linalg.lstsq(design, t.mean(axis=2).T)
        within, of_means = t.var(axis=2, ddof=1).mean(axis=1), squares / between_freedom
        deviance = within_freedom * np.log(within) + between_freedom * np.log(of_means)
        deviances.append(deviance - 2 * (areas * rows - 2) * (power - 1) * log_scale)
        between = np.maximum(of_means - within / rows, 0)
        fits.append([np.full(samples, power), *beta, between, within])
    return np.array(fits)[np.argmin(deviances, axis=0), :, np.arange(samples)].T


def test_the_box_cox_power_is_estimated_again():
    """A tail rate depends on the power, and a sample with a narrow range says little of that."""
    areas, rows, size, replicates, samples = 20, 10, 20_000, 60, 500
    rng, x, far, line = np.random.default_rng(1), np.linspace(-1, 1, areas), 6.0, 75.0

    def generate(count, power, intercept, slope, between, within):
        t = intercept + slope * x[:, None] + rng.normal(0, between**0.5, (count, areas, 1))
        return special.inv_boxcox(t + rng.normal(0, within**0.5, (count, areas, rows)), power)

    def rate(power, intercept, slope, between, within):
        gap = special.boxcox(line, power) - intercept - slope * far
        return stats.norm.cdf(gap / np.sqrt(between + within))

    y = generate(1, 0.5, 8, 1.2, 0.35**2, 0.7**2)
    power, intercept, slope, between, within = fitted = box_cox_fits(y, x)[:, 0]
    effects = rng.normal(0, between**0.5, samples)
    truth = rate(power, intercept + effects, slope, 0, within)
    squares = (rate(*box_cox_fits(generate(samples, *fitted), x)) - truth) ** 2

    sample = pd.DataFrame({"area": np.repeat(range(areas), rows), "y": y.ravel(), "w": 1})
    model = nested_error(sample.assign(x=x[sample["area"]]), "y ~ x", transform="box-cox")
    census = pd.DataFrame({"area": [0, *[areas] * size], "x": [x[0], *[far] * size]})
    result = model.fit(method="eb", seed=1).predict(
        hbsae.Population(census, area="area"),
        {"poor": {"kind": "headcount", "line": line}},
        bootstrap=replicates,
        workers=1,
    )
    mse = result.estimates()["sd"].iloc[-1] ** 2
    error = squares.std() * np.sqrt(1 / replicates + 1 / samples)
    assert mse == pytest.approx(squares.mean(), abs=3 * error)


def test_without_a_census_the_covariates_are_a_sample_too():
    areas, rows, weight, slope = 40, 10, 100, 3
    simulations, subsample, replicates = 25, 50, 20
    rng, area = np.random.default_rng(1), np.repeat(np.arange(areas), rows)
    x = rng.normal(size=len(area))
    y = 30 + slope * x + rng.normal(size=areas)[area] + rng.normal(size=len(area))
    sample = pd.DataFrame({"area": area, "x": x, "y": y, "w": weight})
    fit = nested_error(sample, "y ~ x", transform="none", subsample=subsample).fit(
        method="fast-eb", seed=1
    )
    _, slope, area_sd, unit_sd = fit.parameters()["estimate"]
    explained = slope**2 * sample.groupby("area")["x"].var(ddof=0).mean()
    from_covariates = explained / rows
    from_effect = 1 / (1 / area_sd**2 + rows / unit_sd**2)
    from_population = (explained + unit_sd**2) / (rows * weight)
    from_simulation = (from_effect + (explained + unit_sd**2) / subsample) / simulations
    expected = from_covariates + from_effect + from_population + from_simulation

    table = fit.predict(simulations=simulations, bootstrap=replicates, workers=1).estimates()
    # The areas' MSEs differ, which makes their mean a little noisier than that of equal ones.
    assert_within_monte_carlo_error((table["sd"] ** 2).mean(), expected, areas * replicates / 1.5)


def test_the_logistic_model_is_fitted_again():
    """An unsampled area consists of a kind of unit that the survey seldom met."""
    areas, rows, size, replicates = 40, 25, 5000, 100
    rng, area = np.random.default_rng(1), np.repeat(np.arange(areas), rows)
    rare = np.arange(len(area)) % (2 * rows) == 0
    owns = rng.normal(0, 0.2, areas)[area] + rng.logistic(size=len(area)) > 0
    sample = pd.DataFrame({"area": area, "rare": rare * 1, "owns": owns})
    survey = hbsae.Survey(sample, area="area", replicates=0)
    fit = hbsae.LogisticMixed("owns ~ rare", survey).fit(method="eb", seed=1)
    intercept, slope, area_sd = fit.parameters()["estimate"]
    rates = special.expit(intercept + slope + rng.normal(0, area_sd, 100_000))
    # The coefficient of a dummy makes the prediction all but the proportion among those few rows.
    bernoulli = rates.mean() * (1 - rates.mean())
    expected = bernoulli / rare.sum() + rates.var() + bernoulli / size

    census = pd.DataFrame({"area": [0, *[areas] * size], "rare": [0, *[1] * size]})
    result = fit.predict(hbsae.Population(census, area="area"), bootstrap=replicates, workers=1)
    assert_within_monte_carlo_error(result.estimates()["sd"].iloc[-1] ** 2, expected, replicates)
