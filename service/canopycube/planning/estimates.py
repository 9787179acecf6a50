"""What a plan will cost, and whether it fits the workers."""

from typing import Any

import numpy as np
import shapely

from canopycube.errors import InputError
from canopycube.geo import CHUNK, wrs2
from canopycube.geo.blocks import SECTOR
from canopycube.geo.geometry import area_km2
from canopycube.geo.modis_tiles import modis_tiles
from canopycube.geo.orbits import KM_PER_DEGREE
from canopycube.geo.sinusoidal import SINUSOIDAL
from canopycube.planning.modis_estimates import modis_costs, task_memory_bytes
from canopycube.planning.places import group_by_place
from canopycube.planning.plan import Plan
from canopycube.sources import Scene
from canopycube.sources.family import count_by_family
from canopycube.sources.maps.cover import class_shares

# Rates measured by the benchmarks; docs/method/performance.md gives the method.
_CORE_SECONDS_PER_OBSERVED_PIXEL = 0.25e-6
_CORE_SECONDS_PER_SCENE = 0.5
_BYTES_READ_PER_PIXEL = 11
_BYTES_STAGED_PER_PIXEL = 11
_BYTES_STORED_PER_PIXEL = 9
_WORKER_BYTES = 520e6
_BYTES_PER_BLOCK_VIEW = 1.5e6
_BYTES_PER_BLOCK_EPOCH = 3e6
# Each of a sample's 48 patches of 112 pixels is read in whole file tiles of 256.
_SAMPLED_PIXELS = 48 * (112 + 256) ** 2


def worker_memory_bytes(plan: Plan) -> int:
    """The peak of one single-threaded worker. A task holds one block at a time, so the tile hardly matters."""
    views = max(int(_views(plan, name).max()) for name in plan.scenes)
    building = map(task_memory_bytes, plan.modis)
    return int(_WORKER_BYTES + max(views * _BYTES_PER_BLOCK_VIEW, len(plan.scenes) * _BYTES_PER_BLOCK_EPOCH, *building))


def refuse_if_too_large(plan: Plan, limit_bytes: float | None = None) -> None:
    """`limit_bytes` is a real cluster's memory for each thread; without one, the job's own setting holds."""
    needed, limit = worker_memory_bytes(plan), limit_bytes or plan.job.compute.worker_memory_gb * 1e9
    if needed > limit:
        remedy = "Give workers more memory or fewer threads" if limit_bytes else "Raise compute.worker_memory_gb"
        raise InputError(
            f"A worker thread needs about {needed / 1e9:.2f} GB for this job, and has {limit / 1e9:.2f} GB. "
            f"{remedy}, or {'read fewer months of MODIS' if plan.modis else 'use fewer scenes with the key `best`'}."
        )


def describe(plan: Plan) -> dict[str, Any]:
    """The plan and its estimates, as `canopycube plan --json` prints them."""
    scenes = [scene for _, scene in plan.all_scenes()]
    indices = np.array(plan.block_list)
    sector_of = np.unique(indices // SECTOR, axis=0, return_inverse=True)[1].ravel()
    tiles = len(np.unique(indices // (plan.job.compute.tile // CHUNK), axis=0))
    observed = CHUNK**2 * sum(map(len, plan.coverage.values()))
    stagings = sum(len(np.unique(sector_of[blocks])) for blocks in plan.coverage.values())
    busiest_sector = max(np.bincount(sector_of, _views(plan, name)).max() for name in plan.scenes)
    area = area_km2(plan.region)
    listed = {(scene.path, scene.row) for scene in scenes if scene.path and scene.row}
    references = _described_references(plan)
    assert plan.grid.crs is not None
    described: dict[str, Any] = {
        "name": plan.job.name,
        "area_km2": round(area, 2),
        "crs": f"EPSG:{plan.grid.crs.epsg}" if plan.grid.crs.epsg else plan.grid.crs.wkt,
        "resolution": plan.grid.transform.a,
        "shape": list(plan.grid.shape.yx),
        "path_rows": [f"{path:03}/{row:03}" for path, row in sorted(listed.union(wrs2.path_rows(plan.region)))],
        "scene_tiles": sorted({scene.tile for scene in scenes if scene.tile}),
        "modis_tiles": modis_tiles(plan.region),
        "tiles": tiles,
        "epochs": [
            {"name": name, "scenes": [scene.id for scene in members], "reference": references[name]}
            | {"sensors": count_by_family(scene.sensor for scene in members)}
            for name, members in plan.scenes.items()
        ],
        "skipped_scenes": [{"id": name, "reason": reason} for name, reason in plan.damaged.items()],
        "tasks": _registrations(plan)
        + stagings
        + len(scenes)
        + tiles * (len(plan.scenes) + 1 + bool(plan.job.periods)),
        "bytes_read": int(_BYTES_READ_PER_PIXEL * _pixels_read(plan, scenes)),
        "bytes_staged_peak": int(2 * busiest_sector * CHUNK**2 * _BYTES_STAGED_PER_PIXEL),
        "bytes_stored": int(area * 1e6 / plan.grid.transform.a**2 * len(plan.scenes) * _BYTES_STORED_PER_PIXEL),
        "worker_memory_bytes": worker_memory_bytes(plan),
        "core_hours": round(
            (observed * _CORE_SECONDS_PER_OBSERVED_PIXEL + len(scenes) * _CORE_SECONDS_PER_SCENE) / 3600, 4
        ),
    }
    for modis in plan.modis:
        described |= {name: round(described[name] + cost, 4) for name, cost in modis_costs(modis).items()}
    return described if plan.job.imagery else described | {"crs": SINUSOIDAL}


def _described_references(plan: Plan) -> dict[str, dict[str, Any]]:
    """Each epoch's reference as a cube records it, with the shares of its classes in the region."""
    distinct = {reference.fingerprint: reference for reference in plan.references.values()}
    threshold = plan.job.reference.forest_threshold
    shares = {key: class_shares(reference, plan.region, threshold) for key, reference in distinct.items()}
    return {name: own.describe() | {"shares": shares[own.fingerprint]} for name, own in plan.references.items()}


def _pixels_read(plan: Plan, scenes: list[Scene]) -> float:
    """Those of the region's blocks, and the part of each scene's sample that lies outside them."""
    footprints = np.array([scene.footprint for scene in scenes], object)
    narrowing = np.cos(np.radians(shapely.get_y(shapely.centroid(footprints))))
    metres = np.array([scene.instrument.pixel_metres for scene in scenes])
    whole = shapely.area(footprints) * narrowing * (KM_PER_DEGREE * 1000 / metres) ** 2
    block = (CHUNK * plan.grid.transform.a / metres) ** 2
    inside = np.minimum(block * [len(plan.coverage[scene.id]) for scene in scenes], whole)
    return float(np.sum(inside + np.minimum(whole, _SAMPLED_PIXELS) * (1 - inside / whole)))


def _registrations(plan: Plan) -> int:
    """The tasks that measure shifts. Each scene that proves to be off adds one more."""
    settings, places = plan.job.registration, group_by_place(scene for _, scene in plan.all_scenes())
    return sum(len(place) + 1 for place in places if settings.method != "none" and (len(place) > 1 or settings.base))


def _views(plan: Plan, epoch: str) -> np.ndarray:
    """How many of an epoch's scenes touch each block."""
    covered = [plan.coverage[scene.id] for scene in plan.scenes[epoch]]
    return np.bincount(np.concatenate([np.zeros(0, np.int32), *covered]), minlength=len(plan.blocks))
