"""A raster as the population: who is in which area, and what is predicted of its pixels."""

import gc
import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit, ndtr

import hbsae
from data import make_grid
from tests.grids import DEGREES, raster, strips
from tests.support import DATA, cli, theta_of

SHORT = {"seed": 1, "draws": 100, "burn_in": 60, "progress": False}
PLACE = {"coordinates": ["lon", "lat"], "crs": DEGREES}
PEOPLE = np.random.default_rng(1).uniform(1, 90, (10, 10))
MAP = strips(10, 10.25, 10.26, 10.7, 11)


def population(path, shapes=MAP, **options):
    return hbsae.Population(path, area="district", boundaries=shapes, **options)


def in_pieces(monkeypatch):
    """Make a small raster take the path of a large one: windows, Parquet files and chunks."""
    monkeypatch.setattr("hbsae.tables.geography.rasters._TILE", 4)
    monkeypatch.setattr("hbsae.census.reading.placed.BATCH_ROWS", 20)
    monkeypatch.setattr("hbsae.tables.formats.read.BATCH_ROWS", 20)


@pytest.mark.parametrize("large", [False, True])
def test_pixels_are_shared_by_the_area_of_their_parts(tmp_path, monkeypatch, large):
    if large:
        in_pieces(monkeypatch)
    disc = shapely.Point(10.52, 4.47).buffer(0.31)
    speck = shapely.box(10.013, 4.013, 10.014, 4.014)
    shapes = MAP[:3].set_geometry([shapely.box(10, 4, 11, 5) - disc - speck, disc, speck])
    found = population(raster(tmp_path / "p.tif", PEOPLE), shapes)
    x, y = np.meshgrid(10 + 0.1 * np.arange(10), 4.9 - 0.1 * np.arange(10))
    boxes = shapely.box(x, y, x + 0.1, y + 0.1)
    expected = [np.sum(shapely.area(boxes & each) * 100 * PEOPLE) for each in shapes.geometry]
    assert_allclose(found.people, expected)
    assert not found.count_notes


def test_a_map_in_another_crs_and_across_the_antimeridian(tmp_path):
    expected = population(raster(tmp_path / "p.tif", PEOPLE)).people
    projected = MAP.set_geometry(MAP.segmentize(0.01)).to_crs("EPSG:32632")
    assert_allclose(population(tmp_path / "p.tif", projected).people, expected, rtol=1e-4)
    shapes = strips(179.3, 179.55, 179.56, 180, 180.3)
    shapes.loc[3, "geometry"] = shapely.box(-180, 4, -179.7, 5)
    assert_allclose(population(raster(tmp_path / "f.tif", PEOPLE, 179.3), shapes).people, expected)


def test_the_seam_of_a_world_map_cuts_no_band_round_the_world(tmp_path):
    shapes = strips(178, 180, 182, south=-18, north=-16)
    shapes.loc[1, "geometry"] = shapely.box(-180, -18, -178, -16)
    half = 20_037_508.34
    world = raster(
        tmp_path / "w.tif", np.ones((180, 720)), -half, half / 4, half / 360, "EPSG:3857"
    )
    assert_allclose(population(world, shapes).people, 16 / np.cos(np.radians(17)), rtol=0.01)


def test_an_area_beyond_the_raster_is_in_doubt(tmp_path):
    (doubt,) = population(raster(tmp_path / "p.tif", PEOPLE), strips(10, 10.5, 12.5)).count_notes
    assert "leaves out up to 75%" in doubt
    assert doubt.areas == ("b",)


def test_a_raster_comes_before_a_column_of_the_map(binary, files):
    results = [
        binary.predict(population(files[0], shapes), simulations=30).estimates()
        for shapes in (MAP, MAP.assign(rain=9.0))
    ]
    assert_frame_equal(*results)


def test_check_names_only_the_true_problem(tmp_path):
    cli("example", "without_census", "--out", tmp_path)
    spec = tmp_path / "without_census.toml"
    spec.write_text(spec.read_text().replace('"children"', '"childen"'))
    said = cli("check", spec).output
    assert "childen" in said
    assert not any(word in said for word in ("text file", "'district'", "'rainfall'"))


