"""A run the size of the Congo Basin, with no pixels: `python -m tests.benchmarks.basin [PART]...`.

The planner, keys, registration's bookkeeping, dispatcher, forks and commit are the real ones. The tasks are not. One
that publishes records a reference for each chunk that it would write, and any other sleeps or is passed over.
"""

import asyncio
import datetime as dt
import json
import os
import resource
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import icechunk
import numpy as np
import shapely
from affine import Affine
from distributed import Client
from odc.geo.geobox import GeoBox

import canopycube
from canopycube.cube import views
from canopycube.cube.dataset import open_dataset
from canopycube.cube.layout import group_path
from canopycube.cube.versions import read_version
from canopycube.demo.products import write_raster
from canopycube.engine import Progress, commit, running
from canopycube.engine.cluster import local_cluster
from canopycube.geo import wrs2
from canopycube.io import traffic
from canopycube.pipelines.publish import VIEWS, Published
from canopycube.planning.costs import optical_steps, worker_seconds
from canopycube.planning.estimates import describe
from canopycube.planning.plan import make_plan
from canopycube.planning.probing import assumed_conditions
from canopycube.planning.workload import workload_of
from canopycube.work.tasks import TaskList
from tests.benchmarks.scored import print_row
from tests.benchmarks.timing import Bench
from tests.sources.provider import landsat_items
from tests.sources.samples import OLI, write_product

BASIN, QUARTER, SIXTEENTH = [12, -5.5, 29, 4], [12, -5.5, 20.5, -0.75], [12, -5.5, 16.25, -3.125]
SCENES, YEARS = 20_000, (2014, 2017, 2020, 2023)
THREADS = 100, 1000
# Assumed: the seconds of a request within one cloud region, and US dollars.
LATENCY = 0.02
CORE_HOUR, MILLION_READS, MILLION_WRITES, GB_MONTH = 0.05, 0.45, 5.5, 0.02


