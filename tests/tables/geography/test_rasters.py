"""Rasters read at points, and points placed in areas."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hbsae
from hbsae.tables.geography.rasters import Raster
from tests.grids import DEGREES, raster, strips

PLACE = {"coordinates": ["lon", "lat"], "crs": DEGREES}
NUMBERED = np.arange(100, dtype=np.int16).reshape(10, 10)


def at(source, points, crs=DEGREES):
    return Raster.of(source, on_plane=False).at(np.array(points, float), crs)


def points(count=40):
    rng = np.random.default_rng(1)
    lon, lat = rng.uniform([10, 4], [11, 5], (count, 2)).T
    return pd.DataFrame(
        {"lon": lon, "lat": lat, "area": np.arange(count) % 5, "y": rng.random(count)}
    )


def model(table, source, **options):
    survey = hbsae.Survey(table, area="area", replicates=0)
    return hbsae.NestedError("y ~ rain", survey, rasters={"rain": source}, **PLACE | options)


def test_values_across_windows_and_in_another_crs(tmp_path, monkeypatch):
    monkeypatch.setattr("hbsae.tables.geography.rasters._TILE", 4)
    table, path = points(), raster(tmp_path / "r.tif", NUMBERED)
    expected = 10 * ((5 - table["lat"]) // 0.1) + (table["lon"] - 10) // 0.1
    assert_array_equal(at(path, table[["lon", "lat"]])[0], expected)
    to_utm = pyproj.Transformer.from_crs(DEGREES, "EPSG:32632", always_xy=True)
    metres = np.column_stack(to_utm.transform(table["lon"], table["lat"]))
    assert_array_equal(at(path, metres, "EPSG:32632")[0], expected)


def test_a_raster_across_the_antimeridian(tmp_path):
    path = raster(tmp_path / "r.tif", NUMBERED, west=179.5)
    assert_array_equal(at(path, [[179.95, 4.95], [-179.95, 4.95]])[0], [4, 5])


def test_a_radius_averages_the_pixels_that_have_data(tmp_path, monkeypatch):
    monkeypatch.setattr("hbsae.tables.geography.rasters._TILE", 4)
    values = np.where(NUMBERED == 34, -1, NUMBERED**2)
    path = raster(tmp_path / "r.tif", values, nodata=-1)  # whose pixels are 11 km wide
    found = at(hbsae.File(path, radius=12), [[10.45, 4.55], [10.05, 4.95]])[0]
    assert_allclose(found, [np.mean(np.square([44, 43, 45, 54])), np.mean([0, 1, 100])])


def test_bands_scales_and_declared_codes(tmp_path):
    import rasterio

    path = tmp_path / "r.tif"
    with rasterio.open(raster(path, NUMBERED, count=2), "r+") as file:
        file.write(NUMBERED + 100, 2)
        file.scales, file.offsets = (1, 0.5), (0, 3)
    with pytest.raises(hbsae.DataError, match="has 2 band"):
        at(path, [[10.15, 4.95]])
    assert at(hbsae.File(path, band=2), [[10.15, 4.95]])[0] == 101 * 0.5 + 3
    assert at(hbsae.File(path, band=1, missing=1), [[10.15, 4.95]])[1]


def test_gaps_are_filled_from_nearby_or_refused(tmp_path):
    table = points().query("lon < 10.5").reset_index(drop=True)
    path = raster(tmp_path / "r.tif", np.where(NUMBERED % 10 < 5, NUMBERED, -1), nodata=-1)
    table.loc[1, ["lon", "lat"]] = 10.65, 4.55
    with pytest.warns(hbsae.HbsaeWarning, match=r"no data at 1 row \(2\) .* nearest pixel"):
        assert model(table, path).data.table.frame.loc[1, "rain"] == 44
    table.loc[[1, 2], "lon"] = 10.95, 30
    with pytest.raises(hbsae.DataError, match=r"no data at or within 3 pixels of 2 rows \(2, 3\)"):
        model(table, path)


def test_what_cannot_be_placed_is_refused(tmp_path):
    table, path = points(), raster(tmp_path / "r.tif", NUMBERED)
    with pytest.raises(hbsae.DataError, match=r"40 rows .* were swapped"):
        model(table.assign(lon=table["lat"], lat=table["lon"]), path)
    with pytest.raises(hbsae.DataError, match="has no CRS, so its 100 pixels"):
        model(table, raster(tmp_path / "bare.tif", NUMBERED, crs=None))
    assert model(table, tmp_path / "bare.tif", crs="plane").data.table.frame["rain"].max() > 90
    with pytest.raises(hbsae.SpecError, match="have no `crs`"):
        model(table.eval("e = lon"), path, coordinates=["e", "lat"], crs=None)
    with pytest.raises(hbsae.SpecError, match="read at the rows' `coordinates`"):
        model(table, path, coordinates=None, crs=None)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(hbsae.DataError, match=r"Cannot read .*r.tif' as a raster"):
        model(table, path)


def test_an_area_level_model_reads_rasters(tmp_path):
    table = points().assign(area=range(40), se=0.1)
    rasters = {"rain": raster(tmp_path / "r.tif", NUMBERED)}
    found = hbsae.FayHerriot("y ~ rain", table, area="area", se="se", rasters=rasters, **PLACE)
    assert_array_equal(found.regression.design[:, 1], at(rasters["rain"], table[["lon", "lat"]])[0])


def placed(table, shapes, **options):
    return hbsae.Survey(table, area="district", boundaries=shapes, replicates=0, **PLACE | options)


@pytest.mark.parametrize("crs", [DEGREES, "EPSG:3857"])
def test_points_get_their_districts(crs):
    table = points()
    found = placed(table, strips(10, 10.3, 11).to_crs(crs)[::-1], welfare="y").direct().estimates()
    assert found["area"].tolist() == ["a", "b"]
    assert_allclose(found["estimate"], table.groupby(table["lon"] > 10.3)["y"].mean())


def test_districts_across_the_antimeridian():
    table = points().eval("lon = (lon + 349.5) % 360 - 180")
    shapes = pd.concat([strips(179.5, 180), strips(-180, -179.5).assign(district="b")])
    assert_array_equal(placed(table, shapes).table.column("district") == "a", table["lon"] > 0)


def test_points_outside_and_in_other_districts():
    table, shapes = points(), strips(10, 10.3, 11)
    table.loc[:3, ["lon", "lat"]] = [[9.995, 4.5], [12, 4.5], [0, 0], [13, 4.5]]
    with pytest.raises(hbsae.DataError, match=r"\(0, 0\) .* 1 row \(3\)"):
        placed(table, shapes)
    with pytest.raises(hbsae.DataError, match=r"2 rows \(2, 3\) .* outside every area"):
        placed(table.drop(index=2), shapes)
    survey = placed(table.assign(district="a"), shapes, exclude_missing=True)
    said = " ".join(survey.notes)
    assert "(0, 0) in 1 row (3). They are left out" in said
    assert "2 rows (2, 4) of the survey table lie outside every area" in said
    assert "1 row (1) of the survey table lie just outside" in said
    assert f"In {(table['lon'][4:] > 10.3).sum()} rows" in said
    assert_array_equal(survey.weights == 0, table.index.isin([1, 2, 3]))
    with pytest.raises(hbsae.DataError, match="were swapped"):
        placed(points().rename(columns={"lon": "lat", "lat": "lon"}), shapes)
    with pytest.raises(hbsae.SpecError, match="by its `coordinates`"):
        placed(table, shapes, coordinates=None, crs=None)
