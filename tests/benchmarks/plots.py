"""Plot checks against a simulated frontier's truth, what they read, and how they scale.

    python -m tests.benchmarks.plots accuracy [FRONTIER] [--since DAY]    # one of its epochs must end on DAY
    python -m tests.benchmarks.plots reads [FRONTIER]
    python -m tests.benchmarks.plots scale

FRONTIER is made if it is not given. It is a folder with `job.toml`, its scenes, and `truth/cover-YEAR.tif` and
`truth/change-YEAR-YEAR.tif`.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import rasterio
import shapely
from odc.geo.geobox import GeoBox

import canopycube
from canopycube.analysis.spans import exact_shares
from canopycube.analysis.stats.measures import SINCE_COLUMNS
from canopycube.analysis.windows import grid_of
from canopycube.analysis.zones import in_pixels
from canopycube.cube.schema import Change
from canopycube.engine.cluster import local_cluster
from canopycube.geo.geometry import project
from canopycube.plots.request import read_request
from tests.analysis.cubes import lonlat, patchy_states, pixel_box, utm_grid, write_cube
from tests.benchmarks import scored
from tests.plots.tile_counts import counting_tiles

PLOTS, PIXEL_HA = 2000, 0.09
YEARLY = "--size 1024 --years 2017 2018 2019 2020 2021 --dates 3"


def write_plots(path, bounds, count, seed=0):
    """Plots of 0.5 to 10 ha. The even ones are points with an area, and the odd ones turned rectangles."""
    random = np.random.default_rng(seed)
    lon, lat = random.uniform(bounds[:2], bounds[2:], (count, 2)).T
    hectares = np.exp(random.uniform(np.log(0.5), np.log(10), count))
    stretch, turn = np.sqrt(random.uniform(1, 4, count)), np.exp(1j * random.uniform(0, np.pi, count))
    corners = np.outer(stretch, [-1, 1, 1, -1]) + np.outer(1 / stretch, [-1j, -1j, 1j, 1j])
    degrees = corners * (turn * np.sqrt(hectares) * 50 / 110_600)[:, None]
    rings = np.stack([lon[:, None] + degrees.real / np.cos(np.radians(lat))[:, None], lat[:, None] + degrees.imag], -1)
    shapes = np.where(np.arange(count) % 2, shapely.polygons(rings), shapely.points(lon, lat))
    pd.DataFrame({"wkt": shapely.to_wkt(shapes, 7), "area": hectares.round(2)}).to_csv(path, index_label="id")
    return path


def inner_bounds(frontier):
    return np.add(canopycube.load_job(frontier / "job.toml").region, [0.005, 0.005, -0.005, -0.005])


def true_hectares(frontier, request):
    """Each plot's hectares of forest truly lost after the cut-off, and of land that some epoch never showed clear."""
    lost, hidden = False, False
    for file in sorted(frontier.glob("truth/c*.tif")):
        with rasterio.open(file) as raster:
            values, grid = raster.read(1), GeoBox(raster.shape, raster.transform, raster.crs)
        if file.name.startswith("cover"):
            hidden |= values == 0
        elif int(file.stem.split("-")[1]) >= request.since.year:
            lost |= values == Change.LOSS
    pixels = exact_shares(in_pixels(request.shapes, grid)[0], np.arange(len(request.plots))).one_by_one()
    return [
        PIXEL_HA * np.bincount(pixels.zone, mask[pixels.row, pixels.start] * pixels.weight) for mask in (lost, hidden)
    ]


def accuracy(folder, frontier, since):
    plots, job = write_plots(folder / "plots.csv", inner_bounds(frontier), PLOTS), frontier / "job.toml"
    with local_cluster(1) as client:
        table = canopycube.check_plots(plots, folder / "out", job=job, since=since, pages=0, client=client)
        canopycube.run(canopycube.load_job(job, [f"output={folder / 'full'}"]), client)
    lost, hidden = true_hectares(frontier, read_request(plots, since))
    groups = {"lost 0.5 ha or more": lost >= 0.5, "untouched, in clear view": (lost == 0) & (hidden == 0)}
    for (group, members), (kind, parity) in product(groups.items(), (("points", 0), ("polygons", 1))):
        results = table["result"][members & (table.index % 2 == parity)]
        print(f"{group}, {len(results)} {kind}: {results.value_counts().to_dict()}")
    whole_pixels(folder, since)


