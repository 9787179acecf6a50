"""Hard imagery and subtle change: `python -m tests.benchmarks.imagery [--pictures FOLDER] [PART]...`."""

import argparse
import shutil
import tempfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from odc.geo.geobox import GeoBox
from scipy import ndimage

import canopycube
from canopycube.cube.degradation import Degradation
from canopycube.cube.schema import Change
from canopycube.cube.versions import read_record
from canopycube.demo import Landscape
from canopycube.demo.landscape import smooth_noise
from canopycube.engine.cluster import local_cluster
from canopycube.planning.plan import make_plan
from canopycube.sources.reading import SceneReader
from canopykernels.imagery import spectra
from canopykernels.imagery.observation import N_BANDS
from canopykernels.imagery.terrain import METHODS
from tests.benchmarks.accuracy import Bench
from tests.benchmarks.cases.score import score
from tests.benchmarks.scored import CASES, frontier, print_row, require_cases
from tests.cases import f1
from tests.pipelines.optical import scenes

# Reflectance for one 8-bit count of TM, in the bands that the paper compares.
COUNT = {"red": 0.0028, "nir": 0.0040, "swir1": 0.0022}


@dataclass
class PictureBench(Bench):
    pictures: Path | None = None

    def draw(self, name, panels):
        if self.pictures:
            from matplotlib.figure import Figure

            figure = Figure(figsize=(3.2 * len(panels), 3.3), layout="constrained")
            for ax, (title, image) in zip(figure.subplots(1, len(panels)), panels.items()):
                ax.imshow(image, interpolation="nearest")
                ax.set_title(title, fontsize=10, loc="left")
                ax.axis("off")
            figure.savefig(self.pictures / f"{name}.webp", dpi=100, pil_kwargs={"quality": 85})


def painted(cube, layer, step):
    from canopycube.analysis.maps.rendering import LAYERS

    return LAYERS[layer].render(canopycube.open(cube), step)


def porto_velho():
    """The real images of 2018 and 2019 where both have pixels, and their grid."""
    first, second = canopycube.scenes(CASES / "porto-velho/scenes.csv")
    with SceneReader(first) as before, SceneReader(second) as after:
        grid: GeoBox = before.grid
        return *(reader.read(grid)[:N_BANDS].clip(0) / 10_000 for reader in (before, after)), grid


def shift(bench):
    for name, options in (("unshifted", "--seed 0"), ("shifted by 120 m", "--seed 0 --shift 120")):
        cube = bench.run(case := frontier(options))
        moved = sum(scene["registration"]["status"] == "moved" for scene in read_record(cube)["scenes"])
        print_row(f"frontier, {name}", f"loss F1, with {moved} scenes moved", score(case, cube)["loss_f1"])
    uncorrected = bench.run(case, "registration.method=none")
    print_row(f"frontier, {name}", "loss F1, not registered", score(case, uncorrected)["loss_f1"])


def warp(bench):
    """The real 2019 image is misplaced, and matched to a noisy copy of itself and to the real image of 2018.

    The two years were gridded apart, so the second error also holds how far they differ before any shift.
    """
    before, after, grid = porto_velho()
    shifts = {f"shift {by}": lambda rows, cols, by=by: by for by in ((0, 0), (1.3, -0.6), (-2.5, 3.5), (11.2, 7.8))}
    for position, (name, true_shift) in enumerate((shifts | {"smooth warp": scenes.wave}).items()):
        table = scenes.Table(bench.scratch / f"warp-{position}", grid)
        table.add("2018", 2018, before[4:5], bands=["swir1"])
        table.add("2019", 2019, scenes.noisy(after, 0)[4:5], bands=["swir1"])
        table.add("scene", 2020, scenes.misplaced(after[4:5], *true_shift(*np.indices(grid.shape.yx))), bands=["swir1"])
        *bases, scene = canopycube.scenes(table.folder / "scenes.csv")
        for base, method in product(bases, ("fine", "coarse")[: 1 + (position > 1)]):
            note, error = scenes.recovery(scene, base, grid, true_shift, local=method == "fine")
            found = f"{note['status']}, {note.get('model', '-')}, {note['rms_m'] / 30:.2f} pixels"
            print_row(f"porto-velho to {base.id}", f"{name}, {method}: {found}; error in pixels", error)


