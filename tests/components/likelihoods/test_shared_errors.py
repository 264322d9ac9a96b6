"""Domains that lie in the same primary units share part of their sampling errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, special, stats

import hbsae
from hbsae.tables.estimates.rates import with_remainder
from tests.support import NESTED, SEPARATE, SHARES, covered, crossed, crossed_direct, with_mcse


def dense(model):
    """y and its covariance matrix over all areas."""
    hierarchy = model.observed[1]
    sd, block = hierarchy.errors.sd[:, 0], hierarchy.errors.block
    shared = np.outer(sd, sd) * (block[:, None] == block)
    return hierarchy.sampling.values[:, 0], np.diag(hierarchy.sampling.covariance[:, 0, 0]) + shared


@pytest.mark.parametrize("named", [True, False])
def test_the_covariance_is_that_of_the_design(named):
    """Also where only the survey's own replicate weights know the towns."""
    table, options = crossed(regions=60, towns=12)[0], {}
    if not named:
        drawn = np.random.default_rng(1).multinomial(11, np.full(12, 1 / 12), (100, 60))
        weights = 20 * 12 / 11 * drawn[:, table["region"], table["town"]].T
        table = table.join(pd.DataFrame(weights).add_prefix("rw"))
        options = {"psu": None, "strata": None, "replicates": None, "replicate_weights": "rw*"}
    psi = dense(hbsae.FayHerriot("mean ~ 1", crossed_direct(table, None, **options), smooth=True))[
        1
    ]
    same_region = np.kron(np.eye(60), np.ones((4, 4))) - np.eye(240)
    assert psi[same_region == 1].mean() == pytest.approx(0.2 / 12, rel=0.15)
    assert np.diag(psi).mean() == pytest.approx(0.2 / 12 + 0.8 / 60, rel=0.1)
    assert not psi[same_region + np.eye(240) == 0].any()


def test_nothing_is_shared_without_a_cluster_effect_or_across_clusters():
    table = crossed(regions=30, towns=20, rho=0)[0]
    assert hbsae.FayHerriot("mean ~ 1", crossed_direct(table, None)).observed[1].errors is None
    by_region = crossed_direct(crossed()[0], None, area="region")
    assert hbsae.FayHerriot("mean ~ 1", by_region).observed[1].errors is None


@pytest.mark.parametrize("regions", [6, 101])  # the grid, and the Gibbs kernel
def test_the_posterior_is_that_of_dense_quadrature(regions):
    direct = crossed_direct(crossed(regions=regions, types=2)[0], None)
    priors = hbsae.Priors(scale=0.5, coefficient_sd=1)
    model = hbsae.FayHerriot("mean ~ 1", direct, priors=priors)
    (y, psi), sds, log_mass, means = dense(model), np.arange(0.005, 2, 0.01), [], []
    for sd in sds:
        prior = 1 + sd**2 * np.eye(len(y))
        weighted = np.linalg.solve(prior + psi, y)
        log_mass.append(-(y @ weighted + np.linalg.slogdet(prior + psi)[1] + (sd / 0.5) ** 2) / 2)
        means.append(prior @ weighted)
    ours = with_mcse(model.fit(seed=1))
    assert np.abs((ours["estimate"] - special.softmax(log_mass) @ means) / ours["mcse"]).max() < 4


def test_the_eblup_is_that_of_dense_formulas():
    direct = crossed_direct(crossed()[0].assign(x=lambda t: 1 + t["type"] / 4), None)
    model = hbsae.FayHerriot("mean ~ 1", direct, effect_scale="x")
    (y, psi), z = dense(model), np.diag(np.tile(1 + np.arange(4) / 4, 6) ** 2)

    def deviance(variance):
        inverse = np.linalg.inv(variance * z + psi)
        residual = y - inverse.sum(axis=0) @ y / inverse.sum()
        return residual @ inverse @ residual - np.linalg.slogdet(inverse)[1] + np.log(inverse.sum())

    variance = optimize.minimize_scalar(deviance, bounds=(0, 1), options={"xatol": 1e-10}).x
    inverse = np.linalg.inv(variance * z + psi)
    beta, gamma = inverse.sum(axis=0) @ y / inverse.sum(), variance * z @ inverse
    g1, g2 = np.diag(gamma @ psi), (1 - gamma.sum(axis=1)) ** 2 / inverse.sum()
    slope = psi @ inverse @ z @ inverse  # of γ in the variance
    g3 = np.diag(slope @ (variance * z + psi) @ slope.T) * 2 / np.trace(inverse @ z @ inverse @ z)
    ours = model.fit(method="eb").estimates()
    assert_allclose(ours["estimate"], beta + gamma @ (y - beta), atol=1e-6)
    assert_allclose(ours["sd"] ** 2, g1 + g2 + 2 * g3, rtol=1e-5)