def test_everyone_is_accounted_for(tmp_path):
    values = np.full((10, 10), 10.0)
    values[:2, 0], values[:, 5:8] = -1, 0
    shapes = strips(10, 10.3, 10.5, 10.8)
    shapes.loc[1, "geometry"] = shapely.box(10.2, 4, 10.5, 5)
    found = population(raster(tmp_path / "p.tif", values, nodata=-1), shapes)
    assert_allclose(found.people, [230, 250])
    outside, overlap, blank, empty = found.count_notes
    assert "200 people" in outside
    assert "20 whole pixels" in outside
    assert "overlap in 10 pixels" in overlap
    assert "no data in 2 pixels of 1 area (a)" in blank
    assert "no one in 1 area (c)" in empty


def test_rasters_that_cannot_be_a_population(tmp_path):
    path = raster(tmp_path / "p.tif", PEOPLE)
    with pytest.raises(hbsae.DataError, match=r"negative in 10 pixels.* missing = -9999"):
        population(raster(tmp_path / "n.tif", np.where(np.eye(10), -9999, PEOPLE)))
    with pytest.raises(hbsae.DataError, match="has no CRS"):
        population(raster(tmp_path / "b.tif", PEOPLE, crs=None))
    with pytest.raises(hbsae.DataError, match=r"No pixel .* lies in an area"):
        population(path, strips(20, 21))
    with pytest.raises(hbsae.SpecError, match="Give their map in `boundaries`"):
        population(path, None)
    with pytest.raises(hbsae.SpecError, match="takes no `counts`"):
        population(path, counts="n")


def test_the_scratch_files_go_with_the_population(tmp_path, monkeypatch):
    in_pieces(monkeypatch)
    (scratch := tmp_path / "scratch").mkdir()
    found = population(raster(tmp_path / "p.tif", PEOPLE), scratch=scratch)
    assert list(scratch.rglob("*.parquet"))
    del found
    gc.collect()
    assert not list(scratch.iterdir())


