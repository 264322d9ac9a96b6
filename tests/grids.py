"""Small generated rasters and maps."""

import geopandas as gpd
import numpy as np
import rasterio
import shapely

from data.make_grid import DEGREES, write_raster


def raster(path, values, west=10.0, north=5.0, step=0.1, crs=DEGREES, **more):
    transform = rasterio.Affine(step, 0, west, 0, -step, north)
    write_raster(path, np.asarray(values), transform, crs, **more)
    return path


def strips(*edges, south=4.0, north=5.0, crs=DEGREES):
    """Districts a, b, … between these eastings, in provinces of two."""
    shapes = shapely.box(edges[:-1], south, edges[1:], north)
    columns = {"district": list("abcdefgh")[: len(shapes)], "province": np.arange(len(shapes)) // 2}
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=crs)
