"""Rates that are not nested, the shares of one outcome, and fully enumerated areas."""

import json

import numpy as np
import pandas as pd
import pytensor
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import hbsae
from tests.support import (
    NESTED,
    OUTSIDE,
    SEPARATE,
    SHARES,
    cli,
    covered,
    crossed,
    crossed_direct,
    needs_outside,
    with_mcse,
)

TABLE = crossed(rho=0)[0]
FROM_TABLE = {"area": ["region", "type"], "n": "n"}


def direct(indicators, table=TABLE, **options):
    return crossed_direct(table, indicators, psu=None, **options)


def multinomial(formula, data, **options):
    return hbsae.LogisticNormal(formula, data, sampling="multinomial", **options)


def test_the_mean_of_a_binary_column_is_a_rate():
    kinds = [{"kind": "mean", "of": "ill"}, SEPARATE["a"], NESTED["a"]]
    kinds.append({"kind": "ratio", "of": "ill", "per": "one"})
    first, *others = (
        multinomial("a ~ 1", direct({"a": each}, TABLE.assign(one=1))).fit(seed=1, draws=100)
        for each in kinds
    )
    for other in others:
        assert_frame_equal(other.estimates(), first.estimates())


def test_independent_separate_rates_are_fitted_as_each_is_alone():
    table = direct(SEPARATE).covariances().assign(cov_a_b=0)
    both = multinomial("a + b ~ 1", table, rates="separate", correlated=False, **FROM_TABLE)
    ours = with_mcse(both.fit(seed=1))
    for name in "ab":
        alone = with_mcse(multinomial(f"{name} ~ 1", table, **FROM_TABLE).fit(seed=2))
        own = ours.loc[alone.index]
        z = (own["estimate"] - alone["estimate"]) / np.hypot(own["mcse"], alone["mcse"])
        assert np.abs(z).max() < 4


def test_the_copula_by_its_definition_and_in_pymc():
    table = TABLE.assign(ill=TABLE["ill"] & (TABLE["type"] > 0))
    table["tired"] = table["tired"].mask(table["region"] == 0)
    model = multinomial("a + b ~ 1", direct(SEPARATE, table, exclude_missing=True))
    sampling = model.sampling
    theta = np.random.default_rng(1).uniform(0.1, 0.6, (24, 2))
    y, n, rho = sampling.values[-1], sampling.sizes[-1], sampling.correlation[-1]
    assert 0.2 < rho[0, 1] < 0.6
    binomial, saturated = (
        stats.beta(n * y + 1, n * (1 - y) + 1).logpdf(p) - np.log(n + 1) for p in (theta[-1], y)
    )
    r = np.sign(y - theta[-1]) * np.sqrt(2 * (saturated - binomial))
    copula = stats.multivariate_normal(cov=rho).logpdf(r) - stats.norm.logpdf(r).sum()
    assert sampling.log_likelihood(theta)[-1] == pytest.approx(binomial.sum() + copula)
    for k, step in enumerate(1e-6 * np.eye(2)):
        slope = (
            sampling.log_likelihood(theta + step) - sampling.log_likelihood(theta - step)
        ) / 2e-6
        assert_allclose(sampling.curvature(theta)[0][:, k], slope, atol=1e-4)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        built = model.build()
        point = built.initial_point()
        density = built.compile_logp(vars=[built["y"]])(point)
        (theta,) = built.replace_rvs_by_values([built["theta"]])
        theta = built.compile_fn(theta, inputs=built.value_vars, on_unused_input="ignore")(point)
    assert density == pytest.approx(sampling.log_likelihood(theta).sum())


def test_errors_that_two_outcomes_share_are_not_taken_for_a_likeness_of_areas():
    rng, area = np.random.default_rng(1), np.repeat(np.arange(600), 30)
    limits = rng.normal(-0.5, 0.25, (600, 2))
    cases = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], len(area)) < limits[area]
    table = pd.DataFrame(cases, columns=["ill", "tired"]).assign(area=area)
    estimates = hbsae.Survey(table, area="area", replicates=50).direct(SEPARATE, seed=1)
    fit = multinomial("a + b ~ 1", estimates).fit(seed=1, draws=300)
    correlation = fit.parameters().iloc[-1]
    assert abs(correlation["estimate"]) < 3 * correlation["sd"] < 0.3
    assert 0.92 < covered(fit.estimates(), stats.norm.cdf(limits).ravel()).mean() < 0.98
    assert 0.2 < fit.ppp().overall < 0.8


