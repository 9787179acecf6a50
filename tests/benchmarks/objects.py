"""Accuracy and scaling of the object methods: python -m tests.benchmarks.objects [CASE CUBE]...

With no arguments it measures scaling. Each CASE is a simulated folder with `scenes` and `truth/cover-EPOCH.tif`
(1 forest, 2 non-forest, 5 water, 0 never in clear view) and `truth/hidden-PERIOD.tif` (1 for unchanged land that an
epoch never had in clear view), or a real one with `reference-points.csv`.
"""

import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import rasterio
import shapely
from rasterio.vrt import WarpedVRT

import canopycube
from canopycube.analysis.objects import legend, tiling
from canopycube.analysis.objects.patches import write_patches
from canopycube.analysis.objects.review import agreement_tables
from canopycube.analysis.objects.segments import write_segments
from canopycube.analysis.objects.study import Study
from canopycube.analysis.objects.trajectories import write_trajectories
from canopycube.analysis.objects.updating import write_update
from canopycube.analysis.windows import grid_of, steps
from canopycube.cube.schema import Change
from canopycube.geo.areas import pixel_hectares
from canopycube.geo.geometry import LONLAT, transformer
from canopycube.sources.reading import SceneReader
from canopykernels.imagery.observation import FLAGS, VALID, WATER
from canopykernels.objects.trajectories import Land, Trajectory
from canopykernels.objects.updating import Cover, cover_from_shares
from tests.analysis.objects.cubes import write_landscape_cube
from tests.analysis.objects.maps import labels_of, read_map, save_map, share_in
from tests.analysis.objects.spot import write_spot
from tests.cases import f1

UNIT = 667
LOSS = (Trajectory.FOREST_TO_VEGETATION, Trajectory.FOREST_TO_NON_VEGETATION)
WRITERS = {"patches": write_patches, "segment": write_segments, "update": write_update}
WRITERS |= {"trajectories": write_trajectories}


def truth(case, step, grid, layer="cover"):
    place = {"crs": str(grid.crs), "transform": grid.transform, "width": grid.width, "height": grid.height}
    with rasterio.open(case / f"truth/{layer}-{step}.tif") as raster, WarpedVRT(raster, **place) as warped:
        return warped.read(1)


def true_classes(labels, cover):
    return cover_from_shares(share_in(labels, cover == 1, cover > 0), share_in(labels, cover == 5, cover > 0))


def hidden_land(case, cube, grid):
    """Land that did not change, and that one epoch never had in clear view. Any loss mapped there is false."""
    return truth(case, steps(cube, "period")[-1], grid, "hidden") == 1


def false_hectares(lost, hidden, grid):
    return np.sum(lost * hidden * pixel_hectares(grid))


def score_patches(cube):
    mapped = cube.canopy.stats(by="period")["loss_ha"].sum()
    return {"patch area - raster area, ha": cube.canopy.patches()["area_ha"].sum() - mapped}


def score_segments(cube, covers, hidden):
    segments = cube.canopy.segments()
    labels, inside = labels_of(segments, cube), cube["clear_count"][0].notnull().to_numpy()
    lost = np.r_[False, segments.filter(like="change_").iloc[:, -1] == "deforestation"][labels]
    seen, upright = inside & (covers[0] > 0) & (covers[1] > 0), (labels[:, 1:] != labels[:, :-1]).mean(axis=0)
    seam = labels.shape[1] // -(-labels.shape[1] // tiling.TILE)
    return {
        "smallest segment, ha": segments["area_ha"].min(),
        "pixels in no segment": (inside & (labels == 0)).sum(),
        "outlines on a seam / near it": upright[seam - 1] / upright[seam - 21 : seam + 20].mean(),
        "segments' loss F1": f1(lost & seen, (covers[0] == 1) & (covers[1] != 1) & seen),
        "segments: false loss under cloud, ha": false_hectares(lost, hidden, grid_of(cube)),
    }


def deforestation(objects, labels):
    """The share of each pixel that its object counts as lost."""
    classes = objects.filter(like="class_").map(legend.parse_class).to_numpy()
    return np.r_[0, np.nan_to_num(-legend.forest_steps(classes)[:, -1]).clip(0)][labels]


def lost_share(lost, labels, covers):
    """The objects' deforestation over the true one, where the truth is known."""
    seen = (labels > 0) & (covers[0] > 0) & (covers[1] > 0)
    return lost[seen].sum() / np.sum((covers[0] == 1) & (covers[1] != 1) & seen)


def score_update(cube, covers, hidden, folder, **settings):
    """Update our own earlier map, and the same polygons with their true classes, as a user would correct them."""
    before, after = steps(cube, "epoch")[-2:]
    own = cube.canopy.segments(epochs=[before], legend="trees", **({"min_area": 5} | settings))
    true_before = legend.CODES[true_classes(labels_of(own, cube), covers[0])]
    figures = {}
    for name, earlier in {"own": own, "corrected": own.assign(**{f"class_{before}": true_before})}.items():
        out = folder / f"{name}-updated.gpkg"
        cube.canopy.update(out, earlier=save_map(earlier, folder / f"{name}.gpkg"), overwrite=True, **settings)
        new = read_map(out)
        labels = labels_of(new, cube)
        lost = deforestation(new, labels)
        was, now = (true_classes(labels, cover) for cover in covers)
        given, automatic = (new[f"class_{epoch}"].map(legend.parse_class).to_numpy() for epoch in (before, after))
        seen, detected = np.maximum(was, now) < Cover.CS, (new["decided_by"] == "change_vector").to_numpy()
        tables = agreement_tables(given[seen], automatic[seen], now[seen], detected[seen])
        parents = np.r_[0, earlier[f"class_{before}"].map(legend.parse_class)][labels_of(earlier, cube)]
        figures |= {
            f"{name}: mean object, ha": new["area_ha"].mean(),
            f"{name}: smallest object, ha": new["area_ha"].min(),
            f"{name}: pixels outside their parent": (np.r_[0, given][labels] != parents).sum(),
            f"{name}: change or none": tables["change"]["overall"],
            f"{name}: deforestation / true": lost_share(lost, labels, covers),
            f"{name}: false loss under cloud, ha": false_hectares(lost, hidden, grid_of(cube)),
            f"{name}: class": tables["classes"]["overall"],
        }
    return figures