def terrain(bench):
    land, panels = Landscape((400, 400)), {}
    table = scenes.table_of(bench.scratch / "terrain", land)
    incidence = scenes.write_relief(table.folder / "dem.tif", land.grid)
    table.add("hills", 2019, scenes.noisy(scenes.shaded(land.reflectance(2019), incidence), 0))
    for method in ("none", *METHODS):
        output = table.folder / method
        table.run(
            bench.client, f"terrain.dem={table.folder}/dem.tif", f"terrain.correction={method}", f"output={output}"
        )
        cube = scenes.on_grid(output, land.grid).isel(epoch=0)
        seen = cube.forest_likelihood.notnull().values
        forest = ndimage.binary_erosion(land.forest(2019), iterations=2) & seen
        brightness = sum(cube[band].values for band in ("red", "nir", "swir1"))
        correlation = float(np.corrcoef(brightness[forest], incidence[forest])[0, 1])
        print_row("simulated relief", f"{method}: correlation of forest brightness with illumination", correlation)
        right = (cube.forest_likelihood.values >= 50) == land.forest(2019)
        print_row("simulated relief", f"{method}: cover accuracy", float(right[seen].mean()))
        panels[method] = painted(output, "false_colour", "2019")
    bench.draw("terrain", {"Simulated relief": panels["none"], "After C-correction": panels["c"]})


def shadows(bench):
    """Simulated clouds over the real, hilly gewata image, which has dark slopes and no cloud of its own."""
    (scene,) = canopycube.scenes(CASES / "gewata/scenes.csv")
    with SceneReader(scene) as reader:
        grid = make_plan(canopycube.load_job(CASES / "gewata/job.toml")).grid[200:800, 400:1000]
        ground = reader.read(grid)[:N_BANDS].clip(0) / 10_000
    field = smooth_noise(np.random.default_rng(0), grid.shape.yx, 24)
    for cover in (0.02, 0.15):
        opacity = np.clip((field - np.quantile(field, 1 - cover)) / 0.2, 0, 1)
        shade = ndimage.shift(opacity, (20, -35), order=0)
        image = ground * (1 + 0.72 * (spectra.SHADE / spectra.FOREST)[:, None, None] * shade)
        table = scenes.Table(bench.scratch / f"shadows-{cover}", grid)
        shutil.copy(CASES / "gewata/tree-cover.tif", table.folder)
        table.add("cloudy", 2001, image + opacity * (spectra.THICK_CLOUD[:, None, None] / 10_000 - image))
        for rule in ("spectral", "geometry"):
            mapped = scenes.on_grid(table.run(bench.client, f"clouds.shadows={rule}").output, grid).shadow_likelihood[0]
            true = (shade > 0.5) & (opacity < 0.3) & mapped.notnull().values
            print_row(f"gewata, {cover:.0%} cloud", f"{rule}: shadow F1", float(f1(mapped.values >= 50, true)))


def matching(bench):
    """Mean differences in the overlaps, for the worst scene and for all, in the worst of red, NIR and SWIR1."""
    for method in ("regression", "histogram", "pca", "unchanged"):
        cube = bench.run(case := frontier(), f"matching.method={method}")
        notes = [scene["diagnostics"]["matching"] for scene in read_record(cube)["scenes"]]
        for kind in ("forest", "non_forest"):
            for moment in ("before", "after"):
                counts = np.array([[note[kind][moment][band] / COUNT[band] for band in COUNT] for note in notes])
                print_row(method, f"{kind} {moment}: counts, mean and worst", counts.mean(axis=0).max(), counts.max())
        print_row(method, "loss F1", score(case, cube)["loss_f1"])


def degradation(bench):
    """Scars are mixed into the real 2019 image, and found against the real 2018 image."""
    before, after, grid = porto_velho()
    table = scenes.Table(bench.scratch / "logging", grid)
    shutil.copy(CASES / "porto-velho/tree-cover.tif", table.folder)
    table.add("before", 2018, before)
    table.add("after", 2019, after)
    forest = scenes.on_grid(table.run(bench.client).output, grid).change.values[0] == Change.STABLE_FOREST
    soil = scenes.logging_scars(forest)
    scenes.write_image(table.folder / "after.tif", scenes.logged(after, soil), grid)
    output = table.run(bench.client, "degradation.enabled=true").output
    cube = scenes.on_grid(output, grid)
    found, scars = (cube.degradation.values[0] == Degradation.DEGRADED) & forest, soil > 0
    print_row("porto-velho", f"F1 on {scars.sum()} logged pixels", float(f1(found, scars)))
    print_row("porto-velho", "share of logged pixels found", float(found[scars].mean()))
    print_row("porto-velho", "percent of untouched forest flagged", float(100 * found[forest & ~scars].mean()))
    print_row("porto-velho", "share of logged pixels mapped as loss", float((cube.change.values[0][scars] == 3).mean()))
    layers = {"2019, with simulated logging": "false_colour", "Modified NDFI": "mndfi", "Degradation": "degradation"}
    steps = dict(zip(layers, ("2019", "2019", "2018-2019")))
    bench.draw("degradation", {t: painted(output, layer, steps[t])[20:240, 20:240] for t, layer in layers.items()})


def main():
    parts = {part.__name__: part for part in (warp, degradation, terrain, shadows, shift, matching)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--pictures", type=Path, help="where to draw the pictures of the docs")
    arguments = parser.parse_args()
    require_cases()
    with local_cluster(2) as client, tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts or parts:
            parts[name](PictureBench(client, Path(scratch), False, arguments.pictures))


if __name__ == "__main__":
    main()
