"""The shipped examples against JAGS, R's sae and exact quadrature."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hbsae
from hbsae.checks.skipping import unchecked
from hbsae.cli.analysis import Analysis
from tests.support import REFERENCE, ROOT, milk, theta_of, tuscany, with_mcse

JAGS = ["regions_nn", "thresholds_nn", "thresholds_ln"]


@pytest.mark.parametrize("name", ["tuscany", "milk", *JAGS])
def test_converges_with_default_settings(example_run, name):
    summary = json.loads((example_run(name) / "summary.json").read_text())
    assert (example_run(name) / "exit").read_text() == "0"
    assert summary["converged"]
    assert summary["max_rhat"] <= 1.01
    assert summary["min_ess"] >= 1000
    assert summary["divergences"] == 0


@pytest.mark.parametrize("name", ["tuscany", "milk", *JAGS])
def test_most_seeds_converge_at_the_first_attempt(name):
    """A chain's path depends on the processor's rounding, so one seed would pass only by luck."""
    model = Analysis.prepare(ROOT / "models" / f"{name}.toml").model
    with unchecked():
        runs = [model.fit(seed=seed).origin.options["sampler"] for seed in range(1, 6)]
    assert sum((run["chains"], run["draws"], run["thin"]) == (3, 2000, 1) for run in runs) >= 3


@pytest.mark.parametrize("name", JAGS)
def test_matches_jags(example_run, name):
    ours = pd.read_csv(example_run(name) / "estimates.csv").set_index(["area", "indicator"])
    jags = pd.read_csv(REFERENCE / f"jags_{name}.csv").set_index(["area", "indicator"])
    assert len(ours) == len(jags)
    ours = ours.loc[jags.index]
    assert ((ours["estimate"] - jags["mean"]).abs() < 0.15 * jags["sd"]).all()
    assert_allclose(ours["sd"], jags["sd"], rtol=0.1)
    assert ((ours["lower"] - jags["q025"]).abs() < 0.3 * jags["sd"]).all()
    assert ((ours["upper"] - jags["q975"]).abs() < 0.3 * jags["sd"]).all()
    summary = json.loads((example_run(name) / "summary.json").read_text())
    expected = pd.read_csv(REFERENCE / "jags_summary.csv", index_col="case").loc[name]
    assert summary["dic"] == pytest.approx(expected["dic"], abs=5)
    assert summary["p_d"] == pytest.approx(expected["p_d"], abs=3)
    assert summary["ppp"] == pytest.approx(expected["ppp"], abs=0.05)


def test_milk_matches_quadrature(example_fit):
    fit = example_fit("milk")
    ours = with_mcse(fit).droplevel("indicator")
    exact = pd.read_csv(REFERENCE / "milk_fh.csv", index_col="area")
    error = (ours["estimate"] - exact["hb_flat_sd_mean"]).abs()
    assert (error < 4 * ours["mcse"]).all()
    assert (error < 0.15 * exact["hb_flat_sd_sd"]).all()
    assert_allclose(ours["sd"], exact["hb_flat_sd_sd"], rtol=0.1)
    expected = json.loads((REFERENCE / "milk_fh.json").read_text())["hb_flat_sd"]
    means = [*expected["beta_mean"].values(), expected["area_sd_mean"]]
    mcse = fit.diagnostics.table.query("not primary")["mcse"].to_numpy()
    assert (np.abs(fit.parameters()["estimate"] - means) < 4 * mcse).all()


@pytest.mark.parametrize(("estimator", "key"), [("reml", "reml"), ("ml", "ml"), ("moments", "fh")])
def test_eblup_matches_sae(estimator, key):
    model = hbsae.FayHerriot(
        "estimate ~ C(major_area)", milk(), area="area", se="se", estimator=estimator
    )
    fit, sae = model.fit(method="eb"), pd.read_csv(REFERENCE / "milk_fh.csv")
    expected = json.loads((REFERENCE / "milk_fh.json").read_text())[key]
    assert_allclose(fit.estimates()["estimate"], sae[f"eblup_{key}"], rtol=1e-8)
    assert_allclose(fit.estimates()["sd"] ** 2, sae[f"mse_{key}"], rtol=1e-8)
    assert fit.summary()["area_variance"] == pytest.approx(expected["area_variance"], rel=1e-8)
    assert_allclose(list(fit.summary()["coefficients"].values()), list(expected["beta"].values()))
    assert_allclose(fit.parameters()["sd"][:4], list(expected["beta_se"].values()))


def test_tuscany_matches_quadrature():
    table = tuscany()
    p, n = table["hcr_direct"].to_numpy(), table["n"].to_numpy()
    variance = (p * table["hcr_direct_cv_pct"] / 100) ** 2
    deff = variance.sum() / (p * (1 - p) / n)[p > 0].sum()
    assert deff == pytest.approx(1.6, abs=0.05)
    size, poor = n[:, None] / deff, (n * p)[:, None] / deff
    zeta = np.linspace(-8, 3, 1101)
    rate = special.expit(zeta)
    likelihood = special.binom(size, poor) * rate**poor * (1 - rate) ** (size - poor)
    mean, sd = (
        a.ravel() for a in np.meshgrid(np.linspace(-2.6, -1, 81), np.arange(0.1, 1.4, 0.02))
    )
    effect = stats.norm.pdf(zeta[:, None], mean, sd) * 0.01
    marginal = likelihood @ effect
    prior = stats.norm.pdf(mean, special.logit(p.mean()), 2.5) * stats.halfnorm.pdf(sd, scale=2.5)
    weight = prior * marginal.prod(axis=0) / (prior @ marginal.prod(axis=0))
    first, second = (((likelihood * rate**k) @ effect / marginal) @ weight for k in (1, 2))

    # A longer run than the default narrows the Monte Carlo error in which a bias could hide.
    fit = Analysis.prepare(ROOT / "models" / "tuscany.toml").model.fit(seed=1, draws=6000)
    ours = with_mcse(fit)
    assert (np.abs(ours["estimate"] - first) < 4 * ours["mcse"]).all()
    assert_allclose(ours["sd"], np.sqrt(second - first**2), rtol=0.06)
    assert_allclose(fit.loo().pointwise["elpd_loo"], -np.log((1 / marginal) @ weight), atol=0.1)
    log_likelihood = np.log(likelihood)
    mean_deviance = -2 * (((likelihood * log_likelihood) @ effect / marginal) @ weight).sum()
    assert fit.dic().mean_deviance == pytest.approx(mean_deviance, abs=1)


def test_tuscanys_zero_municipalities_use_their_samples(example_fit):
    fit = example_fit("tuscany")
    zeros = fit.estimates().query("direct == 0").set_index("area")
    synthetic = fit.shrinkage().set_index("area").loc[zeros.index, "synthetic"]
    assert len(zeros) == 4
    assert zeros["in_sample"].all()
    assert (zeros["lower"] > 0).all()
    assert (zeros["estimate"] < 0.6 * synthetic).all()
    # The more people were sampled without finding a poor one, the lower the estimate.
    assert zeros.loc["Siena", "estimate"] < 0.85 * zeros.loc["Calcinaia", "estimate"]


@pytest.mark.parametrize("name", ["tuscany", "thresholds_ln"])
def test_every_logistic_normal_draw_is_ordered_inside_the_unit_interval(example_fit, name):
    assert (np.diff(theta_of(example_fit(name)), prepend=0, append=1) > 0).all()


def test_only_the_dominating_wishart_prior_is_warned_of(example_fit):
    assert sum("wishart prior dominates" in w for w in example_fit("thresholds_nn").warnings) == 3
    for name in ["tuscany", "milk", "regions_nn", "thresholds_ln"]:
        assert not any("dominates" in warning for warning in example_fit(name).warnings)