def simulated_spot(case, cube, folder):
    """Images of the cube's middle 20 km, from the median of the last epoch's clear scenes and not from the cube."""
    whole, start = grid_of(cube), cube["epoch_start"].to_numpy()[-1].astype("datetime64[D]").item()
    grid = whole[tuple(slice((side - UNIT) // 2, (side + UNIT) // 2) for side in whole.shape.yx)]
    scenes, views = [scene for scene in canopycube.scenes(case / "scenes") if scene.date >= start], []
    for scene in scenes:
        with SceneReader(scene) as reader:
            view = reader.read(grid)
        views.append(np.where(view[FLAGS] & ~WATER == VALID, view[:6] / np.float32(10_000), np.nan))
    with warnings.catch_warnings(action="ignore"):
        return write_spot(folder, np.nanmedian(views, axis=0), grid, scenes[0].date)


def score_trajectories(case, cube, **settings):
    found = cube.canopy.trajectories(**settings)
    before, after = (truth(case, epoch, grid_of(found)) for epoch in steps(cube, "epoch")[-2:])
    trajectory = found["trajectory"].to_numpy()
    seen = (before > 0) & (after > 0) & ~np.isnan(trajectory)
    degraded = trajectory[seen & (before == 1) & (after == 1)] == Trajectory.FOREST_DEGRADATION
    lost, grid = np.isin(trajectory, LOSS), grid_of(found)
    false = false_hectares(lost, hidden_land(case, cube, grid), grid)
    return f1(lost & seen, (before == 1) & (after != 1) & seen), degraded.mean(), false


def score_simulated(case, cube):
    covers = [truth(case, epoch, grid_of(cube)) for epoch in steps(cube, "epoch")[-2:]]
    grid, change = grid_of(cube), cube["change"][-1].to_numpy()
    hidden = hidden_land(case, cube, grid) & ~np.isnan(change)
    figures = {
        "unchanged land under cloud, ha": false_hectares(True, hidden, grid),
        "cube: false loss under cloud, ha": false_hectares(change == Change.LOSS, hidden, grid),
    }
    with tempfile.TemporaryDirectory() as folder:
        figures |= score_patches(cube) | score_segments(cube, covers, hidden)
        figures |= score_update(cube, covers, hidden, Path(folder))
        for name, settings in {"SPOT": {"source": simulated_spot(case, cube, Path(folder))}, "Landsat": {}}.items():
            names = f"{name}: loss F1", f"{name}: stable forest called degraded", f"{name}: false loss under cloud, ha"
            figures |= zip(names, score_trajectories(case, cube, **settings))
    return figures


def score_points(case, cube):
    points, classes = pd.read_csv(case / "reference-points.csv"), cube.canopy.trajectories()["class_after"]
    grid = grid_of(cube)
    cols, rows = ~grid.transform * transformer(LONLAT, str(grid.crs)).transform(points["lon"], points["lat"])
    inside = shapely.contains_xy(shapely.box(0, 0, grid.width, grid.height), cols, rows)
    mapped, cover = classes.to_numpy()[rows[inside].astype(int), cols[inside].astype(int)], points["cover"][inside]
    right = (mapped > Land.UNOBSERVED) & ((mapped == Land.FOREST) == (cover == "forest"))
    return {
        "points": len(points),
        "forest or not": right.sum() / len(points),
        "forest found": right[cover == "forest"].mean(),
    }


def cost(method, cube):
    """CPU seconds and peak megabytes of one method on one thread, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        study = Study.opened(cube)
        small = Study(study.cube.isel(y=slice(200), x=slice(200)), study.job)
        WRITERS[method](small, f"{folder}/warm.gpkg")
        start = time.process_time()
        WRITERS[method](study, f"{folder}/out.gpkg")
        seconds = time.process_time() - start
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return seconds, int(peak.split()[1]) / 1024


def scaling():
    """The two strips have tiles of one size, since memory follows the size of a tile."""
    shapes = {"20 km unit": (UNIT, UNIT), "2 tiles": (512, 2048), "20 tiles": (512, 20480)}
    with tempfile.TemporaryDirectory() as folder:
        cubes = {name: write_landscape_cube(Path(folder, name), shape) for name, shape in shapes.items()}
        for method in WRITERS:
            for name, cube in cubes.items():
                with ProcessPoolExecutor(1, get_context("spawn")) as process:
                    seconds, megabytes = process.submit(cost, method, cube).result()
                print(f"{method:<13}{name:<11}{seconds:6.1f} s {megabytes:6.0f} MB", flush=True)


def main():
    if len(sys.argv) == 1:
        scaling()
    for case, cube in zip(map(Path, sys.argv[1::2]), map(canopycube.open, sys.argv[2::2])):
        print(case.name)
        for name, figure in (score_simulated if (case / "truth").is_dir() else score_points)(case, cube).items():
            print(f"  {name:<42}{figure:10.3f}", flush=True)


if __name__ == "__main__":
    main()