def whole_pixels(folder, since):
    """Plots along the sides of pixels, for which `stats` and a share of each pixel measure the same land."""
    full, own = canopycube.open(folder / "full"), folder / "out/cube"
    grid, points = grid_of(full), pd.read_csv(folder / "plots.csv")["wkt"][::2]
    places = shapely.get_coordinates(project(shapely.multipoints(shapely.from_wkt(points)), grid.crs.proj))
    cols, rows = np.floor(~grid.transform * tuple(places.T))
    squares = [pixel_box(grid, row - 2, row + 3, col - 2, col + 3).wkt for row, col in zip(rows, cols)]
    pd.DataFrame({"wkt": squares}).to_csv(file := folder / "squares.csv", index_label="id")
    columns = [*SINCE_COLUMNS, "unchecked_ha"]
    expected = full.canopy.stats(file, since=since)[columns]
    for name, cube in (("the full cube", folder / "full"), ("the plots' own cube", own)):
        found = canopycube.check_plots(file, folder / "squares", cube=cube, since=since, pages=0)[columns]
        differs = (~np.isclose(found, expected, atol=0.002)).any(axis=1)
        totals = f"{found['loss_after_ha'].sum():.2f} ha lost after, against {expected['loss_after_ha'].sum():.2f}"
        print(f"on {name}, {differs.sum()} of {len(found)} squares differ from stats of the full cube; {totals}")


def reads(folder, frontier):
    """Count the source tiles that are decoded for three villages of plots."""
    west, south, east, north = inner_bounds(frontier)
    villages = [(west, south), (east - 0.02, north - 0.02), (west, north - 0.02)]
    files = [write_plots(folder / f"{at}.csv", (*at, *np.add(at, 0.02)), 10) for at in villages]
    pd.concat(map(pd.read_csv, files)).to_csv(plots := folder / "plots.csv", index=False)
    with counting_tiles() as (client, tiles):
        job = frontier / "job.toml"
        canopycube.check_plots(plots, folder / "out", job=job, since="2010-01-01", pages=0, client=client)
    shapes = read_request(plots).shapes
    print(f"{len(tiles.existing)} tiles in {len(tiles.grids)} scenes, {len(tiles.near(shapes, 0))} under the plots")
    print(f"decoded: {len(tiles.samples)} for samples and registration, {len(tiles.views)} for the map")
    print(f"of the latter, {len(tiles.views - tiles.near(shapes))} lie over 1 km from any plot")


def scale(folder, pages):
    """The whole command on a finished cube. Memory is the most that the process was seen to hold."""
    side = 2048
    cube = write_cube(folder / "cube", np.tile(patchy_states((side // 2,) * 2, 0, 3), (1, 2, 2)), (2019, 2020, 2021))
    bounds = (*lonlat(utm_grid(side, side), side - 40, 40), *lonlat(utm_grid(side, side), 40, side - 40))
    seconds = []
    for count in (5000, 50_000):
        plots, start = write_plots(folder / "plots.csv", bounds, count), time.perf_counter()
        command = [sys.executable, "-m", "canopycube", "plots", plots, folder / "out", "--cube", cube, "--pages", pages]
        running, peak = psutil.Popen(command, stdout=subprocess.DEVNULL), 0
        while running.poll() is None:
            peak = max(peak, running.memory_info().rss)
            time.sleep(0.05)
        assert running.returncode == 0
        seconds.append(time.perf_counter() - start)
        print(f"{count:,} plots: {seconds[-1]:.1f} s, {peak / 1e6:.0f} MB")
    print(f"ratio {seconds[1] / seconds[0]:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "reads", "scale"])
    parser.add_argument("frontier", type=Path, nargs="?")
    parser.add_argument("--since", default="2019-12-31")
    parser.add_argument("--pages", default="0", help="for scale; with none, no fixed cost flatters the ratio")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if given.what == "accuracy":
            accuracy(Path(scratch), given.frontier or scored.frontier(YEARLY), given.since)
        elif given.what == "reads":
            reads(Path(scratch), given.frontier or scored.frontier(YEARLY))
        else:
            scale(Path(scratch), given.pages)


if __name__ == "__main__":
    main()
