"""Small squares of one band, on a lattice that every scene shares, to measure shifts on."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from affine import Affine
from distributed import secede
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.geo.blocks import Block, window
from canopycube.geo.cells import scatter
from canopycube.geo.geometry import project
from canopycube.io.rasters import stored_file
from canopycube.io.storage import is_url
from canopycube.sources import Scene
from canopycube.sources.reading import SceneReader
from canopycube.work.store import WorkStore
from canopykernels.imagery.observation import CLOUD, FLAGS, NO_DATA, RED, SHADOW, VALID

PIXEL_METRES = 30
CHIP = 96
CHIPS = 8


class Chips(NamedTuple):
    """`corners` holds upper-left rows and columns of the lattice; `values` has shape (chip, y, x)."""

    corners: NDArray[np.int64]
    values: NDArray[np.int16]


def lattice_of(grid: GeoBox) -> GeoBox:
    """One 30 m pixel beside the origin of a cube's CRS. Counting from it, shifts do not depend on the region."""
    is_own = grid.transform.a == PIXEL_METRES
    x, y = (edge % PIXEL_METRES if is_own else PIXEL_METRES / 2 for edge in (grid.transform.c, grid.transform.f))
    return GeoBox((1, 1), Affine(PIXEL_METRES, 0, x, 0, -PIXEL_METRES, y), grid.crs)


def outline_on(lattice: GeoBox, footprint: shapely.Geometry) -> shapely.Geometry:
    """A footprint in the lattice's columns and rows."""
    assert lattice.crs is not None
    projected = project(footprint, lattice.crs.proj)
    return shapely.transform(projected, lambda x, y: ~lattice.transform * (x, y), interleaved=False)


def corners_within(lattice: GeoBox, footprint: shapely.Geometry, count: int) -> NDArray[np.int64]:
    """Up to `count` chips spread over a footprint, in a fixed order, so that like footprints share most of them."""
    if footprint.is_empty or footprint.area == 0:
        return np.empty((0, 2), np.int64)
    outline = outline_on(lattice, footprint)
    left, top, right, bottom = (int(edge // CHIP) for edge in outline.bounds)
    rows, cols = np.mgrid[top : bottom + 1, left : right + 1].reshape(2, -1)
    inside = shapely.contains_xy(outline, (cols + 0.5) * CHIP, (rows + 0.5) * CHIP)
    rows, cols = rows[inside], cols[inside]
    return np.stack([rows, cols], axis=1)[np.argsort(scatter(Block(rows, cols)), kind="stable")[:count]] * CHIP


def one_band(scene: Scene) -> Scene:
    """The scene with only the band to match on, called red. SWIR1 sees through haze, and shows canopy and fields."""
    return replace(scene, bands={"red": scene.bands.get("swir1") or scene.bands["red"]}, thermal=None)


def clear_values(observed: NDArray[np.int16]) -> NDArray[np.int16]:
    """The band of a `one_band` observation, with NO_DATA under flagged cloud and shadow and on untagged fill."""
    is_clear = (observed[FLAGS] & (VALID | CLOUD | SHADOW) == VALID) & (observed[RED] > 0)
    return np.where(is_clear, observed[RED], np.int16(NO_DATA))


def read_chips(scene: Scene, lattice: GeoBox, corners: NDArray[np.int64], count: int) -> Chips:
    """The first `count` of `corners` that hold any pixel."""
    kept, values = [], []
    with SceneReader(one_band(scene)) as reader:
        windows = [window(lattice, top, left, CHIP) for top, left in corners.tolist()]
        reader.prefetch(windows, enough=count)
        for (top, left), chip in zip(corners.tolist(), windows):
            if (observed := reader.read(chip))[FLAGS].any():
                kept.append((top, left))
                values.append(clear_values(observed))
            if len(kept) == count:
                break
    return Chips(np.array(kept, np.int64).reshape(-1, 2), np.array(values, np.int16).reshape(-1, CHIP, CHIP))


def cut_chips(work: WorkStore, key: str, scene: Scene, lattice: GeoBox) -> None:
    if is_url(stored_file(next(iter(scene.bands.values())).href)):
        # This task is two round trips and little else, so the worker may start others meanwhile.
        with suppress(ValueError):
            secede()
    # A footprint may be the box around a tilted scene, whose corners are empty.
    work.write_record(key, read_chips(scene, lattice, corners_within(lattice, scene.footprint, 3 * CHIPS), CHIPS))
    work.finish(key)
