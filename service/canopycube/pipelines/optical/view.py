"""The view step: an acquisition's files, read once, into what it shows of each block.

Views are kept, so a new scene, epoch or change setting reads no old scene again. A result is two Zarr arrays with a
chunk for each block: `votes`, which every pixel is followed through, and `bands`, which composites pick from.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.geo import CHUNK
from canopycube.geo.blocks import Block
from canopycube.geo.boxes import Box
from canopycube.io.batches import writing_behind
from canopycube.pipelines.optical.crops import crop_windows, crops_of, read_cropped
from canopycube.pipelines.optical.fit import Fits, Fitting, SceneModel, fit_scene, read_model, store_model
from canopycube.pipelines.optical.lighting import ground_gradient
from canopycube.pipelines.optical.reference import REFERENCES
from canopycube.pipelines.optical.windows import halo_of, metres_of, side_of
from canopycube.planning.plan import Plan
from canopycube.sources import Scene
from canopycube.sources.maps.elevation import Dem
from canopycube.sources.reading import SceneReader
from canopycube.sources.scene import BANDS
from canopycube.sources.warp import Warp
from canopycube.work.chunks import array_metadata, chunk_name, encode
from canopycube.work.days import day_number
from canopycube.work.keys import make_key
from canopycube.work.store import WorkStore
from canopycube.work.tasks import TaskList
from canopykernels.forest import acquisition
from canopykernels.imagery.normalization import normalize
from canopykernels.imagery.observation import FLAGS, N_BANDS, N_LAYERS, NO_DATA, blank
from canopykernels.imagery.packing import pack
from canopykernels.timeline.votes import abstention, cast_vote

# The layers of `bands`. Reflectance is packed into bytes.
PICKED = (*BANDS, "quality", "cloud_likelihood", "shadow_likelihood")
DEPTHS = {"votes": 3, "bands": len(PICKED)}
DTYPES = {"votes": "int8", "bands": "uint8"}
# One task takes a square of this many blocks a side, or all of a scene that has no more blocks than that.
_PART = 8


class StoredView(NamedTuple):
    """A part of one acquisition in the work store. Its note gives the position of each block that holds any pixel."""

    key: str
    day: int
    place: str | None


class Viewing(NamedTuple):
    """What a task needs to know of a scene, besides its model."""

    scene: Scene
    warp: Warp | None
    model_key: str
    grid: GeoBox
    buffer: int
    dem: Dem | None
    crops: dict[Block, list[Box]]


class Views:
    """The view step. `of_block` holds, for each epoch in turn, each block's views in date order."""

    def __init__(self, plan: Plan, fits: Fits) -> None:
        self._plan = plan
        self._fits = fits
        self._crops = crops_of(plan)
        self._parts: dict[str, tuple[str, Scene, list[Block]]] = {}
        self.of_block: list[dict[Block, list[StoredView]]] = []
        for epoch in plan.job.epochs:
            self.of_block.append({block: [] for block in plan.blocks})
            for scene in plan.scenes[epoch.name]:
                for blocks in _in_parts([plan.block_list[at] for at in plan.coverage[scene.id].tolist()]):
                    view = StoredView(self._key(scene, blocks), day_number(scene.date), scene.place)
                    self._parts[view.key] = epoch.name, scene, blocks
                    for block in blocks:
                        self.of_block[-1][block].append(view)

    def add_totals(self, tasks: TaskList) -> None:
        scenes = len({scene.id for _, scene, _ in self._parts.values()})
        tasks.totals.update({"fit": scenes, "view": len(self._parts) - scenes})

    def add_tasks(self, tasks: TaskList, keys: Iterable[str]) -> None:
        """Add the tasks of those views that are lacking. The first one of a scene without a model fits it too."""
        plan = self._plan
        for key in filter(tasks.lacks, keys):
            epoch, scene, blocks = self._parts[key]
            model = self._fits.keys[scene.id]
            warp, crops = self._fits.warps.get(scene.id), self._crops_in(blocks)
            viewing = Viewing(scene, warp, model, plan.grid, plan.job.clouds.buffer, plan.dem, crops)
            if tasks.lacks(model):
                fitting = self._fits.fitting(epoch, scene)
                needs = [REFERENCES, fitting.corrections.match_key]
                arguments = key, viewing, blocks, fitting
                tasks.add("fit", view_scene, *arguments, makes=[key, model], needs=needs, scene=scene.id)
            else:
                tasks.add("view", view_scene, key, viewing, blocks, None, makes=[key], needs=[model], scene=scene.id)

    def _crops_in(self, blocks: list[Block]) -> dict[Block, list[Box]]:
        return {block: self._crops[block] for block in blocks if block in self._crops}

    def _key(self, scene: Scene, blocks: list[Block]) -> str:
        crops = [(block, [box.edges for box in boxes]) for block, boxes in self._crops_in(blocks).items()]
        kind, _, hashed = make_key("view", view_scene, self._fits.keys[scene.id], blocks, crops).partition("/")
        return f"{kind}/{re.sub('[^0-9A-Za-z]', '', scene.place or '')}_{scene.date:%Y%m%d}_{hashed}"


