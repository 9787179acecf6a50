"""The reference stage: percent tree cover in chunks of the MODIS grid, and labels drawn from it."""

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.geo.geometry import transformer
from canopycube.geo.modis_tiles import REFERENCE_CHUNK, modis_position
from canopycube.geo.sinusoidal import SINUSOIDAL, window_geobox
from canopycube.pipelines.modis.maps import built_cover
from canopycube.planning.modis import BuiltReference
from canopycube.sources.maps.cover import NO_DATA as NO_COVER
from canopycube.sources.maps.cover import WATER as WATER_COVER
from canopycube.sources.maps.cover import read_cover
from canopycube.sources.maps.reference import Reference
from canopycube.work.store import WorkMissingError, WorkStore, algorithm, digest
from canopykernels.neighbourhood import local_min

FOREST, OPEN, FOREST_INTERIOR, OPEN_INTERIOR, WATER = 1, 2, 4, 8, 16
# A patch that the antimeridian tears apart on the MODIS grid would span the globe.
_MAX_WINDOW = 4 * REFERENCE_CHUNK


def reference_key(reference: Reference, chunk: tuple[int, int]) -> str:
    return f"reference/{digest(algorithm(), reference.fingerprint, chunk)}"


def stage_reference(work: WorkStore, reference: Reference, chunk: tuple[int, int]) -> None:
    key = reference_key(reference, chunk)
    work.write_layers(key, {"cover": _from_source(work, reference, chunk)})
    work.finish(key)


class Labels:
    """Reads staged tree cover as label bits, by nearest neighbour as in the paper."""

    def __init__(self, work: WorkStore, reference: Reference, threshold: int, erosion: int = 0) -> None:
        self._work, self._reference, self._erosion = work, reference, erosion
        self._class_of = np.zeros(256, np.uint8)
        self._class_of[:threshold], self._class_of[threshold:101], self._class_of[WATER_COVER] = OPEN, FOREST, WATER
        self._chunks: dict[tuple[int, int], NDArray] = {}

    def at(self, grid: GeoBox, rows: NDArray, cols: NDArray) -> NDArray[np.uint8]:
        """The labels, without interiors, at any positions in a grid's pixels."""
        row, col = (np.floor(axis).astype(int) for axis in _positions(grid, rows, cols))
        cover = np.full(row.shape, NO_COVER, np.uint8)
        chunk_row, chunk_col = row // REFERENCE_CHUNK, col // REFERENCE_CHUNK
        for chunk in set(zip(chunk_row.ravel().tolist(), chunk_col.ravel().tolist())):
            inside = (chunk_row == chunk[0]) & (chunk_col == chunk[1])
            cover[inside] = self._chunk(chunk)[row[inside] % REFERENCE_CHUNK, col[inside] % REFERENCE_CHUNK]
        return self._classes(cover)

    def on(self, grid: GeoBox) -> NDArray[np.uint8]:
        """The labels of a window small enough for the two projections to differ by an affine map."""
        height, width = grid.shape.yx
        corners = np.array(_positions(grid, np.array([0, height, 0]), np.array([0, 0, width])))
        down, right = (np.arange(height)[:, None] + 0.5) / height, (np.arange(width) + 0.5) / width
        row, col = (
            (first + down * (below - first) + right * (beside - first)).astype(int) for first, below, beside in corners
        )
        top, left = row.min() - self._erosion - 1, col.min() - self._erosion - 1
        shape = row.max() + self._erosion + 2 - top, col.max() + self._erosion + 2 - left
        if max(shape) > _MAX_WINDOW:
            return np.zeros(row.shape, np.uint8)
        labels = self._classes(self._window(top, left, *shape))
        for bit, interior in ((FOREST, FOREST_INTERIOR), (OPEN, OPEN_INTERIOR)):
            labels |= local_min(labels & bit > 0, self._erosion) * np.uint8(interior)
        return labels.take((row - top) * shape[1] + col - left)

    def _classes(self, cover: NDArray[np.uint8]) -> NDArray[np.uint8]:
        return self._class_of.take(cover)

    def _window(self, top: int, left: int, height: int, width: int) -> NDArray[np.uint8]:
        def pieces(start: int, length: int) -> list[tuple[int, slice]]:
            chunks = range(start // REFERENCE_CHUNK, (start + length - 1) // REFERENCE_CHUNK + 1)
            return [
                (c, slice(max(start - c * REFERENCE_CHUNK, 0), start + length - c * REFERENCE_CHUNK)) for c in chunks
            ]

        return np.block(
            [[self._chunk((r, c))[rows, cols] for c, cols in pieces(left, width)] for r, rows in pieces(top, height)]
        )

    def _chunk(self, chunk: tuple[int, int]) -> NDArray[np.uint8]:
        if chunk not in self._chunks:
            try:
                cover: NDArray = self._work.read_layers(reference_key(self._reference, chunk))["cover"]
            except WorkMissingError:
                # A raster can reach further than its catalogue said, and the reference can end before it does.
                cover = _from_source(self._work, self._reference, chunk)
            self._chunks[chunk] = cover.astype(np.uint8)
        return self._chunks[chunk]


def _from_source(work: WorkStore, reference: Reference, chunk: tuple[int, int]) -> NDArray[np.uint8]:
    if isinstance(reference, BuiltReference):
        return built_cover(work, reference, chunk)
    row, col = (index * REFERENCE_CHUNK for index in chunk)
    return read_cover(reference, window_geobox(row, col, REFERENCE_CHUNK, REFERENCE_CHUNK))


def _positions(grid: GeoBox, rows: NDArray, cols: NDArray) -> tuple[NDArray, NDArray]:
    return modis_position(*transformer(str(grid.crs), SINUSOIDAL).transform(*(grid.transform * (cols, rows))))
