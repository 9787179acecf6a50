"""Choosing the patches that an acquisition is fitted on.

They lie on a lattice fixed to the CRS and spread over the whole raster, so the choice does not depend on the region.
"""

import numpy as np
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.geo.blocks import lattice_origin
from canopycube.geo.geometry import LONLAT, transformer
from canopycube.pipelines.optical.reference import FOREST, OPEN, Labels
from canopycube.pipelines.optical.windows import patch_of

PATCHES = 48
# So many are kept for each class, because a rare one could be missed by chance.
_RESERVED = 8
_PROBES = (np.arange(4) + 0.5) / 4


def choose_patches(
    raster: GeoBox,
    grid: GeoBox,
    labels: Labels,
    seed: int,
    preferred: shapely.Geometry | None = None,
    footprint: shapely.Geometry | None = None,
) -> list[tuple[int, int]]:
    """The upper-left pixels, in `grid`, of the patches for a scene whose own grid is `raster`.

    Patches in `preferred`, which is in degrees, go first. Those outside `footprint` are left out: a tile at the edge
    of a swath is mostly fill.
    """
    top, left = _candidates(raster, grid)
    if footprint is not None and (is_inside := _within(footprint, grid, top, left)).any():
        top, left = top[is_inside], left[is_inside]
    within = _PROBES * patch_of(grid)
    rows, cols = np.broadcast_arrays(top[:, None, None] + within[:, None], left[:, None, None] + within)
    probes = labels.at(grid, rows, cols).reshape(len(top), -1)
    order = np.random.default_rng(seed).permutation(len(top))
    if preferred is not None:
        order = order[np.argsort(~_within(preferred, grid, top, left)[order], kind="stable")]
    forest, open_land = ((probes[order] == label).mean(axis=1) for label in (FOREST, OPEN))
    ranked = [order[np.argsort(-np.minimum(share, 0.5), kind="stable")][:_RESERVED] for share in (forest, open_land)]
    ranked.append(order[np.argsort(~probes[order].any(axis=1), kind="stable")])
    chosen = list(dict.fromkeys(np.concatenate(ranked).tolist()))[:PATCHES]
    return sorted((int(top[index]), int(left[index])) for index in chosen)


def _within(area: shapely.Geometry, grid: GeoBox, top: NDArray, left: NDArray) -> NDArray[np.bool_]:
    half = patch_of(grid) / 2
    centres = transformer(str(grid.crs), LONLAT).transform(*grid.transform * (left + half, top + half))
    return shapely.contains_xy(area, *centres)


def _candidates(raster: GeoBox, grid: GeoBox) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    assert raster.crs is not None and grid.crs is not None
    outline = raster.transform * (np.array([0, 0.5, 1] * 3) * raster.width, np.repeat([0, 0.5, 1], 3) * raster.height)
    cols, rows = ~grid.transform * transformer(raster.crs.wkt, grid.crs.wkt).transform(*outline)
    side = patch_of(grid)
    starts = []
    for positions, origin in zip((rows, cols), lattice_origin(grid)):
        first, last = np.round([positions.min() + origin, positions.max() + origin], 3) / side
        # Patches that are mostly outside the raster are left out, unless it is that small.
        inner = np.arange(round(first), round(last))
        starts.append(
            (inner if len(inner) > 2 else np.arange(np.floor(first), np.ceil(last))).astype(int) * side - origin
        )
    top, left = np.meshgrid(*starts, indexing="ij")
    return top.ravel(), left.ravel()
