"""The accuracy of the MODIS methods on simulated series, and the speed of unmixing.

    python -m tests.benchmarks.modis CASE FOLDER [speed] [fraction] [cover] [landsat]

CASE is a frontier case. It is copied into FOLDER and moved south until 10° S, where two MODIS tiles meet,
runs through it. MODIS is simulated from its Landsat scenes. The methods train on its west and are scored on its east.
"""

import datetime as dt
import shutil
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import rasterio
import tomli_w
from affine import Affine
from odc.geo.geobox import GeoBox
from scipy import ndimage

import canopycube
from canopycube.analysis.windows import grid_of
from canopycube.demo.products import write_raster
from canopycube.engine.cluster import local_cluster
from canopycube.geo.geometry import LONLAT, transformer
from canopycube.job import parse_job
from canopycube.sources.reading import SceneReader
from canopykernels.imagery.observation import FLAGS, N_BANDS, VALID, WATER
from canopykernels.unmixing import unmix
from tests.cases import f1
from tests.kernels.test_unmixing import mixtures, slsqp
from tests.pipelines.modis.simulator import Sensor, averaged, eight_days

FOREST, OPEN, LOSS, RIVER = 1, 2, 3, 5
UTM = "EPSG:32620"


def read(file):
    with rasterio.open(file) as raster:
        return raster.read(1), GeoBox(raster.shape, raster.transform, raster.crs)