def _in_parts(blocks: list[Block]) -> list[list[Block]]:
    parts = defaultdict(list)
    for block in blocks:
        parts[block.parent(_PART) if len(blocks) > _PART**2 else None].append(block)
    return list(parts.values())


def file_of(key: str, array: str, position: int) -> str:
    return f"{key}/{array}/{chunk_name(position, 4)}"


def view_scene(work: WorkStore, key: str, viewing: Viewing, blocks: list[Block], fitting: Fitting | None) -> None:
    """Store a scene's views of some blocks; with `fitting`, after fitting its model. A skipped scene has none."""
    places = {block: _window(viewing.grid, block) for block in blocks}
    windows = [own for block, place in places.items() for own in crop_windows(place, viewing.crops.get(block, []))]
    filled: list[Block] = []
    with writing_behind(work.is_remote) as write, SceneReader(viewing.scene, viewing.warp) as reader:
        # A crop is often all cloud, and must then not pass for land that no scene reaches.
        reader.skip_if_clouded(place for block, place in places.items() if block not in viewing.crops)
        if fitting:
            fitted, note = fit_scene(work, reader, viewing.grid, fitting, windows)
            write(store_model, work, viewing.model_key, fitted, note)
        elif fitted := read_model(work, viewing.model_key):
            reader.prefetch(windows)
        for block, place in places.items():
            if fitted is None:
                break
            observed = read_cropped(reader, place, viewing.crops.get(block, []))
            if observed[FLAGS].any():
                for array, values in zip(DEPTHS, _view_block(viewing, fitted, block, observed)):
                    write(work.write_bytes, file_of(key, array, len(filled)), encode(values))
                filled.append(block)
        side = side_of(viewing.grid)
        for array, depth in DEPTHS.items():
            shape = depth, side, side
            metadata = array_metadata((len(filled), *shape), (1, *shape), DTYPES[array], blocks=filled)
            write(work.write_bytes, f"{key}/{array}/zarr.json", metadata)
    contrast = None if fitted is None or np.isnan(fitted.contrast) else float(fitted.contrast)
    work.finish(key, {"blocks": filled, "contrast": contrast})


def _window(grid: GeoBox, block: Block) -> GeoBox:
    """A block with its halo, as far as the cube's own halo reaches."""
    halo = halo_of(grid)
    height, width = (min(side - index * CHUNK, CHUNK) + 2 * halo for side, index in zip(grid.shape.yx, block))
    return GeoBox((height, width), block.window(grid, halo).transform, grid.crs)


def _view_block(
    viewing: Viewing, fitted: SceneModel, block: Block, read: NDArray[np.int16]
) -> tuple[NDArray[np.int8], NDArray[np.uint8]]:
    """A block's votes and PICKED layers. Only the part that holds pixels is worked on."""
    halo = halo_of(viewing.grid)
    rows, cols = part = _part_with_pixels(read[FLAGS], halo)
    observed = _cut(read, rows, cols)
    place = block.window(viewing.grid, halo)

    def gradient() -> NDArray[np.float32]:
        assert viewing.dem is not None
        return ground_gradient(viewing.dem, place)[:, rows, cols]

    top, left = (index * CHUNK - halo + side.start for index, side in zip(block, part))
    fitted.corrections.apply(observed, top, left, gradient)
    bands = normalize(observed, fitted.track.across_km(place[part]), fitted.model.normalization)
    view = acquisition.interpret(
        bands, observed[FLAGS], fitted.model, buffer=viewing.buffer, pixel_metres=metres_of(place)
    )
    vote = abstention(place.shape.yx)
    vote[:, rows, cols] = cast_vote(view)
    bands[:N_BANDS][fitted.model.normalization.missing] = NO_DATA
    picked = np.zeros((len(PICKED), *place.shape.yx), np.uint8)
    picked[:N_BANDS, rows, cols] = pack(bands[:N_BANDS])
    picked[N_BANDS:, rows, cols] = view.screening[:3]
    return vote, picked


def _part_with_pixels(flags: NDArray[np.int16], halo: int) -> tuple[slice, slice]:
    """With a margin, and in steps of eight, so that its size is a multiple of the trees' 64 lanes."""
    rows, cols = (np.flatnonzero(flags.max(axis=axis)) // 8 * 8 for axis in (1, 0))
    down, across = (slice(max(at[0] - halo, 0), min(at[-1] + 8 + halo, CHUNK + 2 * halo)) for at in (rows, cols))
    return down, across


def _cut(read: NDArray[np.int16], rows: slice, cols: slice) -> NDArray[np.int16]:
    """A contiguous part of an observation, blank where it reaches past what was read."""
    inside, shape = read[:, rows, cols], (rows.stop - rows.start, cols.stop - cols.start)
    if inside.shape == (N_LAYERS, *shape):
        return np.ascontiguousarray(inside)
    padded = blank(shape)
    padded[:, : inside.shape[1], : inside.shape[2]] = inside
    return padded
