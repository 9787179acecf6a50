"""The tasks that compute what is missing from the work store, in an order that keeps few pixels staged."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial

import numpy as np
import shapely

from canopycube.geo.blocks import SECTOR, Block, tiles_of
from canopycube.geo.geometry import widened
from canopycube.geo.modis_tiles import REFERENCE_CHUNK, modis_squares
from canopycube.pipelines.optical.change import fit_change, map_change
from canopycube.pipelines.optical.composite import Acquisition, Compositing, composite_tile, day_number
from canopycube.pipelines.optical.corrections import Wanted
from canopycube.pipelines.optical.fit import fit_scene, method_of
from canopycube.pipelines.optical.keys import Keys
from canopycube.pipelines.optical.reference import reference_key, stage_reference
from canopycube.pipelines.optical.staging import Sampling, stage_scene
from canopycube.sources import Scene
from canopycube.work.store import WorkStore, digest
from canopycube.work.tasks import RELEASE, TaskList

# A scene's raster is the upright box around its tilted footprint.
_RASTER_MARGIN_DEGREES = 0.05


def compute_tasks(keys: Keys, work: WorkStore, finished: set[str], stale: dict[Block, list[str]]) -> TaskList:
    """Work back from the `stale` slots of the cube to the tasks that they still need."""
    return _Builder(keys, work, finished, stale).build()


class _Builder:
    def __init__(self, keys: Keys, work: WorkStore, finished: set[str], stale: dict[Block, list[str]]) -> None:
        self.keys, self.plan, self.job, self.work = keys, keys.plan, keys.plan.job, work
        self.finished, self.tasks = finished, TaskList()
        self.wanted = {
            key
            for block in self.plan.blocks
            for slot, key in keys.sources(block).items()
            if slot in stale.get(block, ())
        } - finished
        for history in keys.histories.values():
            if history.key in self.wanted:
                self._want([*history.composites, *(key for period in history.models for key in period)])
        for key, fit in keys.change_fits.items():
            if key in self.wanted:
                self._want(keys.composites[fit.period + side][block] for block in fit.blocks for side in (0, 1))
        self._fitting: set[str] = set()
        self._method = method_of(self.job)

    def build(self) -> TaskList:
        self._add_references()
        for match, composites in zip(self.keys.matches.values(), self.keys.composites):
            if not self.wanted.isdisjoint(composites.values()):
                match.add_tasks(self.tasks, self.work, self.finished)
        sectors: dict[Block, list[Block]] = defaultdict(list)
        for block in sorted(self.plan.blocks, key=lambda block: (block.parent(SECTOR), block)):
            sectors[block.parent(SECTOR)].append(block)
        staged = [self._scenes_by_sector(epoch.name) for epoch in self.job.epochs]
        for sector, blocks in sectors.items():
            for epoch, scenes in enumerate(staged):
                self._add_sector(epoch, blocks, scenes[sector])
        self.tasks.reused["fit"] = len(self.keys.models) - len(self._fitting)
        if self.job.periods:
            self._add_change()
        return self.tasks

    def _want(self, keys: Iterable[str]) -> None:
        self.wanted.update(key for key in keys if key not in self.finished)

    def _add_references(self) -> None:
        chunks = {}
        for epoch, composites in zip(self.job.epochs, self.keys.composites):
            reference, scenes = self.plan.references[epoch.name], self.plan.scenes[epoch.name]
            footprints = {(scene.path, scene.row, scene.path or scene.id): scene.footprint for scene in scenes}
            area = shapely.union_all([widened(footprint, _RASTER_MARGIN_DEGREES) for footprint in footprints.values()])
            is_wanted = not self.wanted.isdisjoint(composites.values())
            for chunk in modis_squares(area.intersection(reference.footprint), REFERENCE_CHUNK):
                key = reference_key(reference, chunk)
                if is_wanted or key not in chunks:
                    chunks[key] = partial(stage_reference, self.work, reference, chunk) if is_wanted else None
        for key, call in chunks.items():
            if call and key not in self.finished:
                self.tasks.add("reference", call, makes=[key])
            else:
                self.tasks.reused["reference"] += 1
        if self.tasks.tasks:
            self.tasks.add_barrier("references", list(chunks))

    def _scenes_by_sector(self, epoch: str) -> dict[Block, list[tuple[Scene, list[Block]]]]:
        by_sector, blocks = defaultdict(list), self.plan.block_list
        sectors, sector_of = np.unique(np.array(blocks) // SECTOR, axis=0, return_inverse=True)
        for scene in self.plan.scenes[epoch]:
            positions = self.plan.coverage[scene.id]
            for sector in np.unique(sector_of.ravel()[positions]):
                inside = positions[sector_of.ravel()[positions] == sector].tolist()
                by_sector[Block(*sectors[sector].tolist())].append((scene, [blocks[position] for position in inside]))
        return by_sector

    def _add_sector(self, epoch: int, blocks: list[Block], scenes: list[tuple[Scene, list[Block]]]) -> None:
        composites, reference = self.keys.composites[epoch], self.plan.references[self.job.epochs[epoch].name]
        missing = {block for block in blocks if composites[block] in self.wanted}
        acquisitions, seen_by = [], defaultdict(list)
        for scene, covered in scenes:
            if missing.isdisjoint(covered):
                self.tasks.reused["stage"] += 1
                continue
            acquisitions.append(self._add_scene(epoch, scene, covered))
            for block in covered:
                seen_by[block].append(len(acquisitions) - 1)
        settings = Compositing(
            self.work,
            self.plan.grid,
            self.job.clouds.buffer,
            self.job.composite.rule == "closest",
            reference,
            self.plan.dem,
        )
        for tile in tiles_of(blocks, self.job.compute.tile):
            if keys := {block: composites[block] for block in tile if block in missing}:
                used = [acquisitions[index] for index in sorted({index for block in keys for index in seen_by[block]})]
                needs = [key for item in used for key in (item.staged_key, item.model_key)]
                self.tasks.add(
                    "composite", partial(composite_tile, settings, keys, used), makes=list(keys.values()), needs=needs
                )
            else:
                self.tasks.reused["composite"] += 1
        if acquisitions:
            spent = [key for item in acquisitions for key in (item.staged_key, _sample_key(item.model_key))]
            needs = [composites[block] for block in missing]
            self.tasks.add(
                RELEASE, partial(_release, self.work, spent), makes=[f"release/{digest(spent)}"], needs=needs
            )

    def _add_scene(self, epoch: int, scene: Scene, covered: list[Block]) -> Acquisition:
        """Stage a scene in one sector and, the first time that it is met, sample and fit it."""
        grid, model = self.plan.grid, self.keys.models[scene.id]
        key = f"staged/{digest(self.keys.scenes[scene.id], covered)}"
        sample, seed = _sample_key(model), self.keys.seed(scene)
        needs_fit = model not in self.finished and model not in self._fitting
        sampling = self._sampling(sample, epoch, scene) if needs_fit and sample not in self.finished else None
        blocks = [] if key in self.finished else covered
        if blocks or sampling:
            call = partial(stage_scene, self.work, key, scene, grid, blocks, sampling, self.keys.warps.get(scene.id))
            makes = [key] * bool(blocks) + [sample] * bool(sampling)
            self.tasks.add("stage", call, makes=makes, needs=["references"] * bool(sampling), scene=scene.id)
        else:
            self.tasks.reused["stage"] += 1
        if needs_fit:
            self._fitting.add(model)
            wanted = self._corrections(scene)
            call = partial(fit_scene, self.work, model, sample, grid, wanted, self._method, seed)
            self.tasks.add("fit", call, makes=[model], needs=filter(None, [sample, wanted.match_key]), scene=scene.id)
        return Acquisition(key, model, day_number(scene.date), scene.sensor)

    def _sampling(self, key: str, epoch: int, scene: Scene) -> Sampling:
        job, dem = self.job, self.keys.dem
        settings = job.reference.forest_threshold, job.forest.erosion, self.keys.seed(scene)
        with_elevation = dem.footprint_near(scene.footprint) if dem else None
        return Sampling(key, self.plan.references[job.epochs[epoch].name], *settings, with_elevation)

    def _corrections(self, scene: Scene) -> Wanted:
        keys, geometry = self.keys, scene.qa is None and self.job.clouds.shadows == "geometry"
        warp, match_key = keys.warps.get(scene.id), keys.match_keys.get(scene.id)
        return Wanted(scene, warp, match_key, keys.dem, self.job.terrain.correction, geometry)

    def _add_change(self) -> None:
        grid, settings = self.plan.grid, self.job.change
        for key, fit in self.keys.change_fits.items():
            if key not in self.wanted:
                self.tasks.reused["fit change"] += 1
                continue
            before, after = self.keys.composites[fit.period : fit.period + 2]
            pairs = {block: (before[block], after[block]) for block in fit.blocks}
            call = partial(fit_change, self.work, key, grid, pairs, fit.labels, settings, fit.seed)
            self.tasks.add("fit change", call, makes=[key], needs=[key for pair in pairs.values() for key in pair])
        days = [day_number(epoch.middle) for epoch in self.job.epochs]
        for tile in tiles_of(self.plan.blocks, self.job.compute.tile):
            blocks = {block: history for block in tile if (history := self.keys.histories[block]).key in self.wanted}
            if not blocks:
                self.tasks.reused["change"] += 1
                continue
            needs = [
                key for h in blocks.values() for key in (*h.composites, *(key for period in h.models for key in period))
            ]
            call = partial(map_change, self.work, grid, blocks, days, settings, self.keys.degradation)
            self.tasks.add("change", call, makes=[history.key for history in blocks.values()], needs=needs)


def _sample_key(model_key: str) -> str:
    return model_key.replace("model/", "sample/")


def _release(work: WorkStore, keys: list[str]) -> None:
    for key in keys:
        work.discard(key)
