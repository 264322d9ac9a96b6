"""EB's Gini without simulation, against the mean of many exact ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import hbsae
from hbsae.census.generating.expected_gini import expected_gini
from hbsae.census.generating.generation import Predictive, RandomEffect
from hbsae.census.units import Cells, Units
from hbsae.components.transforms import Transform
from hbsae.indicators.distribution import Groups
from tests.support import generated_census, nested_error

pytestmark = pytest.mark.usefixtures("brief_checks")

CENSUS, SAMPLE = generated_census(areas=8, size=1500, sampled=6, n=40)
# Two areas are far too small for the expansion.
CENSUS = CENSUS[~CENSUS["area"].isin([1, 7]) | (CENSUS.index % 1500 < 45)]


def of_one_area(location, weights, sd):
    size, zero = len(location), np.zeros(len(location), np.intp)
    cells = Cells(
        location[:, None],
        np.zeros((size, 0)),
        zero[:, None],
        zero,
        np.ones(size),
        np.ones((size, 0)),
        np.zeros(size, int),
    )
    units = Units(cells, np.arange(size), weights, zero - 1, (Groups(zero, 1),))
    effect = RandomEffect(np.zeros(1), np.ones(1))
    return expected_gini(Predictive(Transform("log"), np.ones((1, 1)), [effect], sd), 200, units)


def exact_ginis(incomes, weights):
    """One less twice the area under the Lorenz curve of each row."""
    order = incomes.argsort(axis=1)
    shares = weights[order] / weights.sum()
    parts = shares * np.take_along_axis(incomes, order, axis=1)
    return 1 - (shares * (2 * parts.cumsum(axis=1) - parts)).sum(axis=1) / parts.sum(axis=1)


@pytest.mark.parametrize(
    ("size", "sd", "tied", "weighted"),
    [(250, 0.5, False, False), (400, 0.5, True, True), (200, 0.2, False, True)],
)
def test_it_is_the_mean_of_exact_ginis_in_areas_that_it_barely_accepts(size, sd, tied, weighted):
    rng, draws = np.random.default_rng(1), 20_000
    location = 0.4 * (rng.integers(2, size=size) if tied else rng.normal(0, 0.5, size))
    weights = rng.integers(1, 7, size) * 1.0 if weighted else np.ones(size)
    ginis = exact_ginis(np.exp(rng.normal(location, sd, (draws, size))), weights)
    error = of_one_area(location, weights, sd).values.item() - ginis.mean()
    assert abs(error) < 3 * ginis.std() / np.sqrt(draws)


@pytest.mark.parametrize("sd", [0.2, 1.2])
def test_a_huge_area_has_the_log_normals_gini(sd):
    size = 200_000
    location = 0.3 * stats.norm.ppf((np.arange(size) + 0.5) / size)
    expected = 2 * stats.norm.cdf(np.hypot(sd, 0.3) / np.sqrt(2)) - 1
    assert_allclose(of_one_area(location, np.ones(size), sd).values, expected, atol=2e-5)


@pytest.mark.parametrize(
    ("size", "sd", "outlier"), [(1, 0.5, 0), (20, 0.5, 0), (3000, 1.6, 0), (3000, 0.5, 6)]
)
def test_it_declines_tiny_areas_heavy_tails_and_a_dominant_unit(size, sd, outlier):
    location = np.r_[outlier, np.zeros(size - 1)]
    assert np.isnan(of_one_area(location, np.ones(size), sd).values).all()


def predicted(census=CENSUS, seed=1, model=None, workers=1, bootstrap=0, **options):
    fit = nested_error(SAMPLE, **model or {}).fit(method="eb", seed=seed)
    population = hbsae.Population(census, area="area", weights="people", **options)
    effort = {"simulations": 100, "bootstrap": bootstrap, "workers": workers}
    return fit.predict(population, {"gini": "gini"}, **effort).estimates()


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("hbsae.census.generating.empirical_best._EXPECTED_GINI_FROM", 0)
    monkeypatch.setattr("hbsae.census.reading.chunks.CHUNK_ROWS", 3000)


def test_only_the_small_areas_are_simulated(request):
    simulated = predicted(bootstrap=40)
    request.getfixturevalue("as_if_large")
    ours, other_seed = predicted(bootstrap=40), predicted(seed=2)
    assert list(ours["area"][ours["estimate"] != other_seed["estimate"]].astype(int)) == [1, 7]
    assert (np.abs(ours["estimate"] - simulated["estimate"]) < 0.5 * simulated["sd"]).all()
    assert ours["sd"].mean() == pytest.approx(simulated["sd"].mean(), rel=0.15)
    shuffled = predicted(CENSUS.sample(frac=1, random_state=1), seed=2, workers=3)
    assert_frame_equal(shuffled, other_seed, check_exact=True)


@pytest.mark.parametrize(
    "options",
    [
        {"model": {"shift": 5}},
        {"model": {"transform": "none"}},
        {"groups": "kind"},
        {"counts": "n"},
        {"excludes_sample": True},
    ],
)
def test_what_the_expansion_does_not_cover_is_simulated(options, as_if_large):
    first, second = (predicted(CENSUS.assign(n=1), seed, **options)[:6] for seed in (1, 2))
    assert (first["estimate"] != second["estimate"]).all()
