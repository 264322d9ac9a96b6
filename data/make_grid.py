"""Writes the generated clusters, rasters and boundaries of the example without a census.

The country is invented, and lies in the South Atlantic. Each pixel has a true rate of stunting.
"""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import scipy
import shapely
from rasterio import warp
from rasterio.features import rasterize

WEST, NORTH, WIDTH, HEIGHT = -18.0, -20.0, 3.0, 2.4  # degrees
DEGREES, UTM = "EPSG:4326", "EPSG:32728"
_NO_DATA = -9999


@dataclass
class Country:
    transform: rasterio.Affine
    children: np.ndarray  # (row, column), as are the next four
    urban: np.ndarray
    rainfall: np.ndarray
    rate: np.ndarray
    district: np.ndarray  # of each pixel's centre, from 1, and 0 at sea
    districts: gpd.GeoDataFrame

    def truth(self) -> pd.Series:
        """Return each district's rate, with each pixel in the district of its centre."""
        codes = self.district.ravel()
        stunted, children = (np.bincount(codes, each.ravel())[1:] for each in self._counts)
        return pd.Series(stunted / children, self.districts["district"])

    @property
    def _counts(self) -> tuple[np.ndarray, np.ndarray]:
        return self.children * self.rate, self.children


def _field(rng: np.random.Generator, shape: tuple[int, int], reach: float) -> np.ndarray:
    """Draw a standardised Matérn field, whose range is the share `reach` of the map's width."""
    rows, columns = (2 * np.pi * np.fft.fftfreq(2 * each) for each in shape)
    amplitude = 1 / (
        8 / (reach * shape[1]) ** 2 + rows[:, None] ** 2 + columns[: shape[1] + 1] ** 2
    )
    noise = np.fft.rfft2(rng.standard_normal((2 * shape[0], 2 * shape[1])))
    field = np.fft.irfft2(amplitude * noise)[: shape[0], : shape[1]]
    return (field - field.mean()) / field.std()


def _districts(rng: np.random.Generator, count: int) -> gpd.GeoDataFrame:
    turn = np.linspace(0, 2 * np.pi, 180, endpoint=False)
    radius = 0.44 + 0.035 * np.sin(3 * turn + 1) + 0.02 * np.sin(7 * turn)
    x, y = 0.5 + radius * np.cos(turn), 0.5 + radius * np.sin(turn)
    land = shapely.Polygon(np.column_stack([WEST + WIDTH * x, NORTH - HEIGHT * y]))
    points = [WEST, NORTH] + rng.random((60 * count, 2)) * [WIDTH, -HEIGHT]
    points = points[shapely.contains_xy(land, *points.T)]
    seats = scipy.cluster.vq.kmeans2(points, points[:count], minit="matrix")[0]
    seats = seats[np.argsort(seats[:, 0])]
    cells = shapely.voronoi_polygons(shapely.MultiPoint(seats), extend_to=land, ordered=True)
    shapes = shapely.set_precision(shapely.intersection(shapely.get_parts(cells), land), 1e-4)
    side = np.where(seats[:, 0] < np.median(seats[:, 0]), "west", "east")
    province = np.char.add(np.where(seats[:, 1] > NORTH - HEIGHT / 2, "North", "South"), side)
    columns = {"district": np.arange(1, count + 1), "province": province}
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=DEGREES)


def country(
    seed: int,
    columns: int = 150,
    districts: int = 48,
    field_sd: float = 0.5,
    district_sd: float = 0,
) -> Country:
    rng, shape = np.random.default_rng(seed), (round(columns * HEIGHT / WIDTH), columns)
    shapes = _districts(rng, districts)
    transform = rasterio.Affine(WIDTH / columns, 0, WEST, 0, -HEIGHT / shape[0], NORTH)
    pairs = zip(shapes.geometry, shapes["district"], strict=True)
    district = rasterize(pairs, shape, transform=transform)
    density = np.exp(0.9 * _field(rng, shape, 0.06)) * (district > 0)
    children = 1.2e6 * density / density.sum()
    ordered = np.sort(children, axis=None)
    urban = children > ordered[np.searchsorted(ordered.cumsum(), 0.75 * ordered.sum())]
    rainfall = 900 + 200 * _field(rng, shape, 1.0)
    log_odds = -0.5 - 0.8 * urban - 0.0012 * (rainfall - 900) + field_sd * _field(rng, shape, 0.25)
    log_odds += rng.normal(0, 0.25, shape) + rng.normal(0, district_sd, districts + 1)[district]
    rate = scipy.special.expit(log_odds)
    return Country(transform, children, urban, rainfall, rate, district, shapes)


def clusters(land: Country, seed: int, count: int = 360) -> pd.DataFrame:
    """Draw half of the clusters in towns, where a quarter live, with chances that follow size."""
    rng, strata = np.random.default_rng([seed, 1]), []
    for urban in (1, 0):
        sizes = (land.children * (land.urban == urban)).ravel()
        pixel = rng.choice(sizes.size, count // 2, p=sizes / sizes.sum())
        row, column = np.divmod(pixel, land.children.shape[1]) + rng.random((2, len(pixel)))
        lon, lat = land.transform * (column, row)
        children = rng.integers(15, 31, len(pixel))
        own = {"lon": lon.round(4), "lat": lat.round(4), "urban": urban}
        own |= {"weight": (sizes.sum() / len(pixel) / children).round(1), "children": children}
        strata.append(
            pd.DataFrame(own | {"stunted": rng.binomial(children, land.rate.flat[pixel])})
        )
    table = pd.concat(strata, ignore_index=True)
    return table.set_axis(table.index + 1).rename_axis("cluster").reset_index()


def write_raster(
    path: Path, values: np.ndarray, transform: object, crs: str | None, **more
) -> None:
    layout = {
        "height": values.shape[0],
        "width": values.shape[1],
        "count": 1,
        "dtype": values.dtype,
    }
    place = {"transform": transform, "crs": crs}
    with rasterio.open(path, "w", "GTiff", compress="deflate", **layout | place | more) as file:
        file.write(values, 1)
        file.update_tags(source="Generated data")


def write(land: Country, survey: pd.DataFrame, folder: Path, prefix: str = "") -> None:
    """The rainfall has a coarser grid than the others, in another CRS."""
    survey.to_csv(folder / f"{prefix}clusters.csv", index=False)
    land.districts.to_file(folder / f"{prefix}districts.geojson", COORDINATE_PRECISION=4)
    children = land.children.astype(np.float32)
    write_raster(folder / f"{prefix}children.tif", children, land.transform, DEGREES)
    write_raster(
        folder / f"{prefix}towns.tif", land.urban.astype(np.uint8), land.transform, DEGREES
    )
    bounds = WEST, NORTH - HEIGHT, WEST + WIDTH, NORTH
    size = land.rainfall.shape[1] // 2, land.rainfall.shape[0] // 2
    transform, width, height = warp.calculate_default_transform(DEGREES, UTM, *size, *bounds)
    rainfall = np.full((height, width), _NO_DATA, np.int16)
    source = {"src_transform": land.transform, "src_crs": DEGREES}
    target = {"dst_transform": transform, "dst_crs": UTM, "dst_nodata": _NO_DATA}
    warp.reproject(land.rainfall, rainfall, resampling=warp.Resampling.average, **source | target)
    write_raster(folder / f"{prefix}rainfall.tif", rainfall, transform, UTM, nodata=_NO_DATA)


if __name__ == "__main__":
    generated = country(seed=1)
    write(generated, clusters(generated, seed=1), Path(__file__).parent, "grid_generated_")
