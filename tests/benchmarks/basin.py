"""Planning and scheduling at the size of the Congo Basin, with 20,000 listed scenes. No pixel is read.

The real plan, keys, task list and dispatcher run on real worker processes. Each task travels to a worker with its
real arguments, and there only says how many chunks it would have staged or released.
"""

import datetime as dt
import json
import resource
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from canopycube.pipelines.optical.graph import compute_tasks
from canopycube.pipelines.optical.keys import Keys
from odc.geo.geobox import GeoBox

import canopycube
from canopycube.demo.products import write_raster
from canopycube.engine import Progress
from canopycube.engine.cluster import local_cluster
from canopycube.engine.dispatch import dispatch
from canopycube.geo import wrs2
from canopycube.planning.estimates import describe
from canopycube.planning.plan import make_plan
from canopycube.work.store import WorkStore
from canopycube.work.tasks import RELEASE
from tests.benchmarks.scored import print_row
from tests.benchmarks.speed import measured
from tests.sources.provider import landsat_items
from tests.sources.samples import OLI, write_product

BASIN, QUARTER = [12, -5.5, 29, 4], [12, -5.5, 20.5, -0.75]
SCENES, YEARS = 20_000, (2014, 2017, 2020, 2023)


def write_job(folder):
    (item,) = landsat_items(write_product(folder / OLI), "", "https://example.invalid")
    places = wrs2.path_rows(shapely.box(*BASIN))
    with (folder / "items.json").open("w") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        for number in range(SCENES):
            visit, place = divmod(number, len(places))
            (path, row), day = places[place], dt.date(YEARS[visit % 4], 1, 1) + dt.timedelta(visit // 4 * 8)
            geometry = shapely.geometry.mapping(wrs2.footprints(np.array([path]), np.array([row]))[0])
            properties = {
                "datetime": f"{day}T09:00:00Z",
                "landsat:wrs_path": f"{path:03}",
                "landsat:wrs_row": f"{row:03}",
            }
            text = json.dumps(item | {"geometry": geometry, "properties": item["properties"] | properties})
            file.write("," * bool(number) + text.replace(OLI[10:25], f"{path:03}{row:03}_{day:%Y%m%d}"))
        file.write("]}")
    grid = GeoBox((200, 300), Affine(0.1, 0, 5, 0, -0.1, 10), "EPSG:4326")
    write_raster(folder / "cover.tif", np.full(grid.shape, 80, "uint8"), grid, 253)
    (folder / "job.toml").write_text(
        f'region = {BASIN}\nlandsat.source = "items.json"\nreference.source = "cover.tif"\n'
        f"yearly = {{first = {YEARS[0]}, last = {YEARS[-1]}, step = 3}}"
    )
    return folder / "job.toml"


def pretend(call, chunks):
    return chunks or None


def without_bodies(tasks):
    staged = {}
    for task in tasks:
        chunks = 0
        if task.stage == "stage":
            chunks = staged[task.call.args[1]] = len(task.call.args[4])
        elif task.stage == RELEASE and task.call:
            chunks = -sum(staged.pop(key, 0) for key in task.call.args[1])
        yield replace(task, call=task.call and partial(pretend, task.call, chunks))


def schedule(client, job):
    start = time.perf_counter()
    keys = Keys(plan := make_plan(job))
    stale = {block: list(slots) for block, slots in keys.contents.items()}
    tasks = list(without_bodies(compute_tasks(keys, WorkStore(job.work_location), set(), stale).tasks))
    built, steps = time.perf_counter(), []
    dispatch(client, tasks, Progress(), lambda chunks: steps.append(chunks or 0))
    rate, described = len(tasks) / (time.perf_counter() - built), describe(plan)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    staged = np.cumsum(steps).max(), sum(step for step in steps if step > 0)
    figures = described["area_km2"], len(keys.models), len(tasks), built - start, rate, peak_mb, *staged
    print_row(*(f"{figure:,.0f}" for figure in (*figures, described["core_hours"], described["bytes_read"] / 1e9)))


def main():
    with tempfile.TemporaryDirectory() as scratch:
        job_file = write_job(Path(scratch))
        cost = measured("-m", "canopycube", "plan", job_file)
        print(f"canopycube plan: {cost.seconds:.1f} s, {cost.peak_mb:.0f} MB")
        columns = "km²", "scenes", "tasks", "s to build", "tasks/s", "client MB", "chunks staged at peak", "in all"
        print_row(*columns, "core-hours", "GB read")
        with local_cluster(2) as client:
            for region in (QUARTER, BASIN):
                schedule(client, canopycube.load_job(job_file, [f"region={region}"]))


if __name__ == "__main__":
    main()
