"""Counts and totals. Those of direct estimates are held to R's survey in tests/survey."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hbsae
from tests.support import generated_census, households, nested_error, survey, tuscany

COLUMNS = ["estimate", "sd", "lower", "upper"]


def test_known_sizes_scale_every_kind_of_result(result):
    sizes = pd.DataFrame({"area": result.direct.areas.labels}).assign(N=lambda t: 100 + t["area"])
    totals, rates = result.totals("N", 0.8, lookup=sizes[::-1]), result.estimates(0.8)
    assert_allclose(totals[COLUMNS], rates[COLUMNS].mul(100 + rates["area"], axis=0))
    assert totals["flag"].equals(rates["flag"])


def test_a_census_supplies_its_own_sizes():
    census, sample = generated_census()
    population = hbsae.Population(census, area="area", weights="people")
    asked = {"poor": {"kind": "headcount", "line": 20}, "gini": "gini"}
    found = nested_error(sample).fit(seed=1).predict(population, asked, simulations=60)
    with pytest.warns(hbsae.HbsaeWarning, match="totals leave out gini"):
        totals = found.totals()
    people = census.groupby("area")["people"].sum()
    assert_allclose(totals["estimate"], found.estimates()["estimate"][::2] * people.to_numpy())
    assert found.aggregate().totals()["estimate"][0] == pytest.approx(totals["estimate"].sum())
    with pytest.raises(hbsae.SpecError, match="no total of gini"):
        found.totals(indicators="gini")


def test_percentages_count_as_fractions():
    table = tuscany().assign(percent=lambda t: 100 * t["hcr_direct"])
    one, other = (
        hbsae.FayHerriot(
            f"{name} ~ 1", table, area="municipality", cv_pct="hcr_direct_cv_pct", unit=unit
        ).fit(method="eb")
        for name, unit in [("hcr_direct", "fraction"), ("percent", "percent")]
    )
    assert_allclose(one.totals("population")[COLUMNS], other.totals("population")[COLUMNS])
    with pytest.raises(hbsae.SpecError, match="populations in `size`"):
        one.totals()


def test_a_surveys_own_populations_add_their_error(tmp_path):
    direct = survey(households().assign(one=1), psu=None).direct(seed=1)
    hbsae.FayHerriot("mean ~ 1", direct).fit(seed=1).save(tmp_path / "fit.nc")
    fit = hbsae.load(tmp_path / "fit.nc")
    totals = fit.totals()
    with pytest.warns(hbsae.HbsaeWarning, match="sums of weights as the true populations"):
        fit.benchmark({"mean": 22}).totals()
    people = survey(households().assign(y=1), psu=None).direct(seed=1).totals()
    assert_allclose(totals["size"], households().groupby("area")["w"].sum())
    assert_allclose(
        totals["cv_pct"], np.hypot(fit.estimates()["cv_pct"], people["cv_pct"]), rtol=0.15
    )


def test_what_the_survey_cannot_count_is_said():
    with pytest.warns(hbsae.HbsaeWarning, match="totals of the sample"):
        survey(weights=None).direct(seed=1).totals()
    homes = households()
    homes.loc[0, "y"] = np.nan
    direct = survey(homes, exclude_missing=True).direct(seed=1)
    for result in (direct, hbsae.FayHerriot("mean ~ 1", direct).fit(method="eb")):
        with pytest.warns(hbsae.HbsaeWarning, match="can make these totals too low"):
            result.totals()
    more = pd.DataFrame({"area": range(9)})
    fit = hbsae.FayHerriot("mean ~ 1", survey().direct(seed=1), covariates=more).fit(method="eb")
    with pytest.raises(hbsae.SpecError, match=r"population of 1 area \(8\)"):
        fit.totals()


def test_everyones_sizes_for_a_subpopulation_are_pointed_out(recwarn):
    homes = households()
    direct = survey(homes, where="sex == 'f'").direct(seed=1)
    fit = hbsae.FayHerriot("mean ~ 1", direct).fit(method="eb")
    everyone, women = (
        t.groupby("area")["w"].sum().reset_index() for t in (homes, homes.query("sex == 'f'"))
    )
    for result in (direct, fit):
        recwarn.clear()
        result.totals("w", lookup=women)
        assert not recwarn
        with pytest.warns(hbsae.HbsaeWarning, match="counts the same population"):
            result.totals("w", lookup=everyone)


def test_a_modelled_ratio_needs_its_denominators():
    direct = survey().direct({"each": {"kind": "ratio", "per": "size"}}, seed=1)
    fit = hbsae.FayHerriot("each ~ 1", direct).fit(method="eb")
    with pytest.raises(hbsae.SpecError, match="denominators as `size`"):
        fit.totals()
    totals = fit.totals("people", lookup=pd.DataFrame({"area": range(8), "people": 50}))
    assert_allclose(totals["estimate"], 50 * fit.estimates()["estimate"])


def test_a_ratios_total_is_its_numerators_also_where_a_replicate_has_no_denominator(tmp_path):
    homes = households().assign(rare=lambda t: 2 * ~t["area"].duplicated())
    asked = {name: {"kind": "ratio", "per": name} for name in ("size", "rare")}
    survey(homes, psu=None).direct({"mean": "mean"} | asked, seed=1).save(tmp_path / "fit.nc")
    direct = hbsae.load(tmp_path / "fit.nc")
    assert_allclose(*(direct.totals(indicators=name)[COLUMNS] for name in ("rare", "mean")))


def test_a_spec_writes_them(example_run, example_fit):
    written = pd.read_csv(example_run("prevalence") / "totals.csv")
    assert_frame_equal(written, example_fit("prevalence").totals())
