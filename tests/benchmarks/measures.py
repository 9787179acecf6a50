"""The side-by-side measurements of the speed benchmark.

Each is a generator that sets up once, and then yields the figures of one more pair for as long as it is asked.
"""

import os
import re
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock
from urllib.parse import urlsplit

import numpy as np
import rasterio
from odc.geo.geobox import GeoBox

from canopycube.demo import Landscape, write_case
from canopycube.demo.products import write_raster
from canopycube.io.storage import filesystem
from tests.benchmarks.cases import remote
from tests.benchmarks.cases.frontier.make import DATES
from tests.benchmarks.scored import BASELINE
from tests.benchmarks.timing import CORES
from tests.s3 import BUCKET, S3Server

_ARCHIVE_DELAY, _BUCKET_DELAY = 0.1, 0.02
# Sides over that of the default frontier, which is 1536: 3072, 4096, and 4864 for ten times the area.
_DOUBLE, _LARGE, _TEN_TIMES = 2, 8 / 3, 19 / 6
# What release 0.1.0 read over HTTP and wrote to disk, on the default frontier of real ingredients.
_RELEASE_READ_MB, _RELEASE_WRITTEN_MB = 291, 430
_DECODE = f"""
import sys, pathlib, rasterio
from concurrent.futures import ThreadPoolExecutor
def decode(file):
    with rasterio.open(file) as raster:
        raster.read()
files = [file for file in pathlib.Path(sys.argv[1]).rglob("*.TIF") if "_ST_B" not in file.name]
with ThreadPoolExecutor({CORES}) as pool:
    list(pool.map(decode, files))
"""


class Figure(NamedTuple):
    """A ratio, or a plain amount if there is no `bottom`."""

    name: str
    target: str
    unit: str
    top: float
    bottom: float | None = None

    @property
    def value(self):
        return self.top if self.bottom is None else self.top / self.bottom


def latency(bench):
    scenes = _scenes(bench.case())
    with remote.archive(bench.case()) as server, tempfile.TemporaryDirectory() as scratch:
        source = _source(Path(scratch), scenes, server)
        while True:
            server.delay = 0
            near = bench.run(bench.case(), *source)
            server.delay = _ARCHIVE_DELAY
            server.sent.clear()
            far = bench.run(bench.case(), *source)
            read_mb = sum(server.sent) / 1e6
            yield [
                Figure("Scenes behind HTTP, time at 100 ms / at 0 ms", "≤ 1.5", "s", far.seconds, near.seconds),
                Figure("The same, requests", "≤ 1,250", "", len(server.sent)),
                Figure("The same, MB read", f"≤ {_RELEASE_READ_MB}", "", read_mb),
            ]


def one_more_scene(bench):
    """The newest scenes are held back, and each pair adds one."""
    case = bench.case(dates=2 * DATES)
    scenes = _scenes(case)
    with remote.archive(case) as server, tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "cube")
        bench.run(case, *_source(Path(scratch), scenes[: -bench.pairs], server), output=output)
        for newest in range(len(scenes) - bench.pairs, len(scenes)):
            server.sent.clear()
            bench.run(case, *_source(Path(scratch), scenes[: newest + 1], server), output=output)
            own = sum(file.stat().st_size for file in remote.assets(scenes[newest]).values())
            name = "Bytes read to add one scene to 8 dates / that scene's"
            yield [Figure(name, "≤ 1.5", "MB", sum(server.sent) / 1e6, own / 1e6)]


def written(bench):
    while True:
        written_mb = bench.run(bench.case()).written_mb
        if not written_mb:
            raise SystemExit("Writes to this temporary folder are not counted. Set TMPDIR to a folder on a disk.")
        yield [Figure("MB written", f"≤ {_RELEASE_WRITTEN_MB // 2}", "", written_mb)]


def s3(bench):
    with tempfile.TemporaryDirectory() as scratch:
        server = S3Server(Path(scratch))
        try:
            server.start()
            with remote.relay(urlsplit(server.environment["AWS_ENDPOINT_URL"]).port) as relay:
                yield from _pairs_on_s3(bench, relay, server.environment | {"AWS_ENDPOINT_URL": relay.url})
        finally:
            server.kill()


def _pairs_on_s3(bench, relay, environment):
    with mock.patch.dict(os.environ, environment | {"AWS_EC2_METADATA_DISABLED": "true"}):
        files, inputs = filesystem(f"s3://{BUCKET}/inputs")
        files.put(f"{bench.case()}/", inputs, recursive=True)
        for pair in range(bench.pairs):
            seconds = []
            for relay.delay in (_BUCKET_DELAY, 0):
                seconds.append(bench.run(f"s3://{inputs}", output=f"s3://{BUCKET}/{pair}-{relay.delay}/cube").seconds)
            yield [Figure("Inputs, work store and cube on S3, time at 20 ms / at 0 ms", "≤ 1.5", "s", *seconds)]


def baseline(bench):
    while True:
        with tempfile.TemporaryDirectory() as scratch:
            scripted = bench.measure(BASELINE, bench.case() / "job.toml", Path(scratch, "out.zarr"))
        yield [
            Figure("`baseline.py` / `canopycube run`", "≥ 18", "s", scripted.seconds, bench.run(bench.case()).seconds)
        ]


