"""Sentinel-2 with Landsat and without. Name parts to run only those: histories, frontier, fine, latency, memory."""

import datetime as dt
import itertools
import json
import re
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio.warp import transform_bounds

import canopycube
from canopycube.demo.landscape import Landscape
from canopycube.demo.products import Acquisition
from canopycube.engine.cluster import local_cluster
from tests.benchmarks.cases import remote
from tests.benchmarks.cases.downloads import CACHE
from tests.benchmarks.cases.score import score
from tests.benchmarks.scored import mosaic, print_row
from tests.benchmarks.timing import Bench
from tests.pipelines.optical import two_sensors
from tests.sources.sentinel import COMMON, Tile, write_cog, write_hls, write_item, write_safe

# Each source, and whether its products are of a baseline with the offset.
SERVED = [
    *((source, baseline) for source in ("planetary-computer", "safe", "shifted") for baseline in ("02.13", "05.00")),
    *((source, "05.00") for source in ("collection-1", "flagged-rightly", "flagged-wrongly")),
    ("hls", ""),
]


def histories(scratch):
    """Real Sentinel-2 histories as a scenes.csv, and written again as each source would serve them."""
    case = mosaic("rondonia-sentinel")
    print_row("Source", "Baseline", "Loss F1", "Forest kept", "Open land kept")
    with local_cluster(2) as client:
        for source, baseline in [("scenes.csv", ""), *SERVED]:
            folder = scratch / f"{source}-{baseline}"
            settings = [] if source == "scenes.csv" else [_served(case, folder, source, baseline)]
            job = canopycube.load_job(case / "job.toml", [*settings, f"output={folder}-cube"])
            result = canopycube.run(job.model_copy(update={"landsat": None}) if settings else job, client)
            figures = score(case, result.output)
            print_row(source, baseline, *(figures[name] for name in ("loss_f1", "forest_kept", "open_kept")))


