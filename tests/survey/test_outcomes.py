"""Indicators of any column, subpopulations and the fpc."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hbsae
from tests.support import REFERENCE, households, survey

PEOPLE = pd.read_csv(REFERENCE / "two_stage_generated.csv")
INDICATORS = {
    "ill": {"kind": "proportion", "of": "ill"},
    "some": {"kind": "proportion", "of": "school", "category": "some"},
    "timber": {"kind": "mean", "of": "timber"},
    "yield": {"kind": "ratio", "of": "timber", "per": "plots"},
}
FPC = {"none": None, "one": "towns", "two": ["towns", "homes"]}


def two_stage(table=PEOPLE, **options):
    design = {"area": "area", "weights": "weight", "strata": "stratum", "psu": "town"}
    return hbsae.Survey(table, **design | {"exclude_missing": True, "replicates": 50} | options)


def estimates(design, indicators=INDICATORS):
    return design.direct(indicators, seed=1).estimates()


@pytest.mark.parametrize("adults", [False, True])
@pytest.mark.parametrize("fpc", FPC)
def test_against_r_survey(fpc, adults):
    design = two_stage(fpc=FPC[fpc], where="age >= 18" if adults else None, replicates=1500)
    direct, reference = (
        design.direct(INDICATORS, seed=1),
        pd.read_csv(REFERENCE / "two_stage_survey.csv"),
    )
    for name, ours in {"estimates": direct.estimates(), "totals": direct.totals()}.items():
        theirs = reference.query(f"fpc == '{fpc}' and adults == {adults} and table == '{name}'")
        both = ours.merge(theirs, on=["area", "indicator"], suffixes=("", "_r"))
        assert len(both) == 12
        assert_allclose(both["estimate"], both["estimate_r"], rtol=1e-9)
        assert_allclose(both["sd"], both["se"], rtol=0.1)


def test_fractions_equal_counts_and_imply_the_weights():
    table = PEOPLE.assign(f1=16 / PEOPLE["towns"], f2=10 / PEOPLE["homes"])
    counts, fractions = two_stage(fpc=FPC["two"]), two_stage(table, fpc=["f1", "f2"], weights=None)
    assert_frame_equal(estimates(counts), estimates(fractions))
    assert_allclose(fractions.weights, PEOPLE["weight"])


def test_one_fraction_scales_the_variance_of_a_total():
    plain, finite = (
        two_stage(psu=None, fpc=f).direct(INDICATORS, seed=1).totals()["sd"] for f in (None, 0.75)
    )
    assert_allclose(finite, plain / 2)


def test_a_certain_primary_unit_has_the_variance_of_its_second_stage():
    town = PEOPLE.query("stratum == 1 and town == 1").assign(area="one")
    table = estimates(two_stage(town, fpc=[1, 0.5], replicates=4000), {"t": INDICATORS["timber"]})
    assert table["sd"][0] == pytest.approx(town["timber"].sem() * 0.5**0.5, rel=0.05)


def test_a_second_stage_that_the_fpc_omits_is_pointed_out():
    with pytest.warns(hbsae.HbsaeWarning, match="weights suggest a second"):
        two_stage(fpc="towns")


@pytest.mark.parametrize("psu", ["town", None])
def test_a_fraction_of_one_that_the_weights_contradict_is_pointed_out(psu):
    certain = (PEOPLE["stratum"] == 1) & (PEOPLE["town"] == 1)
    table = PEOPLE.assign(f=np.where(certain, 1, 0.01))
    with pytest.warns(hbsae.HbsaeWarning, match="everyone was observed in 10 rows"):
        two_stage(table, fpc="f", psu=psu)
    assert not two_stage(table.assign(weight=1 / table["f"]), fpc="f", psu=psu).notes


def test_missing_values_count_by_outcome():
    direct = two_stage().direct(INDICATORS, seed=1)
    n = direct.estimates().pivot(index="area", columns="indicator", values="n")
    assert n[["ill", "timber"]].equals(PEOPLE.groupby("area")[["ill", "timber"]].count())
    alone = estimates(two_stage(), {"timber": INDICATORS["timber"]})
    together = direct.estimates().query("indicator == 'timber'").reset_index(drop=True)
    assert_frame_equal(together, alone)
    whole = direct.aggregate()
    assert_allclose(
        whole.estimates()[["estimate", "direct_sd"]], direct.national()[["estimate", "sd"]][:3]
    )
    assert_allclose(
        whole.totals()["estimate"],
        direct.totals()["estimate"].to_numpy().reshape(3, 4).sum(axis=0)[:3],
    )
    with pytest.raises(hbsae.DataError, match="'ill' is missing in 25 rows"):
        estimates(two_stage(exclude_missing=False))


def test_outcomes_have_covariances():
    """That of two categories' shares follows from the variance of their sum."""
    table = PEOPLE.assign(any_school=PEOPLE["school"] != "none")
    asked = {c: {"kind": "proportion", "of": "school", "category": c} for c in ("some", "much")}
    asked["both"] = {"kind": "proportion", "of": "any_school"}
    found = two_stage(table).direct(asked, seed=1).covariances()
    assert_allclose(found.eval("var_some + var_much + 2 * cov_some_much"), found["var_both"])


