"""The composite step: an epoch's layers for each block of a tile."""

from collections import defaultdict
from collections.abc import Callable, Set
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.geo import CHUNK
from canopycube.geo.blocks import SECTOR, Block, tiles_of
from canopycube.pipelines.optical import reference
from canopycube.pipelines.optical.fit import Fits, SceneModel, read_model, sample_key
from canopycube.pipelines.optical.lighting import ground_gradient
from canopycube.pipelines.optical.reference import REFERENCES, References, StagedReference
from canopycube.pipelines.optical.staging import BLOCK_SHAPE, HALO, SIDE, stage_scene
from canopycube.planning.plan import Plan
from canopycube.sources import Scene
from canopycube.sources.maps.elevation import Dem
from canopycube.sources.scene import BANDS
from canopycube.work.chunks import get_chunk, read_note
from canopycube.work.days import day_number
from canopycube.work.keys import digest, make_key
from canopycube.work.store import Layers, WorkStore
from canopycube.work.tasks import HOUSEKEEPING, TaskList
from canopykernels.forest import acquisition
from canopykernels.imagery import clouds
from canopykernels.imagery.normalization import normalize
from canopykernels.imagery.observation import FLAGS, N_BANDS, NO_DATA
from canopykernels.timeline import composite

# Past this many, an acquisition's bands are read a second time, so that memory does not grow with their number.
_HELD = 12
_REPEATED = 2
# Water is level. The allowance is for DEM noise and for banks.
_MAX_WATER_SLOPE = 0.25
_PICKED = (*BANDS, "quality", "cloud_likelihood", "shadow_likelihood")


class Acquisition(NamedTuple):
    staged_key: str
    model_key: str
    day: int
    overpass: str


@dataclass(frozen=True)
class Compositing:
    """What is the same for every block of an epoch."""

    work: WorkStore
    grid: GeoBox
    buffer: int
    closest: bool
    reference: StagedReference
    dem: Dem | None