def test_shares_have_the_multinomial_likelihood():
    table = direct(SHARES).covariances()
    sampling = multinomial("a + b + c ~ 1", table, n_effective="n", **FROM_TABLE).sampling
    counts = np.rint(table[["a", "b", "c"]].to_numpy() * 40)
    expected = stats.multinomial(40, [0.2, 0.5, 0.3]).logpmf(counts)
    assert_allclose(sampling.log_likelihood(np.tile([0.2, 0.5], (24, 1))), expected)


@pytest.mark.parametrize(
    ("builder", "options"),
    [
        (hbsae.LogisticNormal, {"sampling": "multinomial"}),
        (hbsae.LogisticNormal, {"smooth": True}),
        (hbsae.NormalNormal, {"smooth": True}),
    ],
)
def test_a_full_set_of_shares_adds_up_to_one(builder, options, tmp_path):
    covariates = pd.MultiIndex.from_product([range(7), range(4)], names=["region", "type"])
    model = builder(
        "a + b + c ~ 1", direct(SHARES), covariates=covariates.to_frame(index=False), **options
    )
    model.fit(seed=1).save(tmp_path / "fit.nc")
    fit = hbsae.load(tmp_path / "fit.nc")
    table = fit.estimates()
    assert fit.converged
    assert_allclose(fit.draws.sum(axis=-1), 1)
    assert_allclose(table.groupby("area")[["estimate", "constrained"]].sum(), 1)
    assert_allclose(fit.shrinkage().groupby("area")["synthetic"].sum(), 1)
    assert_allclose(table["direct"][:72], direct(SHARES).estimates()["estimate"])
    assert table["in_sample"].tolist() == [True] * 72 + [False] * 12
    cuts = stats.norm.cdf(np.array([-0.6, 0.4]) - crossed(rho=0)[1][:, None])
    truth = np.diff(cuts, prepend=0, append=1)[:, [1, 0, 2]].ravel()
    errors = table[["estimate", "direct"]][:72].sub(truth, axis=0).pow(2).mean()
    assert errors["estimate"] < errors["direct"]
    assert np.isfinite(hbsae.compare({"one": fit, "same": fit})["elpd_loo"]).all()


def test_benchmarked_shares_add_up_or_say_that_they_do_not():
    fit = multinomial("a + b + c ~ 1", direct(SHARES)).fit(seed=1)
    targets = {"a": 0.36, "b": 0.3, "c": 0.34}
    assert_allclose(fit.benchmark(targets, method="difference").draws.sum(axis=-1), 1)
    with pytest.warns(hbsae.HbsaeWarning, match="no longer add up"):
        fit.benchmark(targets | {"a": 0.5})


def test_some_shares_stay_below_one_and_percentages_serve():
    table = direct(SHARES).covariances()
    percent = table.assign(a=100 * table["a"], c=100 * table["c"])
    options = {"rates": "shares", "n_effective": "n", **FROM_TABLE}
    fit = multinomial("c + a ~ 1", table[[*table][:7]], **options).fit(seed=1)
    other = multinomial("c + a ~ 1", percent[[*table][:7]], unit="percent", **options).fit(seed=1)
    assert fit.draws.sum(axis=-1).max() < 1
    ours, theirs = with_mcse(fit), with_mcse(other)[["estimate", "mcse"]] / 100
    z = (ours["estimate"] - theirs["estimate"]) / np.hypot(ours["mcse"], theirs["mcse"])
    assert np.abs(z).max() < 4


def test_a_tables_shares_that_happen_to_be_in_order_are_pointed_out():
    table = pd.DataFrame({"area": range(8), "n": 50, "a": np.linspace(0.1, 0.2, 8), "b": 0.3})
    table["c"], options = 0.7 - table["a"], {"area": "area", "n_effective": "n"}
    with pytest.warns(hbsae.HbsaeWarning, match="modelled as nested.*rates = 'shares'"):
        multinomial("a + b + c ~ 1", table, **options)


