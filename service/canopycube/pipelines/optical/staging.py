"""The stage step: an acquisition's files, decoded once, into blocks of the cube's grid and a sample to fit on."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.errors import InputError
from canopycube.geo import CHUNK
from canopycube.geo.blocks import Block, window
from canopycube.geo.geometry import LONLAT, transformer
from canopycube.geo.orbits import KM_PER_DEGREE, Orbit
from canopycube.pipelines.optical.patches import PATCH, choose_patches
from canopycube.pipelines.optical.reference import Labels, StagedReference
from canopycube.sources import Scene
from canopycube.sources.reading import SceneReader
from canopycube.sources.warp import Warp
from canopycube.work.chunks import put_chunk
from canopycube.work.store import WorkStore
from canopykernels.imagery.observation import FLAGS, N_LAYERS, NIR, REFLECTANCE_UNITS, blank

# Each block is stored with this margin, so that no later step has to read its neighbours.
HALO = 8
SIDE, PATCH_SIDE = CHUNK + 2 * HALO, PATCH + 2 * HALO
BLOCK_SHAPE = N_LAYERS, SIDE, SIDE


@dataclass(frozen=True)
class Sampling:
    """`with_elevation` is where terrain can be corrected, and so where the correction must be fitted."""

    key: str
    reference: StagedReference
    forest_threshold: int
    erosion: int
    seed: int
    with_elevation: shapely.Geometry | None = None


class Track(NamedTuple):
    """Kilometres across the satellite's track are gradient · (position - centre), both as (x, y) in the grid's CRS."""

    centre: NDArray[np.float64]
    gradient: NDArray[np.float64]

    def across_km(self, grid: GeoBox) -> NDArray[np.float32]:
        height, width = grid.shape.yx
        x = grid.transform.c + grid.transform.a * (np.arange(width) + 0.5) - self.centre[0]
        y = grid.transform.f + grid.transform.e * (np.arange(height) + 0.5) - self.centre[1]
        return (self.gradient[1] * y).astype(np.float32)[:, None] + (self.gradient[0] * x).astype(np.float32)


def stage_scene(
    work: WorkStore,
    key: str,
    scene: Scene,
    grid: GeoBox,
    blocks: list[Block],
    sampling: Sampling | None,
    warp: Warp | None = None,
) -> None:
    """Stage `blocks`, which may be none, under `key`; and with `sampling`, the scene's sample too.

    The note lists the blocks that hold any pixel, with their positions in the array.
    """
    with SceneReader(scene, warp) as reader:
        corners = []
        if sampling:
            labels = Labels(work, sampling.reference, sampling.forest_threshold, sampling.erosion)
            corners = choose_patches(reader.grid, grid, labels, sampling.seed, sampling.with_elevation, scene.footprint)
        if blocks:
            work.create(key, (len(blocks), *BLOCK_SHAPE), (1, *BLOCK_SHAPE))
        patches = np.repeat(blank((PATCH_SIDE, PATCH_SIDE))[None], len(corners), axis=0)
        apart = [index for index, corner in enumerate(corners) if not _is_staged(corner, set(blocks), grid)]
        windows = [(block.row * CHUNK, _block_window(grid, block)) for block in blocks]
        windows += [
            (max(corners[i][0] + CHUNK // 2, 0) // CHUNK * CHUNK, patch_window(grid, corners[i])) for i in apart
        ]
        reader.prefetch(window for _, window in sorted(windows, key=lambda item: item[0]))
        filled = []
        for position, block in enumerate(blocks):
            observed = _read_block(reader, grid, block)
            if observed[FLAGS].any():
                put_chunk(work, key, position, observed)
                filled.append([*block, position])
                for patch, (top, left) in zip(patches, corners):
                    _paste(patch, observed, block.row * CHUNK - top, block.col * CHUNK - left)
            # Patches that reach outside the blocks are read while the file tiles around them are still cached.
            while apart and corners[apart[0]][0] < block.row * CHUNK + CHUNK // 2:
                index = apart.pop(0)
                patches[index] = reader.read(patch_window(grid, corners[index]))
        for index in apart:
            patches[index] = reader.read(patch_window(grid, corners[index]))
        track = _track(scene.instrument.orbit, reader.grid, grid)
    if sampling:
        kept = {corner: patch for corner, patch in zip(corners, patches) if patch[FLAGS].any()}
        _store_sample(work, sampling.key, scene, grid, kept or {corners[0]: patches[0]}, labels, track)
    if blocks:
        work.finish(key, filled)


def patch_window(grid: GeoBox, corner: tuple[int, int]) -> GeoBox:
    return window(grid, corner[0] - HALO, corner[1] - HALO, PATCH_SIDE)


def sample_shape(patches: int) -> tuple[int, int, int]:
    """The patches lie one above the other, with the reference's labels as a last layer."""
    return N_LAYERS + 1, patches * PATCH_SIDE, PATCH_SIDE