def sample(count=150):
    rng = np.random.default_rng(2)
    lon, lat = rng.uniform([10, 4], [11, 5], (count, 2)).T
    rain = ((5 - lat) // 0.1) / 5 - 1
    yes = rng.binomial(20, expit(rain + rng.normal(0, 0.5, count)))
    table = pd.DataFrame({"lon": lon, "lat": lat, "n": 20, "yes": yes})
    return table.assign(income=np.exp(rng.normal(rain / 2 + lon - 10, 0.4)))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grid")
    rain = np.repeat(np.arange(10) / 5 - 1, 10).reshape(10, 10)
    return raster(folder / "people.tif", PEOPLE), raster(folder / "rain.tif", rain)


def survey(**options):
    return hbsae.Survey(sample(), area="district", boundaries=MAP, replicates=0, **PLACE, **options)


@pytest.fixture(scope="module")
def binary(files):
    options = {"rasters": {"rain": files[1]}, "cluster_effects": True}
    return hbsae.LogisticMixed("yes ~ rain", survey(trials="n"), **options, **PLACE).fit(**SHORT)


def test_windows_and_workers_change_nothing(binary, files, monkeypatch):
    whole = binary.predict(population(files[0], groups="province"), simulations=30)
    in_pieces(monkeypatch)
    pieces = binary.predict(population(files[0], MAP[::-1], groups="province"), simulations=30)
    assert_frame_equal(pieces.estimates(), whole.estimates())
    assert_frame_equal(pieces.pixels(), whole.pixels())
    people = population(files[0]).people
    by_area = theta_of(whole)[:, :2, 0] @ people[:2] / people[:2].sum()
    assert_allclose(theta_of(whole.by("province"))[:, 0, 0], by_area)


@pytest.mark.slow
def test_a_cluster_gives_the_same(binary, files, monkeypatch):
    from distributed import Client

    monkeypatch.setattr("hbsae.census.reading.placed.BATCH_ROWS", 20)
    here = binary.predict(population(files[0]), simulations=30)
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        there = binary.predict(population(files[0], workers=client), simulations=30, workers=client)
    assert_frame_equal(there.estimates(), here.estimates())
    assert_frame_equal(there.pixels(), here.pixels())


def test_each_pixel_has_a_cluster_effect(binary, tmp_path):
    """So a district of one pixel is as uncertain as a cluster, and one of many is less so."""
    shapes = strips(10, 10.5, 10.6, south=4.5, north=4.6)
    sds = []
    for count in (10, 200):
        path = raster(tmp_path / f"{count}.tif", np.full((count, count), 1e6), step=1 / count)
        sds.append(binary.predict(population(path, shapes), simulations=300).estimates()["sd"][1])
    cluster_sd = binary.parameters().set_index("quantity")["estimate"]["cluster_sd"]
    assert_allclose(np.sqrt(sds[0] ** 2 - sds[1] ** 2), cluster_sd / 4, rtol=0.25)


def test_pooled_cells_have_the_distribution_of_single_ones(binary, files, monkeypatch):
    people = population(files[0], groups="province")
    single = theta_of(binary.predict(people, simulations=1500))
    for name in ("_POOLED_FROM", "_CELLS_A_POOL"):
        monkeypatch.setattr(f"hbsae.census.generating.generation.{name}", 1)
    pooled = theta_of(binary.predict(people, simulations=1500))
    # The two share their parameters and effects, so only their binomial noise differs.
    noise = (pooled - single)[..., 0]
    assert np.abs(noise.mean(axis=0) / noise.std(axis=0)).max() < 4 / np.sqrt(1500)
    assert_allclose(noise.std(axis=0), np.sqrt(2 * 0.22 / people.people), rtol=0.1)


def test_pixels_have_their_expected_values(files, tmp_path):
    model = hbsae.NestedError(
        "income ~ rain", survey(), transform="log", rasters={"rain": files[1]}
    )
    fit = model.fit(**SHORT)
    asked = {"gini": "gini", "mean": "mean", "poor": {"kind": "headcount", "line": 1.5}}
    result = fit.predict(population(files[0]), asked, simulations=300)
    draws = {name: values[..., 0] for name, values in fit.posterior.draws.items()}
    district = list(model.data.areas.labels).index("c")
    m, s = draws["beta"] @ [1, 0.2] + draws["effect"][:, district], draws["unit_sd"]
    found = result.pixels().query("10.5 < x < 10.6 and 4.3 < y < 4.4")
    assert found["indicator"].tolist() == ["mean", "poor"]
    expected = np.array([np.exp(m + s**2 / 2), ndtr((np.log(1.5) - m) / s)])
    assert_allclose(found["estimate"], expected.mean(axis=1), rtol=1e-3)
    assert_allclose(found["sd"], expected.std(axis=1, ddof=1), rtol=1e-2)

    result.save(tmp_path / "fit.nc")
    hbsae.load(tmp_path / "fit.nc").write_pixels(tmp_path / "pixels.tif")
    with rasterio.open(tmp_path / "pixels.tif") as file:
        assert file.descriptions == ("mean estimate", "mean sd", "poor estimate", "poor sd")
        assert file.crs == DEGREES
        assert_allclose(next(file.sample([(10.55, 4.35)])), found[["estimate", "sd"]].values.flat)
    with pytest.raises(hbsae.SpecError, match="no pixels"):
        model.fit(method="eb").predict(population(files[0]), bootstrap=0).pixels()


def test_many_pixels_are_interpolated_from_a_table(files, monkeypatch):
    rows = sample().eval("income = income * (index % 9 > 0)")
    zeros = hbsae.Survey(rows, area="district", boundaries=MAP, replicates=0, **PLACE)
    options = {"errors": "mixture", "area_scales": True, "rasters": {"rain": files[1]}}
    fit = hbsae.NestedError("income ~ rain", zeros, transform="log", **options).fit(**SHORT)
    asked = {"mean": "mean", "gap": {"kind": "poverty-gap", "line": 1.5}}
    exact = fit.predict(population(files[0]), asked, simulations=300)
    monkeypatch.setattr("hbsae.census.generating.expectations._WORTH_A_TABLE", 1)
    found = fit.predict(population(files[0]), asked, simulations=300).pixels()
    assert_frame_equal(found, exact.pixels(), rtol=0.005)
    people = np.tile(PEOPLE.ravel(), 2)
    by_pixel = (found["estimate"] * people).groupby(found["indicator"]).sum() / PEOPLE.sum()
    by_area = np.average(theta_of(exact).mean(axis=0), axis=0, weights=population(files[0]).people)
    assert_allclose(by_pixel, by_area, rtol=0.01)


def test_the_plot_shows_north_at_the_top(binary, files):
    """The rate rises to the south, where the colours are darker."""
    result = binary.predict(population(files[0]), simulations=60)
    ax = hbsae.plot.pixels(result, MAP)
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3].sum(axis=2)
    north, south = (ax.transAxes.transform((0.55, y)).astype(int) for y in (0.95, 0.05))
    assert image[north[1], north[0]] > image[south[1], south[0]] + 100
    assert hbsae.plot.pixels(result, column="sd").images[0].get_array().max() < 0.2


