import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import minimize
from scipy.special import logit

import hbsae
from hbsae.results.benchmarking import benchmark
from tests.support import DATA, milk, milk_eblup, survey, theta_of, tuscany

PROVINCES = pd.read_csv(DATA / "tuscany_provinces.csv")
EXACT = PROVINCES[["province", "hcr_direct"]]
BY_PROVINCE = {"by": "province", "weights": "population"}
EXTERNAL = BY_PROVINCE | {"same_survey": False}


def test_tuscan_direct_rates_add_up_to_the_published_provinces(example_fit):
    fit = example_fit("tuscany")
    table = fit.aggregate(**BY_PROVINCE).estimates().set_index("area").loc[PROVINCES["province"]]
    assert_allclose(table["direct"], PROVINCES["hcr_direct"], atol=0.001)
    assert list(table["n"]) == list(PROVINCES["n"])
    people = tuscany().eval("population * (province == 'Lucca')").to_numpy()
    lucca = theta_of(fit)[..., 0] @ people / people.sum()
    assert_allclose(
        table.loc["Lucca", ["estimate", "sd"]].astype(float), [lucca.mean(), lucca.std()]
    )


@pytest.mark.parametrize("method", ["ratio", "difference"])
def test_estimates_and_every_draw_meet_the_targets(example_fit, method):
    adjusted = example_fit("tuscany").benchmark(EXACT.iloc[::-1], method=method, **EXTERNAL)
    table = tuscany().join(adjusted.estimates().drop(columns="n"))
    sums = table.eval("estimate * population").groupby(table["province"]).sum()
    assert_allclose(
        sums[PROVINCES["province"]] / PROVINCES["population"].to_numpy(), PROVINCES["hcr_direct"]
    )
    assert adjusted.aggregate("province").estimates()["sd"].max() < 1e-12
    change = table.eval(f"estimate {'/' if method == 'ratio' else '-'} unbenchmarked")
    assert change.groupby(table["province"]).std().max() < 1e-12
    assert (table["lower"] >= 0).all()


def test_a_targets_own_error_is_carried_through(example_fit):
    adjusted = example_fit("tuscany").benchmark(DATA / "tuscany_provinces.csv", **EXTERNAL)
    table = adjusted.aggregate("province").estimates().set_index("area").loc[PROVINCES["province"]]
    assert_allclose(table["estimate"], PROVINCES["hcr_direct"])
    assert_allclose(table["sd"], PROVINCES["hcr_direct_se"], rtol=0.05)


@pytest.mark.parametrize("method", ["ratio", "difference"])
@pytest.mark.parametrize(
    "targets", [{"low": 0.01, "high": 0.02}, {"low": 0.9, "high": 0.91}, {"high": 0.1}]
)
@pytest.mark.parametrize("same_survey", [None, True])
def test_rates_stay_in_range_and_in_order(result, method, targets, same_survey):
    names = list(result.estimates()["indicator"].unique())
    targets = {name: value for name, value in targets.items() if name in names}
    weights = None if result.direct.people is not None else "people"
    adjusted = result.benchmark(targets, method=method, weights=weights, same_survey=same_survey)
    draws = np.concatenate([adjusted.summarised(0.95).estimate[None], adjusted.draws])
    draws = draws[:, ~np.isnan(draws).any(axis=(0, 2))]
    assert 0 <= draws.min() <= draws.max() <= 1
    assert (np.diff(draws) >= 0).all()
    total = adjusted.aggregate().estimates().set_index("indicator")["estimate"]
    assert_allclose(total[list(targets)], list(targets.values()), atol=1e-12)
    assert any("three sds" in note for note in adjusted.warnings)


def test_the_bounded_difference_is_the_nearest_that_meets_the_target():
    values, shares = np.array([0.02, 0.05, 0.3, 0.6, 0.9]), np.array([0.1, 0.3, 0.2, 0.3, 0.1])
    adjusted, held = benchmark(
        values[None, :, None], shares, np.array([[0.2]]), "difference", np.ones(1), []
    )
    nearest = minimize(
        lambda x: shares @ (x - values) ** 2,
        values,
        bounds=[(0, 1)] * 5,
        constraints={"type": "eq", "fun": lambda x: shares @ x - 0.2},
        tol=1e-14,
    )
    assert_allclose(adjusted.ravel(), nearest.x, atol=1e-6)
    assert held.ravel().tolist() == [True, True, False, False, False]


@pytest.mark.parametrize("kind", ["unit hb", "unit eb"])
def test_aggregates_equal_the_census_own_groups(every_result, kind):
    result = every_result[kind]
    ours, theirs = result.aggregate("zone").estimates(), result.by("zone").estimates()
    assert_allclose(ours[["estimate", "sd"]], theirs[["estimate", "sd"]], rtol=1e-6)


def test_a_surveys_areas_add_up_to_its_nation():
    direct = survey(replicates=20).direct({"mean": "mean", "gini": "gini"}, seed=1)
    with pytest.warns(hbsae.HbsaeWarning, match="leave out gini"):
        table = direct.aggregate().estimates()
    columns = ["estimate", "sd"]
    assert_allclose(table[columns], direct.national()[columns][:1], rtol=0.05)
    for call in (
        lambda: direct.aggregate(indicators="gini"),
        lambda: direct.benchmark({"gini": 0.3}),
    ):
        with pytest.raises(hbsae.SpecError, match="not the mean of its parts"):
            call()


def test_aggregating_twice_equals_aggregating_once():
    fit = milk_eblup(milk().assign(people=1))
    twice = fit.aggregate("major_area", weights="people").aggregate(weights="people")
    assert_allclose(twice.estimates()["estimate"], fit.estimates()["estimate"].mean())