@pytest.mark.slow
def test_regions_cover_and_report_no_gain_that_is_not_there():
    hits, sds = {"domains": [], "regions": []}, []
    for seed in range(20):
        table, level = crossed(seed, regions=15, towns=10)
        rates = stats.norm.cdf(-0.6 - level)
        direct = crossed_direct(table, {"a": NESTED["a"]})
        model = hbsae.LogisticNormal("a ~ C(region)", direct, sampling="multinomial")
        fit = model.fit(seed=seed, draws=400)
        regions = fit.aggregate("region").estimates()
        hits["domains"].append(covered(fit.estimates(), rates))
        hits["regions"].append(covered(regions, rates.reshape(15, 4).mean(axis=1)))
        sds.append(regions[["sd", "direct_sd"]].mean())
    assert all(0.92 < np.mean(each) < 0.98 for each in hits.values())
    assert np.divide(*np.mean(sds, axis=0)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("indicators", [NESTED, SEPARATE, SHARES])
def test_the_shared_error_of_rates_averages_zero_and_has_the_designs_size(indicators):
    direct = crossed_direct(crossed(regions=40, towns=12)[0], indicators)
    model = hbsae.LogisticNormal(f"{' + '.join(indicators)} ~ 1", direct, sampling="multinomial")
    hierarchy, rates = model.observed[1], direct.direct.values[:, :2].reshape(40, 4, 2).mean(axis=1)
    errors, theta = hierarchy.errors, np.tile(rates.repeat(4, axis=0), (4000, 1, 1))
    eta = np.random.default_rng(1).multivariate_normal([0, 0], errors.correlation, (4000, 40))
    seen = hierarchy.seen({"theta": theta, "shared_error": errors.centre + eta})
    assert np.abs((seen - theta).mean(axis=(0, 1))).max() < 1e-3
    seen = with_remainder(seen, direct.direct.whole)
    share = seen.var(axis=0).mean() / direct.direct.variance.mean()
    assert share == pytest.approx(
        model.fit(seed=1, draws=20).summary()["shared_errors"]["share"], rel=0.2
    )


def test_row_order_units_and_saving_change_nothing(tmp_path):
    table = crossed()[0]
    changed = table.sample(frac=1, random_state=1).assign(z=1000 * table["z"], w=7)
    fit, other = (
        hbsae.FayHerriot("mean ~ 1", crossed_direct(each, None), smooth=True).fit(seed=1)
        for each in (table, changed)
    )
    assert_allclose(
        1000 * fit.estimates()[["estimate", "sd"]], other.estimates()[["estimate", "sd"]], rtol=1e-6
    )
    fit.save(tmp_path / "fit.nc")
    loaded = hbsae.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary()
    assert loaded.loo().elpd_loo == fit.loo().elpd_loo
    assert_frame_equal(loaded.shrinkage(), fit.shrinkage())
    intercept = fit.parameters()["estimate"][0]
    assert_allclose(fit.shrinkage()["synthetic"], intercept, atol=0.02)


@pytest.mark.slow
def test_ones_own_model_keeps_the_shared_errors():
    model = hbsae.LogisticNormal(
        "a + b ~ 1", crossed_direct(crossed()[0], NESTED), sampling="multinomial"
    )
    own, fast = model.fit(pymc=model.build(), seed=1), model.fit(seed=1)
    assert own.dic().dic == pytest.approx(fast.dic().dic, abs=1.5)
