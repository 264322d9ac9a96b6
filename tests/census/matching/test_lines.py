"""Lines that are a column, zero or negative."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hbsae
from tests.support import generated_census, nested_error

pytestmark = pytest.mark.usefixtures("brief_checks")

LINES = {"a": 14.0, "b": 25.0, "c": 19.0}
CENSUS, SAMPLE = (
    t.assign(line=t["kind"].map(LINES), flat=18.0, own=15.0 + t["village"])
    for t in generated_census()
)
KINDS = ["headcount", "poverty-gap", "poverty-severity"]


def at(line, kinds=KINDS):
    return {kind: {"kind": kind, "line": line} for kind in kinds}


def fitted(method, sample=SAMPLE, **options):
    model = nested_error(sample, **{"simulations": 6, "bootstrap": 4} | options)
    return model.fit(method=method, seed=1, draws=400)


@pytest.mark.parametrize("method", ["hb", "eb", "fast-eb", "ell"])
def test_each_group_has_the_results_of_its_own_fixed_line(method, monkeypatch):
    """From a census on disk, with kept units, and with the uncertainty and the direct column."""
    monkeypatch.setattr("hbsae.census.reading.chunks.CHUNK_ROWS", 500)
    monkeypatch.setattr("hbsae.census.reading.chunks.HELD_ROWS", 1000)
    monkeypatch.setattr("hbsae.tables.formats.read.BATCH_ROWS", 700)
    rest = CENSUS.drop(SAMPLE.index)
    population = hbsae.Population(
        rest, area="area", weights="people", groups="kind", excludes_sample=True
    )
    fit, kinds = fitted(method), [*KINDS, "median-gap"]

    def table(line):
        result = fit.predict(population, at(line, kinds), workers=1).by("kind").estimates()
        return result.set_index(result.columns[0])[["estimate", "sd", "direct"]]

    own = table("line")
    for kind, line in LINES.items():
        assert_allclose(own.loc[kind], table(line).loc[kind], rtol=1e-9)


def test_fast_eb_without_a_census_takes_the_surveys_lines():
    fit = fitted("fast-eb")
    assert_frame_equal(*(fit.predict(None, at(line)).estimates() for line in ("flat", 18)))


@pytest.mark.parametrize("transform", ["none", "log", "box-cox"])
def test_lines_that_vary_within_a_cell_match_simulation_in_any_row_order(transform):
    options = {"formula": "y ~ kind", "transform": transform, "bootstrap": 0, "simulations": 400}
    exact, simulated, shuffled = (
        fitted(method, **options, subsample=80)
        .predict(hbsae.Population(table, area="area"), at("own"))
        .estimates()["estimate"]
        for method, table in [("eb", CENSUS), ("fast-eb", CENSUS), ("fast-eb", CENSUS[::-1])]
    )
    assert_allclose(simulated, exact, atol=0.025)
    assert_allclose(simulated.mean(), exact.mean(), atol=0.002)
    assert (shuffled == simulated).all()


def test_a_line_by_area_can_come_from_the_covariates():
    table = CENSUS.groupby("area", as_index=False)["flat"].first().rename(columns={"flat": "z"})
    fit, population = fitted("eb", covariates=table), hbsae.Population(CENSUS, area="area")
    assert_frame_equal(*(fit.predict(population, at(line)).estimates() for line in ("z", 18)))


@pytest.mark.parametrize("method", ["hb", "eb"])
@pytest.mark.parametrize("transform", ["none", "log", "box-cox"])
@pytest.mark.parametrize("line", [0, -5])
def test_a_line_of_zero_or_less_is_a_positive_one_shifted(method, transform, line):
    population, shift = hbsae.Population(CENSUS, area="area"), 20 * (transform != "none")
    # An estimated power would differ by rounding, which is enough to send a chain elsewhere.
    options = {"transform": transform, "power": 0.3 if transform == "box-cox" else None}
    moved = fitted(method, SAMPLE.assign(y=SAMPLE["y"] - 20), shift=shift, **options)
    ours, theirs = (
        fit.predict(population, at(level, ["headcount"])).estimates()[["estimate", "sd", "direct"]]
        for fit, level in [(moved, line), (fitted(method, **options), line + 20)]
    )
    assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize("method", ["eb", "ell"])
@pytest.mark.parametrize("transform", ["log", "box-cox", "cloglog"])
def test_no_one_is_below_the_transforms_range(method, transform):
    sample, population = (
        SAMPLE.assign(y=SAMPLE["score"], z=-1),
        hbsae.Population(CENSUS.assign(z=0), area="area"),
    )
    indicators = {str(line): {"kind": "headcount", "line": line} for line in (0, -1, "z")}
    table = fitted(method, sample, transform=transform).predict(population, indicators).estimates()
    assert (table["estimate"] == 0).all()


@pytest.mark.parametrize(
    ("census", "sample", "message"),
    [
        (CENSUS.drop(columns="line"), SAMPLE, "no column 'line' in the population"),
        (CENSUS, SAMPLE.drop(columns="line"), "no column 'line' in the survey.*direct"),
        (
            CENSUS.assign(line=np.where(CENSUS.index == 99, np.nan, 5)),
            SAMPLE,
            r"population.* missing in 1 row \(100\)",
        ),
        (
            CENSUS,
            SAMPLE.assign(line=np.where(SAMPLE.index == 2, 0, 5)),
            r"survey.* not positive in 1 row \(3\)",
        ),
    ],
)
def test_refusals(census, sample, message):
    with pytest.raises(hbsae.DataError, match=message):
        fitted("eb", sample).predict(hbsae.Population(census, area="area"), at("line"))
