"""What each step of a run costs, and how long they take together.

The rates were measured on simulated frontiers, from dask's task stream; the manual's page on performance tells how.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from canopycube.geo.blocks import tiles_of
from canopycube.geo.cells import CELL
from canopycube.planning.plan import Plan
from canopycube.planning.probing import Conditions
from canopycube.planning.workload import Workload

# Seconds of one core. A view is one scene's part of one block, and a map is one epoch of one block.
_START_SECONDS = 3.0
_CLIENT_SECONDS_PER_WRITE = 2e-5
_SECONDS_PER_TASK, _SECONDS_PER_REQUEST = 0.01, 0.002
_CHIP_SECONDS = 0.015
_OVERLAP_SECONDS = 0.1
_FIT_SECONDS = 0.23
_SECONDS_PER_BYTE = 4e-9
_SECONDS_PER_PIXEL, _SECONDS_PER_WARPED_PIXEL = 1.4e-7, 1.75e-7
_COMPOSITE_SECONDS_PER_VIEW, _COMPOSITE_SECONDS_PER_MAP = 0.007, 0.035
_CHANGE_FIT_SECONDS_PER_BLOCK, _CHANGE_FIT_BLOCKS = 0.03, 12
_CHANGE_SECONDS_PER_VIEW, _CHANGE_SECONDS_PER_MAP = 0.004, 0.025
_PUBLISH_SECONDS_PER_VIEW, _PUBLISH_SECONDS_PER_MAP = 0.005, 0.04
# As many as the client and the scheduler pass on.
_TASKS_PER_SECOND = 250
# Round trips to the work store and the cube before the first task and after the last, one after another.
_CLIENT_TRIPS = 150
# A task overlaps the round trips of so many blocks.
BLOCKS_AT_ONCE = 3

# Bytes for each pixel of a view and of a map, packed.
_VIEW_BYTES = 5.0
_COMPOSITE_BYTES, _CHANGE_BYTES = 5.0, 1.0
_CUBE_VIEW_BYTES, _CUBE_MAP_BYTES = 0.4, 6.0
_THUMBNAIL_BYTES = 0.6
# A scene's model and chips, and an overlap's pixels.
_SCENE_BYTES, _OVERLAP_BYTES = 0.2e6, 0.26e6
# The chunks of one map in the cube.
_LAYERS = 22


@dataclass(frozen=True)
class Step:
    """Totals over a step's tasks. Trips are the requests that a task waits for one after another.

    `reads`, `writes` and `store_trips` go to the work store and the cube. `bytes_kept` stay in the work store,
    `bytes_passing` are there until the run ends, and `bytes_stored` go into the cube.
    """

    name: str
    tasks: int
    core_seconds: float
    bytes_read: float = 0
    bytes_fetched: float = 0
    requests: float = 0
    source_trips: float = 0
    store_trips: float = 0
    reads: float = 0
    writes: float = 0
    bytes_kept: float = 0
    bytes_passing: float = 0
    bytes_stored: float = 0


def optical_steps(plan: Plan, load: Workload) -> Iterator[Step]:
    epochs, periods = len(plan.scenes), len(plan.job.periods)
    tiles = len(tiles_of(plan.blocks, plan.job.compute.tile))
    scenes, parts, views, pixels = len(load.parts), int(load.parts.sum()), load.blocks.sum(), load.pixels.sum()
    maps, map_pixels = epochs * len(plan.blocks), epochs * plan.region_pixels
    chips, overlaps = int(load.is_registered.sum()), int(load.overlaps.sum())
    cells = math.ceil(plan.region_pixels / CELL**2)
    # A worker waits for several scenes' chips at once.
    yield Step(
        "register",
        chips + load.places,
        chips * _CHIP_SECONDS,
        source_trips=load.is_remote[load.is_registered].sum(),
        store_trips=2 * chips,
        reads=chips,
        writes=2 * chips,
    )
    if overlaps:
        yield Step(
            "overlap",
            overlaps,
            overlaps * _OVERLAP_SECONDS,
            source_trips=6 * load.overlaps[load.is_remote].sum(),
            store_trips=4 * overlaps,
            writes=2 * overlaps,
            bytes_kept=overlaps * _OVERLAP_BYTES,
        )
        yield Step("match", epochs, overlaps * _OVERLAP_SECONDS / 4, store_trips=scenes, reads=4 * overlaps)
    per_pixel = np.where(load.is_warped, _SECONDS_PER_WARPED_PIXEL, _SECONDS_PER_PIXEL)
    yield Step(
        "view",
        parts,
        scenes * _FIT_SECONDS + load.pixels @ per_pixel + load.bytes_read.sum() * _SECONDS_PER_BYTE,
        bytes_read=load.bytes_read.sum(),
        bytes_fetched=load.bytes_read[load.is_remote].sum(),
        requests=load.requests[load.is_remote].sum(),
        source_trips=4 * load.parts[load.is_remote].sum(),
        store_trips=scenes + 3 * parts,
        reads=8 * scenes + parts,
        writes=2 * scenes + 3 * parts + 2 * views,
        bytes_kept=scenes * _SCENE_BYTES + pixels * _VIEW_BYTES,
    )
    yield Step(
        "composite",
        tiles * epochs,
        views * _COMPOSITE_SECONDS_PER_VIEW + maps * _COMPOSITE_SECONDS_PER_MAP,
        store_trips=2 * tiles * epochs + 4 * maps / BLOCKS_AT_ONCE,
        reads=2.5 * views,
        writes=3 * maps,
        bytes_kept=map_pixels * _COMPOSITE_BYTES,
    )
    trainings = cells * periods
    trained_on = trainings * min(len(plan.blocks), _CHANGE_FIT_BLOCKS)
    yield Step(
        "fit change",
        trainings,
        trained_on * _CHANGE_FIT_SECONDS_PER_BLOCK,
        store_trips=trained_on,
        reads=4 * trained_on,
    )
    yield Step(
        "change",
        tiles,
        views * _CHANGE_SECONDS_PER_VIEW + maps * _CHANGE_SECONDS_PER_MAP,
        store_trips=2 * tiles + (maps + 3 * len(plan.blocks)) / BLOCKS_AT_ONCE,
        reads=1.5 * views + 2 * maps,
        writes=3 * len(plan.blocks),
        bytes_kept=map_pixels * _CHANGE_BYTES,
    )
    yield Step(
        "publish",
        tiles + math.ceil(len(plan.blocks) / 15),
        views * _PUBLISH_SECONDS_PER_VIEW + maps * _PUBLISH_SECONDS_PER_MAP,
        store_trips=(3 * maps + 4 * len(plan.blocks) + views / 8) / BLOCKS_AT_ONCE,
        reads=2 * views + 2 * maps,
        writes=views + _LAYERS * maps,
        bytes_passing=map_pixels * _THUMBNAIL_BYTES,
        bytes_stored=map_pixels * _CUBE_MAP_BYTES + pixels * _CUBE_VIEW_BYTES,
    )


def core_seconds(step: Step, conditions: Conditions) -> float:
    overhead = step.tasks * _SECONDS_PER_TASK + step.requests * _SECONDS_PER_REQUEST
    return (step.core_seconds + overhead) * conditions.slowness


def worker_seconds(step: Step, conditions: Conditions) -> float:
    waiting = step.source_trips * conditions.link.latency_seconds + step.store_trips * conditions.store_latency_seconds
    return core_seconds(step, conditions) + waiting


def wall_seconds(steps: list[Step], conditions: Conditions, workers: int, cores_per_machine: int) -> float:
    """Each step takes as long as its workers, the machines' links or the scheduler need, whichever is slowest."""
    link, store_latency = conditions.link, conditions.store_latency_seconds
    bandwidth = link.bytes_per_second * math.ceil(workers / cores_per_machine)
    client = _START_SECONDS + sum(step.writes for step in steps) * _CLIENT_SECONDS_PER_WRITE
    seconds = client * conditions.slowness + _CLIENT_TRIPS * store_latency
    for step in steps:
        working = worker_seconds(step, conditions) / max(min(workers, step.tasks), 1)
        seconds += max(working, step.bytes_fetched / bandwidth, step.tasks / _TASKS_PER_SECOND * conditions.slowness)
    return seconds
