import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import hbsae
from hbsae.samplers.statistics import chain_statistics
from tests.support import OUTSIDE, cli, needs_outside


def generated(seed=1, areas=30, size=60, n=15):
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(areas), size)
    x = rng.integers(0, 3, len(area))
    owns = -0.8 + 0.7 * x + rng.normal(0, 0.8, areas)[area] + rng.logistic(size=len(area)) > 0
    census = pd.DataFrame({"area": area, "x": x, "owns": owns})
    return census, census[(np.arange(len(area)) % size < n) & (area < 0.8 * areas)]


CENSUS, SAMPLE = generated()
REST = hbsae.Population(CENSUS.drop(SAMPLE.index), area="area", excludes_sample=True)


def model(sample=SAMPLE, formula="owns ~ x", **options):
    return hbsae.LogisticMixed(formula, hbsae.Survey(sample, area="area", replicates=20), **options)


def by_brute_force(intercept, slope, sd):
    """Each area's likelihood and expected proportion, on a plain grid; parameters are (draw,)."""
    z = np.linspace(-6, 6, 81)
    p = special.expit(
        (intercept[:, None] + np.outer(slope, range(3)))[:, None] + np.outer(sd, z)[..., None]
    )
    yes, no, rest = (
        pd.crosstab(t["area"], t["x"]).reindex(range(30), fill_value=0).to_numpy().T
        for t in (SAMPLE.query("owns"), SAMPLE.query("not owns"), CENSUS.drop(SAMPLE.index))
    )
    mass = np.exp(np.log(p) @ yes + np.log1p(-p) @ no) * (stats.norm.pdf(z) * 0.15)[:, None]
    return mass.sum(axis=1), (
        yes.sum(axis=0) + (mass * (p @ rest)).sum(axis=1) / mass.sum(axis=1)
    ) / 60


@needs_outside
def test_maximum_likelihood_matches_glmer():
    expected = json.loads((OUTSIDE / "reference" / "income_glmm.json").read_text())
    table = pd.read_csv(OUTSIDE / "data" / "peers" / "incomedata.csv.gz").assign(
        poor=lambda t: t["income"] < 6557.143
    )
    survey = hbsae.Survey(table, area="prov", replicates=0)
    fit = hbsae.LogisticMixed("poor ~ educ1 + educ3 + labor1 + labor2", survey).fit(method="eb")
    assert_allclose(
        fit.parameters()["estimate"], [*expected["beta"].values(), expected["area_sd"]], atol=1e-4
    )
    assert_allclose(fit.parameters()["sd"][:5], list(expected["beta_se"].values()), atol=1e-4)
    assert fit.checks()["value"][0] == pytest.approx(expected["loglik"], abs=1e-4)
    assert_allclose(
        fit.residuals()["effect"], expected["random_effects"]["mean_by_quadrature"], atol=1e-4
    )


def test_eb_is_the_conditional_mean_at_the_likelihoods_maximum():
    fit = model(bootstrap=0).fit(method="eb")
    estimate = fit.parameters()["estimate"].to_numpy()
    likelihood, proportion = by_brute_force(
        *(estimate + 0.01 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])).T
    )
    assert np.log(likelihood).sum(axis=1).argmax() == 0
    assert fit.checks()["value"][0] == pytest.approx(np.log(likelihood[0]).sum())
    assert_allclose(fit.predict(REST).estimates()["estimate"], proportion[0], rtol=1e-6)
    changed = model(SAMPLE.iloc[::-1].assign(x=lambda t: 1e9 * t["x"])).fit(method="eb")
    assert_allclose(changed.parameters()["estimate"] * [1, 1e9, 1], estimate, rtol=1e-5)


