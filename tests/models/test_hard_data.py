"""Hard but ordinary data get a right answer or a clear refusal."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hbsae
from tests.support import generated_census, households, nested_error, survey, with_mcse


def areas(count=30, area_sd=0.5, se=1.0, seed=2):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(count, 2)), columns=["a", "b"]).assign(
        area=range(count), se=se
    )
    for name in ("y", "other"):
        table[name] = 10 + table["a"] - table["b"] + rng.normal(0, np.hypot(area_sd, table["se"]))
    return table


def exact(table, scale):
    """Posterior means and sds by quadrature over the area sd, with flat coefficients."""
    x, y, psi = (
        np.column_stack([np.ones(len(table)), stats.zscore(table[["a", "b"]])]),
        table["y"].to_numpy(),
        table["se"].to_numpy() ** 2,
    )
    rows = []
    for sd in np.geomspace(1e-7 * scale, 6 * scale, 1500):
        w = 1 / (psi + sd**2)
        inverse = np.linalg.inv(x.T * w @ x)
        fitted, own = x @ inverse @ (x.T * w @ y), sd**2 * w
        log_mass = (
            np.log(w).sum()
            + np.linalg.slogdet(inverse)[1]
            - w @ (y - fitted) ** 2
            - (sd / scale) ** 2
        ) / 2
        variance = own * psi + (psi * w) ** 2 * ((x @ inverse) * x).sum(axis=1)
        rows.append((log_mass + np.log(sd), fitted + own * (y - fitted), variance))
    mass, means, variances = map(np.array, zip(*rows, strict=True))
    mass = special.softmax(mass)
    return mass @ means, np.sqrt(mass @ (variances + (means - mass @ means) ** 2))


HARD = {
    "scales": areas().assign(a=lambda t: 1e9 * (5 + t["a"]), b=lambda t: 1e-3 * t["b"]),
    "on the line": areas().assign(y=lambda t: 10 + t["a"] + 1e-9 * t["y"]),
    "precise and on the line": areas(area_sd=0, se=1e-5),
    "eight orders": areas(se=np.geomspace(1e-3, 10, 30)),
    "eight orders on the line": areas(area_sd=0, se=np.geomspace(1e-3, 10, 30)),
    "five areas": areas(5),
}


@pytest.mark.parametrize("formula", ["y ~ a + b", "y + other ~ a + b"])
@pytest.mark.parametrize("name", HARD)
def test_normal_normal(name, formula):
    """With a diagonal Σ and independent errors, a second indicator changes only the engine."""
    table, count = HARD[name], formula.count("+")
    priors = (
        hbsae.Priors(scale=2, coefficient_sd=1e4) if name != "scales" else hbsae.Priors(scale=2)
    )
    model = hbsae.NormalNormal(
        formula, table, area="area", se=["se"] * count, correlated=False, priors=priors
    )
    fit = model.fit(seed=1)
    found, (mean, sd) = with_mcse(fit).xs("y", level="indicator"), exact(table, 2)
    assert fit.converged
    # Only the default prior on the coefficients suits any scale, and it is not quite flat.
    assert (
        np.abs(found["estimate"] - mean) < 4 * found["mcse"] + 0.05 * sd * (name == "scales")
    ).all()
    assert_allclose(found["sd"], sd, rtol=0.1)


def test_the_eblup_on_the_line_says_so():
    table = HARD["on the line"]
    fit = hbsae.FayHerriot("y ~ a + b", table, area="area", se="se").fit(method="eb")
    assert_allclose(fit.estimates()["estimate"], table["y"], atol=1e-7)
    assert "estimated at zero" in fit.warnings[0]


@pytest.mark.parametrize("sampling", ["normal", "multinomial"])
def test_rates_near_zero_mirror_rates_near_one(sampling):
    rng, n = np.random.default_rng(1), 4000
    true = 0.001 * np.exp(rng.normal(0, 0.5, 40))
    table = pd.DataFrame(
        {"area": range(40), "p": rng.binomial(n, true) / n, "n": n, "var_p": true / n}
    )
    low, high = (
        hbsae.LogisticNormal("p ~ 1", t, area="area", n_effective="n", sampling=sampling).fit(
            seed=seed
        )
        for seed, t in enumerate([table, table.assign(p=1 - table["p"])])
    )
    assert low.converged
    assert high.converged
    low, high = with_mcse(low), with_mcse(high)
    assert (
        np.abs(low["estimate"] + high["estimate"] - 1) < 4 * np.hypot(low["mcse"], high["mcse"])
    ).all()
    assert ((low["lower"] < true) & (true < low["upper"])).mean() >= 0.85


def test_nobody_poor_anywhere():
    table = pd.DataFrame({"area": range(10), "p": 0.0, "n": 50, "var_p": 0.0})
    fit = hbsae.LogisticNormal(
        "p ~ 1", table, area="area", n_effective="n", sampling="multinomial"
    ).fit(seed=1)
    assert fit.estimates()["upper"].max() < 3 / 50
    assert set(fit.estimates()["flag"]) == {"suppress"}
    with pytest.raises(hbsae.DataError, match="sampling errors are unusable"):
        hbsae.LogisticNormal("p ~ 1", table, area="area")


def test_five_areas_cannot_carry_four_coefficients():
    with pytest.raises(hbsae.DataError, match="Too few areas: 5"):
        hbsae.FayHerriot("y ~ a * b", areas(5), area="area", se="se")


def test_unit_level_covariates_on_extreme_scales():
    sample = generated_census(areas=5, sampled=5)[1]
    scaled = sample.assign(x=1e9 * (5 + sample["x"]), people=1e-3 * sample["people"])
    one, other = (nested_error(each, "y ~ x + people").fit(seed=1) for each in (sample, scaled))
    assert other.converged
    assert_allclose(other.residuals()["effect"], one.residuals()["effect"], atol=0.005)
    assert other.dic().dic == pytest.approx(one.dic().dic, abs=0.5)


def test_an_area_whose_weights_sum_to_zero():
    table = households().assign(w=lambda t: t["w"].mask(t["area"] == 3, 0))
    with pytest.raises(hbsae.DataError, match="exclude_missing"):
        survey(table).direct()
    found = (
        survey(table, exclude_missing=True, replicates=20)
        .direct(seed=1)
        .estimates()
        .set_index("area")
    )
    assert np.isnan(found.loc[3, "estimate"])
    assert (found.loc[3, "n"], found.loc[3, "flag"]) == (0, "suppress")
    assert found["estimate"].notna().sum() == 7
