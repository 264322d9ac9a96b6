import json

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import hbsae
from hbsae.cli.analysis import Analysis
from hbsae.cli.examples import titles
from tests.support import cli, milk, nested_rates

pytestmark = pytest.mark.usefixtures("no_pictures")

SPEC = """
seed = 1
[data]
file = "milk.csv"
area = "area"
se = "se"
[model]
kind = "normal-normal"
formula = "estimate ~ C(major_area)"
"""
EB = SPEC + 'method = "eb"\n'
HB = SPEC + '[priors]\narea_effects = "uniform"\n'


@pytest.fixture
def spec(tmp_path):
    milk().to_csv(tmp_path / "milk.csv", index=False)

    def write(text, name="spec"):
        (tmp_path / f"{name}.toml").write_text(text)
        return tmp_path / f"{name}.toml"

    return write


def test_outputs_of_a_run(example_run, example_fit):
    out = example_run("tuscany")
    written = pd.read_csv(out / "estimates.csv", engine="pyarrow")
    assert_frame_equal(written, example_fit("tuscany").estimates(), check_exact=True)
    summary = json.loads((out / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["method"], summary["engine"], summary["seed"]) == ("hb", "gibbs", 1)
    assert summary["acvr"]["hcr_direct"] == example_fit("tuscany").gains()["acvr"][0]
    assert summary["sampling_cpu_seconds"] > 0
    assert summary["versions"]["hbsae"] == hbsae.__version__
    assert summary["spec"]["priors"] == {"area_effects": "half-normal", "scale": [2.5]}
    for expected in ["Siena", "44 more rows", "The chains converged", "DIC", "ACVR"]:
        assert expected in (out / "stdout").read_text()


def test_spec_keys_reach_the_model(spec, tmp_path):
    table = nested_rates(20)
    table.drop(columns=["x", "z"]).iloc[1:].to_csv(tmp_path / "direct.csv", index=False)
    table[["id", "x", "z"]].rename(columns={"id": "code"}).to_csv(tmp_path / "x.csv", index=False)
    path = spec("""
        level = 0.8
        data = { file = "direct.csv", area = "id", variance = "var_high", n = "n" }
        covariates = { file = "x.csv", area = "code" }
        [model]
        kind = "fay-herriot"
        formula = ["high ~ x"]
        method = "eb"
        estimator = "ml"
        effect_scale = "z"
    """)
    assert cli("run", path, "--out", tmp_path / "out").exit_code == 0
    table.loc[0, "high"] = None
    model = hbsae.FayHerriot("high ~ x", table, area="id", estimator="ml", effect_scale="z")
    columns = ["estimate", "lower", "in_sample"]
    expected = model.fit(method="eb").estimates(0.8).set_index("area")[columns]
    written = pd.read_csv(tmp_path / "out" / "estimates.csv", index_col="area")
    assert_frame_equal(written.sort_index()[columns], expected)


def test_a_run_that_does_not_converge_is_written_and_marked(spec, tmp_path):
    path = spec(HB + "[sampler]\nchains = 2\ndraws = 20\nburn_in = 30\nthin = 2")
    done = cli("run", path, "--out", tmp_path / "out")
    assert done.exit_code == 3
    assert "NOT converge" in done.stdout
    assert done.stderr.count("NOT converge") == 1
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["converged"] is False
    assert set(pd.read_csv(tmp_path / "out" / "estimates.csv")["flag"]) == {"not-converged"}
    assert hbsae.load(tmp_path / "out" / "fit.nc").idata["posterior"]["theta"].shape[:2] == (2, 20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EB.replace('se = "se"', 'se = "sse"'), "milk.csv'. Did you mean 'se'?"),
        (EB.replace('area = "area"', 'area = "major_area"'), "duplicate rows"),
        (EB.replace("milk.csv", "silk.csv"), "no file"),
        (
            EB.replace("formula", "formla"),
            "unknown key 'formla' in [model]. Did you mean 'formula'",
        ),
        (EB + "seed = 2", "It belongs at the top of the file"),
        (EB + "[prior]", "Did you mean 'priors'"),
        (EB.replace("normal-normal", "normal"), "Did you mean 'normal-normal'"),
        (EB.replace('area = "area"', ""), "[data] area is missing"),
        (EB.replace('area = "area"', "area = 3"), "[data] area must be a text in quotes or a list"),
        (EB.replace("seed = 1", 'seed = "1"'), "seed must be a whole number"),
        (EB.replace("seed = 1", "level = 95"), "level must be a number between 0 and 1"),
        (EB.replace("C(major_area)", "I(__import__('os').getpid())"), "is not allowed"),
        (EB.replace("normal-normal", "logistic-normal"), "outside [0, 1]"),
        (SPEC + "[sampler]\nchains = 0", "chains must be"),
        ("[data", "not valid TOML"),
    ],
)
def test_bad_input_gives_one_message_and_changes_nothing(spec, tmp_path, text, message):
    out = tmp_path / "out"
    out.mkdir()
    (out / "estimates.csv").write_text("earlier")
    done = cli("run", spec(text), "--out", out)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert {path.name: path.read_text() for path in out.iterdir()} == {"estimates.csv": "earlier"}


def test_results_never_overwrite_an_input(spec, tmp_path):
    milk().to_csv(tmp_path / "estimates.csv", index=False)
    done = cli("run", spec(EB.replace("milk.csv", "estimates.csv")), "--out", tmp_path)
    assert done.exit_code == 2
    assert pd.read_csv(tmp_path / "estimates.csv").equals(milk())


def test_compare(spec, tmp_path):
    specs = [spec(HB, "groups"), spec(HB.replace("C(major_area)", "1"), "mean"), spec(EB, "eblup")]
    done = cli("compare", *specs, "--out", tmp_path / "out")
    assert done.exit_code == 0
    table = pd.read_csv(tmp_path / "out" / "comparison.csv", index_col="model")
    assert list(table.index) == ["groups", "mean", "eblup"]
    assert table.loc["groups", "elpd_loo"] > table.loc["mean", "elpd_loo"] + 5
    assert f"{table.loc['mean', 'dic']:.2f}" in done.stdout

    other = spec(HB.replace('se = "se"', 'variance = "se"'), "other")
    done = cli("compare", specs[0], other, "--out", tmp_path / "refused")
    assert done.exit_code == 2
    assert "Cannot compare 'groups' with 'other'" in done.stderr
    assert not (tmp_path / "refused").exists()


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow if "eusilc" in name else ()) for name in titles()],
)
def test_each_example_is_listed_and_copied_with_its_data(tmp_path, name):
    assert name in cli("example").stdout
    assert cli("example", name, "--out", tmp_path).exit_code == 0
    inputs = Analysis.prepare(tmp_path / f"{name}.toml").inputs
    assert len(inputs) > 1
    assert all(path.is_relative_to(tmp_path) for path in inputs)


def test_example_keeps_the_users_edits(tmp_path):
    (tmp_path / "milk.toml").write_text("mine")
    assert cli("example", "milk", "--out", tmp_path).exit_code == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert "Did you mean 'milk'" in cli("example", "mlik", "--out", tmp_path).stderr
