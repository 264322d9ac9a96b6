"""(1 | group) at area level, against the exact posterior of the same model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import logsumexp, softmax

import hbsae
from hbsae.samplers.forms.areas import AreaTarget
from hbsae.tables.formulas.formula import parse_formula
from tests.support import cli, nested_rates, with_mcse

PRIORS = hbsae.Priors(scale=1, coefficient_sd=2)


def regions():
    """Generated: 8 regions of 4 areas. The last region has no sample, and nor has area 0."""
    rng, region = np.random.default_rng(3), np.repeat(np.arange(8), 4)
    x, se = rng.normal(size=32), rng.uniform(0.3, 0.9, 32)
    theta = 1 + 0.5 * x + rng.normal(0, 1, 8)[region] + rng.normal(0, 0.4, 32)
    y = np.where((region == 7) | (np.arange(32) == 0), np.nan, rng.normal(theta, se))
    return pd.DataFrame({"area": range(32), "region": region, "x": x, "y": y, "se": se})


def model(table=None, formula="y ~ x + (1 | region)", **options):
    table = regions() if table is None else table
    return hbsae.FayHerriot(formula, table, area="area", se="se", **{"priors": PRIORS} | options)


def exact(table):
    """By quadrature over the two sds: θ's means and sds, and the log density of the data."""
    x = np.column_stack([np.ones(len(table)), table["x"]])
    same_region = np.equal.outer(*[table["region"].to_numpy()] * 2)
    seen = table["y"].notna().to_numpy()
    y, noise = table["y"].to_numpy()[seen], np.diag(table["se"].to_numpy()[seen] ** 2)
    log_mass, means, variances = [], [], []
    for area_sd in np.arange(0.02, 2, 0.04):
        for region_sd in np.arange(0.05, 4, 0.1):
            prior = 4 * x @ x.T + region_sd**2 * same_region + area_sd**2 * np.eye(len(x))
            total = prior[seen][:, seen] + noise
            gain = np.linalg.solve(total, prior[seen]).T
            deviance = np.linalg.slogdet(2 * np.pi * total)[1] + y @ np.linalg.solve(total, y)
            log_mass.append(-(deviance + area_sd**2 + region_sd**2) / 2)
            means.append(gain @ y)
            variances.append(np.diag(prior - gain @ prior[seen]))
    mass, means = softmax(log_mass), np.array(means)
    mean = mass @ means
    return mean, np.sqrt(mass @ (variances + (means - mean) ** 2)), logsumexp(log_mass)


@pytest.fixture(scope="module")
def fit():
    return model().fit(seed=1, draws=1500)


def test_the_posterior_is_the_exact_one(fit):
    (mean, sd, _), ours = exact(regions()), with_mcse(fit)
    assert fit.converged
    assert fit.summary()["engine"] == "gibbs"
    assert np.abs((ours["estimate"] - mean) / ours["mcse"]).max() < 4
    assert_allclose(ours["sd"], sd, rtol=4 / np.sqrt(2 * fit.diagnostics.min_ess))
    assert sd[-1] > 1.5 * sd[0]  # an unsampled region is less certain than an unsampled area


def test_the_change_of_variables_leaves_the_stated_prior():
    """It serves NUTS, where groups meet a likelihood that no compiled sampler knows."""
    target = model(priors=hbsae.Priors(scale=1, coefficient_sd=0.1)).target
    graph = AreaTarget(target.hierarchy, target.priors, target.labels).graph().model
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        beta = pm.draw(graph["beta"], 400, random_seed=1)
    assert stats.kstest(beta.ravel(), stats.norm(0, 0.1).cdf).pvalue > 0.001


def test_leaving_an_area_out_matches_refitting_without_it(fit):
    table, pointwise = regions(), fit.loo().pointwise.set_index("area")["elpd_loo"]
    everyone = exact(table)[2]
    for area in (1, 10, 21):
        without = exact(table.assign(y=table["y"].mask(table["area"] == area)))[2]
        assert pointwise[area] == pytest.approx(everyone - without, abs=0.1)


def test_its_parameters_are_reported_checked_and_saved(fit, tmp_path):
    parameters = fit.parameters()
    assert parameters["quantity"].unique().tolist() == ["beta", "area_sd", "region_sd", "u_region"]
    assert parameters.query("quantity == 'u_region'")["term"].tolist() == list("01234567")
    assert {"region_sd", "u_region"} < set(fit.diagnostics.table["quantity"])
    fit.save(tmp_path / "fit.nc")
    loaded = hbsae.load(tmp_path / "fit.nc")
    for verb in ("estimates", "parameters", "shrinkage", "residuals"):
        assert_frame_equal(getattr(loaded, verb)(), getattr(fit, verb)())
    assert loaded.loo().elpd_loo == fit.loo().elpd_loo


