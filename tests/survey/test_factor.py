import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import hbsae
from tests.support import OUTSIDE, needs_outside

NOISE = np.pi**2 / 3


def items(n=4000, seed=1):
    rng = np.random.default_rng(seed)
    f = rng.normal(size=n)
    table = pd.DataFrame(
        {"a": 50 + 8 * f + rng.normal(0, 6, n), "b": -0.6 * f + rng.normal(0, 0.8, n)}
    )
    for name, intercept, slope in [("p", -1, 1.5), ("q", 0.5, 0.8), ("r", 0, -2), ("s", 1, 1.2)]:
        table[name] = intercept + slope * f + rng.logistic(size=n) > 0
    return table.assign(c=0.5 * f + rng.normal(0, 0.75**0.5, n))


TRUE = {"a": 0.8, "b": -0.6, "c": 0.5} | {
    name: slope / np.sqrt(slope**2 + NOISE)
    for name, slope in zip("pqrs", [1.5, 0.8, -2, 1.2], strict=True)
}


@needs_outside
def test_matches_factanal_and_lavaan():
    expected = json.loads((OUTSIDE / "reference" / "factor_one.json").read_text())
    table = np.sqrt(
        pd.read_csv(OUTSIDE / "data" / "peers" / "eusilcA_popAgg.csv")[expected["columns"]]
    )
    with pytest.warns(hbsae.HbsaeWarning, match=r"poorly \(RMSEA 0.26"):
        fit = hbsae.Factor("f", continuous=expected["columns"]).fit(table)
    assert_allclose(fit.loadings, list(expected["factanal"]["loadings"].values()), atol=1e-5)
    assert_allclose(fit.eigenvalues, expected["correlation_eigenvalues"])
    assert_allclose(
        fit.scores()[:20], expected["factanal"]["regression_scores_first_20"], atol=1e-5
    )
    lavaan = expected["lavaan"]["fit"] | {"chi_squared": expected["lavaan"]["fit"]["chisq"]}
    assert fit.fit_indices == pytest.approx(
        {name: lavaan[name] for name in fit.fit_indices}, abs=1e-5
    )


def test_three_items_have_closed_form_loadings_in_any_order_or_units():
    table = items()[["a", "b", "c"]]
    r, z = table.corr().to_numpy(), ((table - table.mean()) / table.std()).to_numpy()
    first = np.sqrt(r[0, 1] * r[0, 2] / r[1, 2])
    loadings = np.array([first, r[0, 1] / first, r[0, 2] / first])
    fit = hbsae.Factor("f", continuous=list(table)).fit((table * [1e9, 1e-3, 1]).iloc[::-1])
    assert_allclose(fit.loadings, loadings, atol=1e-6)
    assert_allclose(fit.scores()[::-1], z @ np.linalg.solve(r, loadings), atol=1e-5)
    assert np.isnan(fit.fit_indices["rmsea"])


@pytest.mark.parametrize(("continuous", "binary"), [("ab", "pq"), ("", "pqrs"), ("a", "pqrs")])
def test_binary_and_mixed_loadings_are_recovered(continuous, binary):
    fit = hbsae.Factor("f", continuous=list(continuous), binary=list(binary)).fit(items(8000))
    assert_allclose(fit.loadings, [TRUE[name] for name in continuous + binary], atol=0.04)
    assert fit.fit_indices["cfi"] > 0.99
    assert stats.chi2.sf(fit.fit_indices["chi_squared"], fit.fit_indices["df"]) > 0.01


def test_mixed_scores_are_posterior_means():
    table = items(500)
    fit = hbsae.Factor("f", continuous=["a"], binary=["p", "r"]).fit(table)
    model, z = fit._model, (table["a"] - table["a"].mean()) / table["a"].std()
    for i in range(4):

        def density(f, i=i):
            linear = model.intercepts + model.slopes * f
            answers = stats.bernoulli.pmf(
                table.loc[i, ["p", "r"]].astype(int), special.expit(linear[1:])
            )
            return (
                stats.norm.pdf(f)
                * stats.norm.pdf(z[i], linear[0], model.uniquenesses[0] ** 0.5)
                * answers.prod()
            )

        mean = (
            integrate.quad(lambda f: f * density(f), -8, 8)[0] / integrate.quad(density, -8, 8)[0]
        )
        assert fit.scores(table.iloc[[i]])[0] == pytest.approx(mean, abs=1e-7)


@pytest.mark.parametrize(
    ("change", "continuous", "binary", "message"),
    [
        ({}, ["a"], ["p"], "at least three items, and has a, p"),
        ({}, ["a", "b"], ["a"], "lists a twice"),
        ({"b": 3}, ["a", "b", "c"], [], "item 'b' is constant"),
        ({"p": lambda t: t.index % 3}, ["a", "b"], ["p"], "'p'.* not binary: it holds 0, 1, 2"),
        ({"c": lambda t: 2 * t["b"]}, ["a", "b", "c"], [], "items b, c determine each other"),
        (
            {"c": lambda t: t["c"].mask(t.index == 4)},
            ["a", "b", "c"],
            [],
            r"'c'.* missing in 1 row \(5\)",
        ),
    ],
)
def test_bad_items_are_named(change, continuous, binary, message):
    with pytest.raises(hbsae.HbsaeError, match=message):
        hbsae.Factor("f", continuous=continuous, binary=binary).fit(items(300).assign(**change))


def test_a_uniqueness_at_zero_and_complete_separation_are_named():
    table = items(500).assign(d=lambda t: t["a"] / 10 + t["c"] - t["b"], rich=lambda t: t["a"] > 50)
    with pytest.warns(hbsae.HbsaeWarning, match="uniqueness of d is at zero"):
        hbsae.Factor("f", continuous=["a", "c", "d"]).fit(table)
    with pytest.warns(hbsae.HbsaeWarning, match="uniqueness of .*rich is at zero"):
        hbsae.Factor("f", continuous=["a", "c"], binary=["rich"]).fit(table)
