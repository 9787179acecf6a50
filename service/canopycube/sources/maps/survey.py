"""A bounded sample of a map's values, which costs about the same for a district as for a continent."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from canopycube.geo.geometry import LONLAT
from canopycube.sources.maps.layers import Tile, TileReader, tile_header
from canopycube.sources.maps.lookup import METRES_PER_DEGREE, look_up, pixel_metres, positions

_PATCHES_ACROSS = 8
_PATCH_POINTS = 32
# At most this many of the map's pixels lie between two points, so a patch is a read of 256 pixels square.
_WIDEST_STEP = 8


class Points(NamedTuple):
    """Patches of points, spread evenly over an area and laid side by side as one picture."""

    lon: NDArray[np.float64]
    lat: NDArray[np.float64]


def points_over(area: shapely.Geometry, tile: Tile) -> Points:
    """Spread points over an area's bounds, for a map with the pixels of `tile`. A small area is covered whole."""
    if area.bounds[2] - area.bounds[0] > 180:
        # It is split at the antimeridian.
        area = max(shapely.get_parts(area), key=lambda part: part.area)
    west, south, east, north = area.bounds
    widest = _WIDEST_STEP * pixel_metres(tile_header(tile)) / METRES_PER_DEGREE

    def spread(start: float, stop: float) -> NDArray[np.float64]:
        cell = (stop - start) / _PATCHES_ACROSS
        centres = start + cell * (np.arange(_PATCHES_ACROSS) + 0.5)
        offsets = (np.arange(_PATCH_POINTS) - (_PATCH_POINTS - 1) / 2) * min(cell / _PATCH_POINTS, widest)
        return np.add.outer(centres, offsets).ravel()

    return Points(*np.meshgrid(spread(west, east), spread(south, north)))


def values_at(tiles: Sequence[Tile], points: Points) -> NDArray[np.float32]:
    """Return the stored value at each point, from the first tile that has one; NaN where none has."""
    values = np.full(points.lon.shape, np.nan, np.float32)
    bounds = shapely.box(points.lon.min(), points.lat.min(), points.lon.max(), points.lat.max())
    for tile in (tile for tile in tiles if tile.footprint.intersects(bounds)):
        with closing(TileReader(tile)) as reader:
            rows, cols = (np.floor(axis).astype(np.int32) for axis in positions(*points, LONLAT, reader.header))
            for down, right in np.ndindex(_PATCHES_ACROSS, _PATCHES_ACROSS):
                top, left = down * _PATCH_POINTS, right * _PATCH_POINTS
                patch = np.s_[top : top + _PATCH_POINTS, left : left + _PATCH_POINTS]
                if (missing := np.isnan(values[patch])).any():
                    np.copyto(values[patch], look_up(reader, rows[patch], cols[patch]), where=missing)
    return values
