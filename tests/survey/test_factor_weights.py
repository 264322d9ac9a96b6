"""Survey weights in the factor model."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hbsae
from tests.support import REFERENCE

pytestmark = pytest.mark.filterwarnings("ignore:One factor fits")

RECORDS = pd.read_csv(REFERENCE / "factor_generated.csv")
KINDS = [("abcp", ""), ("ab", "pq"), ("", "pqrs"), ("", "pqrstuv")]


def factor(continuous, binary=""):
    return hbsae.Factor("f", continuous=list(continuous), binary=list(binary))


def stratified(rng, poor, rich):
    """A sample of the two halves of a population in which the factor is N(0, 1)."""
    f = np.abs(rng.normal(size=poor + rich)) * np.repeat([-1, 1], [poor, rich])
    table = pd.DataFrame({name: 0.8 * f + rng.normal(0, 0.6, len(f)) for name in "abcd"})
    for name in "pq":
        table[name] = 1.5 * f + rng.logistic(size=len(f)) > 0
    return table.assign(w=np.where(f < 0, 1 / poor, 1 / rich))


def test_loadings_match_lavaan():
    expected = json.loads((REFERENCE / "factor_lavaan.json").read_text())["weighted_loadings"]
    loadings = factor("abcp").fit(RECORDS, weights="w").loadings
    assert loadings.to_dict() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_whole_weights_are_repeated_rows(kind):
    weighted = factor(*kind).fit(RECORDS, weights="w")
    repeated = factor(*kind).fit(RECORDS.loc[RECORDS.index.repeat(RECORDS["w"])])
    assert_allclose(weighted.loadings, repeated.loadings, atol=1e-6)
    assert_allclose(weighted.eigenvalues, repeated.eigenvalues)
    assert_allclose(weighted.scores(), repeated.scores(RECORDS), atol=5e-3)  # n − 1 differs


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_ratios_of_weights_matter(kind):
    table = RECORDS.assign(large=RECORDS["w"] * 1e200 / 3, equal=0.7)
    weighted, large, equal, plain = (
        factor(*kind).fit(table, weights=name) for name in ("w", "large", "equal", None)
    )
    assert_allclose(large.scores(), weighted.scores(), atol=1e-6)
    assert large.fit_indices == pytest.approx(weighted.fit_indices, rel=1e-5)
    assert_array_equal(equal.scores(), plain.scores())
    assert equal.fit_indices == plain.fit_indices


@pytest.mark.parametrize("kind", [("abc", ""), ("ab", "pq")])
def test_the_fit_and_the_bootstraps_refit_describe_the_population(kind):
    rng = np.random.default_rng(1)
    sample, census = stratified(rng, 4000, 1000), stratified(rng, 10_000, 10_000)
    fit = factor(*kind).fit(sample, weights="w")
    assert_allclose(fit.loadings, factor(*kind).fit(census).loadings, atol=0.03)
    assert abs(fit.scores(census).mean()) < 0.04
    assert factor(*kind).fit(sample).scores(census).mean() > 0.3
    # Scores that are already standard in the population should come back almost as they are.
    change = fit.rescore(fit.scores()) - fit.scores()
    assert np.abs(np.polyfit(fit.scores(), change, 1)).max() < 0.03


@pytest.mark.parametrize("kind", [("abcd", ""), ("abc", "p")])
def test_unequal_weights_do_not_inflate_chi_squared(kind):
    rng = np.random.default_rng(2)
    fits = [factor(*kind).fit(stratified(rng, 360, 40), weights="w") for _ in range(60)]
    # A χ² on 2 degrees of freedom has mean 2 and sd 2. At the number of rows, the mean is near 5.6.
    assert abs(np.mean([fit.fit_indices["chi_squared"] for fit in fits]) - 2) < 3 * 2 / 60**0.5


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.nan, r"'w' of .* is missing in 1 row \(5\)"),
        (0, r"'w' of .* is zero in 1 row \(5\)"),
        (-1, r"'w' of .* is negative in 1 row \(5\)"),
        (np.inf, "'w' of .* is not a finite number"),
        (1e9, "so unequal that its 600 complete rows count as 1.0"),
    ],
)
def test_bad_weights_are_named(value, message):
    table = RECORDS.assign(w=RECORDS["w"].astype(float).mask(RECORDS.index == 4, value))
    with pytest.raises(hbsae.DataError, match=message):
        factor("abc").fit(table, weights="w")


def test_weights_are_a_column():
    with pytest.raises(hbsae.DataError, match="no column 'weight'"):
        factor("abc").fit(RECORDS, weights="weight")
    with pytest.raises(hbsae.SpecError, match="name of one column"):
        factor("abc").fit(RECORDS, weights=RECORDS["w"])