def test_row_order_changes_nothing():
    shuffled = PEOPLE.sample(frac=1, random_state=1)
    for options in ({"psu": None}, {"fpc": FPC["two"]}):
        one, other = (
            two_stage(t, **options).direct(INDICATORS, seed=1) for t in (PEOPLE, shuffled)
        )
        assert_frame_equal(one.covariances(), other.covariances())


def test_lines_may_be_negative_or_a_column():
    table = households().assign(z=lambda t: np.log(t["y"]) - 3.5, own=lambda t: 15.0 + t["size"])
    kinds = ("headcount", "poverty-gap", "median-gap")
    asked = {kind: {"kind": kind, "line": "own"} for kind in kinds}
    asked |= {f"z{z}": {"kind": "headcount", "of": "z", "line": z} for z in (-1, 0)}
    ours = estimates(survey(table, weights=None, area="sex"), asked).query("area == 'f'")
    rows = table.query("sex == 'f'")
    gaps = np.sort((1 - rows["y"] / rows["own"])[rows["y"] < rows["own"]])[::-1]
    expected = [len(gaps) / len(rows), gaps.sum() / len(rows), gaps[len(gaps) // 2]]
    assert_allclose(ours["estimate"], [*expected, (rows["z"] < -1).mean(), (rows["z"] < 0).mean()])


def test_only_the_income_is_equivalised_and_bottom_coded():
    asked = {"size": {"kind": "mean", "of": "size"}}
    assert_frame_equal(estimates(survey(bottom_code=0.9), asked), estimates(survey(), asked))
    with pytest.raises(hbsae.SpecError, match="apply to `welfare`"):
        estimates(survey(welfare=None, bottom_code=0.9), asked)


def test_a_subpopulation_keeps_the_nations_line_and_ranks():
    asked = {"poor": "headcount", "fuzzy": "fuzzy-monetary"}
    crossed = estimates(survey(area=["area", "sex"]), asked).query("sex == 'f'")
    women = estimates(survey(where="sex == 'f'"), asked)
    assert_allclose(women["estimate"], crossed["estimate"])


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("age >= 18 & school != 'none'", "age >= 18 and school != 'none'"),
        ("18 <= `age` < 65 | !(plots == 1)", "18 <= age < 65 or plots != 1"),
        ("school not in ['none', 'some']", "school == 'much'"),
        ("ill and sqrt(timber / plots) > 1", "ill == 'yes' and timber > plots"),
        ("ill == false", "ill == 'no'"),
        ("area != 'east'", "area != 'east'"),
    ],
)
def test_conditions_select_what_pandas_does(condition, expected):
    table = estimates(two_stage(where=condition), {"t": INDICATORS["timber"]})
    assert (
        table.set_index("area")["n"].to_dict()
        == PEOPLE.query(expected)["area"].value_counts().to_dict()
    )


@pytest.mark.parametrize(
    "condition", ["school != 'Some'", "school in ['none', 'Some']", "'Some' == school or age > 9"]
)
def test_a_misspelt_text_is_pointed_out_though_others_are_selected(condition):
    with pytest.warns(hbsae.HbsaeWarning, match="'school' is never 'Some'. Did you mean 'some'"):
        two_stage(where=condition)
    assert not two_stage(where=condition.lower()).notes


def test_an_area_without_the_subpopulation_stays_blank():
    with pytest.warns(hbsae.HbsaeWarning, match=r"selects no one in 1 area \(east\)"):
        design = two_stage(where="area != 'east' and age > 30")
    assert estimates(design).groupby("area")["estimate"].count().tolist() == [0, 4, 4]


def test_rows_without_an_area_or_without_anything_can_be_left_out():
    table = PEOPLE.astype({"stratum": float, "town": float})
    table.loc[:4, "area"], table.loc[len(table)] = "NA", np.nan
    design = two_stage(table)
    expected = estimates(two_stage(PEOPLE[5:]))
    assert_allclose(estimates(design)["estimate"], expected["estimate"])
    assert len(design.weights) == len(table)
    codes = PEOPLE.assign(area=PEOPLE["area"].map({"east": "NA", "north": "MI", "west": "RM"}))
    assert list(two_stage(codes).areas.labels) == ["MI", "NA", "RM"]


