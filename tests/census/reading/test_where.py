"""A population's `where` gives what a table of only those rows gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hbsae
from tests.support import generated_census, nested_error, true_values

pytestmark = pytest.mark.usefixtures("brief_checks")

CENSUS, SAMPLE = generated_census(sampled=30, n=20)
WHERE, CHOSEN = "kind != 'b'", CENSUS["kind"] != "b"
INDICATORS = {"mean": "mean", "poor": "headcount", "gini": "gini"}


def predicted(population, method="eb", where=WHERE, indicators=INDICATORS, sample=SAMPLE):
    model = nested_error(sample, "y ~ x", {"where": where}, simulations=6, bootstrap=3)
    return model.fit(method=method, seed=1, draws=400).predict(population, indicators, workers=1)


def population(table=CENSUS, **options):
    return hbsae.Population(table, area="area", **options)


@pytest.fixture
def in_batches(monkeypatch):
    monkeypatch.setattr("hbsae.census.reading.chunks.CHUNK_ROWS", 500)
    monkeypatch.setattr("hbsae.census.reading.chunks.HELD_ROWS", 1000)
    monkeypatch.setattr("hbsae.tables.formats.read.BATCH_ROWS", 300)
    monkeypatch.setattr("hbsae.tables.formats.delimited._BLOCK_BYTES", 20_000)


@pytest.mark.parametrize("method", ["hb", "eb", "fast-eb", "ell"])
def test_a_streamed_file_gives_the_result_of_its_selected_rows(method, in_batches, tmp_path):
    """The other rows fill whole batches, and have no covariates, weights or areas."""
    table = CENSUS.assign(**{c: CENSUS[c].where(CHOSEN) for c in ("x", "people", "area")})
    table.sort_values("kind").to_parquet(path := tmp_path / "census.parquet", row_group_size=100)
    options = {"weights": "people", "groups": "zone"}
    ours = predicted(population(path, where=WHERE, **options), method)
    theirs = predicted(population(CENSUS[CHOSEN], **options), method)
    assert_frame_equal(ours.estimates(), theirs.estimates())
    assert_frame_equal(ours.by("zone").estimates(), theirs.by("zone").estimates())
    assert not any("other people" in each for each in ours.warnings)


def test_cluster_means_and_area_means(in_batches):
    means = population(where=WHERE, cluster="village").cluster_means("x")
    assert_allclose(
        means["x_cluster_mean"], CENSUS[CHOSEN].groupby(["area", "village"])["x"].mean()
    )
    areas = CENSUS.groupby("area", as_index=False)[["x", "zone"]].mean().assign(size=80)
    fit = nested_error(SAMPLE, "y ~ x", transform="none", bootstrap=0).fit(method="eb")
    some, every = (
        fit.predict(population(areas, size="size", where=w)) for w in ("zone == 1", None)
    )
    assert_allclose(some.estimates()["estimate"], every.estimates()["estimate"][10:20])


@pytest.mark.parametrize("where", [WHERE, None])
def test_the_line_is_that_of_the_whole_nation(where):
    result = predicted(population(where=WHERE), where=where, indicators={"line": "poverty-line"})
    assert_allclose(result.estimates()["estimate"], 0.6 * np.sort(SAMPLE["y"])[len(SAMPLE) // 2])


@pytest.mark.parametrize("where", [WHERE, None])
def test_only_selected_sampled_units_are_kept(where):
    rest = population(
        CENSUS.drop(SAMPLE.index).assign(people=1e-12),
        weights="people",
        where=WHERE,
        excludes_sample=True,
    )
    sample = SAMPLE.assign(people=1)
    result = predicted(rest, where=where, indicators={"mean": "mean"}, sample=sample)
    assert_allclose(result.estimates()["estimate"], true_values(sample.query(WHERE), None))
    assert not any("neither table" in each for each in result.warnings)
    with pytest.raises(hbsae.DataError, match=r"must show which.* lacks kind"):
        predicted(rest, where=None, sample=sample.drop(columns="kind"))


@pytest.mark.parametrize(
    ("of_survey", "of_population", "expected"),
    [
        (WHERE, None, True),
        (None, WHERE, True),
        ("zone == 1", None, False),
        (None, "zone == 1", False),
        (WHERE, "zone == 1", True),
    ],
)
def test_a_where_on_one_side_is_warned_of_unless_it_picks_areas(of_survey, of_population, expected):
    result = predicted(population(where=of_population), where=of_survey)
    assert any("other people" in each for each in result.warnings) == expected


def test_an_area_with_no_one_selected_is_named():
    table = CENSUS.assign(kind=CENSUS["kind"].mask(CENSUS["area"] == 7, "b"))
    with pytest.warns(hbsae.HbsaeWarning, match=r"selects no one in 1 area \(7\)"):
        predicted(population(table, where=WHERE))


def test_refusals(in_batches):
    with pytest.raises(hbsae.DataError, match=r"selects no row of the population.* never 'aa'"):
        population(where="kind == 'aa'")
    holed = CENSUS.assign(x=CENSUS["x"].mask(CENSUS.index.isin([4, 2000])))
    with pytest.raises(hbsae.DataError, match=r"undecided in 2 rows \(5, 2001\).*'x' is missing"):
        population(holed, where="x > 0")
    with pytest.raises(hbsae.DataError, match=r"'x'.* 1 row \(2001\)"):
        predicted(population(holed, where="area > 0"))
    with pytest.raises(hbsae.DataError, match="no column 'age' in the population"):
        population(where="age < 18")
