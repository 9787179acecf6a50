"""The MODIS tiles, and the chunks of them, that an area touches."""

import numpy as np
import shapely

from canopycube.geo.geometry import project
from canopycube.geo.sinusoidal import PIXEL, SINUSOIDAL, TILE_PIXELS

REFERENCE_CHUNK = 600
_ORIGIN_ROW, _ORIGIN_COL = 9 * TILE_PIXELS, 18 * TILE_PIXELS


def modis_position(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fractional row and column, from the grid's upper-left corner, of sinusoidal coordinates."""
    return _ORIGIN_ROW - y / PIXEL, _ORIGIN_COL + x / PIXEL


def modis_squares(area: shapely.Geometry, side: int) -> list[tuple[int, int]]:
    """The (row, col) of each square of `side` MODIS pixels that an area in longitude and latitude touches."""
    if area.is_empty:
        return []
    outline = shapely.transform(project(area, SINUSOIDAL), lambda x, y: modis_position(x, y), interleaved=False)
    top, left, bottom, right = (int(bound // side) for bound in outline.bounds)
    row, col = np.mgrid[top : bottom + 1, left : right + 1].reshape(2, -1)
    shapely.prepare(outline)
    # Shrunk a little, so that an area ending on the equator does not claim the tile beyond it.
    boxes = shapely.box(row * side + 1e-3, col * side + 1e-3, (row + 1) * side - 1e-3, (col + 1) * side - 1e-3)
    touched = shapely.intersects(outline, boxes)
    return list(zip(row[touched].tolist(), col[touched].tolist()))


def modis_tiles(area: shapely.Geometry) -> list[str]:
    return sorted(f"h{h:02}v{v:02}" for v, h in modis_squares(area, TILE_PIXELS))