def _served(case, folder, source, baseline):
    """Write the case's scenes on Sentinel-2's own grid, or HLS's, and return the setting that names them."""
    folder.mkdir()
    items = []
    for file in sorted(case.glob("2*.tif")):
        day = dt.date.fromisoformat(file.stem)
        with rasterio.open(file) as scene:
            coarse, transform = scene.read(masked=True).astype("f4").filled(np.nan) / 10_000, scene.transform
        # Both have their pixel edges 15 m from Landsat's. So the image is first cut into pixels of 5 m.
        fine = np.pad(coarse.repeat(6, 1).repeat(6, 2), ((0, 0), (3, 9), (3, 9)), "edge")
        left, top = transform * (-0.5, -0.5)
        if source == "hls":
            write_hls(folder, "S30", day, _averaged(fine, 6), transform * rasterio.Affine.translation(-0.5, -0.5))
            continue
        tile = Tile(_averaged(fine, 2), day, baseline, corner=(left, top + 10_000_000))
        if source == "safe":
            write_safe(folder, tile, zipped=tile.has_offset)
        else:
            items.append(write_item(folder, tile, source, ".", block=256))
    if items:
        (folder / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    return f"{'hls' if source == 'hls' else 'sentinel2'}.source={folder / 'items.json' if items else folder}"


def _averaged(bands, step):
    count, height, width = bands.shape
    return bands.reshape(count, height // step, step, width // step, step).mean(axis=(2, 4))


def frontier(scratch, size=256, seeds=5):
    """Landsat alone, both sensors, and one after the other, under the Congo's cloud.

    Delays hang on the days of a few usable passes, which each seed draws anew.
    """
    print_row("Imagery", "Seed", "Unobserved, %", "Median days to confirm", "Loss F1", "False loss, %")
    rows = defaultdict(list)
    with local_cluster(2) as client:
        for seed in range(seeds):
            land = two_sensors.write_frontier(folder := scratch / str(seed), size, seed)
            for name in two_sensors.mixes(folder):
                found = two_sensors.score(land, two_sensors.run_mix(folder, name, client).output)
                rows[name].append(
                    [100 * found["unobserved"], found["delay_days"], found["f1"], 100 * found["false_loss"]]
                )
                print_row(name, seed, *rows[name][-1])
    for name, own in rows.items():
        print_row(name, "median", *np.median(own, axis=0))


def fine(scratch, size=200):
    """Both sensors on grids of 30, 20 and 10 m. The simulated ground has no detail under 30 m."""
    land = two_sensors.write_frontier(scratch, size)
    print_row("Resolution, m", "Unobserved, %", "Loss F1", "False loss, %")
    with local_cluster(2) as client:
        for metres in (30, 20, 10):
            settings = f"grid.resolution={metres}", f"output={scratch}/cube-{metres}", f"work={scratch}/work-{metres}"
            found = two_sensors.score(land, two_sensors.run_mix(scratch, "both", client, *settings).output)
            print_row(metres, 100 * found["unobserved"], found["f1"], 100 * found["false_loss"])


def latency(scratch, pairs=3):
    """A job of Sentinel-2 alone behind HTTP, with 100 ms for each request and with none."""
    case, bench = archive_case(), Bench(sys.executable, pairs, 0, None)
    with remote.archive(case) as server:
        server.files = {f"{file.parent.name}-{file.name}": file for file in case.glob("collection-1/*/*")}
        text = re.sub(r"\./collection-1/(\w+)/", rf"{server.url}/\1-", (case / "items.json").read_text())
        (scratch / "items.json").write_text(text)
        print_row("Seconds at 0 ms", "At 100 ms", "Ratio", "Requests", "MB read", "MB in the files", "Peak MB")
        for _ in range(pairs):
            costs = []
            for server.delay in (0, 0.1):
                server.sent.clear()
                costs.append(bench.run(case, "--set", f"sentinel2.source={scratch / 'items.json'}"))
            near, far = (cost.seconds for cost in costs)
            stored = sum(file.stat().st_size for file in server.files.values())
            print_row(near, far, far / near, len(server.sent), sum(server.sent) / 1e6, stored / 1e6, costs[1].peak_mb)


def memory(scratch):
    """The largest process's peak for four scenes, for nine times their area, and for ten times as many."""
    case, bench = archive_case(), Bench(sys.executable, 1, 0, None)
    items = json.loads((case / "items.json").read_text().replace('"./', f'"{case}/'))["features"]
    ends = [items[0], items[-1]]
    jobs = {"four scenes": _again(ends, 2), "ten times the dates": _again(ends, 20)}
    jobs["nine times the area"] = _again([_repeated(item, scratch) for item in ends], 2)
    print_row("Job", "Peak MB")
    for name, listed in (jobs | {"nine times the area, at 10 m": jobs["nine times the area"]}).items():
        (scratch / "items.json").write_text(json.dumps(listed))
        region = list(shapely.geometry.shape(listed[0]["geometry"]).bounds)
        settings = f"sentinel2.source={scratch / 'items.json'}", f"region={region}"
        if name.endswith("10 m"):
            # The whole scenes are sampled, and a ninth of them is mapped.
            settings = settings[0], "grid.resolution=10"
        print_row(name, bench.run(case, *(word for setting in settings for word in ("--set", setting))).peak_mb)


def archive_case():
    """Sixteen scenes of 31 km a side, in tiles of 1,024 pixels as Earth Search has them. It is made once."""
    folder = CACHE / "sentinel-archive"
    if not (folder / "job.toml").exists():
        days = [dt.date(year, 5, 1) + dt.timedelta(20 * visit) for year in two_sensors.YEARS for visit in range(8)]
        clouds = itertools.cycle([0.1, 0.7, 0.3, 0.5])
        land = two_sensors.Frontier(Landscape((1024, 1024)))
        two_sensors.write_sentinel(folder, land, map(Acquisition, days, clouds), block=1024)
        two_sensors.write_job(folder, land)
    return folder


def _again(items, times):
    """The same files as further products, each a day later."""
    copies = []
    for item, later in itertools.product(items, range(times)):
        day = dt.date.fromisoformat(item["properties"]["datetime"][:10])
        name = item["properties"]["s2:product_uri"].replace(f"{day:%Y%m%d}", f"{day + dt.timedelta(later):%Y%m%d}")
        copies.append(item | {"properties": item["properties"] | {"s2:product_uri": name}})
    return copies


def _repeated(item, folder):
    """An item of the same files, three times along each side."""
    assets = {}
    for key in (*COMMON, "scl"):
        path = folder / f"{item['id']}-{key}.tif"
        with rasterio.open(item["assets"][key]["href"]) as file:
            write_cog(path, np.tile(file.read(1), (3, 3)), file.transform, block=1024)
        assets[key] = item["assets"][key] | {"href": str(path)}
    with rasterio.open(path) as file:
        outline = shapely.box(*transform_bounds(file.crs, 4326, *file.bounds))
    return item | {"assets": assets, "geometry": outline.__geo_interface__}


def main():
    parts = {part.__name__: part for part in (histories, frontier, fine, latency, memory)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))


if __name__ == "__main__":
    main()
