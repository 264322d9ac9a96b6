"""A census of cells with counts gives what its rows give."""

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import hbsae
from tests.support import cli, generated_census, nested_error

pytestmark = pytest.mark.usefixtures("brief_checks")

METHODS = ["hb", "eb", "fast-eb", "ell"]
UNITS, SAMPLE = (
    each.assign(x=each["x"].round().clip(-1, 2), z=16.0 + 3 * (each["kind"] == "a"))
    for each in generated_census(areas=12, size=40, sampled=10, n=15)
)
SAMPLE = SAMPLE.assign(low=(SAMPLE["y"] < 22) * 1)
ADDITIVE = {
    "mean": "mean",
    "poor": {"kind": "headcount", "line": 18},
    "gap": {"kind": "poverty-gap", "line": "z"},
    "severity": {"kind": "poverty-severity", "line": 24},
}
RANKED = {
    "gini": "gini",
    "decile": {"kind": "quantile", "p": 0.1},
    "relative": "headcount",
    "median gap": "median-gap",
    "share": "quintile-share",
    "fuzzy": "fuzzy-monetary",
    "own": lambda y, w: np.average(np.log(y), weights=w),
}


def cells_of(largest, smallest=0):
    """Generated: 40 cells in each area, which are larger where x is."""
    counts = np.random.default_rng(1).integers(smallest, largest, len(UNITS)) * (1 + (UNITS.x > 0))
    return UNITS.drop(columns=["y", "score"]).assign(n=counts)


def rows_of(cells):
    return cells.loc[cells.index.repeat(cells["n"])].drop(columns="n")


def populations(cells, **options):
    options = {"area": "area", "weights": "people"} | options
    return hbsae.Population(cells, counts="n", **options), hbsae.Population(
        rows_of(cells), **options
    )


def fitted(method, **survey):
    survey |= {"cluster": "village"} if method == "ell" else {}
    return nested_error(SAMPLE, survey=survey).fit(method=method, seed=1, draws=400)


def clusters(method):
    return {"cluster": "village"} if method == "ell" else {}


def assert_same(ours, theirs):
    assert_frame_equal(ours.estimates(), theirs.estimates(), rtol=1e-9)
    assert_frame_equal(ours.covariate_check(), theirs.covariate_check(), rtol=1e-9)
    assert_frame_equal(ours.totals(), theirs.totals(), rtol=1e-9)
    for name in ours.groupings:
        assert_frame_equal(ours.by(name).estimates(), theirs.by(name).estimates(), rtol=1e-9)


@pytest.fixture
def on_disk(monkeypatch):
    monkeypatch.setattr("hbsae.census.reading.chunks.CHUNK_ROWS", 10_000)
    monkeypatch.setattr("hbsae.census.reading.chunks.HELD_ROWS", 1000)
    monkeypatch.setattr("hbsae.tables.formats.read.BATCH_ROWS", 100)


@pytest.mark.parametrize("method", METHODS)
def test_cells_that_are_expanded_give_their_rows_very_numbers(method):
    indicators = ADDITIVE | RANKED | {"latent": "latent-deprivation"}
    both = populations(cells_of(30), groups="kind", excludes_sample=True, **clusters(method))
    fit = fitted(method, score="score")
    assert repr(both[0]) == repr(both[1])
    assert_same(*(fit.predict(each, indicators, simulations=4, bootstrap=3) for each in both))


def test_where_counts_units_and_not_rows():
    """The one row that is left out is under 1% of the rows, but the nation is the survey's."""
    cells = cells_of(5).assign(old=0)
    cells.loc[0, ["old", "n"]] = 1, 400
    fit, both = fitted("eb"), populations(cells, where="old == 0")
    with pytest.warns(hbsae.HbsaeWarning) as caught:
        assert_same(*(fit.predict(each, {"poor": "headcount"}, bootstrap=5) for each in both))
    assert any("% of the units of" in str(each.message) for each in caught)


@pytest.mark.parametrize("method", METHODS)
def test_large_cells_give_the_estimates_and_sds_of_their_rows(method):
    """Both have the same parameters and effects in each draw, and differ in the units' noise."""
    both = populations(cells_of(70, 41), groups="kind", excludes_sample=True, **clusters(method))
    effort = {"simulations": 12, "bootstrap": 12} if method == "fast-eb" else {"bootstrap": 60}
    effort = {"simulations": 60} | effort
    results = [fitted(method).predict(each, ADDITIVE, **effort) for each in both]
    assert_frame_equal(*(each.covariate_check() for each in results), rtol=1e-9)
    for ours, theirs in (
        [r.estimates() for r in results],
        [r.by("kind").estimates() for r in results],
    ):
        assert (np.abs(ours["estimate"] - theirs["estimate"]) < 0.15 * theirs["sd"]).all()
        assert np.log(ours["sd"] / theirs["sd"]).mean() == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("count", [1, 45, 10**4, 10**8])
