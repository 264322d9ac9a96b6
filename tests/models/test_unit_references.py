"""Against R's lme4, sae, hbsae and emdi, and exact posteriors."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hbsae
from hbsae.samplers.statistics import chain_statistics
from tests.support import DATA, OUTSIDE, REFERENCE, needs_outside

CROPS = pd.read_csv(REFERENCE / "crops_bhf.csv")


def crops(**options):
    survey = hbsae.Survey(DATA / "crops.csv", area="county", replicates=0)
    return hbsae.NestedError("corn_ha ~ corn_px + soy_px", survey, **options)


def counties():
    return hbsae.Population(DATA / "crops_counties.csv", area="county", size="n_segments")


@pytest.mark.parametrize("estimator", ["reml", "ml"])
def test_crops_match_lme4_and_sae(estimator):
    expected = json.loads((REFERENCE / "crops_bhf.json").read_text())[estimator]
    fit = crops(estimator=estimator, bootstrap=0).fit(method="eb")
    result = fit.predict(counties())
    for name in ["area_variance", "unit_variance"]:
        assert result.summary()[name] == pytest.approx(expected[name], rel=1e-4)
    assert_allclose(fit.parameters()["estimate"][:3], list(expected["beta"].values()), rtol=1e-4)
    assert_allclose(fit.parameters()["sd"][:3], list(expected["beta_se"].values()), rtol=1e-4)
    assert fit.checks()["value"][0] == pytest.approx(expected["loglik"], rel=1e-8)
    assert_allclose(result.estimates()["estimate"], CROPS[f"eblup_{estimator}"], rtol=1e-6)
    assert result.estimates()["sd"].isna().all()


def test_the_crops_spec_and_its_bootstrap_mse(example_run):
    table = pd.read_csv(example_run("crops") / "estimates.csv")
    assert_allclose(table["estimate"], CROPS["eblup_reml"], rtol=1e-6)
    # A thousand replicates have a Monte Carlo error of 4.8%.
    assert_allclose(table["sd"] ** 2, CROPS["pbmse_b200000"], rtol=4 * 0.048)
    assert (table["sd"] ** 2 / CROPS["pbmse_b200000"]).mean() == pytest.approx(1, abs=0.07)
    assert json.loads((example_run("crops") / "summary.json").read_text())["failed_refits"] == 0


@pytest.mark.parametrize("engine", ["nuts", "gibbs"])
def test_crops_match_the_exact_posterior_under_the_flat_ratio_prior(engine):
    fit = crops(priors=hbsae.Priors(area_effects="flat-ratio")).fit(seed=1, engine=engine)
    result = fit.predict(counties(), simulations=6000)
    theta = result.idata["posterior"]["theta"].to_numpy()[..., 0]
    error = theta.mean(axis=(0, 1)) - CROPS["hb_flat_ratio_exact_mean"]
    assert fit.converged
    assert result.summary()["engine"] == engine
    assert (np.abs(error) < 4 * chain_statistics(theta)["mcse"]).all()
    assert_allclose(result.estimates()["sd"], CROPS["hb_flat_ratio_exact_sd"], rtol=0.05)


@pytest.mark.parametrize(
    ("engine", "family"),
    [
        pytest.param("nuts", "half-normal", marks=pytest.mark.slow),
        ("gibbs", "half-normal"),
        ("gibbs", "uniform"),
        ("gibbs", "wishart"),
    ],
)
def test_priors_and_criteria_match_dense_quadrature(engine, family):
    table = pd.read_csv(DATA / "crops.csv")
    y, x = (
        np.log(table["corn_ha"].to_numpy()),
        table[["corn_px", "soy_px"]].assign(one=1).to_numpy(),
    )
    county, spread = table["county"].to_numpy(), y.std(ddof=1)
    prior = (2.5 * spread) ** 2 * len(y) * x @ np.linalg.solve(x.T @ x, x.T)
    area_sd, unit_sd = (
        a.ravel() for a in np.meshgrid(np.arange(0.003, 0.5, 0.006), np.arange(0.07, 0.35, 0.005))
    )
    scale, area_prior = {
        "half-normal": (None, stats.halfnorm.logpdf(area_sd, scale=2.5 * spread)),
        "uniform": (0.12, stats.uniform.logpdf(area_sd, scale=0.12)),
        "wishart": (0.1, stats.chi2.logpdf(0.01 / area_sd**2, 1) - 3 * np.log(area_sd)),
    }[family]
    same = county[:, None] == county
    covariance = (
        prior + area_sd[:, None, None] ** 2 * same + unit_sd[:, None, None] ** 2 * np.eye(37)
    )

    def log_joint(rows):
        matrix, r = covariance[:, rows][:, :, rows], y[rows] - y.mean()
        fit = np.linalg.solve(matrix, r) @ r + np.linalg.slogdet(2 * np.pi * matrix)[1]
        return (
            area_prior
            + stats.halfnorm.logpdf(unit_sd, scale=2.5 * spread)
            - fit / 2
            - y[rows].sum()
        )

    priors = hbsae.Priors(area_effects=family, scale=scale)
    fit, joint = (
        crops(transform="log", priors=priors).fit(seed=1, engine=engine),
        log_joint(county > 0),
    )
    weight, ours = special.softmax(joint), fit.diagnostics.table.set_index("quantity")["mcse"]
    estimates = fit.parameters().set_index("quantity")["estimate"]
    assert abs(estimates["area_sd"] - weight @ area_sd) < 4 * ours["area_sd"]
    assert abs(estimates["unit_sd"] - weight @ unit_sd) < 4 * ours["unit_sd"]
    loo = [
        special.logsumexp(joint) - special.logsumexp(log_joint(county != c)) for c in (1, 2, 6, 7)
    ]
    assert_allclose(
        fit.loo().pointwise.set_index("area").loc[[1, 2, 6, 7], "elpd_loo"], loo, atol=0.1
    )

    draws = {k: v.to_numpy().reshape(6000, -1) for k, v in fit.idata["posterior"].items()}
    mean = draws["beta"] @ x[:, [2, 0, 1]].T + draws["effect"][:, county - 1]

    def deviance(mean, sd):
        return -2 * stats.lognorm.logpdf(np.exp(y), sd, scale=np.exp(mean)).sum(axis=-1)

    expected = 2 * deviance(mean, draws["unit_sd"]).mean() - deviance(
        mean.mean(0), draws["unit_sd"].mean()
    )
    assert fit.dic().dic == pytest.approx(expected)
    statistic = (
        pd.DataFrame((y - mean).T).groupby(county).sum().T ** 2 / np.bincount(county)[1:]
    ).sum(axis=1)
    p_values = stats.chi2.sf(statistic / draws["unit_sd"][:, 0] ** 2, 12).reshape(3, -1)
    assert fit.ppp().overall == pytest.approx(p_values[:, ::6].mean())  # it takes 1,000 draws


@needs_outside
def test_the_income_spec_matches_the_exact_predictor(example_run):
    ours = pd.read_csv(example_run("income_eb") / "estimates.csv").set_index(["area", "indicator"])
    sae = pd.read_csv(OUTSIDE / "reference" / "income_ebp.csv", index_col=["prov", "indicator"])
    assert sorted(ours.index) == sorted(sae.index)
    ours = ours.loc[list(sae.index)]
    assert_allclose(ours["estimate"], sae["eb_exact"], rtol=1e-5)
    # Two hundred replicates have a Monte Carlo error of about 12%.
    assert_allclose(ours["sd"] ** 2, sae["pbmse_exact_b10000"], rtol=4 * 0.12)
    assert (ours["sd"].to_numpy() ** 2 / sae["pbmse_exact_b10000"]).mean() == pytest.approx(
        1, abs=0.2
    )


@pytest.mark.slow
@needs_outside
@pytest.mark.parametrize("transform", ["box-cox", "log"])
def test_census_eb_matches_emdi(transform):
    stem, peers = (
        OUTSIDE / "reference" / f"eusilcA_ebp_{transform.replace('-', '')}",
        OUTSIDE / "data" / "peers",
    )
    about, emdi = (
        json.loads(stem.with_suffix(".json").read_text()),
        pd.read_csv(stem.with_suffix(".csv"), index_col="district"),
    )
    survey = hbsae.Survey(
        peers / "eusilcA_smp.csv", area="district", weights="weight", replicates=0
    )
    line = {"line": about["threshold"]}
    indicators = {
        "Mean": "mean",
        "Head_Count": {"kind": "headcount", **line},
        "Poverty_Gap": {"kind": "poverty-gap", **line},
        "Gini": "gini",
    }
    model = hbsae.NestedError(
        about["formula"], survey, transform=transform, bootstrap=0, simulations=3000
    )
    population = hbsae.Population(peers / "eusilcA_pop.csv.gz", area="district")
    result = model.fit(method="eb", seed=1).predict(population, indicators)
    summary = result.summary()
    assert summary["transform"]["power"] == pytest.approx(
        about.get("lambda_independent", 0), abs=1e-4
    )
    assert summary["area_variance"] == pytest.approx(about["area_variance"], rel=1e-3)
    ours = result.estimates().pivot(index="area", columns="indicator")["estimate"].loc[emdi.index]
    assert_allclose(ours["Head_Count"], emdi["Head_Count_exact"], rtol=1e-3)
    for name in indicators:  # emdi generated 1,000 populations
        assert ((ours[name] - emdi[name]).abs() < 4 * np.sqrt(4 / 3) * emdi[f"{name}_mcse"]).all()
