"""Ranks, probabilities, differences, flags and tests of fit, against independent calculations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hbsae
from tests.support import (
    generated_census,
    milk,
    milk_eblup,
    nested_error,
    survey,
    theta_of,
    tuscany,
)


def test_by_brute_force_on_the_draws(example_fit):
    fit = example_fit("tuscany")
    theta, names = theta_of(fit)[..., 0], list(fit.estimates()["area"])
    above = (theta[:, None, :] > theta[:, :, None]).sum(axis=2) + 1
    ranks = fit.ranks(0.8)
    assert_allclose(ranks["mean_rank"], above.mean(axis=0))
    inside = (ranks["lower"].to_numpy(int) <= above) & (above <= ranks["upper"].to_numpy(int))
    assert inside.mean(axis=0).min() >= 0.8
    assert inside.mean() < 0.85
    assert ranks.set_index("rank").loc[1, "area"] == "Massa"
    assert_allclose(fit.ranks(ascending=True)["mean_rank"], 55 - ranks["mean_rank"])
    assert_allclose(fit.exceedance(0.2)["probability"], (theta > 0.2).mean(axis=0))
    gap = theta[:, names.index("Lucca")] - theta[:, names.index("Pisa")]
    row = fit.differences(["Lucca", "Pisa", "Siena"], 0.9).iloc[0]
    assert (row["area"], row["other"]) == ("Lucca", "Pisa")
    expected = gap.mean(), gap.std(), np.quantile(gap, 0.05), (gap > 0).mean()
    assert_allclose(
        row[["difference", "sd", "lower", "probability"]].astype(float), expected, atol=3e-4
    )


def test_every_kind_of_result_has_them(result):
    table = result.estimates().query("indicator == 'high'")
    ranks = result.ranks().query("indicator == 'high'")
    assert list(ranks["rank"]) == list(table["estimate"].rank(ascending=False, method="min"))
    assert ((ranks["lower"] <= ranks["rank"]) & (ranks["rank"] <= ranks["upper"])).all()
    normal = stats.norm.sf(0.45, table["estimate"], table["sd"])
    assert_allclose(result.exceedance({"high": 0.45})["probability"], normal, atol=0.17)
    pairs = result.differences().query("indicator == 'high'")
    assert len(pairs) == len(table) * (len(table) - 1) / 2
    sd = table.set_index("area")["sd"]
    independent = np.hypot(sd[pairs["area"]].to_numpy(), sd[pairs["other"]].to_numpy())
    assert 0.75 < (pairs["sd"] / independent).mean() < 1.1


def test_the_eblups_areas_share_the_error_of_the_regression():
    table = milk().assign(estimate=lambda t: t["estimate"].where(t["area"] > 2))
    fit = milk_eblup(table)
    # Two unsampled areas of one group differ by their own effects alone.
    sd = fit.differences([1, 2])["sd"][0]
    assert sd == pytest.approx(np.sqrt(2 * fit.area_variance), rel=0.06)
    assert sd < 0.93 * np.sqrt(2) * fit.estimates()["sd"][0]


def test_jackknife_replicates_give_draws_with_their_own_variance():
    table = pd.DataFrame(
        {"area": np.arange(40) % 2, "y": np.random.default_rng(1).normal(9, 1, 40), "w": 1.0}
    )
    weights = pd.DataFrame((1 - np.eye(40)) * 40 / 39).add_prefix("rw")
    design = {"replicate_weights": "rw*", "replicate_method": "jackknife"}
    direct = hbsae.Survey(
        table.join(weights), area="area", welfare="y", weights="w", **design
    ).direct(seed=1)
    assert direct.differences()["sd"][0] == pytest.approx(
        np.hypot(*direct.estimates()["sd"]), rel=0.06
    )


def test_no_statement_without_uncertainty():
    census, sample = generated_census(areas=8, size=20, sampled=8)
    fit = nested_error(sample).fit(method="eb", seed=1)
    bare = fit.predict(hbsae.Population(census, area="area"), bootstrap=0)
    assert bare.ranks()["rank"].notna().all()
    assert bare.ranks()["lower"].isna().all()
    assert bare.exceedance(20)["probability"].isna().all()
    assert bare.differences()["probability"].isna().all()
    nobody = survey(replicates=20).direct({"r": {"kind": "headcount", "line": 1}}, seed=1)
    assert nobody.exceedance(0.05)["probability"].isna().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.exceedance(20), "between 0 and 1"),
        (lambda fit: fit.exceedance({"hcr": 0.2}), "no indicator 'hcr'"),
        (lambda fit: fit.differences(["Pisa", "Sienna"]), "'Sienna' is 'Siena'"),
        (lambda fit: fit.estimates(flags=hbsae.Flags(caution=40)), "must not exceed"),
    ],
)
def test_refusals(example_fit, call, message):
    with pytest.raises(hbsae.HbsaeError, match=message):
        call(example_fit("tuscany"))


def test_flag_limits(example_fit):
    table = example_fit("tuscany").estimates(flags=hbsae.Flags(caution=25, suppress=45))
    labels = ["publish", "caution", "suppress"]
    assert list(table["flag"]) == list(pd.cut(table["cv_pct"], [0, 25, 45, 999], labels=labels))


def test_symmetric_flags_treat_a_rate_and_its_complement_alike():
    table = (
        tuscany()
        .dropna()
        .assign(
            se=lambda t: t["hcr_direct"] * t["hcr_direct_cv_pct"], p=lambda t: 100 * t["hcr_direct"]
        )
    )
    fits = [
        hbsae.FayHerriot("p ~ 1", data, area="municipality", se="se", unit="percent").fit(
            method="eb"
        )
        for data in (table, table.assign(p=100 - table["p"]))
    ]
    plain, alike = (
        [list(fit.estimates(flags=hbsae.Flags(symmetric=s))["flag"]) for fit in fits]
        for s in (False, True)
    )
    assert plain[0] != plain[1]
    assert alike[0] == alike[1] == plain[0]
    with pytest.raises(hbsae.SpecError, match="for rates"):
        milk_eblup().estimates(flags=hbsae.Flags(symmetric=True))


def test_browns_test_and_the_bias_regression():
    fit = milk_eblup()
    table, row = fit.estimates(), fit.goodness_of_fit().iloc[0]
    x, y = table["estimate"].to_numpy(), table["direct"].to_numpy()
    wald = ((y - x) ** 2 / (table["sd"] ** 2 + table["direct_sd"] ** 2)).sum()
    assert (row["wald"], row["p_value"]) == pytest.approx((wald, stats.chi2.sf(wald, 43)))
    line = np.polyfit(x, y, 1)
    # The HC3 covariance is the scatter of the fits that leave one area out.
    moves = np.array([np.polyfit(np.delete(x, i), np.delete(y, i), 1) - line for i in range(43)])
    covariance, gap = moves.T @ moves, line - [1, 0]
    expected = [
        *line,
        *np.sqrt(np.diag(covariance)),
        stats.f.sf(gap @ np.linalg.solve(covariance, gap) / 2, 2, 41),
    ]
    columns = ["slope", "intercept", "slope_se", "intercept_se", "regression_p_value"]
    assert_allclose(row[columns].astype(float), expected, rtol=1e-7)
    assert fit.benchmark(1.5, weights="n").goodness_of_fit()["p_value"][0] < 1e-6


def test_area_residuals_are_standard_normal_under_the_model(example_fit):
    for name in ("thresholds_ln", "regions_nn"):
        residual = example_fit(name).residuals()["residual"]
        assert abs(residual.mean()) < 0.2
        assert 0.8 < residual.std() < 1.1
    hb, eb = (fit.residuals()["residual"] for fit in (example_fit("milk"), milk_eblup()))
    # Allowing for the parameters' own error makes the first about a tenth smaller.
    assert_allclose(hb, 0.9 * eb, atol=0.15)