def test_each_family_of_headcounts_stays_in_order():
    lines = {
        "b": {"line": 17},
        "a": {"line": 15},
        "c": {"median_share": 0.8},
        "d": {"median_share": 0.9},
    }
    direct = survey(replicates=20).direct(
        {k: {"kind": "headcount"} | v for k, v in lines.items()}, seed=1
    )
    adjusted = direct.benchmark({"a": 0.4, "b": 0.401, "c": 0.5, "d": 0.501}).estimates()
    wide = adjusted.pivot(index="area", columns="indicator", values="estimate")
    assert wide.eval("a <= b and c <= d").all()


def test_a_lookup_is_joined_on_ids():
    lookup = milk().assign(half=lambda t: t["area"] % 2, people=lambda t: t["n"] ** 2)
    expected = milk_eblup(lookup).aggregate("half", weights="people").estimates()
    found = milk_eblup().aggregate("half", weights="people", lookup=lookup.iloc[::-1]).estimates()
    assert_frame_equal(found, expected)


def test_derived_results_are_saved_whole(result, tmp_path):
    weights = None if result.direct.people is not None else "people"
    derived = result.benchmark({"high": 0.45}, weights=weights).aggregate("zone")
    derived.save(tmp_path / "fit.nc")
    loaded = hbsae.load(tmp_path / "fit.nc")
    assert loaded.summary() == derived.summary()
    assert_frame_equal(loaded.source.estimates(), derived.source.estimates())
    assert_frame_equal(loaded.source.source.ranks(), result.ranks())


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (
            EXACT.assign(hcr_direct=EXACT["hcr_direct"].mask(EXACT["province"] == "Pisa")),
            r"blank in 1 area \(Pisa\)",
        ),
        (EXACT.iloc[1:], r"no row in the targets .* \(Arezzo\)"),
        (EXACT.replace("Siena", "Sienna"), "'Siena' is 'Sienna'"),
        (pd.concat([EXACT, EXACT.iloc[:1].assign(province="Roma")]), r"No area belongs .*Roma"),
        (EXACT.assign(hcr_direct=15), r"outside \[0, 1\]"),
        (EXACT.rename(columns={"hcr_direct": "rate"}), "Call them hcr_direct"),
        ({"hcr_direct": dict(zip(EXACT["province"], [None] + [0.1] * 9, strict=True))}, "Arezzo"),
        ({"hcr": {}}, "no indicator 'hcr'"),
        (0.15, "as a table"),
    ],
)
def test_bad_targets_are_named(example_fit, targets, message):
    with pytest.raises(hbsae.HbsaeError, match=message):
        example_fit("tuscany").benchmark(targets, **BY_PROVINCE)


def test_other_refusals(example_fit, every_result):
    with pytest.raises(hbsae.SpecError, match="Name a column of them in `weights`"):
        example_fit("tuscany").aggregate("province")
    with pytest.raises(hbsae.DataError, match="blank"):
        example_fit("tuscany").benchmark(np.nan, weights="population")
    with pytest.raises(hbsae.DataError, match="out of order"):
        every_result["unit hb"].benchmark({"low": 0.4, "high": 0.3})


def test_logit_adds_one_amount_to_the_log_odds(example_fit):
    fit = example_fit("tuscany")
    options = {"weights": "population", "method": "logit", "same_survey": False}
    adjusted = fit.benchmark({"hcr_direct": 0.7}, **options)
    for after, before in [
        (adjusted.draws, fit.draws),
        (adjusted._estimate, fit.draws.mean(axis=0)),
    ]:
        assert np.ptp(logit(after) - logit(before), axis=-2).max() < 1e-6
    assert_allclose(adjusted.aggregate().draws, 0.7)
    with pytest.raises(hbsae.DataError, match="end of its range"):
        fit.benchmark({"hcr_direct": 0.0}, **options)
    with pytest.raises(hbsae.SpecError, match="is for rates"):
        milk_eblup().benchmark(1.0, weights="n", method="logit")


@pytest.fixture(scope="module")
def three_shares():
    rng = np.random.default_rng(1)
    counts = [rng.multinomial(60, each) for each in rng.dirichlet([4, 8, 12], 20)]
    table = pd.DataFrame(np.array(counts) / 60, columns=list("abc")).assign(id=range(20), n=60)
    options = {"area": "id", "n": "n", "n_effective": "n", "sampling": "multinomial"}
    return hbsae.LogisticNormal("a + b + c ~ 1", table, rates="shares", **options).fit(seed=1)


@pytest.mark.parametrize("method", ["ratio", "difference", "logit"])
@pytest.mark.parametrize("targets", [{"a": 0.05, "b": 0.55, "c": 0.4}, {"b": 0.6}])
def test_shares_meet_their_targets_and_add_up_to_one(three_shares, method, targets):
    adjusted = three_shares.benchmark(targets, weights="n", method=method)
    assert_allclose(adjusted.draws.sum(axis=-1), 1)
    assert adjusted.draws.min() >= 0
    nation = adjusted.aggregate().estimates().set_index("indicator")["estimate"]
    assert_allclose(nation[list(targets)], list(targets.values()))


def test_shares_keep_their_targets_errors_and_bad_targets_are_named(three_shares):
    p = pd.Series({"a": 0.2, "b": 0.3, "c": 0.5})
    se = np.sqrt(p * (1 - p) / 500)
    adjusted = three_shares.benchmark({**p, **se.add_suffix("_se")}, weights="n", same_survey=False)
    assert_allclose(adjusted.aggregate().estimates()["sd"], se, rtol=0.05)
    for scale, words in [(1.01, "rescaled by up to 1.00%"), (1.2, "no longer add up")]:
        notes = three_shares.benchmark(dict(scale * p), weights="n").warnings
        assert any(words in note for note in notes)
