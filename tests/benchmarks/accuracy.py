"""The accuracy table: `python -m tests.benchmarks.accuracy [--compare] [PART]...`.

--compare adds the paper preset and baseline.py, which takes minutes for each frontier.
Real data is downloaded unless there is a local copy. A part that cannot have its data says so, and the rest go on.
"""

import argparse
import csv
import datetime as dt
import json
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from odc.geo.geobox import GeoBox

import canopycube
from canopycube.cube.schema import Change
from canopycube.demo import Landscape
from canopycube.demo.products import write_raster
from canopycube.engine.cluster import local_cluster
from canopycube.job.epochs import Epoch
from tests.benchmarks.cases.downloads import LOCAL_COPY, DataError, PublicFile
from tests.benchmarks.cases.histories import SETS, load_histories
from tests.benchmarks.cases.score import score
from tests.benchmarks.cases.yardsticks import score_yardsticks
from tests.benchmarks.replay import score_replays
from tests.benchmarks.scored import BASELINE, CASES, frontier, mosaic, print_row, python
from tests.cases import f1, stored

FRESH_SEEDS = range(301, 304)
MASK_CLOUD, MASK_SHADOW = 4, 0
# The German Aerospace Center's chips, Apache-2.0.
CLOUD_CHIPS = "dlr-eoc/ukis-csmask", "bcd8ea0ec73f588a8b58b334a92b85c96b00b6a2"
CLOUD_HASHES = {
    "landsat5": "9e9387fc2236c7a0d9da68d88f027865343750e731ec7f8124547cf7c22c46bf",
    "landsat7": "81cccaf46333d512a26580a1b5e12f2a7823634abe0c83d6973fda3ca2079299",
}


@dataclass
class Bench:
    client: object
    scratch: Path
    compare: bool

    def run(self, case, *settings, **changes):
        output = Path(tempfile.mkdtemp(dir=self.scratch)) / "cube"
        job = canopycube.load_job(case / "job.toml", [f"output={output}", *settings])
        return canopycube.run(job.model_copy(update=changes), self.client).output

    def report(self, case, *names, compare=True):
        """Print the figures whose names hold any of `names`, and return the default cube."""
        cube = self.run(case)
        columns = [score(case, cube)]
        if self.compare and compare:
            python(BASELINE, case / "job.toml", baseline := self.scratch / f"{case.name}.zarr")
            columns += [score(case, self.run(case, "preset=paper")), score(case, baseline)]
        for name in columns[0]:
            if any(part in name for part in names):
                print_row(case.name, name, *(f"{column.get(name, '-')}" for column in columns))
        return cube


def seeds(bench):
    for seed in FRESH_SEEDS:
        names = "f1", "loss_area", "cover", "under_cloud"
        cube = bench.report(case := frontier(f"--seed {seed}"), *names, compare=seed == FRESH_SEEDS[0])
    west, south, east, north = canopycube.load_job(case / "job.toml").region
    tenth = [
        np.interp(at, [0, 1], ends) for at, ends in zip((0.3, 0.5, 0.616, 0.816), [(west, east), (south, north)] * 2)
    ]
    part = stored(bench.run(case, region=tuple(map(float, tenth)))).change
    same = part.values == stored(cube).change.sel(x=part.x, y=part.y).values
    print_row(case.name, "a tenth alone, share of change as in the whole", f"{same[part.values != 255].mean():.4f}")


def yearly(bench):
    bench.report(frontier("--seed 308 --years 2017 2018 2019 2020 --dates 3"), "f1", "loss_year", compare=False)


def split(bench):
    case = frontier("--seed 307 --dates 8")
    halves = [
        Epoch(name="early", start=dt.date(2019, 7, 1), end=dt.date(2019, 10, 7)),
        Epoch(name="late", start=dt.date(2019, 10, 8), end=dt.date(2019, 12, 31)),
    ]
    change = stored(bench.run(case, epochs=halves)).change.values
    share = np.sum(change == Change.LOSS) / np.isin(change, (Change.LOSS, Change.STABLE_FOREST)).sum()
    print_row(case.name, "2019 split in two, share of forest mapped as loss", f"{share:.5f}")


def histories(bench):
    for name in SETS:
        cube = bench.report(mosaic(name), "f1", "kept", "false_gain", compare=False)
        for yardstick, figures in score_yardsticks(load_histories(name)).items():
            for figure, value in figures.items():
                if figure.endswith(("f1", "kept")):
                    print_row(name, f"{figure} of the yardstick {yardstick}", float(value))
        if not np.isnat(load_histories(name).cleared).all():
            for detector, figures in score_replays(mosaic(name), cube, load_histories(name)).items():
                for figure, value in figures.items():
                    print_row(name, f"replayed by {detector}: {figure}", float(value))