def test_hb_matches_brute_force(tmp_path):
    fit = model(priors=hbsae.Priors(scale=1.5, coefficient_sd=2)).fit(seed=1)
    axes = np.linspace(-2.4, 0.9, 24), np.linspace(-0.1, 1.5, 20), np.arange(0.03, 2.4, 0.06)
    intercept, slope, sd = (a.ravel() for a in np.meshgrid(*axes))
    likelihood, proportion = by_brute_force(intercept, slope, sd)
    prior = stats.norm.logpdf([intercept, slope], 0, 2).sum(axis=0) + stats.halfnorm.logpdf(
        sd, scale=1.5
    )
    weight = special.softmax(prior + np.log(likelihood).sum(axis=1))
    error = fit.parameters()["estimate"] - np.array([intercept, slope, sd]) @ weight
    assert fit.converged
    assert (error.abs() < 4 * fit.diagnostics.table["mcse"][:3]).all()
    result = fit.predict(REST, simulations=3000)
    mcse = chain_statistics(result.idata["posterior"]["theta"].to_numpy()[..., 0])["mcse"]
    assert (np.abs(result.estimates()["estimate"] - weight @ proportion) < 4 * mcse).all()
    assert_allclose(
        fit.loo().pointwise["elpd_loo"], -np.log(weight @ (1 / likelihood))[:24], atol=0.15
    )
    assert 10 < fit.dic().p_d < 24
    assert 0.1 < fit.ppp().overall < 0.9
    result.save(tmp_path / "fit.nc")
    assert hbsae.load(tmp_path / "fit.nc").summary() == result.summary()


def test_refits_without_events_are_counted():
    """With 2 events in 40 rows, a share of (38/40)⁴⁰ of the replicates has none."""
    sample = pd.DataFrame({"area": np.arange(40) // 5, "owns": np.isin(np.arange(40), [0, 5])})
    fit = model(sample, "owns ~ 1").fit(method="eb", seed=1)
    result = fit.predict(hbsae.Population(sample, area="area"), bootstrap=150, workers=1)
    count, share = result.summary()["failed_refits"], (38 / 40) ** 40
    assert abs(count - 150 * share) < 3 * np.sqrt(150 * share * (1 - share))
    assert any(f"{count} of 150 bootstrap refits diverged" in d for d in result.verdict().doubts)


def test_the_bootstrap_mse_matches_the_actual_errors():
    census, sample = generated(areas=500)
    rest = hbsae.Population(census.drop(sample.index), area="area", excludes_sample=True)
    table = model(sample, bootstrap=40).fit(method="eb", seed=1).predict(rest).estimates()
    actual = (table["estimate"] - census.groupby("area")["owns"].mean()) ** 2
    assert (table["sd"] ** 2).mean() == pytest.approx(actual.mean(), rel=0.2)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        ({"owns": lambda t: t["x"]}, "owns ~ 1", "'owns'.* not binary"),
        ({"owns": lambda t: t["x"] > 0}, "owns ~ x", "'owns' .* is completely separated by x"),
        (
            {"owns": lambda t: t["area"] % 2},
            "owns ~ x",
            "'owns' does not vary.*complete separation",
        ),
    ],
)
def test_bad_outcomes_are_named(change, formula, message):
    with pytest.raises(hbsae.DataError, match=message):
        model(SAMPLE.assign(**change), formula)


def test_only_the_proportion_is_predicted():
    with pytest.raises(hbsae.SpecError, match="predicts the mean"):
        model().fit(method="eb").predict(REST, {"g": "gini"})


@pytest.mark.usefixtures("no_pictures")
def test_from_a_spec(tmp_path):
    SAMPLE.to_csv(tmp_path / "s.csv", index=False)
    CENSUS.to_csv(tmp_path / "c.csv", index=False)
    (tmp_path / "spec.toml").write_text("""
        seed = 1
        survey = { file = "s.csv", area = "area", replicates = 20 }
        population = { file = "c.csv", area = "area" }
        model = { kind = "logistic-mixed", formula = "owns ~ x", method = "eb", bootstrap = 5 }
    """)
    assert cli("run", tmp_path / "spec.toml", "--out", tmp_path).exit_code == 0
    expected = (
        model(bootstrap=5).fit(method="eb", seed=1).predict(hbsae.Population(CENSUS, area="area"))
    )
    assert_frame_equal(pd.read_csv(tmp_path / "estimates.csv"), expected.estimates())