def test_gaps_in_a_covariate_under_people(files, tmp_path):
    def fitted(columns):
        rain = np.tile(np.where(np.arange(15) < columns, 1.0, np.nan), (10, 1)).cumsum(axis=0)
        rasters = {"rain": raster(tmp_path / "rain.tif", rain)}
        return hbsae.NestedError("income ~ rain", survey(), rasters=rasters).fit(method="eb")

    wider = population(raster(tmp_path / "p.tif", np.full((10, 15), 3)), strips(10, 10.7, 11.5))
    with pytest.warns(hbsae.HbsaeWarning, match=r"20 pixels with 60 people in 1 area \(b\)"):
        fitted(13).predict(wider, bootstrap=0)
    with pytest.raises(hbsae.DataError, match=r"20 pixels with 60 people in 1 area \(b\)"):
        fitted(10).predict(wider, bootstrap=0)


def test_a_raster_gives_groups_and_a_table_gives_points(files, tmp_path):
    cover = raster(tmp_path / "cover.tif", np.arange(100).reshape(10, 10) // 25)
    options = {"rasters": {"cover": cover}, **PLACE}
    fit = hbsae.NestedError("income ~ lat + (1 | cover) + (1 | province)", survey(), **options)
    fit, shapes = fit.fit(**SHORT), strips(10, 10.3, 10.7, 11)
    row, column = np.divmod(np.arange(100), 10)
    cells = pd.DataFrame({"lon": 10.05 + column / 10, "lat": 4.95 - row / 10, "n": PEOPLE.flat})
    of_grid, of_table = (
        fit.predict(each, simulations=300).estimates()
        for each in (population(files[0], shapes), population(cells, shapes, counts="n", **PLACE))
    )
    assert_allclose(of_table["estimate"], of_grid["estimate"], rtol=0.01)
    cells.loc[4, "lon"] = 15
    with pytest.raises(hbsae.DataError, match=r"1 row \(5\) .* outside every area"):
        population(cells, shapes, **PLACE)


def test_oversampled_towns_bias_nothing():
    """Half of the example's clusters lie in towns, where a quarter of the children live."""
    land, name = make_grid.country(seed=1), str(DATA / "grid_generated_{}").format
    truth = np.average(land.rate, weights=land.children)
    areas = {"area": "district", "boundaries": name("districts.geojson")}
    clusters = hbsae.Survey(name("clusters.csv"), trials="children", replicates=0, **areas, **PLACE)
    people, errors = hbsae.Population(name("children.tif"), **areas), []
    for formula in ("stunted ~ urban", "stunted ~ 1"):
        options = {"rasters": {"urban": name("towns.tif")}, "cluster_effects": True}
        fit = hbsae.LogisticMixed(formula, clusters, **options).fit(**SHORT)
        nation = theta_of(fit.predict(people, simulations=150))[..., 0] @ people.people
        errors.append((nation.mean() - truth * people.people.sum()) / nation.std())
    assert abs(errors[0]) < 2
    assert errors[1] < -2


@pytest.mark.slow
def test_the_example_runs_as_one_spec(tmp_path):
    cli("example", "without_census", "--out", tmp_path)
    out = tmp_path / "out"
    assert cli("run", tmp_path / "without_census.toml", "--out", out).exit_code == 0
    table = pd.read_csv(out / "estimates.csv").set_index("area")
    truth = make_grid.country(seed=1).truth()
    assert truth.between(table["lower"], table["upper"]).mean() > 0.87
    assert json.loads((out / "summary.json").read_text())["verdict"] == "passed"
    assert len(pd.read_csv(out / "groups.csv")) == 4
    assert "Pixel by pixel" in (out / "report.html").read_text()
    with rasterio.open(out / "pixels.tif") as file:
        estimate, rate = file.read(1), make_grid.country(seed=1).rate
    known = ~np.isnan(estimate)
    assert np.corrcoef(estimate[known], rate[known])[0, 1] > 0.75
    assert cli("check", out / "chosen.toml").exit_code == 0