def test_the_noise_is_that_of_as_many_units_as_a_cell_has(count):
    """Two groups of one area differ only by their units' noise, whose variance is known."""
    cells = pd.DataFrame({"area": 0, "half": [0, 1], "n": count})
    fit = nested_error(SAMPLE, "y ~ 1", transform="none").fit(seed=1)
    with pytest.warns(hbsae.HbsaeWarning, match="not in"):
        result = fit.predict(hbsae.Population(cells, area="area", counts="n", groups="half"))
    sd = fit.parameters().set_index("quantity")["estimate"]["unit_sd"]
    assert np.diff(result.by("half").draws[..., 0]).std() == pytest.approx(
        sd * np.sqrt(2 / count), rel=0.07
    )


def test_the_logistic_model():
    survey = hbsae.Survey(SAMPLE, area="area", weights="w", replicates=20)
    fit = hbsae.LogisticMixed("low ~ x + kind", survey).fit(method="eb", seed=1)
    both = populations(cells_of(70, 41), excludes_sample=True)
    ours, theirs = (fit.predict(each, bootstrap=60).estimates() for each in both)
    assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-12)
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.06)


def test_ranks_in_a_large_census_come_from_a_grid_and_say_so(monkeypatch):
    cells, fit = cells_of(800, 400).query("area < 3"), fitted("hb")
    population = populations(cells, groups="zone", nation="population")[0]
    exact = fit.predict(population, ADDITIVE | RANKED, simulations=40)
    assert not any("grid" in each for each in exact.warnings)
    monkeypatch.setattr("hbsae.census.matching.resolution.AFFORDABLE", 1000)
    with pytest.warns(hbsae.HbsaeWarning, match="for gini, decile, .* share a grid"):
        ours = fit.predict(population, ADDITIVE | RANKED, simulations=40).estimates()
    theirs = exact.estimates()
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < 0.2 * theirs["sd"]).all()
    assert np.log(ours["sd"] / theirs["sd"]).mean() == pytest.approx(0, abs=0.03)


def test_one_huge_cell_has_the_log_normals_inequality():
    fit = nested_error(SAMPLE, "y ~ 1").fit(method="eb", seed=1)
    population = hbsae.Population(pd.DataFrame({"area": [0], "n": 3e9}), area="area", counts="n")
    asked = {
        "gini": "gini",
        "share": "quintile-share",
        "poor": {"kind": "headcount", "within_area": True},
    }
    with pytest.warns(hbsae.HbsaeWarning):
        found = fit.predict(population, asked, simulations=50, bootstrap=0).estimates()["estimate"]
    sd, normal = fit.parameters().set_index("quantity")["estimate"]["unit_sd"], stats.norm
    share = normal.sf(normal.ppf(0.8) - sd) / normal.cdf(normal.ppf(0.2) - sd)
    expected = [2 * normal.cdf(sd / 2**0.5) - 1, share, normal.cdf(np.log(0.6) / sd)]
    assert (np.abs(found / expected - 1) < [2e-4, 5e-3, 2e-3]).all()


def test_cells_that_would_not_fit_in_memory_are_refused(monkeypatch):
    fit, population = fitted("hb"), hbsae.Population(cells_of(60), area="area", counts="n")
    monkeypatch.setattr("hbsae.limits._ALWAYS_FITS", 0)
    monkeypatch.setattr("hbsae.limits.available_memory", lambda: 10**6)
    with pytest.raises(hbsae.SpecError, match=r"values at once for the cells.*'fast-eb'"):
        fit.predict(population, {"gini": "gini"}, simulations=4)


def test_scores_for_too_many_units_are_refused_except_by_fast_eb():
    population = hbsae.Population(cells_of(10**6), area="area", counts="n")
    asked, effort = {"latent": "latent-deprivation"}, {"simulations": 3, "bootstrap": 2}
    with pytest.raises(hbsae.SpecError, match=r"latent needs .* every unit.*'fast-eb'"):
        fitted("eb", score="score").predict(population, asked)
    with pytest.warns(hbsae.HbsaeWarning, match="stand in"):
        result = fitted("fast-eb", score="score").predict(population, asked, **effort)
    assert (result.estimates()["sd"] > 0).all()


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("dask"))
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": folder}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("method", METHODS)
def test_order_storage_and_workers_change_nothing(method, client, on_disk, tmp_path, monkeypatch):
    cells, fit = cells_of(10**6), fitted(method)
    cells.loc[::3, "n"] %= 30
    cells.sample(frac=1, random_state=1).to_csv(tmp_path / "cells.csv", index=False)
    asked = ADDITIVE | {"gini": "gini"}

    def predicted(table, workers):
        population = hbsae.Population(table, area="area", counts="n", **clusters(method))
        return fit.predict(population, asked, simulations=4, bootstrap=2, workers=workers)

    predicted(tmp_path / "cells.csv", client).save(tmp_path / "fit.nc")
    saved = hbsae.load(tmp_path / "fit.nc")
    monkeypatch.setattr(
        "hbsae.census.reading.chunks.HELD_ROWS", 10**6 if method != "fast-eb" else 1000
    )
    assert_same(saved, predicted(cells, 1))


