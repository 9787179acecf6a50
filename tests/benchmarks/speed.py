"""Speed and memory as ratios: `python -m tests.benchmarks.speed [PART]...`, on an otherwise idle machine.

Runs are whole processes with a warm compile cache. A run that several ratios need is measured once.
"""

import json
import os
import re
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import rasterio

from tests.benchmarks.scored import CASES, frontier, print_row, python, require_cases

CORES = 2
# Ratios near their target are measured repeatedly, because a shared machine moves them by a tenth or more.
PAIRS = (1, 2, 3)
# What the pipeline reads of a Level-2 product.
DECODE = f"""
import sys, pathlib, rasterio
from concurrent.futures import ThreadPoolExecutor
def decode(file):
    with rasterio.open(file) as raster:
        raster.read()
files = [file for file in pathlib.Path(sys.argv[1]).rglob("*.TIF") if "_ST_B" not in file.name]
with ThreadPoolExecutor({CORES}) as pool:
    list(pool.map(decode, files))
"""
# A process starts with its parent's high-water mark, so the parent must be small.
TIMER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print([time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024])
"""


class Cost(NamedTuple):
    seconds: float
    peak_mb: float


def measured(*arguments):
    """Wall time, and the high-water mark of the largest process, which the kernel reports for reaped children."""
    return Cost(*json.loads(python("-c", TIMER, sys.executable, *arguments)))


def case_of(size):
    return frontier("--seed 0" if size is None else f"--seed 0 --size {size}")


@cache
def run(size=None, workers=CORES, crs=None):
    with tempfile.TemporaryDirectory() as scratch:
        options = [
            "--output",
            Path(scratch, "cube"),
            "--workers",
            workers,
            *(["--set", f"grid.crs={crs}"] if crs else []),
        ]
        return measured("-m", "canopycube", "run", case_of(size) / "job.toml", *options)


def observed_pixels(size):
    total = 0
    for file in case_of(size).rglob("*QA_PIXEL.TIF"):
        with rasterio.open(file) as raster:
            total += np.count_nonzero(raster.read(1) != 1)
    return total


def show(name, top, bottom, unit="s"):
    print_row(name, f"{top / bottom:.2f}", f"{top:.3g} {unit} / {bottom:.3g} {unit}")


def baseline():
    for pair in PAIRS:
        with tempfile.TemporaryDirectory() as scratch:
            scripted = measured(CASES / "baseline.py", case_of(None) / "job.toml", Path(scratch, "out.zarr"))
        show(f"baseline.py / run, default frontier, pair {pair}", scripted.seconds, run.__wrapped__().seconds)


def decoding():
    show("run / decoding alone, size 4096", run(4096).seconds, measured("-c", DECODE, case_of(4096) / "scenes").seconds)


def warping():
    show("EPSG:6933 / UTM, default frontier", run(crs=6933).seconds, run().seconds)


def growth():
    large, small = (run(size).seconds * 1e9 / observed_pixels(size) for size in (4864, 3072))
    show("time for each observed pixel, size 4864 / 3072", large, small, "ns")
    show("peak memory of the largest process, size 4864 / default", run(4864).peak_mb, run().peak_mb, "MB")


def workers():
    for pair in PAIRS:
        one, two = (run.__wrapped__(4096, workers=count).seconds for count in (1, 2))
        show(f"one worker / two, size 4096, pair {pair}", one, two)


def limits():
    """The peak memory of a full-sized scene, and of an epoch of 60 acquisitions, against the plan's estimate."""
    for name, repeats, dates in (("one scene of 7,800 × 7,800", 13, 1), ("an epoch of 60 acquisitions", 1, 60)):
        with tempfile.TemporaryDirectory() as scratch:
            job = _repeated_case(Path(scratch), repeats, dates)
            estimate = json.loads(python("-m", "canopycube", "plan", job, "--json"))["worker_memory_bytes"] / 2**20
            show(f"peak memory / estimate, {name}", measured("-m", "canopycube", "run", job).peak_mb, estimate, "MB")


