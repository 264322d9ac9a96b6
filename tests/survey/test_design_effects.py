"""Design effects by area, smoothing by the cluster structure, and the bias of small samples."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hbsae
from tests.support import covered

LINE = {"poor": {"kind": "headcount", "line": -0.7}}


def clustered(clusters, takes, seed, rho=0.15):
    """Generated: z is N(level, 1) in each area, with the correlation `rho` in a cluster."""
    rng, of_cluster = np.random.default_rng(seed), np.repeat(np.arange(len(takes)), clusters)
    cluster = np.repeat(np.arange(len(of_cluster)), takes[of_cluster])
    area, level = of_cluster[cluster], 0.25 * rng.normal(size=len(takes))
    shared, own = rng.normal(size=len(of_cluster))[cluster], rng.normal(size=len(cluster))
    z = level[area] + rho**0.5 * shared + (1 - rho) ** 0.5 * own
    return pd.DataFrame({"area": area, "psu": cluster, "z": z}), level


def direct(table, indicators, seed=1, **options):
    design = {"area": "area", "welfare": "z", "psu": "psu", "replicates": 60} | options
    return hbsae.Survey(table, **design).direct(indicators, seed=seed)


def smoothed(estimates, formula):
    return hbsae.FayHerriot(formula, estimates, smooth=True).observed[1].sampling


def test_each_area_has_the_effective_size_of_its_own_cluster_take():
    clusters, takes = np.tile([12, 5, 2, 1], 100), np.tile([2, 40, 20, 10], 100)
    found = direct(clustered(clusters, takes, 1)[0], LINE).covariances()["n_effective"]
    # Within an area the variance is 1, and over areas 1 + 0.25².
    pair, alone = (
        stats.multivariate_normal(cov=np.array([[1, rho], [rho, 1]]) + 0.25**2).cdf([-0.7, -0.7])
        for rho in (0.15, 0)
    )
    rho = (pair - alone) / (stats.norm.cdf(-0.7 / np.hypot(1, 0.25)) - alone)
    assert_allclose(found, clusters * takes / (1 + (takes - 1) * rho), rtol=0.12)


def test_unequal_weights_lower_the_effective_size_as_kish_has_it():
    table = clustered(np.full(100, 60), np.ones(100, int), 1)[0]
    table["w"] = np.random.default_rng(1).lognormal(0, 0.8 * (table["area"] % 2))
    kish = table.groupby("area")["w"].apply(lambda w: w.sum() ** 2 / (w @ w))
    found = direct(table, LINE, weights="w").covariances()["n_effective"]
    assert_allclose(found, kish, rtol=0.1)


def test_thinly_and_heavily_clustered_areas_both_cover():
    thin, hits = np.arange(60) < 40, []
    for seed in range(20):
        table, level = clustered(np.where(thin, 12, 5), np.where(thin, 2, 40), seed)
        model = hbsae.LogisticNormal("poor ~ 1", direct(table, LINE, seed), sampling="multinomial")
        hits.append(
            covered(model.fit(seed=seed, draws=400).estimates(), stats.norm.cdf(-0.7 - level))
        )
    for rows in (thin, ~thin):
        assert 0.92 < np.mean(hits, axis=0)[rows].mean() < 0.98


def test_supplied_replicates_reveal_clusters_that_the_file_does_not_name():
    heavy = np.arange(40) < 20
    table = clustered(np.where(heavy, 20, 400), np.where(heavy, 20, 1), 1, rho=0.4)[0]
    times = np.random.default_rng(1).poisson(1, (table["psu"].max() + 1, 100))[table["psu"]]
    table = table.join(pd.DataFrame(times).add_prefix("rw"))
    found = direct(table, LINE, psu=None, replicates=None, replicate_weights="rw*").covariances()
    true = (found["poor"] * (1 - found["poor"]) / found["var_poor"]).groupby(heavy).median()
    assert_allclose(found["n_effective"].groupby(heavy).median(), true, rtol=0.2)
    assert true[False] > 4 * true[True]


@pytest.mark.parametrize("by_size", [True, False])
def test_a_tables_own_design_effects_are_kept_where_they_clearly_differ(by_size):
    effect, n = np.tile([1, 6], 15), np.tile([100, 400] if by_size else [400, 400], 15)
    table = pd.DataFrame({"a": range(30), "p": np.linspace(0.1, 0.6, 30), "n": n})
    table["v"] = table["p"] * (1 - table["p"]) / n * effect
    options = {"area": "a", "variance": "v", "n": "n", "sampling": "multinomial"}
    with pytest.warns(hbsae.HbsaeWarning, match="design effects differ widely"):
        model = hbsae.LogisticNormal("p ~ 1", table, **options)
    assert_allclose(model.sampling.n_effective, n / effect, rtol=0.3)
    with pytest.warns(hbsae.HbsaeWarning, match="design effect of only 0.12"):
        hbsae.LogisticNormal("p ~ 1", table.assign(v=0.12 * table["v"] / effect), **options)


def test_a_table_may_list_unsampled_areas_with_a_size_of_zero():
    table = pd.DataFrame({"a": range(6), "p": [np.nan, *[0.2] * 5], "n": [0, *[50] * 5]})
    table["v"] = table["p"] * 0.8 / 25
    model = hbsae.LogisticNormal(
        "p ~ 1", table, area="a", variance="v", n="n", sampling="multinomial"
    )
    assert_allclose(model.sampling.n_effective, table["n"] / 2)


def test_a_tables_noisy_design_effects_are_pooled():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"a": range(200), "p": 0.2, "n": 50})
    table["v"] = 2 * 0.16 / 50 * rng.chisquare(6, 200) / 6
    model = hbsae.LogisticNormal(
        "p ~ 1", table, area="a", variance="v", n="n", sampling="multinomial"
    )
    assert_allclose(model.sampling.n_effective, 25, rtol=0.1)


@pytest.mark.parametrize("fpc", [None, [0.5, 0.25]])
def test_means_are_smoothed_by_their_clusters(fpc):
    """Areas of one cluster get a variance too."""
    clusters, takes = np.tile([12, 5, 2, 1], 100), np.tile([2, 40, 20, 10], 100)
    table = clustered(clusters, takes, 2)[0].assign(w=1)
    first, second = fpc or (0, 0)
    expected = (0.15 * (1 - first) + 0.85 * (1 - first * second) / takes) / clusters
    model = hbsae.FayHerriot("mean ~ 1", direct(table, None, fpc=fpc, weights="w"), smooth=True)
    assert_allclose(
        model.observed[1].design_variance(model.sampling.values)[:, 0], expected, rtol=0.15
    )


@pytest.mark.parametrize("n", [2, 3])
def test_unequal_weights_in_tiny_samples_do_not_inflate_the_smoothed_variance(n):
    table = clustered(np.full(600, n), np.ones(600, int), 1)[0]
    table["w"] = np.random.default_rng(2).lognormal(size=len(table))
    expected = table.groupby("area")["w"].apply(lambda w: w @ w / w.sum() ** 2)
    sampling = smoothed(direct(table, None, weights="w"), "mean ~ 1")
    assert_allclose(sampling.covariance[:, 0, 0], expected, rtol=0.2)


@pytest.mark.parametrize(("kind", "raw_bias"), [("gini", -0.07), ("quintile-share", -0.3)])
def test_inequality_is_corrected_for_the_model_only(kind, raw_bias):
    n = np.tile(np.arange(6, 26), 60)
    table = clustered(n, np.ones(len(n), int), 1, rho=0)[0].assign(z=lambda t: np.exp(0.6 * t["z"]))
    z = stats.norm.ppf(0.8)
    true = {
        "gini": 2 * stats.norm.cdf(0.6 / 2**0.5) - 1,
        "quintile-share": stats.norm.cdf(0.6 - z) / stats.norm.cdf(-0.6 - z),
    }[kind]
    estimates = direct(table, {"g": kind}, replicates=20)
    model = hbsae.FayHerriot("g ~ 1", estimates, smooth=True)
    values, variance = model.sampling.values[:, 0], model.sampling.covariance[:, 0, 0]
    assert estimates.estimates()["estimate"].mean() / true - 1 < raw_bias
    for rows in (n < 16, n >= 16):
        assert values[rows].mean() == pytest.approx(true, rel=0.03)
        assert np.mean((values - true)[rows] ** 2 / variance[rows]) == pytest.approx(1, abs=0.25)
    fit = model.fit(method="eb")
    assert fit.estimates()["direct"].equals(estimates.estimates()["estimate"])
    assert fit.summary()["bias_correction"]["g"] > 1.05


def test_a_gini_of_two_clusters_misses_the_spread_between_clusters():
    table = clustered(np.full(400, 2), np.full(400, 30), 1, rho=0.4)[0]
    estimates = direct(table.assign(z=np.exp(0.6 * table["z"])), {"g": "gini"}, replicates=20)
    true = 2 * stats.norm.cdf(0.6 / 2**0.5) - 1
    assert estimates.estimates()["estimate"].mean() < 0.92 * true
    assert smoothed(estimates, "g ~ 1").values.mean() == pytest.approx(true, rel=0.03)


def test_a_gini_of_one_record_is_not_used():
    table = clustered(np.r_[1, [20] * 9], np.ones(10, int), 1)[0].assign(z=lambda t: np.exp(t["z"]))
    with pytest.warns(hbsae.HbsaeWarning, match=r"too small to say anything of 'g' in 1 area \(0"):
        assert not smoothed(direct(table, {"g": "gini"}), "g ~ 1").used[0, 0]