def test_mistakes():
    table = direct(SEPARATE).covariances()
    with pytest.raises(hbsae.DataError, match=r"out of order.*rates = 'separate'"):
        multinomial("b + a ~ 1", table, **FROM_TABLE)
    with pytest.raises(hbsae.DataError, match="out of order"):
        multinomial("b + a ~ 1", direct(NESTED))
    with pytest.raises(hbsae.DataError, match="add up to more than everyone"):
        multinomial("b + a ~ 1", table, rates="shares", **FROM_TABLE)
    with pytest.raises(hbsae.SpecError, match="Did you mean 'separate'"):
        multinomial("b + a ~ 1", table, rates="seperate", **FROM_TABLE)
    with pytest.warns(hbsae.HbsaeWarning, match="taken as independent"):
        multinomial("b + a ~ 1", table.drop(columns="cov_a_b"), rates="separate", **FROM_TABLE)


def partly_enumerated(indicators):
    """Region 0 is a census, in which type 0 has no one ill."""
    table = TABLE.assign(f=np.where(TABLE["region"] == 0, 1, 0.05))
    table["ill"] &= (table["region"] > 0) | (table["type"] > 0)
    return direct(indicators, table, fpc="f", weights=None)


@pytest.mark.parametrize(
    ("builder", "options", "method"),
    [
        (hbsae.LogisticNormal, {"sampling": "multinomial"}, "hb"),
        (hbsae.LogisticNormal, {}, "hb"),
        (hbsae.NormalNormal, {}, "hb"),
        (hbsae.NormalNormal, {"smooth": True}, "eb"),
    ],
)
def test_a_fully_enumerated_area_is_known(builder, options, method, tmp_path):
    estimates = partly_enumerated({"a": SEPARATE["a"]})
    builder("a ~ 1", estimates, **options).fit(method=method, seed=1).save(tmp_path / "fit.nc")
    fit = hbsae.load(tmp_path / "fit.nc")
    assert fit.converged
    assert not estimates.warnings
    assert (fit.shrinkage()["direct_weight"][:4] == 1).all()
    for result in (estimates, fit, fit.benchmark({"a": 0.3})):
        table = result.estimates()
        for column in ("estimate", "lower", "upper"):
            assert_allclose(table[column][:4], estimates.direct.values[:4, 0])
        assert (table["sd"] < 1e-15).tolist() == [True] * 4 + [False] * 20
        assert (table["flag"][:4] == "publish").all()
        assert result.ranks()["lower"].notna().all()
    assert result.aggregate().estimates()["estimate"][0] == pytest.approx(0.3)
    for each in (fit, result, fit.aggregate(["region", "type"])):
        assert_allclose(each.triple_goal()["triple_goal"][:4], estimates.direct.values[:4, 0])
    assert fit.aggregate("region").estimates()["flag"][0] == "publish"


def test_known_values_inform_the_regression_as_exact_data_do():
    estimates = partly_enumerated({"mean": "mean"})
    y, psi = estimates.direct.values[:, 0], estimates.direct.variance[:, 0]
    fit = hbsae.FayHerriot("mean ~ 1", estimates, finite_population=False).fit(method="eb")
    weights = 1 / (fit.area_variance + psi)
    assert not psi[:4].any()
    assert fit.parameters()["estimate"][0] == pytest.approx(np.average(y, weights=weights))
    both = hbsae.NormalNormal("mean + a ~ 1", partly_enumerated({"mean": "mean", "a": NESTED["a"]}))
    table = both.fit(seed=1).estimates()
    assert_allclose(table["constrained"][:8], table["direct"][:8])


@needs_outside
def test_two_prevalences_from_a_real_health_survey(tmp_path):
    (tmp_path / "spec.toml").write_text(
        f"""
        seed = 1
        [survey]
        file = '{OUTSIDE / "data" / "peers" / "brfss_king.csv.gz"}'
        area = "hracode"
        weights = "rwt_llcp"
        strata = "strata"
        exclude_missing = true
        [indicators]
        diabetes = {{ kind = "proportion", of = "diab2" }}
        obesity = {{ kind = "proportion", of = "obese" }}
        [model]
        kind = "logistic-normal"
        formula = "diabetes + obesity ~ 1"
        sampling = "multinomial"
        [aggregate]
        """
    )
    assert cli("run", tmp_path / "spec.toml", "--out", tmp_path, "--no-report").exit_code == 0
    assert len(pd.read_csv(tmp_path / "estimates.csv")) == 2 * 48
    survey = json.loads((tmp_path / "summary.json").read_text())["national"]
    for row in pd.read_csv(tmp_path / "aggregates.csv").itertuples():
        assert abs(row.estimate - survey[row.indicator]["estimate"]) < survey[row.indicator]["sd"]