def write_job(folder, base, scenes=SCENES):
    """A job of scenes whose files would lie under `base`. Each path is passed on a day of its own."""
    (item,) = landsat_items(write_product(folder / f"product-{scenes}" / OLI), "", base)
    places = wrs2.path_rows(shapely.box(*BASIN))
    with (folder / "items.json").open("w") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        for number in range(scenes):
            visit, place = divmod(number, len(places))
            path, row = places[place]
            # Those past SCENES come on days of their own, at the end.
            year, days = (YEARS[visit % 4], visit // 4 * 8) if number < SCENES else (YEARS[-1], 356)
            day = dt.date(year, 1, 1) + dt.timedelta(days + path % 8)
            geometry = shapely.geometry.mapping(wrs2.footprints(np.array([path]), np.array([row]))[0])
            properties = {
                "datetime": f"{day}T09:00:00Z",
                "landsat:wrs_path": f"{path:03}",
                "landsat:wrs_row": f"{row:03}",
            }
            text = json.dumps(item | {"geometry": geometry, "properties": item["properties"] | properties})
            file.write("," * bool(number) + text.replace(OLI[10:25], f"{path:03}{row:03}_{day:%Y%m%d}"))
        file.write("]}")
    if not (folder / "job.toml").exists():
        grid = GeoBox((200, 300), Affine(0.1, 0, 5, 0, -0.1, 10), "EPSG:4326")
        write_raster(folder / "cover.tif", np.full(grid.shape, 80, "uint8"), grid, 253)
        (folder / "job.toml").write_text(
            f'region = {BASIN}\nlandsat.source = "items.json"\nreference.source = "cover.tif"\ngrid.crs = 6933\n'
            f"yearly = {{first = {YEARS[0]}, last = {YEARS[-1]}, step = 3}}"
        )
    return folder / "job.toml"


def planning(folder):
    """What `plan` takes, and what it projects for workers, work store and archive in one cloud region."""
    job_file = write_job(folder, "https://archive.invalid")
    cost = Bench(sys.executable, 1, 0, None).measure("-m", "canopycube", "plan", job_file, "--no-probe")
    print(f"canopycube plan: {cost.seconds:.1f} s, {cost.peak_mb:.0f} MB")
    plan = make_plan(canopycube.load_job(job_file))
    for workers in THREADS:
        found = describe(plan, _in_one_region(plan), workers)
        dollars = {
            "cores": workers * found["wall_seconds"] / 3600 * CORE_HOUR,
            "bucket requests": (found["store_reads"] * MILLION_READS + found["store_writes"] * MILLION_WRITES) / 1e6,
            "work store, a month": found["bytes_kept"] / 1e9 * GB_MONTH,
            "cube, a month": found["bytes_stored"] / 1e9 * GB_MONTH,
        }
        figures = {name: value for name, value in found.items() if isinstance(value, int | float)}
        for name, value in (figures | {f"US$, {name}": value for name, value in dollars.items()}).items():
            print_row(f"{workers} workers", name, f"{value:,.1f}")


def whole(folder):
    """The client's part in the basin's first version."""
    _versions(folder, BASIN, [SCENES])


def update(folder):
    """The same for a quarter of it, and then for a version that adds a scene to every path and row."""
    _versions(folder, QUARTER, [SCENES, SCENES + len(wrs2.path_rows(shapely.box(*BASIN)))])


def _versions(folder, region, scene_counts):
    published, settings = set(), [f"region={region}", f"output={folder}/cube"]
    with local_cluster(2) as client:
        for scenes in scene_counts:
            job = canopycube.load_job(write_job(folder, folder.as_posix(), scenes), settings)
            before = _megabytes(folder / "cube/manifests")
            with _pretending(published, None), _timing() as seconds:
                result = canopycube.run(job, client)
            assert result.is_new
            figures = {f"s, {name}": value for name, value in seconds.items()}
            figures["MB of manifests written"] = _megabytes(folder / "cube/manifests") - before
            figures["MB of the client at its peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            for name, value in figures.items():
                print_row(result.version, name, f"{value:,.1f}")
    start = time.perf_counter()
    open_dataset(job.output, decode=False)
    print_row("s to open", time.perf_counter() - start)
    store, start = read_version(job.output)[1], time.perf_counter()
    found = asyncio.run(_count_views(store, "10/10"))
    print_row(f"s to find the {found} views of one block", time.perf_counter() - start)


async def _count_views(store, block):
    return sum(
        await asyncio.gather(*(store.exists(f"{views.PATH}/c/{day}/{block}") for day in views.days_with_views(store)))
    )


def cluster(folder):
    """How busy the dispatcher keeps many threads, with tasks that sleep for as long as `plan` expects them to take."""
    job_file = write_job(folder, folder.as_posix())
    print_row("Threads", "Tasks", "Seconds", "Tasks a second", "Busy")
    for threads in THREADS:
        job = canopycube.load_job(job_file, [f"region={SIXTEENTH}", f"output={folder}/cube-{threads}"])
        plan = make_plan(job)
        conditions = _in_one_region(plan)
        load = replace(workload_of(plan, conditions.files), is_remote=np.ones(len(plan.coverage), bool))
        seconds = {step.name: worker_seconds(step, conditions) / step.tasks for step in optical_steps(plan, load)}
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0, "silence_logs": 50}
        with Client(n_workers=2, threads_per_worker=threads // 2, **options) as client, _pretending(set(), seconds):
            result = canopycube.run(job, client, progress=(clock := _Clock()))
        elapsed = clock.last - clock.first
        print_row(
            threads, result.tasks_run, elapsed, result.tasks_run / elapsed, result.seconds_waiting / threads / elapsed
        )


class _Clock(Progress):
    first = last = 0.0

    def advance(self, stage):
        self.last = time.perf_counter()
        self.first = self.first or self.last


def _in_one_region(plan):
    conditions = assumed_conditions(plan)
    return replace(conditions, link=conditions.link._replace(latency_seconds=LATENCY), store_latency_seconds=LATENCY)


@contextmanager
def _pretending(published, seconds):
    """Give tasks other bodies. Each sleeps for its stage's `seconds`; without those, most never leave the client."""
    add, checked_plan, new_days = TaskList.add, running.checked_plan, defaultdict(set)

    def note_days(job, **options):
        plan = checked_plan(job, **options)
        for scene in (scene for _, scene in plan.all_scenes() if scene.id not in published):
            published.add(scene.id)
            for position in plan.coverage[scene.id].tolist():
                new_days[plan.block_list[position]].add((scene.date - dt.date(1970, 1, 1)).days)
        return plan

    def add_pretence(tasks, stage, body, *arguments, makes, **options):
        does = None
        if stage == "publish":
            does = partial(_publish_tile, {block: new_days[block] for block in arguments[1]})
        elif stage == "overview":
            does = _publish_overview
        elif makes[0].startswith("register/"):
            does = _register
        if body and (does or seconds):
            asleep = (seconds or {}).get({"fit": "view", "overview": "publish"}.get(stage, stage), 0)
            add(tasks, stage, partial(_sleep_and, asleep, does), *arguments, makes=makes, **options)
        else:
            add(tasks, stage, None, makes=makes, **options)

    unread = {"_try_one_read": lambda plan: None, "_some_inputs": lambda plan: []}
    with (
        mock.patch.object(TaskList, "add", add_pretence),
        mock.patch.multiple(running, checked_plan=note_days, **unread),
    ):
        yield


def _sleep_and(seconds, does, *arguments):
    time.sleep(seconds)
    traffic.count(seconds_waiting=seconds)
    return does and does(*arguments)


def _register(work, key, place):
    base, *others = (scene.id for scene in place.scenes.values())
    verdict = {"status": "in place", "east_m": 1.5, "north_m": -2.5, "base": base, "tie_points": 8}
    work.finish(key, {base: {"status": "base"}} | dict.fromkeys(others, verdict))


def _publish_tile(days, _, settings, updates):
    chunks = []
    for block, update in updates.items():
        chunks += [(layer, block) for slot in update.slots.keys() - {VIEWS} for layer in settings.layers_of[slot]]
        chunks += [(f"{views.PATH}@{day}", block) for day in days[block]]
    _refer(settings.fork, "", chunks)
    areas = {"forest@0": 23_000.1234, "non_forest@0": 500.1234, "water@0": 90.1234, "seen_clear@0": 23_592.96}
    return Published(settings.fork, {block: dict.fromkeys(update.slots, areas) for block, update in updates.items()})


def _publish_overview(_, settings, factor, block, children):
    names = {variable.name for variable in settings.layout.variables_at(factor)}
    layers = [layer for own in settings.layers_of.values() for layer in own if layer.partition("@")[0] in names]
    _refer(settings.fork, group_path(factor), [(layer, block) for layer in layers])
    return Published(settings.fork)


def _refer(fork, group, chunks):
    """A virtual reference with a name as random as a chunk's, to a file that does not exist."""
    by_array = defaultdict(list)
    for layer, block in chunks:
        name, *step = layer.split("@")
        index = [*map(int, step), *block]
        by_array[name].append(icechunk.VirtualChunkSpec(index, f"file:///{os.urandom(12).hex()}", 0, 100_000))
    for name, references in by_array.items():
        fork.store.set_virtual_refs(f"/{group}/{name}".replace("//", "/"), references, validate_containers=False)


@contextmanager
def _timing():
    """Yield the seconds that a run spends in some of its parts, and in all."""
    seconds = Counter()

    def timed(owner, name, label):
        call = getattr(owner, name)

        def clocked(*arguments, **options):
            start = time.perf_counter()
            result = call(*arguments, **options)
            seconds[label] += time.perf_counter() - start
            return result

        return mock.patch.object(owner, name, clocked)

    with (
        timed(running._Run, "_settle", "registration"),
        timed(running._Run, "_missing_tasks", "listing tasks"),
        timed(running._Run, "_publish", "publishing and commit"),
        timed(commit.Draft, "commit", "the commit alone"),
        timed(running._Run, "remove_superseded", "finding superseded work"),
        timed(canopycube, "run", "in all"),
    ):
        yield seconds


def _megabytes(folder):
    return sum(file.stat().st_size for file in folder.glob("*")) / 1e6


def main():
    parts = {part.__name__: part for part in (planning, whole, update, cluster)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))


if __name__ == "__main__":
    main()
