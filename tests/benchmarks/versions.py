"""A cube of 300 versions against the same cube with one: `python -m tests.benchmarks.versions`.

The versions in between are commits that write the alert layers again, not runs. Times are taken inside one process with
a running cluster, so that starting Python does not hide the difference.
"""

import datetime as dt
import shutil
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

import zarr

import canopycube
from canopycube.cube.repository import find_repository
from canopycube.cube.versions import latest_version, list_versions
from canopycube.demo import Acquisition, Landscape, write_case, write_scene
from canopycube.engine.cluster import local_cluster
from tests.benchmarks.scored import print_row

VERSIONS = 300
LAND = Landscape((260, 280), has_seasons=True)
NEW_DAYS = [dt.date(2022, 9, day) for day in (2, 10, 18)]


def add_versions(cube):
    repository = find_repository(str(cube))
    summary = latest_version(repository).summary
    for number in range(2, VERSIONS + 1):
        session, tag = repository.writable_session("main"), f"v{number}"
        for name in ("alert_status", "alert_first_seen", "last_seen"):
            array = zarr.open_array(session.store, path=name)
            array[:] = array[:]
        repository.create_tag(tag, session.commit(tag, metadata=summary | {"version": tag}))


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def print_ratio(name, pairs):
    """`pairs` are the seconds with one version and with many."""
    ratios = [many / one for one, many in pairs]
    print_row(name, *map(median, zip(*pairs)), f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")


def compare(folder, client):
    job, cubes = write_case(folder, LAND), (folder / "one", folder / "many")

    def run(cube):
        assert canopycube.run(canopycube.load_job(job, [f"output={cube}"]), client).is_new

    run(cubes[0])
    for suffix in ("", ".work"):
        shutil.copytree(f"{cubes[0]}{suffix}", f"{cubes[1]}{suffix}")
    add_versions(cubes[1])

    def timed(call):
        return [seconds(partial(call, cube)) for cube in cubes]

    print_row("", "1 version, s", f"{VERSIONS} versions, s", "ratio")
    print_ratio("open", [timed(canopycube.open) for _ in range(9)])
    print_ratio("open v1", [timed(partial(canopycube.open, version="v1")) for _ in range(9)])
    print_ratio("list", [timed(lambda cube: list_versions(str(cube))) for _ in range(3)])
    runs = []
    for day in NEW_DAYS:
        write_scene(folder / "scenes", LAND, Acquisition(day))
        runs.append(timed(run))
    print_ratio("one more scene", runs)
    print_ratio("alerts", [timed(lambda cube: canopycube.open(cube).canopy.alerts()) for _ in range(3)])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, local_cluster(2) as cluster:
        compare(Path(scratch), cluster)
