"""prior_predictive(): what a model's prior alone believes. Unit-level data are generated."""

import doctest
import warnings

import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot
from pandas.testing import assert_frame_equal
from scipy import stats

import hbsae
from tests.maps import map_model
from tests.support import (
    ROOT,
    clustered_census,
    generated_census,
    milk,
    nested_error,
    nested_rates,
    with_parts,
)

DRAWS = 2000
PRIORS = hbsae.Priors(scale=0.3, coefficients={"Intercept": [1, 0.2]})
CENSUS, SAMPLE = generated_census(areas=10, size=30, sampled=8, n=6)
POPULATION = hbsae.Population(CENSUS, area="area")


def model(cls=hbsae.FayHerriot, **options):
    return cls("estimate ~ 1", milk(), area="area", se="se", n="n", **{"priors": PRIORS} | options)


def assert_moments(result, mean, variance):
    """Compare in Monte Carlo standard errors. These priors have a kurtosis below 7."""
    table = result.estimates()
    assert np.abs((table["estimate"] - mean) / np.sqrt(variance / DRAWS)).max() < 4
    assert np.abs(table["sd"] ** 2 / variance - 1).max() < 4 * np.sqrt(6 / DRAWS)


@pytest.fixture(scope="module")
def prior():
    return model().prior_predictive(draws=DRAWS, seed=1)


def test_areas_have_the_priors_moments(prior):
    assert_moments(prior, 1, 0.2**2 + 0.3**2)
    assert prior.estimates()["direct"].tolist() == milk()["estimate"].tolist()


def test_it_cannot_be_taken_for_a_fit(prior, tmp_path):
    prior.save(tmp_path / "prior.nc")
    loaded = hbsae.load(tmp_path / "prior.nc")
    assert_frame_equal(loaded.estimates(), prior.estimates())
    assert loaded.summary() == prior.summary()
    assert repr(loaded).startswith("PRIOR ONLY, not a fit")
    assert loaded.verdict() == "unusable"
    lenient = hbsae.Flags(caution=1000, suppress=1000)
    for result in (loaded, loaded.aggregate(weights="n")):
        assert "publish" not in set(result.estimates(flags=lenient)["flag"])
        assert "not a fit" in result.verdict().doubts[0]
    with pytest.raises(hbsae.SpecError, match="need a fit"):
        prior.gains()
    for write in (hbsae.write_report, hbsae.write_excel):
        with pytest.raises(hbsae.SpecError, match="no report or workbook"):
            write(prior, tmp_path / "prior")


def test_plots(prior):
    pyplot.close("all")
    for plot in (hbsae.plot.ranked, hbsae.plot.interval_width, hbsae.plot.shrinkage):
        axes = plot(prior)
        assert axes.has_data()
        assert axes.get_title().startswith("PRIOR ONLY")
    with pytest.raises(hbsae.SpecError, match="needs a fitted model"):
        hbsae.plot.trace(prior)
    with pytest.raises(hbsae.SpecError, match="need a fit"):
        hbsae.plot.direct_vs_model(prior)
    assert len(pyplot.get_fignums()) == 3  # a refusal leaves no half-drawn figure
    pyplot.close("all")


def test_the_ranked_plot_shows_the_direct_estimates_even_under_a_long_tail(prior):
    with pytest.warns(hbsae.HbsaeWarning, match="huge draws"):
        wide = model(transform="log", priors=hbsae.Priors(scale=3)).prior_predictive(seed=1)
    for result, scale in ((prior, "linear"), (wide, "log")):
        axes = hbsae.plot.ranked(result)
        (direct,) = (each for each in axes.collections if each.get_label() == "direct")
        areas = [int(label.get_text()) for label in axes.get_yticklabels()]
        expected = milk().set_index("area").loc[areas, "estimate"]
        np.testing.assert_allclose(direct.get_offsets()[:, 0], expected)
        assert axes.get_xscale() == scale
    pyplot.close("all")


def test_the_seed_decides_the_draws():
    one, same, other = (model().prior_predictive(draws=100, seed=s).draws for s in (1, 1, 2))
    assert (one == same).all()
    assert (one != other).all()


def test_a_model_of_your_own_is_joined_on_its_labels():
    with pm.Model(coords={"area": milk()["area"][::-1]}) as own:
        theta = pm.Normal("theta", milk()["area"][::-1], 0.1, dims="area")
        pm.Potential("penalty", -theta.sum())

    class Own(hbsae.FayHerriot):
        def build(self):
            return own

    for ours, options in ((model(), {"pymc": own}), (model(Own), {})):
        with pytest.warns(hbsae.HbsaeWarning, match="ignore penalty"):
            result = ours.prior_predictive(draws=DRAWS, seed=1, **options)
        assert_moments(result, milk()["area"], 0.01)


