"""Where a scene's clouds can cast shadow. The map spans the whole raster, as a shadow falls far from its cloud."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.geo.blocks import lattice_origin
from canopycube.geo.boxes import Box
from canopycube.pipelines.optical.lighting import sun_of
from canopycube.pipelines.optical.registration.chips import outline_on
from canopycube.sources import Scene
from canopycube.sources.reading import SceneReader
from canopycube.sources.warp import Warp
from canopykernels.imagery.observation import FLAGS, GREEN, NIR, UNSHADED
from canopykernels.imagery.shadows import cell_means, project_shadows

_CELL_METRES, _MAX_CELLS_A_SIDE, _READ_PIXELS = 120, 2500, 1024
# Degrees tried to each side of the sun's azimuth. A slanting view moves a cloud's image, and an estimate is rough.
_LEEWAY, _ESTIMATED_LEEWAY, _AZIMUTH_STEP = 8, 24, 4


class ShadowMap(NamedTuple):
    """`frame` is the top row and left column of the cells in the cube's grid, their side, and how many make a row."""

    frame: NDArray[np.int64]
    packed: NDArray[np.uint8]

    def mark(self, flags: NDArray[np.int16], top: int, left: int) -> None:
        """Flag the pixels that no cloud can shade, in a window that starts at this row and column of the grid."""
        if not self.packed.size:
            return
        first_row, first_col, side, width = self.frame.tolist()
        rows = ((np.arange(flags.shape[0]) + top - first_row) // side).clip(0, len(self.packed) - 1)
        cols = ((np.arange(flags.shape[1]) + left - first_col) // side).clip(0, width - 1)
        flags |= np.unpackbits(self.packed[rows], axis=1)[:, cols] * (flags > 0) * np.int16(UNSHADED)


NO_SHADOW_MAP = ShadowMap(np.zeros(4, np.int64), np.zeros((0, 0), np.uint8))


def map_shadows(scene: Scene, warp: Warp | None, grid: GeoBox) -> tuple[ShadowMap, dict[str, float | None]]:
    """Return the map, and its diagnostics."""
    left, top, right, bottom = map(int, outline_on(grid, scene.footprint).bounds)
    side = max(round(_CELL_METRES / grid.transform.a), max(right - left, bottom - top) // _MAX_CELLS_A_SIDE + 1)
    top, left = (start - (start + origin) % side for start, origin in zip((top, left), lattice_origin(grid)))
    count = max(_READ_PIXELS // side, 1)
    cells = np.empty((2, (bottom - top) // side + 1, (right - left) // side + 1), np.float32)
    bands = {"green": scene.bands.get("green") or scene.bands["red"], "nir": scene.bands["nir"]}
    parts = Box.whole(cells.shape[1:]).tiles(count)
    corners = (grid.transform * Affine.translation(left + part.left * side, top + part.top * side) for part in parts)
    windows = [GeoBox(np.multiply(part.shape, side).tolist(), at, grid.crs) for part, at in zip(parts, corners)]
    with SceneReader(replace(scene, bands=bands, thermal=None), warp) as reader:
        reader.prefetch(windows)
        for part, window in zip(parts, windows):
            observed = reader.read(window)
            cells[:, *part] = cell_means(observed[[GREEN, NIR]], observed[FLAGS] > 0, side)
    sun = sun_of(scene)
    leeway = _ESTIMATED_LEEWAY if sun.is_estimated else _LEEWAY
    azimuths = [sun.azimuth + turn for turn in range(-leeway, leeway + 1, _AZIMUTH_STEP)]
    possible, height = project_shadows(cells[0], cells[1], side * grid.transform.a, azimuths, sun.elevation)
    if height is None:
        return NO_SHADOW_MAP, {"cloud_height_m": None}
    frame = np.array([top, left, side, possible.shape[1]])
    return ShadowMap(frame, np.packbits(~possible, axis=1)), {"cloud_height_m": round(height)}
