import io
import sys
from xml.etree import ElementTree

import geopandas
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import hbsae
from hbsae import plot
from tests.support import (
    DATA,
    ODD_NAMES,
    OUTSIDE,
    grid_of,
    milk,
    milk_eblup,
    needs_outside,
    nested_rates,
    oddly_named,
    theta_of,
)


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


def points(ax):
    marks = [c for c in ax.collections if isinstance(c, matplotlib.collections.PathCollection)]
    return [np.ma.filled(each.get_offsets(), np.nan) for each in marks]


def texts(ax):
    """As drawn: typeset mathematics would be split into pieces."""
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(image, format="svg")
    return [node.text for node in ElementTree.fromstring(image.getvalue()).findall(".//{*}text")]


def test_plots_show_the_results_numbers(result):
    table = result.estimates(0.8).query("indicator == 'high'")
    own = pyplot.subplots()[1]
    assert plot.ranked(result, "high", level=0.8, ax=own) is own
    drawn = np.vstack(points(own))
    assert_allclose(drawn[drawn[:, 1].argsort(), 0], np.sort(table["estimate"])[::-1])
    assert_allclose(points(plot.cv(result, "high"))[-1], table[["n", "cv_pct"]].astype(float))
    widths = points(plot.interval_width(result, "high", level=0.8))[-1][:, 1]
    assert_allclose(widths, table["upper"] - table["lower"])
    if result.method == "direct":
        with pytest.raises(hbsae.SpecError, match="needs both"):
            plot.shrinkage(result)
        return
    pairs = table[["estimate", "direct"]].dropna()
    assert_allclose(points(plot.direct_vs_model(result, "high"))[0], pairs)
    lines = np.array(plot.shrinkage(result, "high").collections[0].get_segments())
    assert_allclose(lines[:, [1, 0], 1], pairs)
    x, y = points(plot.residuals(result))[0].T
    assert (x.argsort() == y.argsort()).all()


@pytest.mark.parametrize("kind", ["area hb", "unit hb"])
def test_plots_of_chains(every_result, kind):
    result = every_result[kind]
    draws = getattr(result, "fit", result).idata["posterior"]["area_sd"].to_numpy()[..., 0]
    wanted = {"indicator": "low" if kind == "area hb" else "y"}
    assert_allclose(
        [line.get_ydata() for line in plot.trace(result, "area_sd", **wanted).lines], draws
    )
    bars = plot.autocorrelation(result, "area_sd", lags=3, **wanted).patches
    lagged = np.mean([np.corrcoef(chain[1:], chain[:-1])[0, 1] for chain in draws])
    assert (len(bars), bars[1].get_height()) == (4, pytest.approx(lagged, abs=0.01))
    observed, replicated = points(plot.predictive_check(result))[0].T
    assert (replicated >= observed).mean() == pytest.approx(result.ppp().overall, abs=0.06)


def test_the_trace_of_an_area(every_result):
    fit = every_result["area hb"]
    lines = plot.trace(fit, area="3", indicator="high").lines
    assert_allclose(np.ravel([line.get_ydata() for line in lines]), theta_of(fit)[:, 3, 1])
    with pytest.raises(hbsae.SpecError, match="by method hb"):
        plot.trace(every_result["eblup"])


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_appear_as_typed():
    table = oddly_named().rename(columns={"estimate": "$y$"})
    fit = milk_eblup(table, "`$y$` ~ 1")
    assert {*ODD_NAMES, "$y$"} <= set(texts(plot.ranked(fit)))
    few = table.iloc[:4].assign(a=[0, 1, 5, 9], b=[3, 0, 9, 4])
    assert set(ODD_NAMES[:4]) <= set(
        texts(plot.clusters(hbsae.compare_areas(few, ["a", "b"], area="area")))
    )


def test_thousands_of_areas_are_not_named():
    ax = plot.ranked(hbsae.FayHerriot("low ~ x", nested_rates(3000), area="id").fit(method="eb"))
    assert len(texts(ax)) < 25
    assert ax.figure.get_figheight() < 5


def test_scree():
    items = ["income", "floor_space", "rooms"]
    records = pd.read_csv(DATA / "wellbeing_generated_survey.csv")
    ax = plot.scree(hbsae.Factor("f", continuous=items).fit(records))
    assert_allclose(ax.lines[0].get_ydata(), np.linalg.eigvalsh(records[items].corr())[::-1])


@pytest.mark.parametrize("suffix", [".geojson", ".shp"])
def test_a_map_is_joined_on_ids(tmp_path, suffix):
    ids, path = [f"{i:03}" for i in range(45, 2, -1)], tmp_path / f"areas{suffix}"
    geopandas.read_file(io.BytesIO(grid_of(ids, "code").encode())).to_file(path)
    fit = milk_eblup()
    with pytest.warns(hbsae.HbsaeWarning, match=r"lacks 2 areas \(1, 2\).*Unmatched.*044, 045"):
        ax = plot.choropleth(fit, path, area="code", column="cv_pct", classes=4)
    lightness = ax.collections[0].get_facecolor()[:, :3].sum(axis=1)
    values = fit.estimates().set_index("area")["cv_pct"][list(range(43, 2, -1))].to_numpy()
    assert (np.diff(lightness[values.argsort()]) <= 0).all()
    assert len(set(lightness)) == 4
    with pytest.raises(hbsae.DataError, match="Name it in `area`"):
        plot.choropleth(fit, path)


@needs_outside
def test_emilia_romagna():
    peers = OUTSIDE / "data" / "peers"
    fit = hbsae.FayHerriot("hcr ~ x", peers / "emilia_cs.csv", area="id", variance="vars").fit(
        method="eb"
    )
    ax = plot.choropleth(fit, peers / "emilia_districts.geojson")
    assert len(ax.collections) == 1  # a second would hold the areas without a value
    assert len(ax.collections[0].get_paths()) >= 38


def test_maps_refuse(tmp_path, monkeypatch):
    (path := tmp_path / "areas.geojson").write_text(grid_of(list("abc")))
    with pytest.raises(hbsae.DataError, match="No id in area"):
        plot.choropleth(milk_eblup(), path)
    milk().to_json(path)
    with pytest.raises(hbsae.DataError, match="Cannot read"):
        plot.choropleth(milk_eblup(), path)
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(hbsae.SpecError, match=r'pip install "\.\[maps\]"'):
        plot.choropleth(milk_eblup(), path)