def _repeated_case(folder, repeats, dates):
    """A simulated scene of 600 × 600 pixels, repeated along both axes and under many dates."""
    from odc.geo.geobox import GeoBox

    from canopycube.demo import Landscape, write_case
    from canopycube.demo.products import write_raster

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
    return job


def trees():
    """On the training table and the pixels of one frontier acquisition, with the default labels and the paper's."""
    for inputs in _tree_inputs():
        _race_trees(*inputs)


def _race_trees(name, training, pixels):
    from sklearn.ensemble import RandomForestClassifier

    from canopykernels.trees import predict, train
    from canopykernels.trees.ensemble import from_sklearn

    def timed(function, *arguments, **options):
        start = time.process_time()
        return function(*arguments, **options), time.process_time() - start

    table, labels = training
    predict(train(table, labels, trees=1, seed=0), pixels[:, :64])
    ensemble, quick = timed(train, table, labels, trees=30, seed=0)
    forest = RandomForestClassifier(30, criterion="entropy", max_features=None, random_state=0)
    show(f"tree training, scikit-learn / ours, {name}", timed(forest.fit, table.T, labels)[1], quick)
    expected, slow = timed(forest.predict_proba, np.ascontiguousarray(pixels.T, np.float32))
    show(
        f"inference of the same trees, scikit-learn / ours, {name}",
        slow,
        timed(predict, from_sklearn(forest), pixels)[1],
    )
    agreement = np.mean((predict(ensemble, pixels) >= 50) == (expected[:, 1] >= 0.5))
    reseeded = forest.set_params(random_state=1).fit(table.T, labels).predict(pixels.T)
    ceiling = np.mean(reseeded == (expected[:, 1] >= 0.5))
    print_row(f"labels that agree, {name}", f"{agreement:.4f}", f"scikit-learn with another seed: {ceiling:.4f}")


def _tree_inputs():
    import canopycube
    from canopycube.pipelines.optical.fit import read_sample
    from canopycube.pipelines.optical.staging import Sampling, stage_scene
    from canopycube.planning.plan import make_plan
    from canopycube.work.store import WorkStore
    from canopykernels.forest import acquisition
    from canopykernels.forest import features as forest
    from canopykernels.forest import labels as forest_labels
    from canopykernels.imagery import clouds
    from canopykernels.imagery.normalization import normalize

    plan, rng = make_plan(canopycube.load_job(case_of(None) / "job.toml")), np.random.default_rng(0)
    epoch, scene = list(plan.all_scenes())[-1]
    with tempfile.TemporaryDirectory() as scratch:
        stage_scene(
            WorkStore(scratch), "", scene, plan.grid, [], Sampling("sample/a", plan.references[epoch], 60, 2, 0)
        )
        sample, _ = read_sample(WorkStore(scratch), "sample/a", plan.grid, True)
    model, _ = acquisition.fit(sample, acquisition.Method(), 0)
    bands = normalize(sample.observed, sample.across_km, model.normalization)
    clear = sample.core & (clouds.screen(bands, sample.observed[-1], model.sky, buffer=1).quality == clouds.LOW)
    features = forest.forest_features(bands, model.mode)
    pixels = np.ascontiguousarray(features[:, clear])
    yield (
        "cleaned labels",
        forest_labels.cleaned_training(features, model.mode, sample.reference, clear, 30_000, rng),
        pixels,
    )
    training = forest_labels.reference_training(features, sample.reference, clear, 30_000, rng)
    yield "the paper's labels", training, pixels[: len(training[0])]


def main():
    require_cases()
    parts = {part.__name__: part for part in (baseline, decoding, warping, growth, workers, limits, trees)}
    if hasattr(psutil.Process, "cpu_affinity"):
        psutil.Process().cpu_affinity(psutil.Process().cpu_affinity()[:CORES])
    run.__wrapped__(crs=6933)  # fills the compile cache
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
