"""Every indicator against a brute-force version of its definition, ties included."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hbsae
from hbsae.indicators.catalogue import People, parse_indicators
from hbsae.indicators.distribution import Distribution, Groups
from hbsae.indicators.fuzzy import deprivation_score
from hbsae.indicators.measures import gini

RNG = np.random.default_rng(1)
Y = np.round(RNG.lognormal(2, 0.7, 150))
SCORE = RNG.integers(0, 6, 150) / 5
W = RNG.integers(0, 4, 150) * 1.0  # whole weights put cumulative shares exactly on the quantiles
AREA = RNG.choice([0, 1, 3], 150)  # area 2 is empty


def quantile(y, w, p):
    return min(value for value in y if w[y <= value].sum() > p * w.sum() + 1e-9)


def degrees(values, alpha):
    higher = values[None, :] > values[:, None]
    people, total = higher @ W / W.sum(), higher @ (W * values) / (W @ values)
    return np.array([p ** (alpha - 1) * t if p else 0 for p, t in zip(people, total, strict=True)])


def mean_of(values):
    return lambda y, w, rows: np.average(values[rows], weights=w)


LINE = 0.6 * quantile(Y, W, 0.5)
FM, FS = degrees(Y, 2), degrees(SCORE, 2)
CASES = [
    ("mean", mean_of(Y)),
    *(
        ({"kind": "quantile", "p": p}, lambda y, w, rows, p=p: quantile(y, w, p))
        for p in (0.1, 0.25, 0.5, 0.8, 0.999)
    ),
    ("poverty-line", lambda y, w, rows: LINE),
    ({"kind": "poverty-line", "within_area": True}, lambda y, w, rows: 0.6 * quantile(y, w, 0.5)),
    ("headcount", mean_of(Y < LINE)),
    ({"kind": "headcount", "line": 5}, mean_of(Y < 5)),
    (
        {"kind": "headcount", "median_share": 0.8, "within_area": True},
        lambda y, w, rows: np.average(y < 0.8 * quantile(y, w, 0.5), weights=w),
    ),
    ("poverty-gap", mean_of((Y < LINE) * (1 - Y / LINE))),
    ("poverty-severity", mean_of((Y < LINE) * (1 - Y / LINE) ** 2)),
    (
        {"kind": "median-gap", "line": 7},
        lambda y, w, rows: 1 - quantile(y[y < 7], w[y < 7], 0.5) / 7,
    ),
    ("gini", lambda y, w, rows: w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))),
    (
        "quintile-share",
        lambda y, w, rows: (
            (w * y) @ (y > quantile(y, w, 0.8)) / ((w * y) @ (y <= quantile(y, w, 0.2)))
        ),
    ),
    ("fuzzy-monetary", mean_of(FM)),
    *(({"kind": "fuzzy-monetary", "alpha": a}, mean_of(degrees(Y, a))) for a in (1, 1.5, 4.5)),
    ("fuzzy-supplementary", mean_of(FS)),
    ("manifest-deprivation", mean_of(np.minimum(FM, FS))),
    ("latent-deprivation", mean_of(np.maximum(FM, FS))),
    (
        "manifest-latent-ratio",
        lambda y, w, rows: w @ np.minimum(FM, FS)[rows] / (w @ np.maximum(FM, FS)[rows]),
    ),
    (lambda values, weights: values.max(), lambda y, w, rows: y[w > 0].max()),
]


def people(rows=slice(None), scale=1.0):
    groups = Groups(AREA[rows], 4)
    return People(*(Distribution.of(v[rows], scale * W[rows], groups) for v in (Y, SCORE)))


def indicator(request):
    return parse_indicators({"it": request})["it"]


@pytest.mark.parametrize(("request_", "definition"), CASES)
def test_definition_whatever_the_order_or_the_weights_scale(request_, definition):
    areas = [a == AREA for a in range(4)]
    expected = [definition(Y[r], W[r], r) if r.any() else np.nan for r in areas]
    shuffled = np.random.default_rng(2).permutation(150)
    for sample in (people(), people(shuffled, scale=0.1)):
        assert_allclose(indicator(request_)(sample), expected, rtol=1e-11)
    assert_allclose(indicator(request_)(people().pooled), definition(Y, W, AREA >= 0), rtol=1e-11)


@pytest.mark.parametrize("kind", ["fuzzy-monetary", "fuzzy-supplementary"])
def test_a_solved_alpha_makes_the_index_equal_the_headcount(kind):
    solved = indicator({"kind": kind, "alpha": "solve", "line": 5})
    ((name, alpha),) = solved.alphas(people()).items()
    values, headcount = {"income": Y, "score": SCORE}[name], np.average(Y < 5, weights=W)
    assert np.average(degrees(values, alpha), weights=W) == pytest.approx(headcount)
    assert solved(people().pooled)[0] == pytest.approx(headcount)


def test_deprivation_score():
    first, second = np.array([[0, 1], [1, 5], [1, 3.0]]), np.array([[10], [30], [10.0]])
    assert_allclose(deprivation_score([first, second]), [1, 0, 1 - 0.75 / 2])


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ("ginni", "Did you mean 'gini'"),
        ({"kind": "gini", "line": 3}, "no option 'line'"),
        ({"kind": "quantile"}, "p must be"),
        ({"kind": "quantile", "p": 50}, "p must be"),
        ({"kind": "headcount", "line": 3, "median_share": 0.6}, "either"),
        ({"kind": "headcount", "median_share": 60}, "median_share must be"),
        ({"kind": "fuzzy-monetary", "line": 3}, "only with alpha"),
        ({"kind": "fuzzy-monetary", "alpha": "auto"}, "solve"),
    ],
)
def test_bad_requests(request_, message):
    with pytest.raises(hbsae.SpecError, match=f"Indicator 'it'.*{message}"):
        indicator(request_)


@pytest.mark.parametrize("values", [Y, Y - 10, 1 + 1e-16 * Y, np.r_[Y, np.inf, 0, -0.0]])
def test_sorting_is_exact(values):
    order = Distribution.of(values, np.ones(len(values))).order
    assert list(order.ascending) == sorted(values)
    assert sorted(order.rows) == list(range(len(values)))


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_weighted_gini_is_the_same_in_single_precision(shuffled):
    codes = np.repeat([1, 2, 4], 50)  # the other groups are empty
    values = np.where(codes == 2, 3.1, Y - 4).astype(np.float32)  # some are negative or zero
    rows = np.random.default_rng(1).permutation(150) if shuffled else np.arange(150)
    groups, weights = Groups(codes[rows], 6), 1.1 * W[rows]
    single = gini(Distribution.of(values[rows], weights, groups))
    double = gini(Distribution.of(values[rows].astype(float), weights, groups))
    assert_allclose(single, double, rtol=1e-6)
    assert single[2] == 0
