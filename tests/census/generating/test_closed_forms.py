import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hbsae.census.generating.closed_form import Expectation, closed_forms, has_closed_form
from hbsae.census.generating.generation import Draw, Predictive, RandomEffect
from hbsae.census.units import Cells, Units
from hbsae.components.transforms import Transform
from hbsae.indicators.catalogue import Indicator, People, parse_indicators
from hbsae.indicators.distribution import Distribution, Groups

TRANSFORMS = [
    Transform("none"),
    Transform("log"),
    Transform("log", shift=0.3),
    Transform("box-cox", shift=0.5, power=0.4),
    Transform("box-cox", power=-0.3, high=5),
    Transform("box-cox", power=0),
    Transform("cloglog"),
]
KINDS = ["headcount", "poverty-gap", "poverty-severity"]
INDICATORS = parse_indicators({"mean": "mean"} | {k: {"kind": k, "line": 0.7} for k in KINDS})


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_expectations_match_numerical_integration(transform):
    t = stats.norm(-0.2, 0.6).ppf(np.arange(0.5, 2e5) / 2e5)
    people = People(Distribution.of(transform.inverse(t)[0], np.ones(len(t))))
    exact = [each for each in INDICATORS.values() if has_closed_form(each, transform)]
    assert len(exact) == (4 if transform.name in ("none", "log") else 1)
    for indicator in exact:
        value = Expectation(transform, np.array([-0.2]), np.array([0.6]))(indicator)
        assert_allclose(value, indicator(people), rtol=1e-4)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_inverse_and_jacobian(transform):
    y = np.array([0.05, 0.4, 0.95])
    assert_allclose(transform.inverse(transform.forward(y))[0], y)
    slope = (transform.forward(y + 1e-7) - transform.forward(y - 1e-7)) / 2e-7
    assert transform.log_jacobian(y) == pytest.approx(np.log(slope).sum(), abs=1e-6)


def test_the_rules_at_the_ends():
    values, count = Transform("box-cox", shift=2, power=0.5).inverse(np.array([-3.0, 2]))
    assert (list(values), count) == ([-2, pytest.approx(2)], 1)
    assert Transform("box-cox", power=-1, high=99).inverse(np.array([2.0])) == (99, 1)
    scores = np.array([0, 0.2, 0.6, 1])
    assert_allclose(
        Transform.for_values(scores, "cloglog", 0, 0).admissible(scores), [0.1, 0.2, 0.6, 0.8]
    )


def test_effects_of_several_kinds_add_up_each_by_its_own_index():
    """Two areas of two clusters, against the log-normal's mean, simulated and in closed form."""
    index, zero = np.array([[0, 0], [0, 1], [1, 2], [1, 3]]), np.zeros(4, int)
    cells = Cells(
        np.ones((4, 1)), np.ones((4, 0)), index, zero, np.ones(4), np.ones((4, 0)), np.zeros(4, int)
    )
    units = Units(cells, np.arange(4), np.ones(4), zero - 1, (Groups(np.arange(4), 4),))
    areas = RandomEffect(np.array([0.0, 1.0]), np.array([0.1, 0.4]))
    clusters = RandomEffect(np.array([0.0, 0.2, 0.4, 0.6]), np.full(4, 0.3))
    predictive = Predictive(Transform("log"), np.ones((1, 1)), [areas, clusters], 0.2)
    variance = np.array([0.01, 0.01, 0.16, 0.16]) + 0.09 + 0.04
    expected = np.exp(np.array([1.0, 1.2, 2.4, 2.6]) + variance / 2)

    exact = closed_forms([Indicator("mean")], predictive, np.empty(0), units).values[:, 0]
    assert exact == pytest.approx(expected)
    draw, rng = Draw([predictive]), np.random.default_rng(1)
    y = np.vstack(
        [draw.values(units, draw.effects(rng), np.empty((1, 0)), rng)[0] for _ in range(4000)]
    )
    assert (np.abs(y.mean(axis=0) - expected) < 4 * y.std(axis=0) / np.sqrt(len(y))).all()
    assert np.cov(np.log(y).T)[2, 1:] == pytest.approx([0, 0.29, 0.16], abs=0.025)