def test_the_synthetic_estimate_includes_the_groups_effect(fit):
    unsampled = with_mcse(fit).iloc[0]
    synthetic = fit.shrinkage()["synthetic"][0]
    assert synthetic == pytest.approx(unsampled["estimate"], abs=5 * unsampled["mcse"])
    assert stats.kstest(fit.residuals()["residual"].dropna(), "norm").pvalue > 0.01


def test_row_order_and_units_change_nothing():
    table, settings = regions(), {"seed": 1, "draws": 800, "burn_in": 400}
    other = table.assign(y=1000 * table["y"], se=1000 * table["se"]).iloc[::-1]
    one, two = (with_mcse(model(each, priors=None).fit(**settings)) for each in (table, other))
    two = two.loc[one.index, ["estimate", "mcse"]] / 1000
    z = (one["estimate"] - two["estimate"]) / np.hypot(one["mcse"], two["mcse"])
    assert np.abs(z).max() < 4


@pytest.mark.usefixtures("no_pictures")
def test_a_spec(tmp_path):
    regions().to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        'seed = 1\ndata = { file = "table.csv", area = "area", se = "se" }\n'
        'model = { kind = "fay-herriot", formula = "y ~ x + (1 | region)" }'
    )
    assert cli("run", tmp_path / "spec.toml", "--out", tmp_path / "out").exit_code == 0
    assert "region_sd" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("right", "groups", "rewritten"),
    [
        ("(1|g)", [("g",)], "1 + (1 | g)"),
        ("(1|g) + x + (1 | h:`a b`)", [("g",), ("h", "a b")], "x + (1 | g) + (1 | h:`a b`)"),
        ("(1|g) - 1 + x", [("g",)], "0 + x + (1 | g)"),
        ("0 + x + (1|g) + (1|g)", [("g",)], "0 + x + (1 | g)"),
    ],
)
def test_formulas(right, groups, rewritten):
    parsed = parse_formula(f"y ~ {right}")
    assert list(parsed.groups) == groups
    assert parsed.rewritten(parsed.term_factors()) == f"y ~ {rewritten}"


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x * (1 | region)", "can only add an effect for each group"),
        ("x:(x + (1 | region) + x)", "can only add an effect for each group"),
        ("(1 | region/area)", "can only add an effect for each group"),
        ("(1 | regoin)", "Did you mean 'region'"),
        ("(1 | area)", "cannot be told from the area effects"),
        ("(1 | nation)", "only one group has data"),
        ("C(half) + (1 | half)", "already give each group"),
        ("(1 | patchy)", r"'patchy'.* is missing in 1 area \(5\)"),
    ],
)
def test_bad_groups(right, message):
    table = regions().assign(nation="A", half=np.arange(32) // 16)
    table["patchy"] = table["region"].mask(table["area"] == 5)
    with pytest.raises(hbsae.HbsaeError, match=message):
        model(table, f"y ~ {right}")


def test_methods_without_group_effects_refuse_them():
    with pytest.raises(hbsae.SpecError, match=r"cannot allow for \(1 \| group\)"):
        model().fit(method="eb")
    with pytest.raises(hbsae.SpecError, match="adds its area effects by itself"):
        hbsae.NestedError("x ~ se + (1 | region)", hbsae.Survey(regions(), area="region"))


def test_only_the_indicators_that_name_a_group_get_its_effect():
    formulas = ["low ~ x", "high ~ x + (1 | group)"]
    built = hbsae.LogisticNormal(formulas, nested_rates(), area="id").build()
    assert built.named_vars_to_dims["u_group"] == ("group_level", "group_indicator")
    assert built.coords["group_indicator"] == ("high",)


@pytest.mark.parametrize("name", ["effect", "prior", "raw", "other", "term", "a b/c"])
def test_a_group_may_have_any_name(name):
    table = nested_rates().rename(columns={"group": name})
    grouped = hbsae.NormalNormal(["low ~ x", f"high ~ x + (1 | `{name}`)"], table, area="id")
    for graph in (grouped.build(), grouped.to_pymc()):
        assert len([each for each in graph.free_RVs if each.name.endswith("_sd")]) == 2


def test_a_few_areas_have_the_synthetic_values_that_they_have_among_all(fit):
    hierarchy, draws = fit.hierarchy, fit.posterior.thinned(100)
    few = np.isin(np.arange(len(hierarchy.sampled)), [1, 11])
    assert_allclose(hierarchy.only(few).synthetic(draws), hierarchy.synthetic(draws)[:, few])