@pytest.mark.parametrize("empty", [0, 2])  # the first is the level that has no column
def test_a_category_without_events_is_fitted_under_hb(empty):
    rare = SAMPLE[(SAMPLE["x"] != empty) | (SAMPLE.index % 6 == 0)]
    built = model(rare.assign(owns=rare["owns"] & (rare["x"] != empty)), "owns ~ C(x)")
    count = (rare["x"] == empty).sum()
    named = rf"where x = {empty} \(all {count} records say no\)"
    with pytest.warns(hbsae.HbsaeWarning, match=named):
        fit = built.fit(seed=1)
    assert fit.converged
    cells = CENSUS.query(f"x == {empty}").assign(n=1000, everyone="all")
    result = fit.predict(hbsae.Population(cells, area="area", counts="n", groups="everyone"))
    rate = result.by("everyone").estimates().iloc[0]
    # By the rule of three, no events in n trials have the upper limit 3 ÷ n.
    assert 0 < rate["estimate"] < 3 / count
    assert 1.5 / count < rate["upper"] < 6 / count
    with pytest.raises(hbsae.DataError, match=f"{named}.* Use method = 'hb'"):
        built.fit(method="eb")


def test_a_crossing_is_asked_for_as_it_was_declared():
    census = hbsae.Population(CENSUS, area="area", groups=[["area", "x"]])
    result = model().fit(method="eb", seed=1).predict(census, bootstrap=5)
    assert_frame_equal(result.by(["area", "x"]).estimates(), result.by("area/x").estimates())
    with pytest.raises(hbsae.SpecError, match=r"'x/area' is not among.*area/x"):
        result.by(["x", "area"])


def test_cluster_means_join_by_a_psu_of_the_same_name():
    census = CENSUS.assign(village=CENSUS.index // 5, other=CENSUS.index // 5)
    means = hbsae.Population(census, area="area", cluster="village").cluster_means("x")

    def design(**ids):
        survey = hbsae.Survey(census.loc[SAMPLE.index], area="area", replicates=0, **ids)
        built = hbsae.LogisticMixed("owns ~ x_cluster_mean", survey, cluster_means=means)
        return np.sort(built.data.design.matrix[:, 1])

    assert_allclose(design(psu="village"), design(cluster="village"))
    with pytest.raises(hbsae.SpecError, match="in its `cluster`"):
        design(psu="other")


def test_contextual_leaves_an_area_covariate_its_coefficient(monkeypatch, tmp_path):
    level = CENSUS.groupby("area")["owns"].transform("mean")
    census = CENSUS.assign(z=level + 0.1 * np.sin(CENSUS["area"]))
    population = hbsae.Population(census, area="area")

    def built(**options):
        return model(census.loc[SAMPLE.index], "owns ~ x + z", **options)

    def slope(fit):
        return fit.parameters().query("term == 'z'").iloc[0]

    plain, net = slope(built().fit(seed=1)), built(contextual=population).fit(seed=1)
    assert abs(slope(net)["estimate"] - plain["estimate"]) < 0.5 * plain["sd"]
    assert slope(net)["sd"] < 1.15 * plain["sd"]

    # A fit as an earlier release made and saved it.
    with monkeypatch.context() as patch:
        patch.setattr("hbsae.components.effects.covariates._by_areas", lambda *_: None)
        earlier = built(contextual=population).fit(seed=1)
    del earlier.facts["net_context"]
    earlier.save(tmp_path / "fit.nc")
    assert slope(earlier)["sd"] > 1.3 * plain["sd"]
    before = earlier.predict(population).estimates()
    loaded = hbsae.load(tmp_path / "fit.nc").predict(population, model=built(contextual=population))
    assert_frame_equal(loaded.estimates(), before)
    gaps = (net.predict(population).estimates()["estimate"] - before["estimate"]) / before["sd"]
    assert gaps.abs().max() < 0.25
