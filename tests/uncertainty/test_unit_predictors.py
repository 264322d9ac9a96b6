"""What the nested-error predictors leave unknown about an area. All data are generated."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import hbsae
from tests.support import generated_census, nested_error

SAMPLED, ROWS = 24, 3
CENSUS, SAMPLE = generated_census(areas=30, sampled=SAMPLED, n=ROWS, area_sd=0.5)


def test_closed_forms_integrate_over_the_unknown_area_effect():
    line = 12
    fit = nested_error(SAMPLE, "y ~ 1").fit(method="eb", seed=1)
    intercept, area_sd, unit_sd = fit.parameters()["estimate"]
    gamma = area_sd**2 / (area_sd**2 + unit_sd**2 / ROWS) * (np.arange(30) < SAMPLED)
    sample_means = np.log(SAMPLE["y"]).groupby(SAMPLE["area"]).mean()
    residuals = (sample_means - intercept).reindex(range(30), fill_value=0).to_numpy()
    income = stats.lognorm(
        np.sqrt(unit_sd**2 + (1 - gamma) * area_sd**2), scale=np.exp(intercept + gamma * residuals)
    )

    indicators = {"mean": "mean", "poor": {"kind": "headcount", "line": line}}
    result = fit.predict(hbsae.Population(CENSUS, area="area"), indicators, bootstrap=0, workers=1)
    mean, poor = result.estimates()["estimate"].to_numpy().reshape(-1, 2).T
    assert_allclose(mean, income.mean())
    assert_allclose(poor, income.cdf(line))


def test_the_mean_of_a_small_population_carries_its_units_errors():
    sizes, simulations = np.array([1, 4, 1000]), 1500
    sample = generated_census(areas=SAMPLED, sampled=SAMPLED, area_sd=0.2)[1]
    fit = nested_error(sample, "y ~ 1", transform="none").fit(seed=1)
    parameters = fit.parameters()
    _, between, within = parameters["estimate"] ** 2 + parameters["sd"] ** 2
    expected = parameters["sd"][0] ** 2 + between + within / sizes

    areas = pd.DataFrame({"area": [0, 101, 102, 103], "size": [1000, *sizes]})
    population = hbsae.Population(areas, area="area", size="size")
    table = fit.predict(population, simulations=simulations, workers=1).estimates()
    # Mixing over the variances leaves the draws a kurtosis below 4.
    error = np.sqrt((4 - 1) / simulations)
    assert_allclose(table.query("not in_sample")["sd"] ** 2, expected, rtol=4 * error)