def real(bench):
    bench.report(CASES / "brumadinho", "_ha")
    bench.report(CASES / "gewata", "cover")
    bench.report(CASES / "porto-velho", "cover", "share")
    bench.report(CASES / "prodes-pixels", "loss")


def wrong_references(bench):
    """Loss at Porto Velho under a reference that is partly wrong, over that under its own."""
    case = CASES / "porto-velho"
    with rasterio.open(case / "tree-cover.tif") as raster:
        cover, grid, no_data = raster.read(1), GeoBox.from_rio(raster), raster.nodata
    is_west = np.arange(cover.shape[1]) < cover.shape[1] // 2
    spoiled = {
        "the west half marked open": np.where(is_west & (cover <= 100), 10, cover),
        "no open class": np.where(cover < 60, 80, cover),
    }
    clean = np.sum(stored(bench.run(case)).change.values == Change.LOSS)
    for name, values in spoiled.items():
        write_raster(file := bench.scratch / f"{name}.tif", values.astype("uint8"), grid, no_data)
        loss = np.sum(stored(bench.run(case, f"reference.source={file}")).change.values == Change.LOSS)
        print_row(case.name, f"loss with {name} / with its own reference", float(loss / clean))


def given_labels(bench):
    """Half of the PRODES points train the change trees, and the other half score them."""
    points = list(csv.DictReader((CASES / "prodes-pixels/change-points.csv").read_text().splitlines()))
    features = [
        {"type": "Feature", "properties": {"change": point["change"]}}
        | {"geometry": {"type": "Point", "coordinates": [float(point["lon"]), float(point["lat"])]}}
        for point in points[::2]
    ]
    (labels := bench.scratch / "labels.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    (held_out := bench.scratch / "held-out").mkdir()
    with (held_out / "change-points.csv").open("w") as file:
        writer = csv.DictWriter(file, points[0])
        writer.writeheader()
        writer.writerows(points[1::2])
    cube = bench.run(CASES / "prodes-pixels", f"change.labels={labels}")
    print_row("prodes-pixels", "loss_f1 with half of the points as change.labels", score(held_out, cube)["loss_f1"])


def clouds(bench):
    """Each chip is a job of one scene, with no quality or thermal band, under a reference of unbroken forest."""
    for sensor, name in (("LT05", "landsat5"), ("LE07", "landsat7")):
        public = PublicFile(*CLOUD_CHIPS, f"tests/testfiles/{name}.npz", CLOUD_HASHES[name])
        chip, case = np.load(public.fetch(LOCAL_COPY / f"formats/clouds/{name}.npz")), bench.scratch / name
        grid, mask = Landscape(chip["img"].shape[:2]).grid, chip["msk"].squeeze()
        case.mkdir()
        place = {"height": grid.height, "width": grid.width, "crs": str(grid.crs), "transform": grid.transform}
        with rasterio.open(case / "chip.tif", "w", driver="GTiff", count=6, dtype="float32", **place) as raster:
            raster.write(np.moveaxis(chip["img"], -1, 0))
        coarse: GeoBox = grid.zoom_out(8)
        write_raster(case / "cover.tif", np.full(coarse.shape, 80, "uint8"), coarse, 253)
        (case / "scenes.csv").write_text(
            "file,date,sensor,path,row,bands,scale,offset\n"
            f"chip.tif,2001-07-01,{sensor},232,66,blue green red nir swir1 swir2,1,0"
        )
        (case / "job.toml").write_text(
            f'region = {list(grid.geographic_extent.boundingbox)}\nlandsat.source = "scenes.csv"\n'
            'reference.source = "cover.tif"\nyearly = {first = 2001, last = 2001}'
        )
        cube = stored(bench.run(case)).isel(epoch=0).reindex({axis: grid.coords[axis].values for axis in "yx"})
        for kind, code in (("cloud", MASK_CLOUD), ("shadow", MASK_SHADOW)):
            likelihood = cube[f"{kind}_likelihood"].values
            print_row(f"{name} mask", f"{kind}_f1", float(f1((likelihood >= 50) & (likelihood <= 100), mask == code)))


OF_LOCAL_IMAGES = real, wrong_references, given_labels


def main():
    parts = {part.__name__: part for part in (histories, *OF_LOCAL_IMAGES, clouds, seeds, yearly, split)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--compare", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"there is no part {', '.join(unknown)}")
    failed = False
    print_row("case", "figure", "default", *(("paper preset", "baseline.py") if arguments.compare else ()))
    with local_cluster(2) as client, tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts or parts:
            if parts[name] in OF_LOCAL_IMAGES and not CASES.is_dir():
                print_row(name, "left out: its images have no public source, and there is no local copy")
                continue
            try:
                parts[name](Bench(client, Path(scratch), arguments.compare))
            except DataError as error:
                print_row(name, f"failed: {error}")
                failed = True
    sys.exit(failed)


if __name__ == "__main__":
    main()
