"""The Plan: what a job will read and write, as plain data. Making it reads only small samples."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from canopycube.errors import CanopyCubeError, InputError
from canopycube.geo import CHUNK
from canopycube.geo.blocks import Block, block_boxes, region_blocks
from canopycube.geo.geometry import LONLAT, area_km2, transformer
from canopycube.job import Job
from canopycube.job.region import read_region
from canopycube.planning.change_labels import ChangeLabel, read_change_labels
from canopycube.planning.grid import choose_grid
from canopycube.planning.modis import ModisPlan, built_references, modis_grid, plan_modis
from canopycube.planning.places import find_base
from canopycube.sources import Scene, find_scenes
from canopycube.sources.family import finest_metres
from canopycube.sources.maps.elevation import Dem, find_dem
from canopycube.sources.maps.finding import find_references
from canopycube.sources.maps.reference import Reference
from canopycube.sources.selection import in_order

# Catalogue footprints are simplified, and a block reads a little past its edge.
_FOOTPRINT_MARGIN_METRES = 2000
# Any fuller region is read in whole blocks, so that its change trees learn from the land around it too.
_SCATTERED_SHARE = 0.1


@dataclass(frozen=True)
class Plan:
    """`blocks` holds the part of the region in each block, or None where the region fills it.

    `scenes` and `references` go by the epoch's name. `damaged` gives the reason for each scene that was dropped.
    `job` has fixed dates; `asked` is the job as it was given, which may be open-ended.
    """

    job: Job
    region: shapely.Geometry
    grid: GeoBox
    blocks: Mapping[Block, shapely.Geometry | None]
    scenes: Mapping[str, list[Scene]]
    references: Mapping[str, Reference]
    dem: Dem | None
    change_labels: list[ChangeLabel]
    damaged: Mapping[str, str]
    passed_over: Mapping[str, str]
    modis: tuple[ModisPlan, ...] = ()
    base: Scene | None = None
    stand_ins: Mapping[str, list[Scene]] = field(default_factory=dict)
    tables: Mapping[str, str] = field(default_factory=dict)
    asked: Job | None = None

    def all_scenes(self) -> Iterator[tuple[str, Scene]]:
        return ((epoch, scene) for epoch, scenes in self.scenes.items() for scene in scenes)

    @property
    def reference_warnings(self) -> list[str]:
        found = (warning for reference in self.references.values() for warning in reference.warnings)
        return [f"Reference: {warning}" for warning in dict.fromkeys(found)]

    @cached_property
    def block_list(self) -> list[Block]:
        return list(self.blocks)

    @cached_property
    def block_indices(self) -> np.ndarray:
        """`block_list` as rows of (row, col)."""
        return np.array(self.block_list)

    @cached_property
    def region_pixels(self) -> float:
        return area_km2(self.region) * 1e6 / self.grid.transform.a**2

    @cached_property
    def is_scattered(self) -> bool:
        """Whether the region is in parts that fill so little of their blocks that only the land under them is read."""
        if shapely.get_num_geometries(self.region) < 2:
            return False
        parts = [part for part in self.blocks.values() if part is not None]
        filled = shapely.area(parts).sum() / (CHUNK * self.grid.transform.a) ** 2
        return bool(filled + len(self.blocks) - len(parts) <= _SCATTERED_SHARE * len(self.blocks))

    @cached_property
    def outlines(self) -> np.ndarray:
        """The footprints of `all_scenes` in the grid's CRS."""
        assert self.grid.crs is not None
        footprints = shapely.segmentize(np.array([scene.footprint for _, scene in self.all_scenes()], object), 1.0)
        return shapely.transform(footprints, transformer(LONLAT, self.grid.crs.wkt).transform, interleaved=False)

    @cached_property
    def coverage(self) -> dict[str, np.ndarray]:
        """For each scene's id, the positions in `block_list` of the blocks that it touches."""
        tree = shapely.STRtree(block_boxes(self.grid, self.block_indices, _FOOTPRINT_MARGIN_METRES))
        return {
            scene.id: np.sort(tree.query(outline, "intersects")).astype(np.int32)
            for (_, scene), outline in zip(self.all_scenes(), self.outlines)
        }

    def without(self, damaged: Mapping[str, str]) -> Plan:
        """The plan of the same job with these scenes dropped, if the budget allows."""
        plan = self._dropping(damaged)
        plan.check_scenes(CanopyCubeError)
        return plan

    def check_budget(self, damaged: Mapping[str, str]) -> None:
        """Raise if dropping these scenes too would overspend the budget."""
        self._dropping(damaged)._check_budget()

    def _dropping(self, damaged: Mapping[str, str]) -> Plan:
        scenes, unused = [scene for _, scene in self.all_scenes() if scene.id not in damaged], dict(self.passed_over)
        for name in damaged:
            if spare := next((scene for scene in self.stand_ins.get(name, ()) if scene.id in unused), None):
                scenes.append(spare)
                del unused[spare.id]
        damaged = {**self.damaged, **damaged}
        job = self.job
        if self.asked and self.asked.is_open_ended and scenes:
            # A new epoch waits for its first sound scene.
            last = next(epoch for epoch in reversed(job.epochs) if any(s.date >= epoch.start for s in scenes))
            job = self.asked.until(last.end)
        references = {epoch.name: self.references[epoch.name] for epoch in job.epochs}
        plan = replace(self, job=job, scenes=_by_epoch(in_order(scenes), job), references=references)
        return replace(plan, damaged=damaged, passed_over=unused)

    def _check_budget(self) -> None:
        for table, settings in self.job.imagery.items():
            damaged = {name: reason for name, reason in self.damaged.items() if self.tables[name] == table}
            total = len(damaged) + sum(self.tables[scene.id] == table for _, scene in self.all_scenes())
            if len(damaged) > (allowed := math.ceil(settings.skip_budget * total)):
                raise CanopyCubeError(
                    f"{len(damaged)} of {total} scenes are damaged, and {table}.skip_budget allows {allowed} "
                    f"({_first_reasons(damaged)}). Fetch them again, name them in {table}.exclude, or raise "
                    f"{table}.skip_budget."
                )

    def check_scenes(self, error: type[CanopyCubeError]) -> None:
        self._check_budget()
        for epoch in self.job.epochs:
            if not self.scenes[epoch.name]:
                others = _first_reasons(self.damaged or self.passed_over)
                sources = " and ".join(f"{table}.source" for table in self.job.imagery)
                raise error(
                    f"Epoch {epoch.name!r} has no scenes from {epoch.start} to {epoch.end} that touch the region"
                    f"{f' (passed over: {others})' if others else ''}. Widen its dates, raise max_cloud, or check "
                    f"the region and {sources}; `canopycube scenes` lists what a folder or file holds."
                )


