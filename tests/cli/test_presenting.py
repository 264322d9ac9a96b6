"""A plot, a map, the page or the workbook may fail, and the results are still written."""

import json
from pathlib import Path

import geopandas
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import hbsae
from tests.support import cli, milk, milk_eblup

SPEC = """
data = { file = "milk.csv", area = "area", se = "se" }
model = { kind = "fay-herriot", formula = "estimate ~ C(major_area)", method = "eb" }
"""
MAP = 'map.file = { path = "map.gpkg", layer = "new" }'
RESULTS = {"estimates.csv", "summary.json", "fit.nc", "estimates.gpkg"}


@pytest.fixture
def run(tmp_path):
    milk().to_csv(tmp_path / "milk.csv", index=False)
    shapes = [shapely.box(5e5 + i, 4e6, 5e5 + i + 1, 4e6 + 1) for i in range(43)]
    for layer in ("old", "new"):
        frame = geopandas.GeoDataFrame(milk()[["area"]], geometry=shapes, crs=4326)
        frame.to_file(tmp_path / "map.gpkg", layer=layer)

    def run(more=MAP, *flags):
        (tmp_path / "spec.toml").write_text(SPEC + more)
        return cli("run", tmp_path / "spec.toml", "--out", tmp_path / "out", *flags)

    return run


def fail(*arguments, **options):
    raise RuntimeError("no\nluck")


@pytest.mark.parametrize(
    ("broken", "message", "written"),
    [
        ("maps.choropleth._fill", "A map could not be drawn", {"report.html", "estimates.xlsx"}),
        (
            "plots.style.marks",
            "The plot 'cv' could not be drawn",
            {"report.html", "estimates.xlsx"},
        ),
        (
            "documents.interactive_map._figure",
            "The interactive map could not be made",
            {"report.html", "estimates.xlsx"},
        ),
        ("documents.workbook._notes", "estimates.xlsx was not written", {"report.html"}),
        ("documents.page._render", "report.html was not written", {"estimates.xlsx"}),
    ],
)
def test_a_failure_is_stated_and_costs_no_results(
    run, tmp_path, monkeypatch, request, broken, message, written
):
    out = tmp_path / "out"
    if broken.startswith("documents"):
        request.getfixturevalue("no_pictures")
    if len(written) < 2:
        run()  # whose page and workbook must not stay beside the new results
    monkeypatch.setattr(f"hbsae.report.{broken}", fail)
    done, message = run(), f"{message} (RuntimeError: no luck)."
    summary = json.loads((out / "summary.json").read_text())
    assert done.exit_code == 0
    assert {path.name for path in out.iterdir()} == set(summary["files"]) == RESULTS | written
    assert done.stderr.count(message) == sum(message in w for w in summary["warnings"]) == 1
    if "report.html" in written:
        page = (out / "report.html").read_text(encoding="utf-8").replace("&#39;", "'")
        assert message in page.partition('id="warnings"')[2]
    for table in (pd.read_csv(out / "estimates.csv"), hbsae.load(out / "fit.nc").estimates()):
        assert_allclose(table["estimate"], milk_eblup().estimates()["estimate"])


def test_a_comparison_and_a_page_from_python(run, tmp_path, monkeypatch):
    specs = [tmp_path / "a.toml", tmp_path / "b.toml"]
    for spec in specs:
        spec.write_text(SPEC)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    with pytest.warns(hbsae.HbsaeWarning, match="could not be drawn"):
        hbsae.write_report(milk_eblup(), tmp_path / "page.html")
    assert "no luck" in (tmp_path / "page.html").read_text(encoding="utf-8")
    monkeypatch.setattr("hbsae.report.documents.page._render", fail)
    assert "report.html was not written" in cli("compare", *specs, "--out", tmp_path / "c").stderr
    assert pd.read_csv(tmp_path / "c" / "comparison.csv")["model"].tolist() == ["a", "b"]


def test_a_maps_layer_is_asked_for_before_the_fit(run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("hbsae.cli.analysis.Analysis.fit", fail)
        refused = run('map.file = "map.gpkg"')
    assert refused.exit_code == 2
    assert 'file = { path = "...", layer = "old" }' in refused.stderr
    assert "could not" not in run().stderr
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    expected = milk_eblup().moran({i: [i + 1] for i in range(1, 43)})
    assert summary["moran"][0]["morans_i"] == pytest.approx(expected["morans_i"][0])
    assert summary["spec"]["map"]["file"]["layer"] == "new"


@pytest.mark.usefixtures("no_pictures")
def test_a_file_that_cannot_be_replaced_is_refused_before_the_fit(run, tmp_path, monkeypatch):
    def locked(path, mode="r", *arguments, **options):
        if path == book and mode == "r+b":  # as Windows does while Excel has it open
            raise PermissionError
        return opened(path, mode, *arguments, **options)

    (book := tmp_path / "out" / "estimates.xlsx").mkdir(parents=True)
    opened = Path.open
    with monkeypatch.context() as patch:
        patch.setattr("hbsae.cli.analysis.Analysis.fit", fail)
        assert "estimates.xlsx' is a folder" in run("").stderr
        book.rmdir()
        book.touch()
        patch.setattr(Path, "open", locked)
        assert "Close any program" in run("").stderr
    assert run("").exit_code == 0
    assert len(pd.read_excel(book, engine="openpyxl")) == 43


def test_an_old_bokeh_draws_no_map(run, tmp_path, monkeypatch):
    monkeypatch.setattr("hbsae.report.documents.interactive_map._OLDEST_BOKEH", [99])
    assert "pip install --upgrade bokeh" in run().stderr
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert ('id="static"' in page, 'id="canvas"' in page) == (True, False)