def test_negative_replicate_weights_and_a_hadamard_column_of_ones():
    rng, table = np.random.default_rng(1), households()
    factors = np.column_stack(
        [np.ones(240), 1 + rng.choice([-1, 0, 0, 0, 0, 0, 0, 0, 0, 1], (240, 19)) * 1.2]
    )
    weights = table["w"].to_numpy()[:, None] * factors
    table = table.join(pd.DataFrame(weights).add_prefix("rw"))
    design = survey(table, replicate_weights="rw*", replicate_method="sdr", area="sex")
    ours = estimates(design, {"mean": "mean", "median": {"kind": "quantile", "p": 0.5}})
    rows = table.query("sex == 'f'").sort_values("y")
    y, w = rows["y"].to_numpy(), rows.filter(like="rw").to_numpy()
    both = np.array(
        [y @ w / w.sum(axis=0), y[(w.cumsum(axis=0) / w.sum(axis=0) > 0.5).argmax(axis=0)]]
    )
    assert (w < 0).any()
    assert_allclose(ours["sd"][:2], np.sqrt(4 / 20 * ((both - both[:, :1]) ** 2).sum(axis=1)))


def test_a_survey_gives_its_factor_the_weights():
    rng = np.random.default_rng(1)
    items = pd.DataFrame(rng.normal(size=(240, 1)) + rng.normal(size=(240, 3)), columns=list("abc"))
    table, factor = households().join(items), hbsae.Factor("f", continuous=list("abc"))
    table["w"] *= np.exp(table["a"])
    nation = survey(table, welfare=None, factor=factor).direct(seed=1).national()
    assert nation["estimate"][0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "indicator", "message"),
    [
        ({}, {"kind": "proportion", "of": "plots"}, "'plots' of .* holds 1, 2, 3.*`category`"),
        (
            {},
            {"kind": "proportion", "of": "school", "category": "soem"},
            "'soem' in 'school'. Did you mean 'some'",
        ),
        ({}, {"kind": "ratio", "of": "timber", "per": "zero"}, "denominator 'zero' is zero"),
        ({}, {"kind": "ratio", "of": "timber"}, "needs .* `per`"),
        ({}, {"kind": "poverty-gap", "of": "timber", "line": 0}, "line must be a number above 0"),
        ({}, {"kind": "poverty-gap", "of": "timber", "line": "zero"}, "'zero' .* is not positive"),
        ({}, {"kind": "mean"}, "own column in `of`"),
        ({"where": "age > 200"}, None, 'where = "age > 200" selects no row'),
        ({"where": "school == 'Some'"}, None, "never 'Some'. Did you mean 'some'"),
        ({"where": "age = 20"}, None, "syntax is wrong"),
        ({"where": "age + 1"}, None, "true or false in each row"),
        ({"where": "age.real > 1"}, None, "'age.real' is not allowed"),
        ({"where": "aeg > 1"}, None, "Did you mean 'age'"),
        ({"where": "ill", "exclude_missing": False}, None, "'ill' is missing, in 25 rows"),
        ({"fpc": 1.2}, None, "fpc = 1.2 is above 1"),
        ({"fpc": "share"}, None, "'share' .* holds fractions, but is above 1"),
        ({"fpc": 0}, None, "above 0"),
        ({"fpc": "towns", "strata": None, "psu": None}, None, "below the number sampled"),
        ({"fpc": "many"}, None, "varies within a stratum"),
        ({"fpc": FPC["two"], "psu": None}, None, "no `psu`"),
    ],
)
def test_bad_input(options, indicator, message):
    table = PEOPLE.assign(zero=0, share=PEOPLE["towns"] / 40, many=100 * PEOPLE["homes"])
    with pytest.raises(hbsae.HbsaeError, match=message):
        estimates(two_stage(table, **options), {"x": indicator or INDICATORS["timber"]})


def test_a_denominator_of_zero_in_one_area_is_named():
    table = PEOPLE.assign(plots=PEOPLE["plots"] * (PEOPLE["area"] != "west"))
    with pytest.warns(hbsae.HbsaeWarning, match=r"1 area \(west\), where its denominator 'plots'"):
        found = estimates(two_stage(table), {"yield": INDICATORS["yield"]})
    assert found["estimate"].isna().tolist() == [False, False, True]