class Composites:
    """The stage and composite steps, a sector at a time. `keys` holds each block's key, for each epoch in turn."""

    def __init__(self, plan: Plan, references: References, fits: Fits) -> None:
        self._plan = plan
        self._references = references.by_epoch
        self._fits = fits
        self.keys = [self._keys(epoch.name) for epoch in plan.job.epochs]

    def add_tasks(self, tasks: TaskList, wanted: Set[str]) -> None:
        plan = self._plan
        tasks.totals.update({"stage": 0, "fit": len(self._fits.keys), "composite": 0})
        sectors: dict[Block, list[Block]] = defaultdict(list)
        for block in sorted(plan.blocks, key=lambda block: (block.parent(SECTOR), block)):
            sectors[block.parent(SECTOR)].append(block)
        scenes = {epoch.name: self._scenes_by_sector(epoch.name) for epoch in plan.job.epochs}
        for sector, blocks in sectors.items():
            for keys, epoch in zip(self.keys, scenes):
                tasks.totals["stage"] += len(scenes[epoch][sector])
                tasks.totals["composite"] += len(tiles_of(blocks, plan.job.compute.tile))
                if missing := {block: keys[block] for block in blocks if keys[block] in wanted}:
                    self._add_sector(tasks, epoch, missing, scenes[epoch][sector])

    def _keys(self, epoch: str) -> dict[Block, str]:
        plan = self._plan
        models: list[list[str]] = [[] for _ in plan.block_list]
        for scene in plan.scenes[epoch]:
            for position in plan.coverage[scene.id].tolist():
                models[position].append(self._fits.keys[scene.id])
        settings = digest(plan.job.composite, plan.dem and plan.dem.fingerprint)
        return {at: make_key("composite", Composites, settings, at, keys) for at, keys in zip(plan.block_list, models)}

    def _scenes_by_sector(self, epoch: str) -> dict[Block, list[tuple[Scene, list[Block]]]]:
        by_sector, blocks = defaultdict(list), self._plan.block_list
        sectors, sector_of = np.unique(np.array(blocks) // SECTOR, axis=0, return_inverse=True)
        for scene in self._plan.scenes[epoch]:
            positions = self._plan.coverage[scene.id]
            for sector in np.unique(sector_of.ravel()[positions]):
                inside = positions[sector_of.ravel()[positions] == sector].tolist()
                by_sector[Block(*sectors[sector].tolist())].append((scene, [blocks[position] for position in inside]))
        return by_sector

    def _add_sector(
        self, tasks: TaskList, epoch: str, missing: dict[Block, str], scenes: list[tuple[Scene, list[Block]]]
    ) -> None:
        plan, job = self._plan, self._plan.job
        seen = [
            (self._add_scene(tasks, epoch, s, at), set(at)) for s, at in scenes if not missing.keys().isdisjoint(at)
        ]
        closest = job.composite.rule == "closest"
        settings = Compositing(tasks.work, plan.grid, job.clouds.buffer, closest, self._references[epoch], plan.dem)
        for tile in tiles_of(missing, job.compute.tile):
            keys = {block: missing[block] for block in tile}
            used = [item for item, covered in seen if not covered.isdisjoint(tile)]
            needs = [key for item in used for key in (item.staged_key, item.model_key)]
            tasks.add("composite", composite_tile, settings, keys, used, makes=list(keys.values()), needs=needs)
        if spent := [key for item, _ in seen for key in (item.staged_key, sample_key(item.model_key))]:
            tasks.add(HOUSEKEEPING, _release, spent, makes=[f"release/{digest(spent)}"], needs=missing.values())

    def _add_scene(self, tasks: TaskList, epoch: str, scene: Scene, covered: list[Block]) -> Acquisition:
        """Stage a scene in one sector and, the first time that it is met, sample and fit it."""
        model = self._fits.keys[scene.id]
        key = make_key("staged", stage_scene, self._fits.identities[scene.id], covered)
        needs_sample = tasks.lacks(model) and tasks.lacks(sample_key(model))
        sampling = self._fits.sampling(epoch, scene) if needs_sample else None
        blocks = covered if tasks.lacks(key) else []
        if blocks or sampling:
            makes = [key] * bool(blocks) + [sample_key(model)] * needs_sample
            arguments = key, scene, self._plan.grid, blocks, sampling, self._fits.warps.get(scene.id)
            tasks.add("stage", stage_scene, *arguments, makes=makes, needs=[REFERENCES] * needs_sample, scene=scene.id)
        if tasks.lacks(model):
            self._fits.add_task(tasks, scene)
        return Acquisition(key, model, day_number(scene.date), scene.overpass)


def _release(work: WorkStore, keys: list[str]) -> None:
    for key in keys:
        work.discard(key)


def composite_tile(
    work: WorkStore, settings: Compositing, keys: dict[Block, str], acquisitions: list[Acquisition]
) -> None:
    """`acquisitions` are in date order."""
    gradient_of = lru_cache(1)(partial(_gradient, settings))
    sources = [_Source(settings, item, gradient_of) for item in acquisitions]
    for block, key in keys.items():
        layers = _composite_block(settings, block, [s for s in sources if s.fitted and block in s.positions])
        work.write_layers(key, layers)
        work.finish(key)


def _gradient(settings: Compositing, block: Block) -> NDArray[np.float32]:
    assert settings.dem is not None
    return ground_gradient(settings.dem, block.window(settings.grid, HALO))


class _Look(NamedTuple):
    """An acquisition's vote on a block, and its _PICKED layers in the part of the block that it covers."""

    vote: composite.Vote
    part: tuple[slice, slice]
    layers: list[NDArray]


class _Source:
    """One acquisition's staged blocks and model."""

    def __init__(self, settings: Compositing, item: Acquisition, gradient_of: Callable[[Block], NDArray]) -> None:
        self._gradient_of = gradient_of
        self._settings, self._key, self.day = settings, item.staged_key, item.day
        self.overpass = item.overpass
        self.fitted: SceneModel | None = read_model(settings.work, item.model_key)

    @cached_property
    def positions(self) -> dict[Block, int]:
        return {Block(row, col): position for row, col, position in read_note(self._settings.work, self._key)}

    def look(self, block: Block) -> _Look:
        assert self.fitted is not None
        track, model, corrections = self.fitted
        staged = get_chunk(self._settings.work, self._key, self.positions[block], BLOCK_SHAPE)
        part = _part_with_pixels(staged[FLAGS])
        observed = np.ascontiguousarray(staged[:, *part])
        top, left = (index * CHUNK - HALO + side.start for index, side in zip(block, part))
        corrections.apply(observed, top, left, lambda: self._gradient_of(block)[:, *part])
        across = track.across_km(block.window(self._settings.grid, HALO))[part]
        bands = normalize(observed, across, model.normalization)
        view = acquisition.interpret(bands, observed[FLAGS], model, buffer=self._settings.buffer)
        cast = composite.cast_vote(view, composite.counts_from_forest(bands) if self._settings.closest else None)
        vote = composite.abstention((SIDE, SIDE))
        for whole, layer in zip(vote, cast):
            np.asarray(whole)[part] = layer
        bands[:N_BANDS][model.normalization.missing] = NO_DATA
        return _Look(vote, part, [*bands[:N_BANDS], *view.screening[:3]])


def _part_with_pixels(flags: NDArray[np.int16]) -> tuple[slice, slice]:
    """With a margin, and in steps of eight, so that its size is a multiple of the trees' 64 lanes."""
    rows, cols = (np.flatnonzero(flags.max(axis=axis)) // 8 * 8 for axis in (1, 0))
    return slice(max(rows[0] - 8, 0), rows[-1] + 16), slice(max(cols[0] - 8, 0), cols[-1] + 16)


def _composite_block(settings: Compositing, block: Block, sources: list[_Source]) -> Layers:
    held = [source.look(block) for source in sources[:_HELD]]
    votes = [look.vote for look in held] + [source.look(block).vote for source in sources[_HELD:]]
    for overpass in {source.overpass for source in sources}:
        composite.count_once([vote for vote, source in zip(votes, sources) if source.overpass == overpass])
    tally = composite.tally(votes or [composite.abstention((SIDE, SIDE))], closest=settings.closest)
    picked = np.full((len(_PICKED), SIDE, SIDE), NO_DATA, np.int16)
    for position, source in enumerate(sources):
        if (chosen := tally.chosen == position).any():
            _, (rows, cols), seen = held[position] if position < _HELD else source.look(block)
            for target, layer in zip(picked, seen):
                composite.copy_where(target, layer, chosen, rows.start, cols.start)
    days = np.array([*(source.day for source in sources), NO_DATA], np.int16)

    def day_of(positions: NDArray[np.int16]) -> NDArray[np.int16]:
        return days.take(positions.view(np.uint16), mode="clip")

    layers = dict(zip(_PICKED, picked)) | {
        "forest_likelihood": tally.likelihood,
        "clear_count": tally.clear_count,
        "water": tally.water,
        "date": day_of(tally.chosen),
        "evidence": tally.evidence,
        "last_forest": day_of(tally.last_forest),
        "first_open": day_of(tally.first_open),
        "cleared_after": day_of(tally.cleared_after),
    }
    _settle_water(settings, block.window(settings.grid, HALO), layers, tally.always_shaded)
    return layers


def _settle_water(settings: Compositing, place: GeoBox, layers: Layers, shaded: NDArray[np.int16]) -> None:
    """Quality bands take lakes for shadow, and images take steep shade for lakes (Hansen et al. 2008, 4.5)."""
    if shaded.any():
        on_map = reference.Labels(settings.work, settings.reference, 0).on(place) & reference.WATER > 0
        lake = (shaded >= _REPEATED) | ((shaded > 0) & on_map)
        layers["water"][lake], layers["forest_likelihood"][lake], layers["evidence"][lake] = 1, 0, composite.ENOUGH
        layers["first_open"][lake] = layers["date"][lake]
    if settings.dem and (layers["water"] == 1).any():
        slope = np.hypot(*ground_gradient(settings.dem, place))
        shade = (layers["water"] == 1) & (slope > _MAX_WATER_SLOPE)
        layers["water"][shade], layers["forest_likelihood"][shade], layers["evidence"][shade] = NO_DATA, NO_DATA, 0
        layers["quality"][shade] = clouds.HIGH
