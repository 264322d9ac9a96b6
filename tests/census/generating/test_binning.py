"""A cell's units, generated in bins, against the same units generated one by one."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from hbsae.census.generating.binning import binned
from hbsae.census.generating.generation import Draw, Predictive, RandomEffect
from hbsae.census.generating.simulation import Simulator
from hbsae.census.generating.unit_distribution import BinaryUnits, UnitDistribution
from hbsae.census.subsampling import Census, held
from hbsae.census.units import ONE_BY_ONE, Cells, Units
from hbsae.components.likelihoods.bernoulli import POSITIVE, logistic
from hbsae.components.likelihoods.mixture import Mixture, weights_of
from hbsae.components.transforms import Transform
from hbsae.estimators.ell.stratum import error_shape
from hbsae.indicators.catalogue import parse_indicators
from hbsae.indicators.distribution import Groups

LOCATION, SCALE, LINE = np.array([0.3, -0.2, 0.9]), np.array([0.5, 0.3, 0.8]), 1.1
LOG = UnitDistribution(Transform("log"), LOCATION, SCALE)
SKEWED = Mixture(weights_of(np.array([-3, -2, -1.5, -1.5, -1, -2, -2.5, -3, -3, -3])))
RESIDUALS = np.random.default_rng(1).standard_t(6, 400)
BINARY = UnitDistribution(POSITIVE, LOCATION + 0.5, np.array(1.0), logistic, cluster_sd=0.7)
CHANCES = BinaryUnits(**vars(BINARY))
CONDITIONALS = {
    "log": LOG,
    "shifted": replace(LOG, transform=Transform("log", shift=0.6), non_negative=True),
    "linear": replace(LOG, transform=Transform("none"), scale=np.array(1.2), cluster_sd=0.5),
    "limited": replace(
        LOG, transform=Transform("none"), scale=2 * SCALE, non_negative=True, ceiling=1.3
    ),
    "box-cox": replace(LOG, transform=Transform("box-cox", power=0.9), scale=2 * SCALE),
    "mixture": replace(LOG, shape=SKEWED, ceiling=30.0),
    "t": replace(LOG, shape=error_shape("t", RESIDUALS), ceiling=30.0),
    "empirical": replace(LOG, shape=error_shape("empirical", RESIDUALS)),
    "empirical clusters": replace(LOG, shape=error_shape("empirical", RESIDUALS), cluster_sd=0.3),
    "binary": BINARY,
    "binary by chances": CHANCES,
    "everything": replace(LOG, shape=SKEWED, cluster_sd=0.35, nonzero=CHANCES, ceiling=12.0),
}


def units_of(copies, count=None, slices=0):
    """Each of the three cells `copies` times, each time as an area of its own."""
    cell, zero = np.repeat(np.arange(3), copies), np.zeros(3 * copies, int)
    cells = Cells(
        np.ones((3, 1)),
        np.ones((3, 0)),
        np.zeros((3, 1), int),
        zero[:3],
        np.ones(3),
        np.ones((3, 0)),
        np.zeros(3, int),
    )
    units = Units(cells, cell, zero + 1.0, zero - 1, (Groups(np.arange(len(cell)), len(cell)),))
    return units if count is None else replace(units, counts=zero + count, slices=zero + slices)


def terms(y, line=LINE):
    """Of the mean, the headcount, the gap and the severity."""
    gap = np.maximum(1 - y / line, 0)
    return np.array([y, y < line, gap, gap**2])


def cell_means(conditional, copies, count, line=LINE, slices=0):
    """(term, cell, copy)."""
    units, rng = units_of(copies, float(count), slices), np.random.default_rng(2)
    points, altered = binned(conditional, units, [line], False, rng)
    assert (np.bincount(points.row, points.count) == count).all()
    sums = [np.bincount(points.row, points.count * each) for each in terms(points.value, line)]
    return np.reshape(sums, (4, 3, copies)) / count, altered


@pytest.mark.parametrize("name", CONDITIONALS)
def test_a_cell_has_the_mean_and_the_noise_of_its_units(name):
    conditional, rng, size = CONDITIONALS[name], np.random.default_rng(1), 400_000
    line = 0.5 if name.startswith("binary") else LINE
    y, expected = conditional.values(units_of(size), rng.standard_normal(3 * size), rng)
    one_by_one = terms(y, line).reshape(4, 3, size)
    mean, sd = one_by_one.mean(axis=-1), one_by_one.std(axis=-1)

    means, altered = cell_means(conditional, 4000, 1000, line)
    assert (np.abs(means.mean(axis=-1) - mean) < 4.2 * sd / np.sqrt(size)).all()
    assert_allclose(means.std(axis=-1) * np.sqrt(1000), sd, rtol=0.05)
    together = np.corrcoef(means[:, 0]), np.corrcoef(one_by_one[:, 0])
    assert_allclose(*together, atol=0.05)
    for reason, number in vars(expected).items():
        assert getattr(altered, reason) / 10 == pytest.approx(number, abs=4.5 * np.sqrt(number))


@pytest.mark.parametrize("slices", [0, 16])
def test_a_huge_cell_has_the_moments_of_a_mixture_of_log_normals(slices):
    conditional = replace(
        LOG, shape=SKEWED, cluster_sd=0.35, nonzero=replace(CHANCES, cluster_sd=0)
    )
    centres, sds = SKEWED.components
    m, s = LOCATION[:, None] + np.outer(SCALE, centres), np.hypot(np.outer(SCALE, sds), 0.35)
    earning, standard = expit(BINARY.location), (np.log(LINE) - m) / s
    parts = np.exp(m + s**2 / 2)
    poor = 1 - earning * (stats.norm.sf(standard) @ SKEWED.weights)
    gap = poor - earning * ((parts * stats.norm.cdf(standard - s)) @ SKEWED.weights) / LINE

    found = cell_means(conditional, 1, 10**12, slices=slices)[0][..., 0]
    # The widest scale is left out: most of its mean is beyond the shape's own range.
    assert_allclose(found[0, :2], (earning * (parts @ SKEWED.weights))[:2], rtol=1e-3)
    assert_allclose(found[1:3], [poor, gap], atol=3e-4)


def test_a_huge_cell_has_the_log_normals_mean_and_headcount():
    found = cell_means(LOG, 1, 10**12)[0][..., 0]
    assert_allclose(found[0], np.exp(LOCATION + SCALE**2 / 2), rtol=2e-4)
    assert_allclose(found[1], stats.norm.cdf(np.log(LINE), LOCATION, SCALE), atol=2e-5)


def test_a_predictive_of_its_own_is_asked_once_a_draw_about_the_same_cells():
    asked = []

    class TwoPart(Predictive):
        def given(self, cells, effects, rng):
            asked.append(cells)
            return CONDITIONALS["everything"]

    counts, zero = np.array([3.0, 300, 3000]), np.zeros(1)
    draw = Draw([TwoPart(LOG.transform, np.zeros((1, 1)), [RandomEffect(zero, zero)], 1.0)])
    gap = {"kind": "poverty-gap", "line": LINE}
    indicators = parse_indicators({"mean": "mean", "gap": gap, "gini": "gini"})
    units, found = replace(units_of(1), weights=counts, counts=counts), []
    for slices in (None, np.array([ONE_BY_ONE, 64, 64])):
        simulator = Simulator(
            Census(held(replace(units, slices=slices)), 3), indicators, zero[None]
        )
        found.append(simulator.run(lambda index, rng: draw, 1, 600, 1, False).values)
    assert len(asked) == 1200
    assert all(cells is units.cells for cells in asked)
    (mean, ours), (sd, our_sd) = np.nanmean(found, axis=1), np.nanstd(found, axis=1)
    assert (np.abs(ours - mean) < 4 * sd * np.sqrt(2 / 600)).all()
    assert_allclose(our_sd[1:], sd[1:], rtol=0.15)


def test_a_rare_headcount_is_binomial():
    line = float(np.exp(LOCATION[0] + SCALE[0] * stats.norm.ppf(0.002)))
    poor = np.rint(500 * cell_means(LOG, 5000, 500, line)[0][1, 0]).astype(int)
    expected = 5000 * np.diff([0, *stats.binom.cdf(range(4), 500, 0.002), 1])
    assert stats.chisquare(np.bincount(np.minimum(poor, 4)), expected).pvalue > 0.01


@pytest.mark.parametrize(("line", "poor"), [(-1.0, 0), (1e-9, 0), (1e9, 1)])
def test_a_line_beyond_everyone(line, poor):
    assert (cell_means(LOG, 5, 10**9, line)[0][1] == poor).all()
