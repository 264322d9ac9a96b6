"""Indicators from histograms of a census's chunks, against the same values ranked all at once."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hbsae
from hbsae.census.generating import predictors
from hbsae.census.generating.histogram import Bins, Histogram
from hbsae.census.generating.nation import from_histograms
from hbsae.census.generating.simulation import Simulator
from hbsae.census.generating.two_passes import TwoPasses
from hbsae.census.subsampling import Census
from hbsae.census.units import joined
from hbsae.components.transforms import Transform
from hbsae.indicators.catalogue import People, evaluate, parse_indicators
from hbsae.indicators.distribution import Distribution, Groups
from tests.support import clustered_census, generated_census, nested_error, with_parts

pytestmark = pytest.mark.usefixtures("brief_checks")

RELATIVE = {"line": "poverty-line", "poor": "headcount", "gap": "poverty-gap"}
FUZZY = {"fuzzy": "fuzzy-monetary", "solved": {"kind": "fuzzy-monetary", "alpha": "solve"}}
RANKED = {
    "gini": "gini",
    "decile": {"kind": "quantile", "p": 0.9},
    "quintiles": "quintile-share",
    "median gap": "median-gap",
    "own": {"kind": "headcount", "within_area": True},
}
JOINT = {
    "score": "fuzzy-supplementary",
    "ratio": "manifest-latent-ratio",
    "latent": {"kind": "latent-deprivation", "alpha": "solve", "line": "own_line"},
}
CENSUS, SAMPLE = (t.assign(own_line=15 + t["zone"]) for t in generated_census(size=400))

# From standard normal values to incomes, and the transform that a model of them would have.
SHAPES = {
    "log-normal": (lambda z: np.exp(3 + 0.6 * z), Transform("log")),
    "single precision": (lambda z: np.exp(3 + 0.6 * z).astype(np.float32), Transform("log")),
    "heavy tails": (lambda z: np.exp(np.sinh(0.7 * z)), Transform("log")),
    "negative values": (lambda z: np.exp(0.6 * z) - 0.4, Transform("log", shift=0.4)),
    "zeros": (lambda z: np.where(z < -1, 0, 2 + z), Transform("none")),
    "a lower limit": (
        lambda z: np.maximum(1 + z / 2, 0) ** 2 - 0.1,
        Transform("box-cox", 0.1, 0.5),
    ),
    "scores": (lambda z: -np.expm1(-np.exp(z)), Transform("cloglog", low=0.001, high=0.999)),
}


def generated(shape, size=200_000):
    """Weighted people in ten areas, their bins, and their histogram from two chunks."""
    (incomes, transform), rng = SHAPES[shape], np.random.default_rng(1)
    area, weights = np.arange(size) * 10 // size, rng.integers(1, 7, size) * 1.0
    values = incomes(rng.normal((area - 4.5) / 10))
    bins = Bins.of(transform, values[::100].astype(float))
    halves = (slice(size // 2), slice(size // 2, None))
    first, second = (Histogram.of(bins, Distribution.of(values[h], weights[h])) for h in halves)
    return People(Distribution.of(values, weights, Groups(area, 10))), first + second


@pytest.mark.parametrize("shape", SHAPES)
def test_the_nation_of_a_histogram_is_that_of_everyone(shape):
    people, histogram = generated(shape)
    indicators = parse_indicators(RELATIVE | FUZZY)
    ours = from_histograms({"income": histogram}, {}, indicators).evaluate(indicators, people)
    exact = evaluate(indicators, people)
    assert_allclose(ours[:, 0], exact[:, 0], rtol=4e-4)
    assert_allclose(ours[:, 1:], exact[:, 1:], atol=5e-4)
    assert_allclose(ours[:, 3], exact[:, 3], atol=2e-5)  # which needs no line


@pytest.mark.parametrize("shape", SHAPES)
def test_inequality_from_a_histogram(shape):
    people, histogram = generated(shape)
    gini, decile, quintiles = list(parse_indicators(RANKED).values())[:3]
    binned = People(histogram.distribution)
    assert_allclose(gini(binned), gini(people.pooled), atol=1e-6)
    assert_allclose(decile(binned), decile(people.pooled), rtol=1e-3)
    assert_allclose(histogram.quintile_share(), quintiles(people.pooled), rtol=2e-4)


@pytest.mark.parametrize("size", [1, 2, 5, 10, 13])
def test_a_tiny_group_is_exact(size):
    values, bins = np.exp(np.arange(size) / 4), Bins(Transform("log"), 1.0, 1.0)
    exact, indicators = Distribution.of(values, np.full(size, 0.1)), parse_indicators(RANKED)
    histogram = Histogram.of(bins, exact)
    expected = evaluate(indicators, People(exact))
    assert_allclose(evaluate(indicators, People(histogram.distribution)), expected)
    assert_allclose(histogram.quintile_share(), expected[0, 2], atol=1e-12)


def test_no_one_is_below_a_median_of_zero():
    values = np.maximum(np.random.default_rng(1).normal(-0.3, 1, 50_000), 0)
    everyone, indicators = Distribution.of(values, np.ones(50_000)), parse_indicators(RELATIVE)
    histogram = Histogram.of(Bins.of(Transform("none"), values), everyone)
    assert from_histograms({"income": histogram}, {}, indicators).median == 0


@pytest.fixture
def streamed(monkeypatch):
    """In chunks of five areas, none of which may be joined."""
    monkeypatch.setattr("hbsae.census.reading.chunks.CHUNK_ROWS", 2000)
    monkeypatch.setattr("hbsae.census.reading.chunks.HELD_ROWS", 1000)
    monkeypatch.setattr(predictors, "AFFORDABLE", 0)
    monkeypatch.delattr(Census, "whole")


class AllAtOnce(Simulator):
    """The very values that the chunks generate, ranked together."""

    def __init__(self, *arguments, bins=None, spanning=None, **fields):
        super().__init__(*arguments, **fields)

    def _together(self, sections, draw, effects, index):
        found = [self.people(units, draw, effects, rng, index) for units, rng in sections]
        units = joined([replace(owners, counts=None, slices=None) for owners, _, _ in found])
        income, score = (
            units.distribution(np.concatenate([getattr(each[1], name).values for each in found]))
            for name in ("income", "score")
        )
        return self._measured(units, People(income, score, units.lines), index)

    def truth(self, draw, effects, rng, index):
        sections = [(units, rng) for units in self.census.population(rng)]
        return self._together(sections, draw, effects, index)

    def run(self, source, seed, count, workers, show):
        every = self.each_draw(source, seed, range(count), range(len(self.census.chunks)))
        values = [self._together(own, draw, effects, index) for index, draw, effects, own in every]
        return replace(super().run(source, seed, count, workers, show), values=np.array(values))


def assert_as_all_at_once(predict, monkeypatch):
    assert predictors.TwoPasses is TwoPasses
    ours = predict()
    monkeypatch.setattr(predictors, "TwoPasses", AllAtOnce)
    exact = predict()
    assert not ours.estimates().equals(exact.estimates())
    for pair in [(ours, exact), *((ours.by(name), exact.by(name)) for name in ours.groupings)]:
        found, expected = (each.estimates() for each in pair)
        for column in ("estimate", "sd"):
            error = np.abs(found[column] - expected[column])
            # In so small a census, a household that crosses a line can move a median gap by 0.01.
            assert (error < 0.01 + 0.002 * expected["estimate"]).all()
            assert (error / expected["sd"]).groupby(expected["indicator"]).median().max() < 0.05


def predicted(method, indicators, census=CENSUS, sample=SAMPLE, workers=1, **options):
    survey = {"cluster": "village"} if method == "ell" else {}
    model = nested_error(sample, survey=survey | {"score": "score", "replicates": 3})
    population = hbsae.Population(census, area="area", weights="people", **survey, **options)
    fit = model.fit(method=method, seed=1, draws=400)
    # Errors are measured in sds, and among three populations a small group's sd can be zero.
    simulations = 6 if method == "hb" else 3
    return fit.predict(
        population, indicators, simulations=simulations, bootstrap=2, workers=workers
    )


@pytest.mark.parametrize(
    ("method", "options"),
    [("hb", {}), ("eb", {"excludes_sample": True}), ("ell", {}), ("hb", {"nation": "survey"})],
)
def test_two_passes_give_what_everyone_at_once_does(method, options, streamed, monkeypatch):
    indicators = RELATIVE | FUZZY | RANKED | JOINT
    groups = ["kind", "zone", ["area", "kind"]]
    assert_as_all_at_once(
        lambda: predicted(method, indicators, groups=groups, **options), monkeypatch
    )


def test_so_they_do_with_parts_and_zeros(streamed, monkeypatch):
    census, sample = clustered_census(size=50, zeros=True)
    population = hbsae.Population(census, area="area", cluster="ea", groups="zone")
    fit = with_parts(sample, population).fit(seed=1, draws=20, burn_in=10)
    indicators = RELATIVE | FUZZY | {"gini": "gini"}
    assert_as_all_at_once(lambda: fit.predict(population, indicators, simulations=3), monkeypatch)


def test_zeros_that_have_their_own_model_do_not_widen_the_bins(streamed, monkeypatch):
    census, sample = clustered_census(size=50, zeros=True)
    population, made = hbsae.Population(census, area="area", cluster="ea"), []

    def recorded(*arguments, **fields):
        made.append(fields["bins"]["income"])
        return TwoPasses(*arguments, **fields)

    monkeypatch.setattr(predictors, "TwoPasses", recorded)
    fit = with_parts(sample, population).fit(seed=1, draws=20, burn_in=10)
    fit.predict(population, RELATIVE, simulations=2)
    logs = np.log(sample["y"][sample["y"] > 0])
    assert_allclose([made[0].centre, made[0].sd], [logs.mean(), logs.std(ddof=0)])


def test_so_they_do_for_cells(streamed, monkeypatch):
    cells = CENSUS.drop_duplicates(["area", "kind"]).assign(n=100_000)
    indicators = RELATIVE | FUZZY | {"gini": "gini"}
    assert_as_all_at_once(
        lambda: predicted("hb", indicators, cells, counts="n", groups="kind"), monkeypatch
    )


def test_workers_row_order_and_units_change_nothing(streamed, monkeypatch):
    indicators = {"poor": "headcount", "gini": "gini", "quintiles": "quintile-share"} | FUZZY

    def by_kind(**changes):
        return predicted("hb", indicators, groups="kind", **changes).by("kind").estimates()

    expected = by_kind()
    shuffled = CENSUS.sample(frac=1, random_state=1)
    assert_frame_equal(by_kind(census=shuffled, workers=3), expected, check_exact=True)
    assert_frame_equal(by_kind(sample=SAMPLE.assign(y=SAMPLE["y"] * 777)), expected, rtol=1e-6)
    monkeypatch.setattr(
        "hbsae.census.generating.simulation._VALUES_AN_EFFECT", 300
    )  # four sections at once
    monkeypatch.setattr(
        "hbsae.census.generating.two_passes._HELD_BYTES", 0
    )  # and one draw at a time
    monkeypatch.setattr("hbsae.census.generating.two_passes._ENOUGH_TASKS", 1)
    assert_frame_equal(by_kind(), expected, rtol=1e-10)


def test_a_function_of_ones_own_gets_the_units_of_a_group_themselves(monkeypatch):
    monkeypatch.setattr("hbsae.census.reading.chunks.CHUNK_ROWS", 2000)
    monkeypatch.setattr("hbsae.census.reading.chunks.HELD_ROWS", 1000)
    monkeypatch.setattr(predictors, "AFFORDABLE", 0)
    result = predicted("hb", {"units": lambda y, w: len(y)}, groups="kind").by("kind")
    assert_allclose(result.estimates()["estimate"], CENSUS.groupby("kind").size())
