"""Building a model refuses bad input by name, and reports what it cannot use."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hbsae
from tests.support import nested_rates, tuscany

MULTINOMIAL = {"sampling": "multinomial", "n": "n"}


def changed(row=3, **cells):
    table = nested_rates()
    for column, value in cells.items():
        table[column] = table[column].astype(object if isinstance(value, str) else float)
        table.loc[row, column] = value
    return table


def build(table, formula="low + high ~ x", builder=hbsae.LogisticNormal, **options):
    return builder(formula, table, area="id", **options)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (nested_rates(), {"formula": "low + hihg ~ x"}, "no column 'hihg'.*Did you mean 'high'"),
        (nested_rates().drop(columns="var_low"), {}, "no column 'var_low'"),
        (nested_rates().drop(columns="cov_low_high"), {}, "no column 'cov_low_high'"),
        (changed(id="a01"), {}, r"duplicate rows .* 1 area \(a01\)"),
        (changed(id=" "), {}, r"'id'.* blank in 1 row \(4\)"),
        (changed(var_low=-1), {}, r"'var_low'.* negative in 1 area \(a03\)"),
        (changed(cov_low_high=1), {}, r"not form a covariance matrix in 1 area \(a03\)"),
        (changed(var_low=0), {}, r"not form a covariance matrix in 1 area \(a03\)"),
        (changed(cov_low_high=np.nan), {}, r"'cov_low_high'.* missing in 1 area \(a03\)"),
        (changed(high=12), {}, r"'high'.* outside \[0, 1\] in 1 area \(a03\).*percent"),
        (changed(low=-0.1), {}, r"'low'.* outside \[0, 1\]"),
        (changed(low=0.99), {}, r"out of order: 'low' exceeds 'high' in 1 area \(a03\)"),
        (changed(low="0,2"), {}, r"'low'.* not a finite number in 1 area \(a03\).*'0,2'"),
        (changed(x=np.nan), {}, r"'x'.* missing in 1 area \(a03\)"),
        (changed(x=np.inf), {}, r"'x'.* not a finite number"),
        (changed(x="1.5?"), {}, r"'x'.* not a finite number in 1 area \(a03\)"),
        (nested_rates().assign(x=2), {}, "'x' is constant"),
        (nested_rates(), {"formula": "low ~ x + I(2 * x + 1)"}, "collinear with Intercept, x"),
        (nested_rates(), {"formula": "low ~ log(x)"}, r"log\(x\) is undefined in \d+ areas"),
        (changed(group=7, low=np.nan), {"formula": "low ~ C(group)"}, r"\[T.7\] cannot be est"),
        (nested_rates(3), {}, "Too few areas: 3 .* at least 4"),
        (nested_rates(), {"formula": "low ~ C(id)"}, "Too few areas"),
        (changed(z=0), {"effect_scale": "z"}, r"'z'.* not positive in 1 area \(a03\)"),
        (changed(var_x=-1), {"covariate_variance": {"x": "var_x"}}, "'var_x'.* negative"),
        (changed(n=np.nan), {"sampling": "multinomial", "n": "n"}, r"size \(n\) is missing.*a03"),
        (nested_rates().filter(regex="^(?!var)"), MULTINOMIAL, "no sampling variances"),
        (nested_rates().assign(n=lambda t: t["n"] / 1e4), MULTINOMIAL, "effect of 9.6e-05"),
        (nested_rates().assign(e=np.nan), MULTINOMIAL | {"n_effective": "e"}, "'e'.* is empty"),
    ],
)
def test_bad_data(table, options, message):
    with pytest.raises(hbsae.DataError, match=message):
        build(table, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampling": "multinomal"}, "Did you mean 'multinomial'"),
        ({"sampling": "multinomial"}, "needs sample sizes"),
        ({"sampling": "multinomial", "builder": hbsae.NormalNormal}, "Logistic-Normal"),
        ({"unit": "amount"}, "is for rates"),
        ({"unit": ["fraction"]}, "1 units for 2"),
        ({"variance": "var_low"}, r"1 column\(s\) for 2"),
        ({"variance": "var_low", "se": "var_low"}, "only one of"),
        ({"covariate_variance": {"z": "var_x"}}, "'z', which is not a covariate"),
        ({"formula": "low ~ C(group)", "covariate_variance": {"group": "z"}}, "is a factor"),
        ({"priors": hbsae.Priors(scale=[1, 2, 3])}, "3 number"),
        ({"priors": {"scale": 1}}, "hbsae.Priors"),
        ({"covariate_variance": {"x": 0.1}}, "name of one column"),
        ({"priors": hbsae.Priors(area_effects="flat-ratio")}, "for unit-level models"),
        ({"correlated": "no"}, "true or false"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(hbsae.SpecError, match=message):
        build(nested_rates(), **options)


@pytest.mark.parametrize(
    "options",
    [{"scale": 0}, {"scale": np.nan}, {"coefficient_sd": -1}, {"area_effects": "flat"}],
)
def test_bad_priors(options):
    with pytest.raises(hbsae.SpecError, match=next(iter(options))):
        hbsae.Priors(**options)


@pytest.mark.parametrize(("correlation", "used"), [(0.9999, 2), (1, 1), (1.0009, 1), (1.0011, 0)])
def test_singular_covariances_lose_the_later_indicator_and_impossible_ones_fail(correlation, used):
    table = changed(var_low=1e-4, var_high=4e-4, cov_low_high=2e-4 * correlation)
    if used == 0:
        with pytest.raises(hbsae.DataError, match="covariance matrix"):
            build(table)
    elif used == 1:
        with pytest.warns(hbsae.HbsaeWarning, match=r"high in 1 area \(a03\).*smooth.*multinomial"):
            assert list(build(table).observed[1].sampling.used[3]) == [True, False]
    else:
        assert build(table).observed[1].sampling.used.all()


@pytest.mark.parametrize("zero", [0, 1e-33, np.nan])
def test_a_zero_variance_is_never_taken_as_exact(zero):
    with pytest.warns(hbsae.HbsaeWarning, match="a03"):
        model = build(changed(low=0, var_low=zero), "low ~ x", hbsae.FayHerriot)
    row = model.fit(method="eb").estimates().iloc[3]
    blank = build(changed(low=np.nan), "low ~ x", hbsae.FayHerriot).fit(method="eb")
    assert (row["direct"], row["in_sample"]) == (0, False)
    assert row["estimate"] == pytest.approx(blank.estimates()["estimate"][3])


def test_variance_se_and_cv_are_three_ways_to_say_the_same():
    table = tuscany().query("hcr_direct > 0").rename(columns={"hcr_direct_cv_pct": "cv_pct"})
    table["se"] = table["hcr_direct"] * table["cv_pct"] / 100
    table["variance"] = table["se"] ** 2
    for option in ["cv_pct", "se", "variance"]:
        model = hbsae.FayHerriot("hcr_direct ~ 1", table, area="municipality", **{option: option})
        assert_allclose(model.fit(method="eb").estimates()["direct_sd"], table["se"])


def test_assumed_independence_and_linearisation_are_reported():
    with pytest.warns(hbsae.HbsaeWarning, match="taken as independent"):
        build(nested_rates(), variance=["var_low", "var_high"])
    with pytest.warns(hbsae.HbsaeWarning, match="first order"):
        build(nested_rates(), "low ~ exp(x)", covariate_variance={"x": "var_x"})


def test_covariate_error_passes_through_scaling_and_interactions():
    table = nested_rates()
    model = build(table, "low ~ 0 + C(group):scale(x)", covariate_variance={"x": "var_x"})
    expected = pd.get_dummies(table["group"]).mul(
        np.sqrt(table["var_x"]) / table["x"].std(), axis=0
    )
    assert_allclose(model.observed[1].regression.noise[:, 0], expected, atol=1e-9)


def test_sampling_errors_in_the_wrong_unit_are_reported():
    percent = nested_rates().assign(low=lambda t: 100 * t["low"])
    with pytest.warns(hbsae.HbsaeWarning, match="times those of a proportion"):
        build(percent, "low ~ x", unit="percent", n="n")
    with pytest.warns(hbsae.HbsaeWarning, match=r"exceeds the whole range.*a03"):
        build(changed(var_low=4), "low ~ x")


def test_rounding_residue_is_a_zero_variance_not_an_impossible_correlation():
    with pytest.warns(hbsae.HbsaeWarning, match=r"low in 1 area \(a03\)"):
        build(changed(var_low=1e-34, cov_low_high=1e-18))


def test_an_abbreviated_choice_suggests_the_whole_name():
    for typed, meant in {"invgamma": "inverse-gamma", "gama": "gamma"}.items():
        with pytest.raises(hbsae.SpecError, match=f"Did you mean '{meant}'"):
            hbsae.Priors(area_effects=typed)
