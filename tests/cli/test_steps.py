"""The tables of a spec that follow the fit."""

import json

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import hbsae
from tests.support import cli, grid_of, nested_rates

SPEC = """
seed = 1
level = 0.9
data = { file = "rates.csv", area = "id", n = "n", unit = "fraction" }
model = { kind = "normal-normal", formula = "low + high ~ x + z" }
sampler = { draws = 1500 }
"""
STEPS = """
flags = { caution = 25, symmetric = true }
select = { direction = "backward", keep = "x" }
sensitivity.priors.wide = { scale = 3 }
benchmark.by = "group"
benchmark.weights = "n"
benchmark.method = "difference"
benchmark.targets.high = { 0 = 0.4, 1 = 0.45 }
aggregate = { by = "group" }
ranks = {}
exceedance.value.low = 0.2
differences.areas = ["a01", "a02"]
compare_areas = { groups = 3 }
map.file = "map.geojson"
"""
TABLE = nested_rates(24)


def run(folder, text, *flags):
    TABLE.to_csv(folder / "rates.csv", index=False)
    (folder / "map.geojson").write_text(grid_of(TABLE["id"][1:], "name"))
    (folder / "spec.toml").write_text(text)
    return cli("run", folder / "spec.toml", "--out", folder / "out", *flags)


def test_a_spec_gives_what_python_gives(tmp_path):
    assert run(tmp_path, SPEC + STEPS).exit_code == 0
    out, settings = tmp_path / "out", {"seed": 1, "draws": 1500}
    model = hbsae.NormalNormal(
        "low + high ~ x + z", tmp_path / "rates.csv", area="id", n="n", unit="fraction"
    )
    chosen = model.select(direction="backward", keep="x", **settings)
    fit = chosen.model.fit(**settings).benchmark(
        {"high": {0: 0.4, 1: 0.45}}, by="group", weights="n", method="difference"
    )
    flags, compared = (
        hbsae.Flags(caution=25, symmetric=True),
        hbsae.compare_areas(fit, groups=3, level=0.9),
    )
    expected = {
        "estimates": fit.estimates(0.9, flags=flags),
        "aggregates": fit.aggregate("group").estimates(0.9, flags=flags),
        "ranks": fit.ranks(0.9),
        "exceedance": fit.exceedance({"low": 0.2}),
        "differences": fit.differences(["a01", "a02"], 0.9),
        "indices": compared.indices,
        "area_groups": compared.groups,
        "selection": chosen.steps,
        "sensitivity": chosen.model.sensitivity({"wide": hbsae.Priors(scale=3)}, **settings),
    }
    for name, table in expected.items():
        assert_frame_equal(pd.read_csv(out / f"{name}.csv"), table, check_dtype=False)
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    assert {path.name for path in out.iterdir()} == set(summary["files"])
    assert summary["spec"]["model"]["formula"] == chosen.formula
    assert any("The map lacks 1 area (a00)" in note for note in summary["warnings"])
    assert_frame_equal(hbsae.load(out / "fit.nc").estimates(), fit.estimates())
    page = (out / "report.html").read_text(encoding="utf-8")
    assert all(part in page for part in ("<h2>Maps", "<h3>Prior sensitivity", "sha256.rates.csv"))
    assert len(pd.read_excel(out / "estimates.xlsx", sheet_name=None, engine="openpyxl")) == 11

    assert run(tmp_path, SPEC, "--no-report").exit_code == 0
    assert {path.name for path in out.iterdir()} == {"estimates.csv", "summary.json", "fit.nc"}


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ('benchmark = { weights = "n", targets.low = "" }', "the target low must be a number"),
        ('benchmark = { weights = "n", targets.low = nan }', "'low' of the targets is blank"),
        ('benchmark = { weights = "n", by = "group", targets.low = { 0 = 0.2 } }', "1 group (1)"),
        ('benchmark = { weights = "n", targets = "none.csv" }', "no file"),
        ('aggregate.by = "group"', "[aggregate]: The areas' populations"),
        ("exceedance.value = 20", "between 0 and 1"),
        ("exceedance = {}", "[exceedance] value is missing"),
        ('map = { file = "map.geojson", area = "nam" }', "Did you mean 'name'"),
        ("compare_areas.group = 2", "in [compare_areas]. Did you mean 'groups'"),
    ],
)
def test_mistakes_are_found_before_the_fit(tmp_path, steps, message):
    refused = SPEC.replace("draws = 1500", "chains = 0")  # by the fit, if it is reached
    done = run(tmp_path, refused + steps)
    assert done.exit_code == 2
    assert message in done.stderr
    assert not (tmp_path / "out").exists()
