"""Pseudo-EB and ELL against dense formulas and known parameters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hbsae
from hbsae.estimators.ell import stratum as ell
from hbsae.estimators.nested_error.residuals import normality
from tests.support import generated_census, nested_error

pytestmark = pytest.mark.usefixtures("brief_checks")

CENSUS, SAMPLE = generated_census(areas=60, sampled=60, n=24)
X, Y = np.column_stack([np.ones(len(SAMPLE)), SAMPLE["x"]]), np.log(SAMPLE["y"].to_numpy())
CLUSTERS = {"cluster": "village"}
POPULATION = hbsae.Population(CENSUS, area="area", cluster="village")


def values(fit):
    return fit.parameters()["estimate"].to_numpy()


@pytest.mark.parametrize("method", ["eb", "ell"])
def test_equal_weights_give_the_unweighted_fit(method):
    plain, weighted = (
        nested_error(SAMPLE, weighted=w).fit(method=method, seed=1) for w in (False, True)
    )
    assert_allclose(
        weighted.parameters()[["estimate", "sd"]], plain.parameters()[["estimate", "sd"]]
    )


def test_pseudo_eb_is_self_benchmarking():
    """You and Rao's estimates add up to the survey regression estimate of the total."""
    sample = SAMPLE.assign(
        w=SAMPLE["people"] * 80 / SAMPLE.groupby("area")["people"].transform("sum")
    )
    fit = nested_error(sample, "y ~ x", transform="none", weighted=True, bootstrap=0).fit(
        method="eb"
    )
    beta, w = values(fit)[:2], sample["w"].to_numpy()
    regression = w @ sample["y"] + ([len(CENSUS), CENSUS["x"].sum()] - w @ X) @ beta
    assert 80 * fit.predict(POPULATION).estimates()["estimate"].sum() == pytest.approx(regression)
    assert not np.allclose(
        beta, values(nested_error(sample, "y ~ x", transform="none").fit(method="eb"))[:2]
    )


def test_stage_one_matches_dense_formulas():
    fit = nested_error(SAMPLE, "y ~ x", variance_formula="1").fit(method="ell", seed=1)
    residual = pd.Series(Y - X @ np.linalg.lstsq(X, Y)[0]).groupby(SAMPLE["area"].to_numpy())
    within = residual.var().mean()
    between = residual.mean().var() - within / 24
    same = SAMPLE["area"].to_numpy()[:, None] == SAMPLE["area"].to_numpy()
    precision = np.linalg.inv(between * same + within * np.eye(len(Y)))
    covariance = np.linalg.inv(X.T @ precision @ X)
    assert_allclose(values(fit), [*covariance @ X.T @ precision @ Y, between**0.5, within**0.5])
    assert_allclose(fit.parameters()["sd"][:2], np.sqrt(np.diag(covariance)))
    checks = fit.checks().set_index("check")["value"]
    excess = (residual.sum() ** 2).sum() / (residual.obj**2).sum() - 1
    assert checks["breusch-pagan"] == pytest.approx(len(Y) / (2 * 23) * excess**2)
    assert checks["cluster variance se"] == pytest.approx(
        (between + within / 24) * (2 / 59) ** 0.5, rel=0.2
    )


def test_the_weights_test_notices_informative_weights():
    def p_value(weights):
        fit = nested_error(SAMPLE.assign(w=weights)).fit(method="ell", seed=1)
        return fit.checks().set_index("check").loc["weights", "p_value"]

    assert p_value(SAMPLE["people"]) > 0.01
    with pytest.warns(hbsae.HbsaeWarning, match="Set weighted = true"):
        assert p_value(1 / SAMPLE["y"]) < 1e-10


def test_the_variance_model_recovers_heteroskedastic_errors():
    rng = np.random.default_rng(1)
    z = np.column_stack([np.ones(20_000), rng.uniform(-1, 1, 20_000)])
    sd = np.exp(0.5 * z[:, 1])
    model = ell.VarianceModel.fit(rng.normal(0, sd), z, np.ones(len(z)))
    assert_allclose(model.sd(z, model.alpha), sd, rtol=0.08)


