"""Predictors on generated populations, whose true values are known."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import hbsae
from hbsae.census.generating import empirical_best
from hbsae.estimators.nested_error import one_fold as mixed
from tests.support import generated_census, nested_error, true_values

CENSUS, SAMPLE = generated_census()
POOR = {"poor": {"kind": "headcount", "line": 16}}


def population(table=CENSUS, **options):
    return hbsae.Population(table.drop(columns=["y", "score"]), area="area", **options)


def predict(method, indicators, table=None, sample=SAMPLE, **options):
    fit = nested_error(sample, **{"bootstrap": 0} | options).fit(method=method, seed=1)
    return fit.predict(table or population(), indicators, workers=1)


@pytest.mark.slow
def test_hb_intervals_cover_in_sampled_and_unsampled_areas():
    indicators, tables = POOR | {"mean": "mean", "gini": "gini"}, []
    for seed in range(6):
        census, sample = generated_census(areas=400, size=60, sampled=200, n=5, seed=seed)
        rest = population(census.drop(sample.index), weights="people", excludes_sample=True)
        fit = nested_error(sample).fit(seed=seed, draws=300, burn_in=300)
        table = fit.predict(rest, indicators, simulations=450).estimates()
        truth = true_values(census, indicators, members="people")
        tables.append(table.assign(covered=(table["lower"] <= truth) & (truth <= table["upper"])))
    table = pd.concat(tables)
    assert table.groupby("indicator")["covered"].mean().between(0.93, 0.97).all()
    assert table.groupby("in_sample")["covered"].mean().between(0.93, 0.97).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "census"), [("eb", True), ("fast-eb", True), ("fast-eb", False)]
)
def test_the_bootstrap_mse_matches_the_actual_errors(method, census):
    indicators = {"fm": "fuzzy-monetary", "poor": {"kind": "headcount", "median_share": 0.8}}
    squares, mse = [], []
    for seed in range(5):
        everyone, sample = generated_census(areas=100, size=72, sampled=100, seed=seed)
        # Census EB takes the sample to be a negligible part of the census. Here it is no part.
        everyone, sample = everyone.drop(sample.index), sample.assign(w=5)
        fit = nested_error(sample, simulations=20, bootstrap=10).fit(method=method, seed=seed)
        table = fit.predict(population(everyone) if census else None, indicators).estimates()
        squares.append((table["estimate"] - true_values(everyone, indicators)) ** 2)
        mse.append(table["sd"] ** 2)
    assert np.mean(mse) / np.mean(squares) == pytest.approx(1, abs=0.25)


def test_fewer_simulations_inside_the_bootstrap_leave_its_mse_unbiased(monkeypatch):
    def mse(inner):
        monkeypatch.setattr(empirical_best, "INNER_SIMULATIONS", inner)
        result = predict("fast-eb", POOR, simulations=24, bootstrap=40, subsample=4)
        return (result.estimates()["sd"] ** 2).mean()

    assert mse(3) == pytest.approx(mse(24), rel=0.2)


def test_failed_refits_are_counted(monkeypatch):
    refit = mixed.MixedFit.refit

    def sometimes(*arguments):
        if arguments[-1][0, 0] > 25:
            raise np.linalg.LinAlgError
        return refit(*arguments)

    monkeypatch.setattr(mixed.MixedFit, "refit", sometimes)
    with pytest.warns(hbsae.HbsaeWarning, match=r"\d+ of 20 bootstrap refits failed"):
        result = predict("eb", POOR, bootstrap=20)
    assert 0 < result.summary()["failed_refits"] < 20
    assert result.estimates()["sd"].notna().all()


def test_fast_eb_converges_to_eb_and_small_subsamples_bias_the_gini():
    indicators, table = POOR | {"gini": "gini"}, population(weights="people")
    eb, fast, tiny = (
        predict(method, indicators, table, simulations=400, **options).estimates()["estimate"]
        for method, options in [("eb", {}), ("fast-eb", {}), ("fast-eb", {"subsample": 4})]
    )
    assert_allclose(fast, eb, atol=0.025)
    assert (tiny / eb)[1::2].mean() < 0.8


def test_eb_beats_fast_eb_which_beats_direct_and_ell():
    census, sample = generated_census(areas=150, size=100, sampled=150, n=25, area_sd=0.25)
    truth, table = true_values(census, POOR), population(census)
    results = {
        "eb": predict("eb", POOR, table, sample),
        "fast": predict("fast-eb", POOR, table, sample, simulations=8, subsample=25),
        "ell": predict("ell", POOR, table, sample, simulations=50),
    }
    mse = {name: ((r.estimates()["estimate"] - truth) ** 2).mean() for name, r in results.items()}
    direct = ((results["eb"].estimates()["direct"] - truth) ** 2).mean()
    assert mse["eb"] < mse["fast"] < direct < mse["ell"]


def test_sampled_values_are_kept_with_their_household_sizes():
    rest = CENSUS.drop(SAMPLE.index).groupby("area").head(1).assign(people=1e-9)
    indicators = POOR | {"gini": "gini", "top": lambda values, weights: values[weights > 0.5].sum()}
    table = population(rest, weights="people", excludes_sample=True)
    result = predict("eb", indicators, table, simulations=5).estimates().query("in_sample")
    assert_allclose(
        result["estimate"], true_values(SAMPLE, indicators, members="people"), atol=1e-6
    )


@pytest.mark.parametrize("method", ["eb", "ell"])
def test_income_and_score_are_generated_together(method):
    census, sample = generated_census(areas=60, sampled=60, n=40)
    kinds = ["manifest-deprivation", "latent-deprivation", "fuzzy-monetary", "fuzzy-supplementary"]
    indicators = dict(zip(kinds, kinds, strict=True))
    result = predict(
        method, indicators, population(census), sample, survey={"score": "score"}, simulations=30
    )
    values = result.estimates()["estimate"].to_numpy().reshape(-1, 4)
    # Independent draws would put manifest deprivation near 0.21, and the truth is 0.28.
    assert_allclose(
        values.mean(axis=0), true_values(census, indicators).reshape(-1, 4).mean(0), atol=0.01
    )
    assert_allclose(values[:, :2].sum(axis=1), values[:, 2:].sum(axis=1))
    assert result.summary()["score_correlations"]["unit"] == pytest.approx(0.6, abs=0.05)
    income = np.log(census["y"]) - 0.2 * census["x"] - 0.3 * (census["kind"] == "b")
    score = np.log(-np.log(1 - census["score"])) - 0.1 * census["x"]
    realised = pd.concat([income, score], axis=1).groupby(census["area"]).mean().corr().iloc[0, 1]
    assert result.summary()["score_correlations"]["area"] == pytest.approx(realised, abs=0.1)


@pytest.fixture(scope="module")
def hb():
    return nested_error(SAMPLE).fit(seed=1)


def theta(result):
    return result.idata["posterior"]["theta"].to_numpy()


def test_other_groupings_come_from_the_same_draws(hb, monkeypatch):
    indicators, both = POOR | {"gini": "gini"}, population(groups=["zone", ["zone", "kind"]])
    grouped = hb.predict(both, indicators, simulations=30)
    assert_allclose(theta(grouped), theta(hb.predict(population(), indicators, simulations=30)))
    monkeypatch.setattr("hbsae.census.reading.chunks.CHUNK_ROWS", 500)
    grouped = hb.predict(both, indicators, simulations=30)
    areas, zones = theta(grouped)[..., 0], theta(grouped.by("zone"))[..., 0]
    assert_allclose(zones, areas.reshape(3, 10, 3, 10).mean(axis=-1))
    crossed = grouped.by("zone/kind").estimates().query("indicator == 'poor'")
    assert_allclose(crossed["direct"], true_values(SAMPLE, POOR, ["zone", "kind"]))
    with pytest.raises(hbsae.SpecError, match="Did you mean 'zone'"):
        grouped.by("zones")


def test_national_indicators_rank_the_whole_population(hb, monkeypatch):
    monkeypatch.setattr("hbsae.census.reading.chunks.CHUNK_ROWS", 500)
    half = {"half": {"kind": "headcount", "median_share": 1}}
    draws = theta(hb.predict(population(), half, simulations=9))[..., 0]
    assert_allclose(draws.mean(axis=-1), 0.5)
    assert draws.std(axis=-1).min() > 0.05


def test_memory_does_not_grow_with_the_draws(hb):
    large = population(generated_census(size=2000)[0])

    def peak(simulations, workers):
        tracemalloc.start()
        hb.predict(large, {"gini": "gini"}, simulations=simulations, workers=workers)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    # Holding every generated value would take 58 MB more. Each thread works ahead on a block of
    # draws, which the shorter run must fill too. Two threads may never peak together, so one is
    # the measure.
    fewer = peak(72, 1)[0]
    assert peak(192, 1)[0] < fewer + 1e6
    assert peak(192, 2)[0] < 2 * fewer + 1e6


def test_workers_row_order_and_units_change_nothing():
    indicators = {"poor": {"kind": "headcount", "median_share": 0.8}, "gini": "gini"}

    def run(census, sample, workers=1, seed=1):
        fit = nested_error(sample, simulations=4, bootstrap=4).fit(method="eb", seed=seed)
        return fit.predict(
            population(census, weights="people"), indicators, workers=workers
        ).estimates()

    base = run(CENSUS, SAMPLE)
    assert_frame_equal(run(CENSUS, SAMPLE, workers=2), base, check_exact=True)
    assert not np.allclose(run(CENSUS, SAMPLE, seed=2)["estimate"], base["estimate"])
    changed = (
        t.sample(frac=1, random_state=1).assign(x=1e6 * t["x"], y=1e3 * t["y"])
        for t in (CENSUS, SAMPLE)
    )
    assert_allclose(run(*changed)["estimate"], base["estimate"], rtol=1e-5)


def test_hb_does_not_depend_on_order_or_units(hb):
    changed = SAMPLE.sample(frac=1, random_state=1).assign(x=1e6 * SAMPLE["x"], y=1e3 * SAMPLE["y"])
    other = nested_error(changed).fit(seed=2)
    one, two = (f.idata["posterior"]["effect"].mean(["chain", "draw"])[:, 0] for f in (hb, other))
    mcse = hb.diagnostics.table.query("quantity == 'effect'")["mcse"]
    assert (np.abs(one - two).to_numpy() < 4 * np.sqrt(2) * mcse).all()
    assert other.dic().dic - 2 * len(SAMPLE) * np.log(1e3) == pytest.approx(hb.dic().dic, abs=1)


def test_the_right_transform_wins_the_comparison(hb):
    raw = nested_error(SAMPLE.iloc[::-1], transform="none").fit(seed=1)
    table = hbsae.compare({"log": hb.predict(population(), POOR, simulations=60), "raw": raw})
    assert table["dic"][0] < table["dic"][1] - 50
    assert table["elpd_diff"][1] < -3 * table["elpd_diff_se"][1]
    assert table["acvr_poor"][0] > 20
    assert raw.ppp().skewness < 0.01 < hb.ppp().skewness
    assert any("far from normal" in warning for warning in raw.warnings)
    with pytest.raises(hbsae.DataError, match="surveys differ"):
        hbsae.compare({"a": hb, "b": nested_error(SAMPLE.iloc[1:]).fit(method="eb")})


def test_constrained_estimates_have_the_expected_spread(hb):
    result = hb.predict(population(), POOR | {"mean": "mean"}, simulations=90)
    values, draws = result.constrained(["poor"])["constrained"], theta(result)[..., 0]
    assert values.mean() == pytest.approx(draws.mean())
    assert values.var() == pytest.approx(draws.var(axis=-1, ddof=1).mean())


def test_saving_keeps_everything_but_the_records(hb, tmp_path):
    result = hb.predict(population(groups="zone"), POOR, simulations=30)
    result.save(tmp_path / "map.nc")
    loaded = hbsae.load(tmp_path / "map.nc")
    assert loaded.summary() == result.summary()
    assert repr(loaded.fit) == repr(hb)
    assert loaded.loo().elpd_loo == hb.loo().elpd_loo
    assert_frame_equal(loaded.by("zone").estimates(), result.by("zone").estimates())
    loaded.fit.save(tmp_path / "fit.nc")
    fit = hbsae.load(tmp_path / "fit.nc")
    again = fit.predict(population(), POOR, simulations=30, model=nested_error(SAMPLE))
    assert_frame_equal(again.estimates(), result.estimates())
    with pytest.raises(hbsae.SpecError, match="model="):
        fit.predict(population())
    scrambled = SAMPLE.assign(x=SAMPLE["x"].to_numpy()[::-1])
    for other in (nested_error(SAMPLE, "y ~ x"), nested_error(scrambled)):
        with pytest.raises(hbsae.SpecError, match="not the model"):
            fit.predict(population(), model=other)


def test_a_fit_that_fails_its_checks_marks_its_predictions():
    fit = nested_error(SAMPLE).fit(seed=1, draws=20, burn_in=50)
    with pytest.warns(hbsae.ConvergenceWarning):
        result = fit.predict(population(), simulations=6)
    assert set(result.estimates()["flag"]) == {"not-converged"}
    assert "NOT converge" in repr(result)


def test_residuals_and_the_intra_class_correlation():
    fit = nested_error(generated_census(areas=300, sampled=300)[1]).fit(method="eb")
    assert fit.icc == pytest.approx(0.04 / 0.29, abs=0.03)
    for level, count in [("area", 300), ("unit", 3600)]:
        residuals = fit.residuals(level)["residual"]
        assert len(residuals) == count
        assert residuals.std() == pytest.approx(1, abs=0.05)
        checks = fit.checks().set_index("check")["value"]
        assert checks[f"{level} skewness"] == pytest.approx(stats.skew(residuals))
        assert checks[f"{level} excess kurtosis"] == pytest.approx(stats.kurtosis(residuals))