def decoding(bench):
    case = bench.case(_LARGE)
    while True:
        run, alone = bench.run(case), bench.measure("-c", _DECODE, case / "scenes")
        yield [Figure(f"Run / only decoding, size {bench.side(_LARGE)}", "≤ 4.5", "s", run.seconds, alone.seconds)]


def memory(bench):
    """Of the largest process."""
    cases = bench.case(), bench.case(_TEN_TIMES), bench.case(dates=10 * DATES)
    while True:
        usual, wide, long = (bench.run(case).peak_mb for case in cases)
        yield [
            Figure("Peak memory, ten times the area / default", "≤ 1.3", "MB", wide, usual),
            Figure("Peak memory, ten times the dates / default", "≤ 1.3", "MB", long, usual),
            Figure("The highest of those peaks, MB", "< 1,000", "", max(usual, wide, long)),
        ]


def plan(bench):
    """Bytes are counted by the server, so they are compared at 100 ms alone."""
    case, target = bench.case(), "0.67 to 1.5"

    def compared(where, planned, run):
        return [
            Figure(f"`plan`'s time / measured, {where}", target, "s", planned["wall_seconds"], run.seconds),
            Figure(f"`plan`'s memory / measured, {where}", target, "MB", _planned_mb(planned), run.peak_mb),
        ]

    with remote.archive(case) as server, tempfile.TemporaryDirectory() as scratch:
        source, server.delay = _source(Path(scratch), _scenes(case), server), _ARCHIVE_DELAY
        while True:
            figures = compared("local", bench.plan(case), bench.run(case))
            planned = bench.plan(case, *source)
            server.sent.clear()
            figures += compared("at 100 ms", planned, bench.run(case, *source))
            megabytes = planned["bytes_read"] / 1e6, sum(server.sent) / 1e6
            yield [*figures, Figure("`plan`'s bytes read / measured, at 100 ms", target, "MB", *megabytes)]


def warping(bench):
    while True:
        warped, plain = bench.run(bench.case(), "--set", "grid.crs=6933"), bench.run(bench.case())
        yield [Figure("EPSG:6933, where every scene is warped / UTM", "≤ 1.5", "s", warped.seconds, plain.seconds)]


def growth(bench):
    cases = bench.case(_TEN_TIMES), bench.case(_DOUBLE)
    name = f"Time for each observed pixel, size {bench.side(_TEN_TIMES)} / {bench.side(_DOUBLE)}"
    while True:
        yield [Figure(name, "≤ 1.1", "ns", *(bench.run(case).seconds * 1e9 / _observed_pixels(case) for case in cases))]


def workers(bench):
    while True:
        one, two = (bench.run(bench.case(_LARGE), workers=count).seconds for count in (1, 2))
        yield [Figure(f"One single-thread worker / two, size {bench.side(_LARGE)}", "≥ 1.7", "s", one, two)]


def limits(bench):
    """The peak memory of a full-sized scene, and of an epoch of 60 acquisitions, against the plan's estimate."""
    with tempfile.TemporaryDirectory() as scratch:
        cases = {
            "one scene of 7,800 × 7,800": _repeated_case(Path(scratch, "wide"), repeats=13, dates=1),
            "an epoch of 60 acquisitions": _repeated_case(Path(scratch, "long"), repeats=1, dates=60),
        }
        while True:
            yield [
                Figure(
                    f"Peak memory / `plan`'s, {name}",
                    "≤ 1",
                    "MB",
                    bench.run(case).peak_mb,
                    _planned_mb(bench.plan(case)),
                )
                for name, case in cases.items()
            ]


def _scenes(case):
    """Oldest first."""
    return sorted(case.glob("scenes/*"), key=lambda scene: scene.name.split("_")[3])


def _source(folder, scenes, server):
    """The options with which a job reads these scenes from the server."""
    remote.write_items(folder / "items.json", scenes, server)
    return "--set", f"landsat.source={folder / 'items.json'}"


def _planned_mb(planned):
    return planned["worker_memory_bytes"] / 1e6


def _observed_pixels(case):
    total = 0
    for file in case.rglob("*QA_PIXEL.TIF"):
        with rasterio.open(file) as raster:
            total += np.count_nonzero(raster.read(1) != 1)
    return total


def _repeated_case(folder, repeats, dates):
    """A simulated scene of 600 × 600 pixels, repeated along both axes and under many dates."""
    job = write_case(folder, land := Landscape((600, 600)), years=[2019], dates=1)
    for file in [*folder.rglob("*.TIF"), folder / "tree-cover.tif"]:
        with rasterio.open(file) as raster:
            values, transform, nodata = np.tile(raster.read(1), (repeats, repeats)), raster.transform, raster.nodata
        write_raster(file, values, GeoBox(values.shape, transform, land.grid.crs), nodata)
    for file in list(folder.rglob("*.TIF")):
        for day in np.datetime64("2019-07-06") + np.arange(dates - 1):
            os.link(file, folder / "scenes" / file.name.replace("20190705", f"{day.item():%Y%m%d}"))
    box = GeoBox((600 * repeats,) * 2, land.grid.transform, land.grid.crs).geographic_extent.boundingbox
    job.write_text(re.sub("region = .*", f"region = {list(box)}", job.read_text()))
    return folder
