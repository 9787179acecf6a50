"""What a plan will cost, and whether it fits the workers."""

from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from canopycube.errors import InputError
from canopycube.geo import wrs2
from canopycube.geo.blocks import tiles_of
from canopycube.geo.geometry import area_km2
from canopycube.geo.modis_tiles import modis_tiles
from canopycube.geo.sinusoidal import SINUSOIDAL
from canopycube.io.storage import is_url
from canopycube.planning.costs import BLOCKS_AT_ONCE, core_seconds, optical_steps, wall_seconds
from canopycube.planning.modis_estimates import modis_step, task_memory_bytes
from canopycube.planning.plan import Plan
from canopycube.planning.probing import Conditions, assumed_conditions, is_remote
from canopycube.planning.workload import workload_of
from canopycube.sources.family import count_by_family
from canopycube.sources.maps.cover import class_shares
from canopycube.sources.scene_files import MEMORY_BYTES

# A worker with its libraries and a block in hand, and what it holds for each view and each epoch of that block.
_WORKER_BYTES = 410e6
_BYTES_PER_VIEW = 0.5e6
_BYTES_PER_RANKED_VIEW = 1.5e6
_BYTES_PER_EPOCH = 3e6
# With a work store in a bucket, a task has more blocks in hand.
_OTHER_BLOCKS_BYTES = 150e6
# What is fetched ahead for each block of a remote scene, and what GDAL keeps decoded for each block of any.
_FETCHED_BYTES_PER_BLOCK = 3e6
_DECODED_BYTES_PER_BLOCK, _MOST_DECODED_BYTES = 4e6, 100e6


def worker_memory_bytes(plan: Plan) -> int:
    """The peak of one single-threaded worker. A task holds only a few blocks at a time, so the tile hardly matters."""
    views = [_views(plan, name) for name in plan.scenes]
    following = np.sum(views, axis=0).max() * _BYTES_PER_VIEW + len(views) * _BYTES_PER_EPOCH
    ranking = np.max(views) * _BYTES_PER_RANKED_VIEW if plan.job.composite.rule == "closest" else 0
    if is_url(plan.job.work_location):
        following, ranking = BLOCKS_AT_ONCE * following + _OTHER_BLOCKS_BYTES, BLOCKS_AT_ONCE * ranking
    blocks = max(map(len, plan.coverage.values()), default=0)
    reading = min(blocks * _DECODED_BYTES_PER_BLOCK, _MOST_DECODED_BYTES)
    if any(is_remote(scene) for _, scene in plan.all_scenes()):
        reading += min(blocks * _FETCHED_BYTES_PER_BLOCK, MEMORY_BYTES)
    return int(_WORKER_BYTES + max(following + ranking, reading, *map(task_memory_bytes, plan.modis)))


def refuse_if_too_large(plan: Plan, limit_bytes: float | None = None) -> None:
    """`limit_bytes` is a real cluster's memory for each thread; without one, the job's own setting holds."""
    needed, limit = worker_memory_bytes(plan), limit_bytes or plan.job.compute.worker_memory_gb * 1e9
    if needed > limit:
        remedy = "Give workers more memory or fewer threads" if limit_bytes else "Raise compute.worker_memory_gb"
        raise InputError(
            f"A worker thread needs about {needed / 1e9:.2f} GB for this job, and has {limit / 1e9:.2f} GB. "
            f"{remedy}, or {'read fewer months of MODIS' if plan.modis else 'use fewer scenes with the key `best`'}."
        )


def describe(plan: Plan, conditions: Conditions | None = None, workers: int | None = None) -> dict[str, Any]:
    """The plan and the estimates for a run of it from scratch, as `canopycube plan --json` prints them.

    Without `conditions` usual ones are assumed, and no scene is touched. `workers` are this machine's cores by default.
    """
    scenes = [scene for _, scene in plan.all_scenes()]
    listed = {(scene.path, scene.row) for scene in scenes if scene.path and scene.row}
    references = _described_references(plan)
    assert plan.grid.crs is not None
    described: dict[str, Any] = {
        "name": plan.job.name,
        "area_km2": round(area_km2(plan.region), 2),
        "crs": f"EPSG:{plan.grid.crs.epsg}" if plan.grid.crs.epsg else plan.grid.crs.wkt,
        "resolution": plan.grid.transform.a,
        "shape": list(plan.grid.shape.yx),
        "path_rows": [f"{path:03}/{row:03}" for path, row in sorted(listed.union(wrs2.path_rows(plan.region)))],
        "scene_tiles": sorted({scene.tile for scene in scenes if scene.tile}),
        "modis_tiles": modis_tiles(plan.region),
        "tiles": len(tiles_of(plan.blocks, plan.job.compute.tile)),
        "epochs": [
            {"name": name, "scenes": [scene.id for scene in members], "reference": references[name]}
            | {"sensors": count_by_family(scene.sensor for scene in members)}
            for name, members in plan.scenes.items()
        ],
        "skipped_scenes": [{"id": name, "reason": reason} for name, reason in plan.damaged.items()],
    }
    described |= _estimates(plan, conditions or assumed_conditions(plan), workers or CPU_COUNT)
    return described if plan.job.imagery else described | {"crs": SINUSOIDAL}


def _estimates(plan: Plan, conditions: Conditions, workers: int) -> dict[str, Any]:
    steps = [*map(modis_step, plan.modis), *optical_steps(plan, workload_of(plan, conditions.files))]

    def total(name: str) -> int:
        return round(sum(getattr(step, name) for step in steps))

    is_fetched = total("requests") > 0
    return {
        "tasks": total("tasks"),
        "workers": workers,
        "wall_seconds": round(float(wall_seconds(steps, conditions, workers, CPU_COUNT)), 1),
        "core_hours": round(float(sum(core_seconds(step, conditions) for step in steps)) / 3600, 4),
        "worker_memory_bytes": worker_memory_bytes(plan),
        "bytes_read": total("bytes_read"),
        "requests": total("requests"),
        "bytes_staged_peak": total("bytes_kept") + total("bytes_passing"),
        "bytes_kept": total("bytes_kept"),
        "bytes_stored": total("bytes_stored"),
        "store_reads": total("reads"),
        "store_writes": total("writes"),
        "conditions": {
            "is_measured": conditions.is_measured,
            "slowness": round(conditions.slowness, 2),
            "latency_seconds": round(conditions.link.latency_seconds, 4) if is_fetched else None,
            "bytes_per_second": round(conditions.link.bytes_per_second) if is_fetched else None,
            "store_latency_seconds": round(conditions.store_latency_seconds, 4),
        },
    }


def _described_references(plan: Plan) -> dict[str, dict[str, Any]]:
    """Each epoch's reference as a cube records it, with the shares of its classes in the region."""
    distinct = {reference.fingerprint: reference for reference in plan.references.values()}
    threshold = plan.job.reference.forest_threshold
    shares = {key: class_shares(reference, plan.region, threshold) for key, reference in distinct.items()}
    return {name: own.describe() | {"shares": shares[own.fingerprint]} for name, own in plan.references.items()}


def _views(plan: Plan, epoch: str) -> np.ndarray:
    """How many of an epoch's scenes touch each block."""
    covered = [plan.coverage[scene.id] for scene in plan.scenes[epoch]]
    return np.bincount(np.concatenate([np.zeros(0, np.int32), *covered]), minlength=len(plan.blocks))