def _block_window(grid: GeoBox, block: Block) -> GeoBox:
    height, width = (min(side - index * CHUNK, CHUNK) + 2 * HALO for side, index in zip(grid.shape.yx, block))
    return GeoBox((height, width), block.window(grid, HALO).transform, grid.crs)


def _read_block(reader: SceneReader, grid: GeoBox, block: Block) -> NDArray[np.int16]:
    """Past the cube's own halo, a block stays blank."""
    observed = reader.read(_block_window(grid, block))
    if observed.shape == BLOCK_SHAPE:
        return observed
    padded = blank((SIDE, SIDE))
    _paste(padded, observed, 0, 0)
    return padded


def _is_staged(corner: tuple[int, int], blocks: set[Block], grid: GeoBox) -> bool:
    (top, left), (height, width) = corner, grid.shape.yx
    ends = product((top, top + PATCH - 1), (left, left + PATCH - 1))
    return all(y < height and x < width and Block(y // CHUNK, x // CHUNK) in blocks for y, x in ends)


def _paste(target: NDArray[np.int16], source: NDArray[np.int16], down: int, right: int) -> None:
    rows, cols = (
        slice(max(shift, 0), max(min(shift + length, limit), 0))
        for shift, length, limit in zip((down, right), source.shape[1:], target.shape[1:])
    )
    if rows.start < rows.stop and cols.start < cols.stop:
        target[:, rows, cols] = source[:, rows.start - down : rows.stop - down, cols.start - right : cols.stop - right]


def _store_sample(
    work: WorkStore,
    key: str,
    scene: Scene,
    grid: GeoBox,
    patches: dict[tuple[int, int], NDArray[np.int16]],
    labels: Labels,
    track: Track,
) -> None:
    stack = np.empty(sample_shape(len(patches)), np.int16)
    np.concatenate(list(patches.values()), axis=1, out=stack[:N_LAYERS])
    np.concatenate([labels.on(patch_window(grid, corner)) for corner in patches], out=stack[N_LAYERS])
    _refuse_implausible(scene, stack[NIR, ::4, ::4][stack[FLAGS, ::4, ::4] > 0])
    work.create(key, (1, *stack.shape), (1, *stack.shape))
    put_chunk(work, key, 0, stack)
    work.finish(key, {"patches": list(patches), "track": [part.tolist() for part in track]})


def _refuse_implausible(scene: Scene, nir: NDArray[np.int16]) -> None:
    """A missed or doubled scale would otherwise give a map, and a wrong one."""
    if len(nir) < 100:
        return
    low, high = np.percentile(nir, [10, 99]) / REFLECTANCE_UNITS
    if low > 1.2 or high < 0.002:
        raise InputError(
            f"Scene {scene.id} has near-infrared reflectance of {low:.4g} to {high:.4g}, where 0 to 1 is expected. "
            "Correct its scale and offset: value × scale + offset must be reflectance."
        )


def _track(orbit: Orbit, raster: GeoBox, grid: GeoBox) -> Track:
    """The track is tilted against the image's columns by about 12°, and by more away from the equator."""
    assert raster.crs is not None and grid.crs is not None
    lon, lat = transformer(raster.crs.wkt, LONLAT).transform(
        *(raster.transform * (raster.width / 2, raster.height / 2))
    )
    east, north = orbit.heading(lat) / KM_PER_DEGREE
    stretch = 1 / np.cos(np.radians(lat))
    points = lon + np.array([0, -north, east]) * stretch, lat + np.array([0, east, north])
    centre, across, along = np.transpose(transformer(LONLAT, grid.crs.wkt).transform(*points))
    return Track(centre, np.linalg.solve([across - centre, along - centre], [1.0, 0.0]))