def move_south(case, folder):
    shutil.copytree(case, folder, copy_function=shutil.copyfile)
    cover, own = read(case / "tree-cover.tif")
    grid = read(next(case.glob("truth/cover-*.tif")))[1]
    x, y = grid.transform * (grid.width / 2, grid.height / 2)
    south = 30 * round((transformer(LONLAT, UTM).transform(-62.6, -10)[1] - y) / 30)
    for file in (*folder.glob("scenes/*/*.TIF"), *folder.glob("truth/*.tif")):
        with rasterio.open(file, "r+") as raster:
            raster.transform = Affine.translation(0, south) * raster.transform
    # The supplied tree cover is sampled at 30 m, so that it moves with the rest.
    to_own = transformer(UTM, str(own.crs))
    cols, rows = ~own.transform * to_own.transform(*(grid.transform * (np.indices(grid.shape.yx)[::-1] + 0.5)))
    moved = grid.translate_pix(0, -south // 30)
    write_raster(folder / "tree-cover.tif", cover[rows.astype(int), cols.astype(int)], moved, 253)
    job = tomllib.loads((case / "job.toml").read_text())
    x, y = transformer(LONLAT, UTM).transform(job["region"][::2], job["region"][1::2])
    job["region"] = np.ravel(transformer(UTM, LONLAT).transform(x, np.add(y, south)), "F").tolist()
    (folder / "job.toml").write_text(tomli_w.dumps(job))


def ground_of(folder, year, grid):
    """The median of a year's clear Landsat views, with each gap filled from its nearest pixel."""
    views = []
    for scene in (scene for scene in canopycube.scenes(folder / "scenes") if scene.date.year == year):
        with SceneReader(scene) as reader:
            seen = reader.read(grid)
        views.append(np.where(seen[FLAGS] & ~WATER == VALID, seen[:N_BANDS], np.int16(32767)))
    ordered = np.sort(views, axis=0)
    count = (ordered[:, 0] < 32767).sum(axis=0)
    middles = [np.take_along_axis(ordered, at.clip(0)[None, None], 0)[0] for at in ((count - 1) // 2, count // 2)]
    return filled(np.mean(middles, axis=0, dtype=np.float32) / 10_000, count == 0)


def filled(values, missing):
    return values[(..., *ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))]


def prepare(case, folder):
    """MODIS for a year to each side of every epoch, showing the nearest epoch's ground; and the west as training."""
    move_south(case, folder)
    (folder / "west").mkdir()
    middles = {year: dt.date(year, 10, 1) for year in years_of(folder)}
    for year, middle in middles.items():
        truth, grid = read(folder / f"truth/cover-{year}.tif")
        days = eight_days(middle - dt.timedelta(365), middle + dt.timedelta(365))
        days = [day for day in days if min(middles.values(), key=lambda other: abs(other - day)) == middle]
        Sensor(grid, ground_of(folder, year, grid), filled(truth, truth == 0) == OPEN).write(folder / "modis", days)
        west = np.s_[:, : grid.width // 2]
        write_raster(folder / f"west/cover-{year}.tif", truth[west], grid[west], 0)


def years_of(folder):
    return sorted(int(file.stem[-4:]) for file in folder.glob("truth/cover-*.tif"))


def run(folder, client, name, reference, regression="bagged", *, landsat=False):
    data = tomllib.loads((folder / "job.toml").read_text()) | {"output": name, "work": "work", "reference": reference}
    if not landsat:
        del data["landsat"]
    result = canopycube.run(parse_job(data | {"modis": {"regression": regression}}, str(folder)), client)
    print(*(f"  warning: {warning}\n" for warning in result.warnings if not landsat), sep="", end="")
    return canopycube.open(folder / name)


def trained(method, **more):
    return {
        "method": method,
        "source": "modis",
        "training": "west",
        "forest_values": FOREST,
        "water_values": RIVER,
    } | more


def east_pairs(folder, layer):
    """For each year, a cube's layer and the true percent of forest, with NaN but in the east."""
    for year in years_of(folder):
        truth, grid = read(folder / f"truth/cover-{year}.tif")
        in_east = (truth > 0) & (np.arange(grid.width) >= grid.width // 2)
        true = 100 * averaged(np.where(in_east, truth == FOREST, np.nan), grid, grid_of(layer.to_dataset()))
        mapped = layer.sel(epoch=str(year)).values
        yield year, mapped + 0 * true, true + 0 * mapped


def score_fraction(label, folder, cube):
    for year, mapped, true in east_pairs(folder, cube.forest_fraction):
        height, width = (side // 5 for side in true.shape)
        pairs = np.ma.masked_invalid([mapped, true])[:, : 5 * height, : 5 * width].reshape(2, height, 5, width, 5)
        ours, theirs = pairs.mean(axis=(2, 4))[:, pairs[0].count(axis=(1, 3)) >= 20]
        r2 = 1 - np.mean((ours - theirs) ** 2) / theirs.var()
        area = np.nansum(mapped) / np.nansum(true) - 1
        print(f"forest fraction, {label}, {year}: R² at 5 × 5 {r2:.3f}, area {100 * area:+.2f} %", flush=True)


def trainings(folder, method):
    """Each year's own model, the first year's and the last's; and the papers' regressions, to compare."""
    first, *_, last = years_of(folder)
    own = {"trained in each year": trained(method), f"carried from {first}": trained(method, year=first)}
    for label, reference in (own | {f"carried from {last}": trained(method, year=last)}).items():
        yield label, reference, "bagged"
    for label, reference in own.items():
        yield f"{label}, as in the paper", reference, "paper"


def fraction(folder, client):
    plain = {"method": "unmixing", "source": "modis"}
    others = {"uncalibrated": plain, "NDVI and clusters of the whole case": plain | {"training_scenes": "scenes"}}
    for label, *settings in (*trainings(folder, "unmixing"), *others.items()):
        score_fraction(label, folder, run(folder, client, "fraction", *settings))


def cover(folder, client):
    for label, *settings in trainings(folder, "metrics"):
        for year, mapped, true in east_pairs(folder, run(folder, client, "cover", *settings).tree_cover):
            rmse, bias = np.sqrt(np.nanmean((mapped - true) ** 2)), np.nanmean(mapped - true)
            print(f"tree cover, {label}, {year}: RMSE {rmse:.1f}, bias {bias:+.1f} points", flush=True)


def landsat(folder, client):
    truth, grid = read(min(folder.glob("truth/change-*.tif")))
    references = {"supplied tree cover": {"source": "tree-cover.tif"}}
    for name, reference in (
        references | {method: trained(method, year=years_of(folder)[0]) for method in ("metrics", "unmixing")}
    ).items():
        change = run(folder, client, "landsat", reference, landsat=True).change.isel(period=0)
        left, top = map(int, ~grid.transform * (float(change.x[0]), float(change.y[0])))
        true = truth[top : top + change.sizes["y"], left : left + change.sizes["x"]]
        scored = (true > 0) & change.notnull().values
        print(f"loss F1 with {name}: {f1(change.values[scored] == LOSS, true[scored] == LOSS):.4f}", flush=True)


def speed(*_):
    spectra, endmembers = mixtures(3, 6, 1_000_000)
    unmix(spectra[:, :9], endmembers)
    start = time.process_time()
    ours = unmix(spectra, endmembers).fractions
    middle = time.process_time()
    theirs = np.array([slsqp(pixel, endmembers) for pixel in spectra.T[:500]]).T
    ratio = (time.process_time() - middle) / 500 / ((middle - start) / spectra.shape[1])
    print(
        f"unmixing: {ratio:,.0f} times SciPy's SLSQP, from which it differs by {abs(ours[:, :500] - theirs).max():.0e}"
    )


def main():
    case, folder = (Path(argument).resolve() for argument in sys.argv[1:3])
    if not folder.exists():
        prepare(case, folder)
    parts = {part.__name__: part for part in (speed, fraction, cover, landsat)}
    with local_cluster(1) as client:
        for name in sys.argv[3:] or parts:
            parts[name](folder, client)


if __name__ == "__main__":
    main()
