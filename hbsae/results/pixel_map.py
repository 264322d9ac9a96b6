"""Estimates for each pixel of a gridded population."""

import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints
from hbsae.errors import NotAvailable
from hbsae.results.staging import staging
from hbsae.results.storage import Stored
from hbsae.tables.geography.rasters import Grid, rasterio

_STRIP = 256  # rows, as in a GeoTIFF's tiles
_ARRAYS = {"pixel": "peopled", "estimate": "mapped peopled", "sd": "mapped peopled"}


@dataclass(frozen=True, eq=False)
class PixelMap:
    """The posterior mean and sd (indicator, pixel) in the pixels of a `grid` that have people."""

    grid: Grid
    indicators: tuple[str, ...]
    pixel: Ints  # numbered row by row, in ascending order
    estimate: Floats
    sd: Floats

    def table(self) -> pd.DataFrame:
        x, y = np.tile(self.grid.centres(self.pixel), (len(self.indicators), 1)).T
        names = pd.Categorical(self.indicators, self.indicators).repeat(len(self.pixel))
        values = {"estimate": self.estimate.ravel(), "sd": self.sd.ravel()}
        return pd.DataFrame({"x": x, "y": y, "indicator": names} | values)

    def write(self, path: str | os.PathLike[str], tags: dict[str, str]) -> None:
        """Write a GeoTIFF on the grid, with two bands for each indicator."""
        library, grid = rasterio(), self.grid
        bands = [
            (f"{name} {column}", getattr(self, column)[k])
            for k, name in enumerate(self.indicators)
            for column in ("estimate", "sd")
        ]
        layout = {"height": grid.height, "width": grid.width, "count": len(bands)}
        place = {"crs": grid.crs, "transform": library.Affine(*grid.affine)}
        form = {"dtype": "float32", "nodata": np.nan, "compress": "deflate", "tiled": True}
        form |= {"interleave": "band", "sparse_ok": True}
        with (
            staging(Path(path).parent) as scratch,
            library.open(scratch / Path(path).name, "w", "GTiff", **layout | place | form) as file,
        ):
            file.update_tags(**tags)
            for band, (description, values) in enumerate(bands, 1):
                file.set_band_description(band, description)
                for window, image in self._strips(values):
                    file.write(image, band, window=window)

    def _strips(self, values: Floats) -> Iterator[tuple[tuple[tuple[int, int], ...], Floats]]:
        """Yield the strips of rows that have people, since a whole band may not fit in memory."""
        row, column = np.divmod(self.pixel, self.grid.width)
        left, right = int(column.min()), int(column.max()) + 1
        for top in np.unique(row - row % _STRIP).tolist():
            bottom = min(top + _STRIP, self.grid.height)
            own = slice(*np.searchsorted(row, [top, bottom]))
            image = np.full((bottom - top, right - left), np.nan, np.float32)
            image[row[own] - top, column[own] - left] = values[own]
            yield ((top, bottom), (left, right)), image

    def store(self, stored: Stored) -> None:
        stored.meta["pixels"] = {"grid": asdict(self.grid), "indicators": self.indicators}
        stored.put_fields("pixels", self, _ARRAYS)

    @classmethod
    def restore(cls, stored: Stored) -> Self | None:
        if (meta := stored.meta.get("pixels")) is None:
            return None
        grid = Grid(**meta["grid"] | {"affine": tuple(meta["grid"]["affine"])})
        return cls(grid, tuple(meta["indicators"]), **stored.get_fields("pixels", _ARRAYS))


def required(found: PixelMap | None) -> PixelMap:
    if found is None:
        raise NotAvailable(
            "This result has no pixels. They come with the areas of a population that is a raster, "
            "under method = 'hb', for means and for poverty measures with a fixed `line`."
        )
    return found