def test_cluster_means_are_over_units():
    ours, theirs = populations(cells_of(9), cluster="village")
    assert_frame_equal(ours.cluster_means("x"), theirs.cluster_means("x"))


def test_empty_cells_are_ordinary_whatever_they_hold():
    cells = cells_of(9, 1)
    empty = cells.head(3).assign(n=0, x=np.nan, kind="unheard of", people=0, area=[0, 1, 99])
    fit, options = fitted("eb"), {"area": "area", "counts": "n", "weights": "people"}
    with pytest.warns(hbsae.HbsaeWarning, match=r"all 0 in 1 area \(99\)"):
        ours = fit.predict(hbsae.Population(pd.concat([empty, cells]), **options), bootstrap=3)
    assert_same(ours, fit.predict(hbsae.Population(cells, **options), bootstrap=3))


def test_a_fractional_count_weights_its_cell_as_given():
    cells, fit = cells_of(9, 1).assign(n=lambda t: t["n"] / 3.7), fitted("eb")
    with pytest.warns(hbsae.HbsaeWarning, match="not a whole number in 480 of its rows"):
        ours = fit.predict(hbsae.Population(cells, area="area", counts="n"), bootstrap=3)
    theirs = fit.predict(hbsae.Population(cells, area="area", weights="n"), bootstrap=3)
    assert_allclose(ours.totals()["estimate"], theirs.totals()["estimate"])
    shares = cells.assign(n=cells["n"] / cells.groupby("area")["n"].transform("sum"))
    with pytest.warns(hbsae.HbsaeWarning, match="fewer units than the survey"):
        fit.predict(hbsae.Population(shares, area="area", counts="n"), bootstrap=3)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-1, r"'n' .* is negative in 1 row \(8\)"),
        (np.nan, r"'n' .* is missing in 1 row \(8\)\. Write 0"),
        ("<5", r"'n' .* not a finite number in 1 row \(8\)"),
        (1e20, r"'n' .* is over"),
    ],
)
def test_bad_counts_are_named(value, message):
    cells = cells_of(9).astype({"n": object})
    cells.loc[7, "n"] = value
    with pytest.raises(hbsae.DataError, match=message):
        hbsae.Population(cells, area="area", counts="n")


def test_counts_that_cannot_be_meant_are_refused():
    cells = cells_of(9)
    with pytest.raises(hbsae.DataError, match="0 in every row"):
        hbsae.Population(cells.assign(n=0), area="area", counts="n")
    with pytest.raises(hbsae.SpecError, match="not both"):
        hbsae.Population(cells, area="area", counts="n", size="people")
    with pytest.raises(hbsae.SpecError, match="count twice"):
        hbsae.Population(cells, area="area", counts="n", weights="N")


def test_too_many_cells_are_refused_before_they_are_sorted(monkeypatch):
    monkeypatch.setattr("hbsae.census.matching.resolution.MAX_CENSUS_CELLS", 479)
    population = hbsae.Population(cells_of(9, smallest=1), area="area", counts="n")
    assert len(fitted("fast-eb").predict(population, bootstrap=0).estimates()) == 12
    monkeypatch.delattr("hbsae.census.matching.frames.population_frame")
    with pytest.raises(hbsae.SpecError, match="has 480 cells, and the limit is 479"):
        fitted("eb").predict(population)


def test_a_spec_takes_counts(tmp_path):
    cells = cells_of(10**6)
    cells.to_csv(tmp_path / "cells.csv", index=False)
    SAMPLE.to_csv(tmp_path / "survey.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        '[survey]\nfile = "survey.csv"\narea = "area"\nweights = "w"\n'
        '[population]\nfile = "cells.csv"\narea = "area"\ncounts = "n"\n'
        '[model]\nkind = "nested-error"\nformula = "y ~ x + kind"\ntransform = "log"\n'
        'method = "eb"\nbootstrap = 5\n'
    )
    done = cli("run", tmp_path / "spec.toml", "--no-report", "--out", tmp_path / "out")
    assert done.exit_code == 0, done.output
    result = hbsae.load(tmp_path / "out" / "fit.nc")
    people = result.totals()["estimate"] / result.estimates()["estimate"]
    assert_allclose(people, cells.groupby("area")["n"].sum())
