"""The reference step: percent tree cover in chunks of the MODIS grid, and labels drawn from it."""

from collections.abc import Container
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.geo.geometry import transformer, widened
from canopycube.geo.modis_tiles import REFERENCE_CHUNK, modis_position, modis_squares
from canopycube.geo.sinusoidal import SINUSOIDAL, window_geobox
from canopycube.pipelines.modis.building import ModisMaps
from canopycube.pipelines.modis.maps import BuiltMap, built_cover
from canopycube.planning.plan import Plan
from canopycube.sources.maps.cover import NO_DATA as NO_COVER
from canopycube.sources.maps.cover import WATER as WATER_COVER
from canopycube.sources.maps.cover import read_cover
from canopycube.sources.maps.reference import Reference
from canopycube.work.keys import digest, make_key
from canopycube.work.store import WorkMissingError, WorkStore
from canopycube.work.tasks import TaskList
from canopykernels.neighbourhood import local_min

FOREST, OPEN, FOREST_INTERIOR, OPEN_INTERIOR, WATER = 1, 2, 4, 8, 16
# A patch that the antimeridian tears apart on the MODIS grid would span the globe.
_MAX_WINDOW = 4 * REFERENCE_CHUNK


# A scene's raster is the upright box around its tilted footprint.
_RASTER_MARGIN_DEGREES = 0.05
# The name under which tasks wait for all of the reference's chunks.
REFERENCES = "references"


@dataclass(frozen=True)
class StagedReference:
    """An epoch's reference in the work store. `identity` hashes all that its chunks are made from."""

    source: Reference | BuiltMap
    identity: str

    @classmethod
    def of(cls, source: Reference | BuiltMap) -> Self:
        made_from = source.identity if isinstance(source, BuiltMap) else source.fingerprint
        return cls(source, make_key("reference", stage_reference, made_from))

    def key(self, chunk: tuple[int, int]) -> str:
        return f"reference/{digest(self.identity, chunk)}"


class References:
    """The reference step. A reference that the job builds from MODIS is made first."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.built = ModisMaps(plan.modis)
        self.by_epoch = {
            epoch: StagedReference.of(self.built.by_epoch.get(epoch, given)) for epoch, given in plan.references.items()
        }

    def add_tasks(self, tasks: TaskList, wanted_epochs: Container[str]) -> None:
        self.built.add_totals(tasks)
        every_key: set[str] = set()
        for epoch, staged in self.by_epoch.items():
            chunks = {staged.key(chunk): chunk for chunk in self._chunks(epoch)}
            every_key.update(chunks)
            if epoch not in wanted_epochs or not (missing := list(filter(tasks.lacks, chunks))):
                continue
            built = self.built.by_epoch.get(epoch)
            needs = self.built.add_tasks(tasks, epoch, sorted(built.chunks)) if built else []
            for key in missing:
                tasks.add("reference", stage_reference, staged, chunks[key], makes=[key], needs=needs)
        tasks.totals["reference"] = len(every_key)
        if tasks.tasks:
            tasks.add_barrier(REFERENCES, every_key)

    def _chunks(self, epoch: str) -> list[tuple[int, int]]:
        # A place's scenes mostly share their bounds, to well within the margin.
        footprints = {tuple(np.round(s.footprint.bounds, 2)): s.footprint for s in self._plan.scenes[epoch]}
        area = shapely.union_all([widened(footprint, _RASTER_MARGIN_DEGREES) for footprint in footprints.values()])
        return modis_squares(area.intersection(self._plan.references[epoch].footprint), REFERENCE_CHUNK)


def stage_reference(work: WorkStore, reference: StagedReference, chunk: tuple[int, int]) -> None:
    key = reference.key(chunk)
    work.write_layers(key, {"cover": _from_source(work, reference.source, chunk)})
    work.finish(key)


class Labels:
    """Reads staged tree cover as label bits, by nearest neighbour as in the paper."""

    def __init__(self, work: WorkStore, reference: StagedReference, threshold: int, erosion: int = 0) -> None:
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
                cover: NDArray = _stored_cover(self._work, self._reference.key(chunk))
            except WorkMissingError:
                # A raster can reach further than its catalogue said, and the reference can end before it does.
                cover = _from_source(self._work, self._reference.source, chunk)
            self._chunks[chunk] = cover.astype(np.uint8)
        return self._chunks[chunk]


@lru_cache(maxsize=32)
def _stored_cover(work: WorkStore, key: str) -> NDArray[np.int16]:
    """A worker's next task mostly needs the same chunks, and each would cost a round trip."""
    return work.read_layers(key)["cover"]


def _from_source(work: WorkStore, reference: Reference | BuiltMap, chunk: tuple[int, int]) -> NDArray[np.uint8]:
    if isinstance(reference, BuiltMap):
        return built_cover(work, reference, chunk)
    row, col = (index * REFERENCE_CHUNK for index in chunk)
    return read_cover(reference, window_geobox(row, col, REFERENCE_CHUNK, REFERENCE_CHUNK))


def _positions(grid: GeoBox, rows: NDArray, cols: NDArray) -> tuple[NDArray, NDArray]:
    return modis_position(*transformer(str(grid.crs), SINUSOIDAL).transform(*(grid.transform * (cols, rows))))