def _first_reasons(reasons: Mapping[str, str]) -> str:
    return "; ".join(f"{name}: {reason}" for name, reason in list(reasons.items())[:3])


def make_plan(job: Job) -> Plan:
    region = read_region(job)
    if not job.imagery:
        return _modis_alone(job, region)
    grid = choose_grid(region, job.grid, finest_metres(job.imagery))
    asked, listing = job, find_scenes(job, region)
    if job.is_open_ended:
        # Those that `best` left out count too, so that the job with these dates has the same choice.
        usable = chain(listing.scenes, *listing.stand_ins.values())
        job = job.until(max((scene.date for scene in usable), default=dt.date.min))
    plan = Plan(
        job=job,
        region=region,
        grid=grid,
        blocks=region_blocks(region, grid),
        scenes=_by_epoch(listing.scenes, job),
        references={},
        dem=find_dem(job, region),
        base=find_base(job.registration, region),
        change_labels=read_change_labels(job, region, grid),
        damaged={item.id: item.reason for item in listing.passed_over if item.damaged},
        passed_over={item.id: item.reason for item in listing.passed_over if not item.damaged},
        stand_ins=listing.stand_ins,
        tables=listing.tables,
        asked=asked,
    )
    plan.check_scenes(InputError)
    known = {*plan.damaged, *(scene.id for scene in listing.scenes)}
    if job.matching.method != "none" and (unknown := [name for name in job.matching.masters if name not in known]):
        raise InputError(f"matching.masters names {unknown[0]!r}, which the job lacks. `canopycube scenes` lists ids.")
    if blind := next((scene for _, scene in plan.all_scenes() if not {"red", "nir"} <= scene.bands.keys()), None):
        raise InputError(f"Scene {blind.id} has only {', '.join(blind.bands)}. Mapping needs red and nir; remove it.")
    if job.reference.method == "map":
        return replace(plan, references=find_references(job, region))
    modis = plan_modis(job, region, {name: [scene.footprint for scene in own] for name, own in plan.scenes.items()})
    return replace(plan, references=built_references(modis), modis=modis)


def _by_epoch(scenes: list[Scene], job: Job) -> dict[str, list[Scene]]:
    return {epoch.name: [scene for scene in scenes if epoch.start <= scene.date <= epoch.end] for epoch in job.epochs}


def _modis_alone(job: Job, region: shapely.Geometry) -> Plan:
    if job.reference.method == "map":
        raise InputError(
            "The job has no [landsat] table, or other imagery. Add one, with a `source`; or, for a map from MODIS "
            'alone, set reference.method = "unmixing" or "metrics".'
        )
    if job.is_open_ended:
        raise InputError("A map from MODIS alone needs whole epochs. Give yearly.last, or the last epoch's end.")
    modis, grid = plan_modis(job, region, {}), modis_grid(job, region)
    scenes: dict[str, list[Scene]] = {epoch.name: [] for epoch in job.epochs}
    return Plan(
        job, region, grid, region_blocks(region, grid), scenes, built_references(modis), None, [], {}, {}, modis
    )
