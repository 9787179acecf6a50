"""The Plan: what a job will read and write, as plain data. Making it reads only small samples."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from canopycube.errors import CanopyCubeError, InputError
from canopycube.geo.blocks import Block, block_boxes, region_blocks
from canopycube.geo.geometry import LONLAT, transformer
from canopycube.job import Job
from canopycube.job.region import read_region
from canopycube.planning.change_labels import ChangeLabel, read_change_labels
from canopycube.planning.grid import choose_grid
from canopycube.planning.modis import ModisPlan, built_references, modis_grid, plan_modis
from canopycube.planning.places import find_base
from canopycube.sources import Scene, find_scenes
from canopycube.sources.maps.elevation import Dem, find_dem
from canopycube.sources.maps.finding import find_references
from canopycube.sources.maps.reference import Reference
from canopycube.sources.selection import in_order

# Catalogue footprints are simplified, and a block reads a little past its edge.
_FOOTPRINT_MARGIN_METRES = 2000


@dataclass(frozen=True)
class Plan:
    """`blocks` holds the part of the region in each block, or None where the region fills it.

    `scenes` and `references` go by the epoch's name. `damaged` gives the reason for each scene that was dropped.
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
    def coverage(self) -> dict[str, np.ndarray]:
        """For each scene's id, the positions in `block_list` of the blocks that it touches."""
        assert self.grid.crs is not None
        scenes = [scene for _, scene in self.all_scenes()]
        footprints = shapely.segmentize(np.array([scene.footprint for scene in scenes], object), 1.0)
        outlines = shapely.transform(footprints, transformer(LONLAT, self.grid.crs.wkt).transform, interleaved=False)
        tree = shapely.STRtree(block_boxes(self.grid, np.array(self.block_list), _FOOTPRINT_MARGIN_METRES))
        return {
            scene.id: np.sort(tree.query(outline, "intersects")).astype(np.int32)
            for scene, outline in zip(scenes, outlines)
        }

    def without(self, damaged: Mapping[str, str]) -> Plan:
        """The plan of the same job with these scenes dropped, if the budget allows."""
        scenes, unused = [scene for _, scene in self.all_scenes() if scene.id not in damaged], dict(self.passed_over)
        for name in damaged:
            if spare := next((scene for scene in self.stand_ins.get(name, ()) if scene.id in unused), None):
                scenes.append(spare)
                del unused[spare.id]
        damaged = {**self.damaged, **damaged}
        plan = replace(self, scenes=_by_epoch(in_order(scenes), self.job), damaged=damaged, passed_over=unused)
        plan.check_scenes(CanopyCubeError)
        return plan

    def check_scenes(self, error: type[CanopyCubeError]) -> None:
        assert self.job.landsat is not None
        total = len(self.damaged) + sum(map(len, self.scenes.values()))
        allowed = math.ceil(self.job.landsat.skip_budget * total)
        reasons = "; ".join(f"{name}: {reason}" for name, reason in list(self.damaged.items())[:3])
        if len(self.damaged) > allowed:
            raise CanopyCubeError(
                f"{len(self.damaged)} of {total} scenes are damaged, and landsat.skip_budget allows {allowed} "
                f"({reasons}). Fetch them again, remove them, or raise landsat.skip_budget."
            )
        for epoch in self.job.epochs:
            if not self.scenes[epoch.name]:
                others = reasons or "; ".join(f"{name}: {why}" for name, why in list(self.passed_over.items())[:3])
                raise error(
                    f"Epoch {epoch.name!r} has no scenes from {epoch.start} to {epoch.end} that touch the region"
                    f"{f' (passed over: {others})' if others else ''}. Widen its dates, or check the region and "
                    "landsat.source; `canopycube scenes` lists what a folder or file holds."
                )


def make_plan(job: Job) -> Plan:
    region = read_region(job)
    if not job.imagery:
        return _modis_alone(job, region)
    grid = choose_grid(region, job.grid)
    listing = find_scenes(job, region)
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
            "The job has no [landsat] table. Add one, with the `source` of its scenes; or, for a map from MODIS "
            'alone, set reference.method = "unmixing" or "metrics".'
        )
    modis, grid = plan_modis(job, region, {}), modis_grid(job, region)
    scenes: dict[str, list[Scene]] = {epoch.name: [] for epoch in job.epochs}
    return Plan(
        job, region, grid, region_blocks(region, grid), scenes, built_references(modis), None, [], {}, {}, modis
    )
