"""Looking a tiled map up at points. A point's value depends on its position alone, never on the window around it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from canopycube.geo import sinusoidal
from canopycube.geo.geometry import is_geographic, transformer, widened
from canopycube.sources import headers
from canopycube.sources.maps.layers import Tile, TileReader

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from odc.geo.geobox import GeoBox

    Points = tuple[NDArray[np.float64], NDArray[np.float64]]

METRES_PER_DEGREE = 111_320
_MAX_WINDOW_PIXELS = 2**24


@contextmanager
def readers_for(tiles: tuple[Tile, ...], geobox: GeoBox) -> Iterator[list[TileReader]]:
    """Open the tiles that come near a window, in their order."""
    outline = headers.footprint(headers.Header(str(geobox.crs.wkt), geobox.affine, tuple(geobox.shape)))  # type: ignore[union-attr, arg-type]
    area = shapely.Polygon() if outline.is_empty else widened(outline, 0.05)
    with ExitStack() as stack:
        readers = [TileReader(tile) for tile in tiles if tile.footprint.intersects(area)]
        for reader in readers:
            stack.callback(reader.close)
        yield readers


def pixel_metres(header: headers.Header) -> float:
    size = math.sqrt(abs(header.transform.determinant))
    return size * METRES_PER_DEGREE if is_geographic(header.crs) else size


def positions(x: NDArray[Any], y: NDArray[Any], crs: str, header: headers.Header) -> Points:
    """Return the rows and columns, with fractions, at which points fall in a raster. Each is transformed exactly."""
    target = sinusoidal.SINUSOIDAL if header.is_modis else header.crs
    if crs != target:
        x, y = transformer(crs, target).transform(x, y)
    if is_geographic(target):
        middle = (header.transform * (header.shape[1] / 2, 0))[0]
        x = x - 360 * np.round((x - middle) / 360)
    with np.errstate(invalid="ignore"):
        cols, rows = ~header.transform * (x, y)
    # A point that the projection cannot hold lands outside every raster.
    return np.nan_to_num(rows, nan=-1e9).clip(-1e9, 1e9), np.nan_to_num(cols, nan=-1e9).clip(-1e9, 1e9)


def look_up(reader: TileReader, rows: NDArray[Any], cols: NDArray[Any]) -> NDArray[np.float32]:
    """Return the values at whole rows and columns; NaN outside the raster and for its no-data value."""
    height, width = reader.header.shape
    inside = (rows >= 0) & (rows < height) & (cols >= 0) & (cols < width)
    values = np.full(rows.shape, np.nan, np.float32)
    if inside.any():
        values[inside] = _gather(reader, rows[inside], cols[inside])
    return values


def _gather(reader: TileReader, rows: NDArray[Any], cols: NDArray[Any]) -> NDArray[np.float32]:
    top, left, bottom, right = int(rows.min()), int(cols.min()), int(rows.max()) + 1, int(cols.max()) + 1
    if (bottom - top) * (right - left) > _MAX_WINDOW_PIXELS:
        first = rows < (top + bottom) // 2 if bottom - top > right - left else cols < (left + right) // 2
        values = np.empty(rows.shape, np.float32)
        for half in (first, ~first):
            values[half] = _gather(reader, rows[half], cols[half])
        return values
    window, nodata = reader.read(slice(top, bottom), slice(left, right))
    stored = window[rows - top, cols - left]
    # The fill of a float64 file is beyond the range of float32.
    with np.errstate(over="ignore"):
        return np.where(stored == nodata, np.float32(np.nan), stored.astype(np.float32))