@pytest.mark.filterwarnings("ignore::hbsae.HbsaeWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: hbsae.LogisticNormal(
            "low + high ~ x", nested_rates(8).assign(id=range(8)), area="id", n="n"
        ),
        lambda: map_model(
            "cases ~ s(x)", kind=hbsae.Poisson, exposure="n", temporal="ar1", effects="heavy-tailed"
        ),
    ],
)
def test_other_area_level_models(make):
    table = make().prior_predictive(draws=100, seed=1).estimates()
    assert ((table["lower"] >= 0) & (table["lower"] < table["upper"])).all()


@pytest.mark.parametrize(("population", "units"), [(POPULATION, CENSUS), (None, SAMPLE)])
def test_means_of_units_have_the_priors_moments(population, units):
    pairs = {"Intercept": [20, 1], "x": [3, 2]}
    priors = hbsae.Priors(scale=1.5, unit_scale=4, coefficients=pairs)
    ours = nested_error(SAMPLE, "y ~ x", transform="none", priors=priors)
    x = units.groupby("area")["x"]
    variance = 1 + (2 * x.mean()) ** 2 + 1.5**2 + 4**2 / x.size()
    result = ours.prior_predictive(population, draws=DRAWS, seed=1)
    assert_moments(result, 20 + 3 * x.mean(), variance)


def test_unsampled_areas_have_your_own_prior():
    ours = nested_error(SAMPLE, "y ~ 1", transform="none")
    known = {"beta": [[0.0]], "u": np.arange(10.0)[:, None], "unit_sd": [1.0]}
    own = pm.do(ours.build(POPULATION), {name: np.array(each) for name, each in known.items()})
    result = ours.prior_predictive(POPULATION, pymc=own, draws=DRAWS, seed=1)
    assert_moments(result, np.arange(10), 1 / 30)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hbsae.HbsaeWarning")
def test_a_model_with_every_part():
    census, sample = clustered_census(areas=8, clusters=4, size=6, sampled=(7, 3, 5), zeros=True)
    population = hbsae.Population(census, area="area", cluster="ea")
    ours = with_parts(sample, population, effects="heavy-tailed")
    for over, areas in ((population, 8), (None, 7)):
        result = ours.prior_predictive(over, draws=100, seed=1)
        assert np.isfinite(result.estimates()["upper"]).sum() == areas
        assert not any("PyMC" in each or "largest" in each for each in result.warnings)


def test_a_prior_that_overflows_keeps_its_quantiles():
    wide = hbsae.Priors(coefficient_sd=500)
    indicators = {"mean": "mean", "poor": {"kind": "headcount", "line": 15}, "gini": "gini"}
    with warnings.catch_warnings(record=True, action="always") as given:
        areas = model(transform="log", priors=wide).prior_predictive(seed=1)
        units = nested_error(SAMPLE, "y ~ 1", priors=wide)
        units = units.prior_predictive(POPULATION, indicators, seed=1, workers=2)
        tables = [each.estimates(0.1).set_index("indicator") for each in (areas, units)]
        assert "`estimate` is the median" in repr(units).replace("\n", " ")
    assert {each.category for each in given} == {hbsae.HbsaeWarning}
    for table, result, name in zip(tables, (areas, units), ("estimate", "mean"), strict=True):
        assert np.isfinite(table[["estimate", "sd", "lower", "upper"]]).all(axis=None)
        assert any("exceed 1e+30" in each for each in result.warnings)
        assert not any("largest" in each for each in result.warnings)
        share = stats.norm(0, 500).cdf(np.log(table.loc[name, "estimate"]))
        assert np.abs(share - 0.5).max() < 4 * 0.5 / np.sqrt(1000)
    assert np.abs(tables[1].loc["poor", "estimate"] - 0.5).max() < 4 * 0.5 / np.sqrt(1000)


def test_refusals():
    flat = nested_error(SAMPLE, priors=hbsae.Priors(area_effects="flat-ratio"))
    with pytest.raises(hbsae.SpecError, match=r"improper.*flat-ratio"):
        flat.prior_predictive()
    with pytest.raises(hbsae.SpecError, match="for unit-level models"):
        model().prior_predictive(POPULATION)
    with pytest.raises(hbsae.SpecError, match="draws"):
        model().prior_predictive(draws=1)


def test_the_example_in_its_help(monkeypatch):
    monkeypatch.chdir(ROOT)
    text = hbsae.FayHerriot.prior_predictive.__doc__
    example = doctest.DocTestParser().get_doctest(text, {}, "prior_predictive", "", 0)
    assert not doctest.DocTestRunner().run(example).failed


def test_what_is_derived_from_a_prior_is_no_estimate_either(prior, tmp_path):
    whole = prior.aggregate("major_area", weights="n")
    whole.save(tmp_path / "whole.nc")
    benchmarked = prior.benchmark({"estimate": 1.0}, weights="n", same_survey=False)
    for result in (whole, hbsae.load(tmp_path / "whole.nc"), benchmarked):
        assert result.verdict() == "unusable"
        assert set(result.estimates()["flag"]) == {"suppress"}
    for result in (prior, benchmarked):
        assert set(result.totals("n", indicators="estimate")["flag"]) == {"suppress"}
