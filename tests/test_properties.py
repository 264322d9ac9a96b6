"""What must hold for any data. Each seed generates other data and other changes to them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hbsae
from tests.support import generated_census, households, nested_error, nested_rates, survey, theta_of

pytestmark = pytest.mark.parametrize("seed", range(4))
KINDS = [
    "mean",
    "headcount",
    "poverty-gap",
    "median-gap",
    "gini",
    "quintile-share",
    "fuzzy-monetary",
]
INDICATORS = {kind: kind for kind in KINDS}
NUMBERS = ["estimate", "sd", "lower", "upper"]


def disguised(table, column, rng):
    """Shuffled, with the areas renamed so that they also sort differently."""
    old = sorted(set(table[column]))
    names = dict(zip(old, (f"z{i}" for i in rng.permutation(len(old))), strict=True))
    return table.sample(frac=1, random_state=rng).assign(
        **{column: lambda t: t[column].map(names)}
    ), names


def assert_same(one, other, names, factors, columns=NUMBERS, rtol=1e-7):
    one = (
        one.estimates().assign(area=lambda t: t["area"].map(names)).set_index(["area", "indicator"])
    )
    other = other.estimates().set_index(["area", "indicator"]).loc[one.index]
    factor = np.array([factors.get(name, 1) for _, name in one.index])
    assert_allclose(other[columns].div(factor, axis=0), one[columns], rtol=rtol)
    assert not (one["lower"] > one["upper"]).any()


def test_the_eblup(seed):
    rng, table = np.random.default_rng(seed), nested_rates(10 + 9 * seed, seed)
    (other, names), (unit, scale) = disguised(table, "id", rng), 10.0 ** rng.uniform(-6, 9, 2)
    other = other.assign(
        low=other["low"] * unit, var_low=other["var_low"] * unit**2, x=(other["x"] + 50) * scale
    )
    fits = [
        hbsae.FayHerriot("low ~ x", each, area="id").fit(method="eb") for each in (table, other)
    ]
    assert_same(*fits, names, {"low": unit})


def test_direct_estimates(seed):
    rng, table = np.random.default_rng(seed), households(seed)
    (other, names), (unit, scale) = disguised(table, "area", rng), 10.0 ** rng.uniform(-6, 9, 2)
    other = other.assign(y=other["y"] * unit, w=other["w"] * scale)
    fits = [survey(each, replicates=20).direct(INDICATORS, seed=seed) for each in (table, other)]
    assert_same(*fits, names, {"mean": unit})


@pytest.mark.parametrize("transform", ["none", "log"])
def test_census_eb(seed, transform):
    rng, (census, sample) = np.random.default_rng(seed), generated_census(12, 30, 9, 8, seed)
    (other, names), (unit, scale) = disguised(census, "area", rng), 10.0 ** rng.uniform(-6, 9, 2)
    other = other.assign(y=other["y"] * unit, x=other["x"] * scale, w=1.0)
    fits = [
        nested_error(rows, transform=transform)
        .fit(method="eb")
        .predict(
            hbsae.Population(everyone, area="area"),
            {"mean": "mean", "poor": {"kind": "headcount", "line": line}},
            bootstrap=0,
        )
        for everyone, rows, line in (
            (census, sample, 15),
            (other, other[other.index.isin(sample.index)], 15 * unit),
        )
    ]
    assert_same(*fits, names, {"mean": unit}, rtol=1e-5)


def test_equal_weights_give_the_unweighted_answer(seed):
    table = households(seed).assign(w=3.7 + seed)
    fits = [survey(table, weights=w, replicates=20).direct(INDICATORS, seed=1) for w in ("w", None)]
    assert_same(*fits, {area: area for area in range(8)}, {})
    assert_allclose(
        fits[0].estimates().query("indicator == 'mean'")["estimate"],
        table.groupby("area")["y"].mean(),
    )
    sample = generated_census(seed=seed)[1]
    one, other = (
        nested_error(sample, weighted=w).fit(method="eb").parameters() for w in (True, False)
    )
    assert_allclose(one["estimate"], other["estimate"], rtol=1e-7)


@pytest.mark.parametrize("sampling", ["normal", "multinomial"])
def test_rates_and_intervals_are_in_order(seed, sampling):
    table = nested_rates(12, seed)
    table.loc[seed, "low"], table.loc[5, ["low", "high"]], table.loc[6, "low"] = (
        np.nan,
        0,
        table["high"][6],
    )
    fit = hbsae.LogisticNormal("low + high ~ x", table, area="id", n="n", sampling=sampling).fit(
        seed=seed, draws=300
    )
    assert (np.diff(theta_of(fit), prepend=0, append=1) > 0).all()
    wide, narrow = fit.estimates(0.95), fit.estimates(0.5)
    ends = np.array([wide["lower"], narrow["lower"], narrow["upper"], wide["upper"]])
    assert (np.diff(ends, axis=0) > 0).all()
    assert wide["estimate"].between(wide["lower"], wide["upper"]).all()
