"""Which pixels of a file a window of another grid is made from."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from pyproj import CRS

from canopycube.geo.blocks import lattice_origin
from canopycube.geo.boxes import Box
from canopycube.geo.geometry import transformer
from canopycube.sources.warp import Warp
from canopykernels.imagery.resampling import KNOT_STEP

# In pixels.
_SAME_LATTICE = 1e-3
# Pixels of 20 m are 1.5 to one of 30 m. Rounding just there would differ from one window to the next.
_ROUNDING_UP_FROM = 0.4


class Placement(NamedTuple):
    """`box` is in the file's pixels, and may reach beyond it. With no `knots`, they are the window's own pixels.

    The other fields are the arguments of `resample`.
    """

    box: Box
    knots: NDArray[np.float64] | None = None
    start_yx: tuple[int, int] = (0, 0)
    taps: int = 1


def place(grid: GeoBox, own: GeoBox, warp: Warp | None) -> Placement | None:
    """Return where `grid` falls in a file whose grid is `own`; None if it misses the file."""
    shift = None if warp else _shift_between(grid, own)
    placement = Placement(Box.whole(grid.shape.yx).shifted(*shift)) if shift else _projected(grid, own, warp)
    if placement is None or placement.box.overlap(Box.whole(own.shape.yx)).is_empty:
        return None
    return placement


def _shift_between(grid: GeoBox, own: GeoBox) -> tuple[int, int] | None:
    """The row and column of `own` at which `grid` starts, in the usual case that they plainly share their pixels."""
    wanted, stored = grid.transform, own.transform
    if (wanted.a, wanted.e, wanted.b, wanted.d, stored.b, stored.d) != (stored.a, stored.e, 0, 0, 0, 0):
        return None
    row, col = (wanted.f - stored.f) / stored.e, (wanted.c - stored.c) / stored.a
    if max(abs(row - round(row)), abs(col - round(col))) >= _SAME_LATTICE:
        return None
    return (round(row), round(col)) if _is_one_plane(str(grid.crs), str(own.crs)) else None


@lru_cache(maxsize=64)
def _is_one_plane(crs: str, other: str) -> bool:
    """Longitudes are left out, since they wrap."""
    return CRS(crs) == CRS(other) and CRS(crs).is_projected


def _projected(grid: GeoBox, own: GeoBox, warp: Warp | None) -> Placement | None:
    top, left = (origin % KNOT_STEP for origin in lattice_origin(grid))
    knots = _knots(grid, own, top, left, warp)
    if not np.isfinite(knots).all():
        return None
    unmoved = knots - KNOT_STEP * np.indices(knots.shape[1:])
    shift = np.rint(unmoved[:, 0, 0])
    if np.abs(unmoved - shift[:, None, None]).max() < _SAME_LATTICE:
        return Placement(Box.whole(grid.shape.yx).shifted(int(shift[0]) + top, int(shift[1]) + left))
    source_pixels = np.hypot(*(knots[:, 1, 1] - knots[:, 0, 0])) / np.hypot(KNOT_STEP, KNOT_STEP)
    taps = max(1, int(source_pixels + 1 - _ROUNDING_UP_FROM))
    first = np.maximum(np.floor(knots.min(axis=(1, 2))) - taps, -1)
    last = np.minimum(np.ceil(knots.max(axis=(1, 2))) + taps, own.shape.yx)
    return Placement(Box.of(*first, *(last + 1)), knots, (top, left), taps)


def _knots(grid: GeoBox, own: GeoBox, top: int, left: int, warp: Warp | None) -> NDArray[np.float64]:
    """Where fixed pixels of `grid`'s lattice fall in `own`. Being fixed, they are the same for every window."""
    assert own.crs is not None
    height, width = grid.shape.yx
    rows, cols = np.mgrid[-top : height + KNOT_STEP : KNOT_STEP, -left : width + KNOT_STEP : KNOT_STEP] + 0.5
    x, y = grid.transform * (cols, rows)
    if warp:
        x, y = np.add((x, y), warp.at(x, y))
    x, y = transformer(str(grid.crs), str(own.crs)).transform(x, y)
    if own.crs.geographic:
        middle = (own.transform * (own.width / 2, 0))[0]
        x = (x - middle + 180) % 360 + middle - 180
    col, row = (Affine.translation(-0.5, -0.5) * ~own.transform) * (x, y)
    return np.stack([row, col])
