"""The MODIS sinusoidal grid."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from affine import Affine

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from odc.geo.geobox import GeoBox

    from canopycube.geo.boxes import Box

RADIUS = 6371007.181
SINUSOIDAL = f"+proj=sinu +lon_0=0 +R={RADIUS} +units=m +no_defs"
TILE_METRES = 1111950.519667
TILE_PIXELS = 4800
PIXEL = TILE_METRES / TILE_PIXELS
LEFT, TOP = -18 * TILE_METRES, 9 * TILE_METRES


def window_geobox(row: int, col: int, height: int, width: int) -> GeoBox:
    """Return a window of the 231.66 m grid, whose pixels are counted from its upper-left corner."""
    from odc.geo.geobox import GeoBox

    return GeoBox((height, width), Affine(PIXEL, 0, LEFT + col * PIXEL, 0, -PIXEL, TOP - row * PIXEL), SINUSOIDAL)


def to_lonlat(x: NDArray[Any], y: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Turn sinusoidal metres into degrees. Past the edge of the map, longitude runs on beyond 180."""
    latitude = y / RADIUS
    return np.degrees(x / (RADIUS * np.maximum(np.cos(latitude), 1e-9))), np.degrees(latitude)


def footprint(left: float, bottom: float, right: float, top: float) -> shapely.Geometry:
    """Return, in longitude and latitude, the part of a sinusoidal rectangle that lies on the Earth."""
    outline = shapely.segmentize(shapely.box(left, bottom, right, top), (top - bottom) / 64)
    degrees = shapely.transform(outline, to_lonlat, interleaved=False)
    return shapely.make_valid(degrees).intersection(shapely.box(-180, -90, 180, 90))


def box_footprint(box: Box) -> shapely.Geometry:
    """Return the footprint of some pixels of the 231.66 m grid."""
    top, left, bottom, right = (edge * PIXEL for edge in box.edges)
    return footprint(LEFT + left, TOP - bottom, LEFT + right, TOP - top)


def tile_footprint(name: str) -> shapely.Geometry | None:
    """Return the footprint of the tile that a name such as MOD44B.A2020065.h11v09.061 holds, if it holds one."""
    if not (found := re.search(r"\.h(\d\d)v(\d\d)\.", name, re.IGNORECASE)):
        return None
    left, top = LEFT + int(found[1]) * TILE_METRES, TOP - int(found[2]) * TILE_METRES
    return footprint(left, top - TILE_METRES, left + TILE_METRES, top)
