"""Models with parts, from the survey to the census."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import hbsae
from hbsae.census.matching.context import CensusMeans
from hbsae.components.effects.splines import Spline
from hbsae.components.likelihoods import mixture
from tests.support import cli, clustered_census, generated_census, nested_error, with_parts

SHORT = {"seed": 1, "draws": 200, "burn_in": 200}
POOR = {"poor": {"kind": "headcount", "line": 15}}
THREE = {"mean": "mean", **POOR, "gini": "gini"}
CLUSTERED = {"cluster": "ea", "psu": "ea"}


def population(census, **options):
    return hbsae.Population(census.drop(columns="y"), **{"area": "area", "cluster": "ea"} | options)


def by_hand(census, sample, draws, found, rng):
    """Each area's headcount in one population for each draw, from the model's equations."""
    x, area, ea, zone = (census[name].to_numpy() for name in ("x", "area", "ea", "zone"))
    sign = np.sign(np.polyfit(sample["x"], np.log(sample["y"]), 1)[0])

    def standard(values):
        own = values[sample.index]
        return (np.clip(values, own.min(), own.max()) - own.mean()) / own.std()

    m, curve = sign * standard(x), Spline.of(sample["x"].to_numpy(), "x")(x)
    linear = (x - sample["x"].mean()) / sample["x"].std(ddof=0) * sign
    of_area, of_ea = (
        pd.Series(linear).groupby(by).transform("mean").to_numpy() for by in (area, ea)
    )
    context = np.column_stack(
        [standard(each) for each in [m**2, of_area, of_ea - of_area, of_ea**2]]
    )
    for i in range(len(draws["beta"])):
        d = {name: values[i] for name, values in draws.items()}

        def effect(name, sd, codes, known, d=d):
            values = rng.normal(0, d[sd], codes.max() + 1)
            values[known] = d[name].ravel()[: len(known)]
            return values[codes]

        areas, clusters = np.unique(sample["area"]), np.unique(sample["ea"])[: None if found else 0]
        mean = d["beta"][0] + d["beta"][1] * x + curve @ d["u_s_x"] + d["u_zone"][zone]
        mean += context[:, : len(d["u_context"])] @ d["u_context"]
        mean += effect("effect", "area_sd", area, areas)
        mean += m * effect("u_area_slope", "area_slope_sd", area, areas)
        mean += effect(
            "u_cluster", "cluster_sd", np.arange(len(x)) if found is None else ea, clusters
        )
        log_sd = effect("u_area_scale", "area_scale_sd", area, areas)
        sd = d["unit_sd"] * np.exp(log_sd + d["u_variance"] * standard(census["z"].to_numpy()))
        means, sds = mixture.Mixture(d["mixture_weights"]).components
        k = rng.choice(len(means), len(x), p=d["mixture_weights"])
        poor = np.exp(mean + sd * rng.normal(means[k], sds[k])) < 15
        yield np.bincount(area, poor) / np.bincount(area)


@pytest.mark.slow
@pytest.mark.parametrize("found", [True, False, None], ids=["linked", "other ids", "no clusters"])
def test_prediction_follows_the_equations(found):
    census, sample = clustered_census()
    table = census.assign(ea=census["ea"] + 1000 * (not found))
    people = population(table, cluster=None if found is None else "ea")
    fit = with_parts(sample, people, weighted=False).fit(seed=1, draws=500, burn_in=200)
    result = fit.predict(people, POOR, simulations=1500)
    rng = np.random.default_rng(1)
    expected = np.array(list(by_hand(census, sample, fit.posterior.draws, found, rng)))
    table, sd = result.estimates(), expected.std(axis=0)
    assert np.abs((table["estimate"] - expected.mean(axis=0)) / sd).max() < 4 * (2 / 1500) ** 0.5
    assert_allclose(table["sd"], sd, rtol=0.13)
    assert np.mean(table["sd"] / sd) == pytest.approx(1, abs=0.03)
    said = {True: None, False: "cannot be found", None: "very many small clusters"}[found]
    assert [said] * bool(said) == [
        s for s in ("cannot be found", "very many small clusters") if s in " ".join(result.warnings)
    ]


def test_the_logistic_model_predicts_with_its_clusters_and_a_new_group():
    census, sample = clustered_census(sampled=(12, 4, 6))
    survey = hbsae.Survey(sample, area="area", replicates=0, **CLUSTERED)
    fit = hbsae.LogisticMixed("rich ~ x + (1 | zone)", survey, cluster_effects=True).fit(
        seed=1, draws=500
    )
    table, d = fit.predict(population(census), simulations=1500).estimates(), fit.posterior.draws
    rng, logits = (
        np.random.default_rng(1),
        d["beta"][:, 0] + d["beta"][:, 1] * census["x"].to_numpy(),
    )
    for name, sd, column in [
        ("effect", "area_sd", "area"),
        ("u_cluster", "cluster_sd", "ea"),
        ("u_zone", "zone_sd", "zone"),
    ]:
        values = rng.normal(0, d[sd], (1500, census[column].max() + 1))
        values[:, np.unique(sample[column])] = d[name].reshape(1500, -1)
        logits = logits + values[:, census[column]]
    shares = rng.binomial(1, expit(logits)).reshape(1500, 16, -1).mean(axis=2)
    assert np.abs((table["estimate"] - shares.mean(axis=0)) / table["sd"]).max() < 0.15
    assert_allclose(table["sd"], shares.std(axis=0), rtol=0.13)


@pytest.mark.parametrize("transform", ["log", "none", "box-cox"])
def test_zeros_get_a_model_of_their_own(transform):
    census, sample = clustered_census(areas=30, sampled=(28, 5, 8), zeros=True)
    fit = nested_error(sample, "y ~ x", transform=transform, errors="mixture").fit(**SHORT)
    asked = {"mean": "mean", "negative": {"kind": "headcount", "line": 0}}
    asked |= {"zero": {"kind": "headcount", "line": 1e-9}}
    result = fit.predict(population(census), asked, simulations=300)
    nation = result.aggregate().estimates().set_index("indicator")
    truth = pd.Series({"mean": census["y"].mean(), "zero": (census["y"] == 0).mean()})
    assert (abs(nation["estimate"] - truth) / nation["sd"]).max() < 3
    assert nation.loc["negative", "upper"] == 0
    slope = fit.parameters().query("quantity == 'nonzero::beta' and term == 'x'").iloc[0]
    assert abs(slope["estimate"] - 1) < 3 * slope["sd"]
    assert "a model of the zeros" in result.summary()["parts"]


def test_zeros_without_the_mixture_point_to_it():
    sample = clustered_census(zeros=True)[1]
    with pytest.raises(hbsae.DataError, match="errors = 'mixture', which models zeros apart"):
        nested_error(sample, "y ~ x")
    with pytest.warns(hbsae.HbsaeWarning, match="are exactly zero"):
        nested_error(sample, "y ~ x", transform="none").fit(method="eb")


def test_the_cap_is_counted_and_said():
    census, sample = clustered_census()
    fit = nested_error(sample, "y ~ x", errors="mixture").fit(**SHORT)
    rich = population(census.assign(x=census["x"] + 7))
    result = fit.predict(rich, {"most": lambda y, w: y.max()}, simulations=30)
    assert result.draws.max() == pytest.approx(2 * min(sample["y"].nlargest(5) * np.arange(1, 6)))
    assert 0.001 < result.summary()["share_capped"] < 0.5
    assert any("capped at twice the survey's largest" in note for note in result.warnings)


def informative(seed, by_cluster):
    """Generated: poorer units, or poorer clusters, are likelier to be sampled."""
    rng, ea = np.random.default_rng(seed), np.arange(48_000) // 12
    area, x = ea // 100, rng.normal(size=len(ea))
    v, e = 0.3 * by_cluster * rng.normal(size=ea.max() + 1), 0.5 * rng.normal(size=len(ea))
    y = np.exp(3 + 0.2 * x + 0.15 * rng.normal(size=40)[area] + v[ea] + e)
    census = pd.DataFrame({"area": area, "ea": ea, "x": x, "y": y, "rich": y > 22})
    chance = 0.08 * (np.exp(-1.5 * v)[ea] if by_cluster else np.exp(-0.5 * e))
    uniform = rng.random(len(v))[ea] if by_cluster else rng.random(len(ea))
    return census, census.assign(w=1 / chance)[uniform < chance]


@pytest.mark.parametrize("by_cluster", [False, True])
@pytest.mark.parametrize("binary", [False, True])
def test_weights_remove_the_bias_of_an_informative_design(by_cluster, binary):
    census, sample = informative(1, by_cluster)
    survey = hbsae.Survey(
        sample, area="area", weights="w", replicates=0, psu="ea" if by_cluster else None
    )
    truth, errors, warned = (census["rich"] if binary else census["y"] < 15).mean(), [], []
    for weighted in (False, True):
        options = {"weighted": weighted, "cluster_effects": by_cluster}
        model = (
            hbsae.LogisticMixed("rich ~ x", survey, **options)
            if binary
            else hbsae.NestedError("y ~ x", survey, transform="log", **options)
        )
        result = model.fit(seed=1, draws=60, burn_in=100).predict(
            population(census), None if binary else POOR, simulations=90
        )
        nation = result.aggregate().estimates().iloc[0]
        errors.append(abs(nation["estimate"] - truth) / nation["sd"])
        warned.append(any("weights are informative" in note for note in result.warnings))
    assert errors[0] > 4
    assert errors[1] < 2.5
    assert warned == [True, False]


def test_parts_that_are_not_needed_shrink_away():
    census, sample = generated_census(areas=40, size=100, sampled=40, n=40)
    census, sample = (
        each.assign(ea=each["area"] * 4 + each["village"], z=each["people"])
        for each in (census, sample)
    )
    people, formula = population(census), "y ~ s(x) + kind + (1 | zone)"
    fits = nested_error(sample).fit(**SHORT), with_parts(sample, people, formula).fit(**SHORT)
    plain, wide = (fit.predict(people, THREE, simulations=600).estimates() for fit in fits)
    assert np.sqrt(np.mean(((wide["estimate"] - plain["estimate"]) / plain["sd"]) ** 2)) < 0.35
    assert np.mean(wide["sd"] / plain["sd"]) < 1.15


def test_row_order_and_units_change_nothing():
    census, sample = clustered_census()

    def run(census, sample, unit):
        census, sample = (
            each.assign(y=each["y"] * unit, x=each["x"] * unit + 3) for each in (census, sample)
        )
        fit = with_parts(
            sample.assign(w=sample["w"] * unit), population(census), transform="none"
        ).fit(seed=1, draws=20, burn_in=10)
        return fit.predict(population(census), simulations=30).estimates()["estimate"] / unit

    shuffled = (each.sample(frac=1, random_state=1) for each in (census, sample))
    assert_allclose(run(*shuffled, 1024), run(census, sample, 1), rtol=1e-5)


def test_income_and_score_are_drawn_together():
    census, sample = generated_census()
    asked = {"manifest": "manifest-deprivation", "supplementary": "fuzzy-supplementary"}
    people = hbsae.Population(census, area="area")
    plain, wide = (
        nested_error(sample, survey={"score": "score"}, **options)
        .fit(**SHORT)
        .predict(people, asked, simulations=300)
        for options in ({}, {"errors": "mixture", "area_scales": True})
    )
    assert wide.summary()["score_correlations"]["unit"] == pytest.approx(0.6, abs=0.1)
    assert_allclose(
        *(each.aggregate().estimates()["estimate"] for each in (plain, wide)), rtol=0.03
    )
    assert "score::area_scale_sd" in set(
        wide.parameters().query("indicator == 'score'")["quantity"]
    )


def test_saving_comparing_and_arviz(tmp_path):
    census, sample = clustered_census(areas=24, sampled=(24, 5, 8))
    people = population(census, groups="zone")
    model, plain = with_parts(sample, people), nested_error(sample, "y ~ x", CLUSTERED)
    fit = model.fit(**SHORT)
    result = fit.predict(people, THREE, simulations=30)
    result.save(tmp_path / "fit.nc")
    loaded = hbsae.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.by("zone").estimates(), result.by("zone").estimates())
    pd.testing.assert_frame_equal(loaded.parameters(), fit.parameters())
    again = loaded.fit.predict(people, THREE, simulations=30, model=model)
    pd.testing.assert_frame_equal(again.estimates(), result.estimates())
    for other in (plain, with_parts(sample, population(census[census["x"] > -1]))):
        with pytest.raises(hbsae.SpecError, match="not the model"):
            loaded.fit.predict(people, model=other)
    with pytest.warns(hbsae.HbsaeWarning, match="cannot say whether to weight"):
        table = hbsae.compare({"parts": loaded, "plain": plain.fit(**SHORT)}).set_index("model")
    assert table.loc["plain", "elpd_diff"] < -3 * table.loc["plain", "elpd_diff_se"]
    assert table.loc["parts", "dic"] < table.loc["plain", "dic"] - 100
    assert 0.02 < fit.ppp().skewness < 0.98
    replicates = fit.to_arviz(thin=20)["posterior_predictive"]["y"]
    assert float(replicates.median()) == pytest.approx(sample["y"].median(), rel=0.05)


def test_criteria_agree_with_the_plain_models_when_the_part_is_idle():
    sample = generated_census(areas=30, sampled=30, n=24)[1]
    plain = nested_error(sample).fit(seed=1)
    idle = nested_error(sample, weighted=True).fit(seed=1)  # all weights are equal
    assert idle.loo().elpd_loo == pytest.approx(plain.loo().elpd_loo, abs=1)
    assert idle.dic().dic == pytest.approx(plain.dic().dic, abs=3.5)
    assert idle.ppp().overall == pytest.approx(plain.ppp().overall, abs=0.12)
    assert idle.icc == pytest.approx(plain.icc, rel=0.05)


@pytest.mark.usefixtures("no_pictures")
def test_a_spec_switches_them_on(tmp_path):
    census, sample = clustered_census()
    sample.to_csv(tmp_path / "survey.csv", index=False)
    census.to_csv(tmp_path / "census.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        """seed = 1
        survey = { file = "survey.csv", area = "area", weights = "w", psu = "ea", cluster = "ea" }
        population = { file = "census.csv", area = "area", cluster = "ea" }
        sampler = { draws = 20, burn_in = 10 }
        [model]
        kind = "nested-error"
        formula = "y ~ s(x) + (1 | zone)"
        transform = "log"
        simulations = 30
        errors = "mixture"
        variance_formula = "z"
        """
        + "".join(
            f"{key} = true\n"
            for key in ("cluster_effects", "area_scales", "contextual", "weighted")
        )
    )
    assert cli("run", tmp_path / "spec.toml", "--out", tmp_path / "out").exit_code == 3
    fit = with_parts(sample, population(census)).fit(seed=1, draws=20, burn_in=10)
    expected = fit.predict(population(census), simulations=30).estimates()["estimate"]
    assert_allclose(
        pd.read_csv(tmp_path / "out" / "estimates.csv")["estimate"], expected, rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("binary", [False, True])
def test_cells_give_what_their_rows_give(binary):
    census, sample = (
        each.assign(x=each["x"].round().clip(-1, 1)) for each in clustered_census(zeros=True)
    )
    cells = census.groupby(["area", "zone", "ea", "x", "z"], as_index=False).size()
    cells = cells.assign(size=25 * cells["size"], y=np.nan)
    rows = cells.loc[cells.index.repeat(cells["size"])]
    by_cell, by_row = population(cells, counts="size"), population(rows)
    if binary:
        survey = hbsae.Survey(sample, area="area", replicates=0, **CLUSTERED)
        parts = {"cluster_effects": True, "contextual": by_cell}
        model, asked = hbsae.LogisticMixed("rich ~ x", survey, **parts), None
    else:
        model, asked = with_parts(sample, by_cell, "y ~ x + (1 | zone)"), {"mean": "mean", **POOR}
    fit = model.fit(**SHORT)
    ours, theirs = (
        fit.predict(each, asked, simulations=600).estimates() for each in (by_cell, by_row)
    )
    assert np.abs((ours["estimate"] - theirs["estimate"]) / theirs["sd"]).max() < 0.2
    assert np.mean(ours["sd"] / theirs["sd"]) == pytest.approx(1, abs=0.03)
    means = [CensusMeans.of(model.data, each)[0].means for each in (by_cell, by_row)]
    assert_allclose(means[0]["cluster"], means[1]["cluster"], atol=1e-9)
