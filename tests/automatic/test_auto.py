"""What `auto` chooses, what it asks, and that its explicit spec repeats the run."""

import json

import numpy as np
import pandas as pd
import pytest

import hbsae
from tests.checks.areas.test_doubts import small_samples, table
from tests.support import DATA, cli, clustered_census, generated_census, grid_of, nested_rates

TABLE = {"area": "area", "variance": "v", "n": "n"}


def chosen(*arguments, **options):
    record = dict(hbsae.auto(*arguments, **options).chosen)
    assert record.pop("common_error", False) == (record["kind"] != "poisson")
    return record.pop("kind"), {k: v for k, v in record.items() if k != "reasons"}


def test_rates(capsys):
    kind, options = chosen("low ~ x", nested_rates(100), area="id", n="n")
    assert kind == "logistic-normal"
    assert options == {"unit": "fraction", "sampling": "multinomial", "effects": "heavy-tailed"}
    assert 'sampling = "multinomial": it needs no estimated variances' in capsys.readouterr().out
    assert chosen("low + high ~ x", nested_rates(), area="id", n="n")[1]["rates"] == "nested"


def test_counts_with_neighbours():
    neighbours = DATA / "scotland_lip_neighbours.csv"
    given = {"area": "district", "exposure": "expected", "neighbours": neighbours}
    kind, options = chosen("cases ~ aff", DATA / "scotland_lip.csv", **given)
    assert (kind, options["spatial"]) == ("poisson", "bym2")


def test_amounts():
    assert chosen("y ~ x", table(), **TABLE) == ("normal-normal", {"effects": "heavy-tailed"})
    thousands = small_samples().eval("y = 1000 * y").eval("v = 1e6 * v")
    assert chosen("y ~ x", thousands, **TABLE)[1] == {"smooth": True, "transform": "log"}
    assert (
        chosen("y ~ x", thousands, smooth=False, transform="none", effects="normal", **TABLE)[1]
        == {}
    )
    curved = table().eval("y = y + 1.2 * x**2 - 40")
    assert chosen("y ~ x", curved, **TABLE)[1]["formula"] == "y ~ s(x)"


@pytest.mark.parametrize(
    ("scale", "options", "asked", "answer", "kind"),
    [
        (1, {}, "Set unit = 'fraction' if it is one", {"unit": "fraction"}, "logistic-normal"),
        (1, {}, "unit = 'amount' if not", {"unit": "amount"}, "normal-normal"),
        (100, {"n": "n"}, "Set unit = 'percent'", {"unit": "percent"}, "logistic-normal"),
    ],
)
def test_it_asks_whether_a_column_is_a_rate(scale, options, asked, answer, kind):
    rates = nested_rates()
    frame = rates.assign(high=scale * rates["high"], var_high=scale**2 * rates["var_high"])
    with pytest.raises(hbsae.SpecError, match=asked):
        hbsae.auto("high ~ x", frame, area="id", **options)
    assert chosen("high ~ x", frame, area="id", **options, **answer)[0] == kind


def test_its_other_questions():
    frame = nested_rates().drop(columns="cov_low_high")
    with pytest.raises(hbsae.SpecError, match="Set rates = 'nested' if each includes"):
        hbsae.auto("low + high ~ x", frame, area="id", n="n")
    assert hbsae.auto("low + high ~ x", frame, area="id", n="n", rates="nested").data.rates
    with pytest.raises(hbsae.SpecError, match="the column of populations in `exposure`"):
        hbsae.auto("cases ~ aff", DATA / "scotland_lip.csv", area="district")
    with pytest.raises(hbsae.SpecError, match="Did you mean 'neighbours'"):
        hbsae.auto("y ~ x", table(), neighbors="x", **TABLE)
    with pytest.raises(hbsae.SpecError, match="normal-normal model, which has no weighted"):
        hbsae.auto("y ~ x", table(), weighted=True, **TABLE)


def test_a_survey_without_a_census():
    sample = generated_census()[1].assign(rich=lambda t: t["y"] > 22)
    survey = hbsae.Survey(sample, area="area", weights="w", replicates=30)
    assert chosen("rich ~ 1", survey, seed=1) == (
        "logistic-normal",
        {"sampling": "multinomial", "finite_population": True},
    )
    gini = {"g": {"kind": "gini", "of": "y"}}
    kind, options = chosen("g ~ 1", survey, indicators=gini, seed=1)
    assert (kind, options["smooth"]) == ("normal-normal", True)


def test_a_survey_with_a_census():
    census, sample = clustered_census(zeros=True)
    census["people"] = sample["people"] = 1 + pd.Series(census.index % 3)
    survey = hbsae.Survey(sample, area="area", weights="w", psu="ea", members="people")
    population = hbsae.Population(census, area="area", weights="people")
    kind, options = chosen("y ~ z", survey, population=population)
    parts = {"errors": "mixture", "area_scales": True, "cluster_effects": True, "contextual": True}
    assert kind == "nested-error"
    assert options == {"formula": "y ~ z + people", "transform": "log", **parts}
    assert chosen("rich ~ x", survey, population=population)[0] == "logistic-mixed"


def test_negative_values_informative_weights_and_area_means():
    census, sample = generated_census(n=40)
    population = hbsae.Population(census, area="area")
    survey = hbsae.Survey(sample.eval("y = y - 8").eval("w = y + 8"), area="area", weights="w")
    options = chosen("y ~ x", survey, population=population)[1]
    assert options["shift"] > -survey.table.frame["y"].min() > 0
    assert options["weighted"]
    means = census.groupby("area", as_index=False)["x"].mean().assign(size=80)
    of_means = hbsae.Population(means, area="area", size="size")
    assert chosen("y ~ x", hbsae.Survey(sample, area="area"), population=of_means)[1] == {}


SPECS = {
    "areas": """
        data = { file = "t.csv", area = "id", n = "n" }
        model = { kind = "auto", formula = "low ~ x" }
        map = { file = "map.geojson", area = "id" }
    """,
    "units": """
        survey = { file = "s.csv", area = "area", cluster = "ea", replicates = 10 }
        population = { file = "c.csv", area = "area", cluster = "ea" }
        model = { kind = "auto", formula = "y ~ x", simulations = 30 }
    """,
}


@pytest.mark.parametrize("level", SPECS)
def test_the_explicit_spec_repeats_the_run(level, tmp_path):
    pytest.importorskip("geopandas")
    tables = dict(zip("cst", (*clustered_census(), nested_rates(16)), strict=True))
    for name, frame in tables.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "map.geojson").write_text(grid_of(tables["t"]["id"], "id"))
    (tmp_path / "spec.toml").write_text(SPECS[level] + "sampler = { draws = 60, burn_in = 60 }")
    first = cli("run", tmp_path / "spec.toml", "--out", tmp_path / "a", "--no-report")
    assert "The model was chosen automatically." in first.stdout
    summary = json.loads((tmp_path / "a" / "summary.json").read_text())
    assert summary["spec"]["model"]["kind"] == summary["auto"]["kind"] != "auto"
    assert {"areas": "neighbours", "units": "cluster_effects"}[level] in summary["spec"]["model"]
    cli("run", tmp_path / "a" / "chosen.toml", "--out", tmp_path / "b", "--no-report")
    one, other = (pd.read_csv(tmp_path / name / "estimates.csv") for name in "ab")
    assert np.array_equal(one["estimate"], other["estimate"])