def test_error_shapes_have_unit_variance_and_the_residuals_tails():
    residuals, normal = (
        stats.t(10).ppf(np.arange(0.5, 20_000) / 20_000),
        stats.norm.ppf(np.arange(0.5, 2e5) / 2e5),
    )
    for kind in ell.ERRORS:
        errors = ell.error_shape(kind, 3 * residuals)(normal)
        assert errors.var() == pytest.approx(1, abs=0.01)
        expected = 0 if kind == "normal" else stats.kurtosis(residuals)
        assert stats.kurtosis(errors) == pytest.approx(expected, abs=0.1)


def test_stage_two_spreads_as_its_cluster_and_unit_variances_say():
    indicators, zero = {"log": lambda y, weights: np.log(y).mean()}, {"variance_formula": "1"}
    fit = nested_error(SAMPLE, survey=CLUSTERS, simulations=150, **zero).fit(method="ell", seed=1)
    cluster_sd, unit_sd = values(fit)[-2:]
    table = fit.predict(POPULATION, indicators).estimates()
    expected = cluster_sd**2 / 4 + unit_sd**2 / 80 + (cluster_sd**2 + unit_sd**2 / 6) / 240
    assert (table["sd"] ** 2).mean() == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize(
    "option", [{"errors": "empirical"}, {"variance_formula": "1"}, {"by_stratum": "zone"}]
)
def test_each_option_has_an_effect(option):
    base, other = (
        nested_error(SAMPLE, survey=CLUSTERS, simulations=3, **options)
        .fit(method="ell", seed=1)
        .predict(POPULATION)
        for options in ({}, option)
    )
    assert not np.allclose(other.estimates()["estimate"], base.estimates()["estimate"], rtol=1e-4)


def test_a_model_for_each_stratum_follows_its_own_level():
    sample = SAMPLE.assign(y=SAMPLE["y"] * 10.0 ** SAMPLE["zone"])
    fit = nested_error(sample, survey=CLUSTERS, by_stratum="zone", simulations=20).fit(
        method="ell", seed=1
    )
    result = fit.predict(POPULATION)
    means = result.estimates()["estimate"].to_numpy().reshape(6, 10).mean(axis=1)
    assert_allclose(means, sample.groupby("zone")["y"].mean(), rtol=0.15)
    assert len(result.summary()["strata"]) == result.covariate_check()["stratum"].nunique() == 6


def test_cluster_means_and_area_covariates_reach_both_tables():
    extra = pd.DataFrame({"zone": range(6), "rain": [3.0, 1, 4, 1, 5, 9]})
    census = CENSUS.assign(
        x_cluster_mean=CENSUS.groupby(["area", "village"])["x"].transform("mean")
    )
    census["rain"] = extra["rain"].to_numpy()[census["zone"]]
    options = {
        "formula": "y ~ x + x_cluster_mean + rain",
        "survey": CLUSTERS,
        "bootstrap": 0,
    }
    joined = nested_error(
        SAMPLE,
        covariates=extra,
        covariate_area="zone",
        cluster_means=POPULATION.cluster_means("x"),
        **options,
    )
    by_hand = nested_error(census.loc[SAMPLE.index].assign(w=1), **options)
    assert_allclose(
        joined.fit(method="eb").predict(POPULATION).estimates()["estimate"],
        by_hand.fit(method="eb")
        .predict(hbsae.Population(census, area="area"))
        .estimates()["estimate"],
        rtol=1e-6,
    )


@pytest.mark.parametrize("size", [12, 300, 6000])
def test_the_test_of_normality_has_its_level_and_power(size):
    rng = np.random.default_rng(1)
    p = np.array([normality(rng.normal(size=size))[1] for _ in range(1000)])
    assert (p < 0.05).mean() == pytest.approx(0.05, abs=0.021)
    assert np.median([normality(rng.lognormal(size=size))[1] for _ in range(20)]) < 0.05
