"""Score a cube against a case's reference data: `python -m tests.benchmarks.cases.score CASE CUBE` prints JSON.

CUBE may also be a plain Zarr store with the same variables. A reference pixel that has no answer counts as wrong.
"""

import csv
import json
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import xarray as xr
from pyproj import Transformer

import canopycube
from canopycube.cube.schema import Change

_NO_DATA = 255
# Pixels along the edge of a frontier's truth, which may lie outside the job's region.
_FRONTIER_EDGE = 64
_PIXEL_HECTARES = 0.09
_DATED_WITHIN = np.timedelta64(365, "D")
_LAND = (Change.STABLE_FOREST, Change.STABLE_NON_FOREST, Change.LOSS, Change.GAIN)


class Points(NamedTuple):
    truth: np.ndarray
    x: np.ndarray
    y: np.ndarray
    crs: object

    @classmethod
    def of_raster(cls, file, edge=0):
        """Its labelled pixels, thinned to a few million."""
        with rasterio.open(file) as raster:
            values, step = raster.read(1), max(1, raster.width // 2000)
            rows, cols = np.mgrid[edge : raster.height - edge : step, edge : raster.width - edge : step]
            labelled = values[rows, cols] > 0
            rows, cols = rows[labelled], cols[labelled]
            return cls(values[rows, cols], *(raster.transform * (cols + 0.5, rows + 0.5)), raster.crs)

    @classmethod
    def of_table(cls, file, column):
        rows = list(csv.DictReader(file.read_text("utf-8").splitlines()))
        lon, lat = (np.array([float(row[key]) for row in rows]) for key in ("lon", "lat"))
        return cls(np.array([row[column] for row in rows]), lon, lat, 4326)

    def pick(self, cube, name, **step):
        """A layer's values at these points, with 255 or NaT where it has none."""
        to_cube = Transformer.from_crs(self.crs, cube.spatial_ref.attrs["crs_wkt"], always_xy=True)
        x, y = to_cube.transform(self.x, self.y)
        rows, cols = _nearest(y, cube.y.values), _nearest(x, cube.x.values)
        values = cube[name].isel(step).transpose("y", "x").values
        inside = (rows >= 0) & (rows < values.shape[0]) & (cols >= 0) & (cols < values.shape[1])
        found = values[rows * inside, cols * inside]
        if found.dtype.kind == "M":
            return np.where(inside, found, np.datetime64("NaT"))
        return np.where(inside, np.nan_to_num(found, nan=_NO_DATA), _NO_DATA)


def score(case, cube):
    """Every figure for which the folder `case` has reference data."""
    is_plain_zarr = Path(cube, "zarr.json").exists()
    cube = xr.open_zarr(cube, consolidated=False) if is_plain_zarr else canopycube.open(cube)
    scorers = {
        "truth": _frontier,
        "history-points.csv": _histories,
        "land-cover-2011.tif": _land_cover,
        "reference-points.csv": _cover_points,
        "change-points.csv": _change_points,
        "mudflow.tif": _mudflow,
    }
    figures = {}
    for name, scorer in scorers.items():
        if (case / name).exists():
            figures |= scorer(case / name, cube)
    return {name: round(float(value), 4) for name, value in figures.items()}


def against_histories(truth, cleared, lost, loss_by, ends_as_forest):
    """`forest_kept` and `open_kept` are the shares of unchanged pixels that end in the right class."""
    is_cleared, figures = truth == "cleared", {}
    if is_cleared.any():
        figures |= _detection("loss", lost, is_cleared)
    if not np.isnat(cleared).all():
        timely = lost & (abs(loss_by - cleared) <= _DATED_WITHIN)
        figures["dated_loss_f1"] = 2 * timely.sum() / (lost.sum() + is_cleared.sum())
    figures["forest_kept"] = ends_as_forest[truth == "forest"].mean()
    if (truth == "open").any():
        figures["open_kept"] = 1 - ends_as_forest[truth == "open"].mean()
    return figures


def _histories(file, cube):
    points = Points.of_table(file, "truth")
    cleared = Points.of_table(file, "cleared").truth.astype("datetime64[D]")
    likelihood = points.pick(cube, "forest_likelihood", epoch=-1)
    # A pixel without an answer is wrong, whichever class it has.
    forest = np.where(likelihood <= 100, likelihood >= 50, points.truth != "forest")
    changes, loss_by = np.zeros((1, len(forest))), np.full_like(cleared, "NaT")
    if "change" in cube:
        changes = np.array([points.pick(cube, "change", period=period) for period in range(cube.sizes["period"])])
        loss_by = points.pick(cube, "loss_by").astype("datetime64[D]")
    figures = against_histories(points.truth, cleared, (changes == Change.LOSS).any(axis=0), loss_by, forest)
    return figures | {"false_gain": (changes == Change.GAIN).any(axis=0)[points.truth != "cleared"].mean()}


def _frontier(folder, cube):
    figures, is_dated = {}, []
    for epoch, file in enumerate(sorted(folder.glob("cover-*.tif"))):
        points = Points.of_raster(file, _FRONTIER_EDGE)
        is_forest, is_land = points.truth == Change.STABLE_FOREST, points.truth != Change.WATER
        figures[f"cover_accuracy_{file.stem[-4:]}"] = _cover_accuracy(points, cube, is_forest, is_land, epoch)
    for period, file in enumerate(sorted(folder.glob("change-*.tif"))):
        years = file.stem.removeprefix("change-")
        suffix = f"_{years}" if period else ""
        points = Points.of_raster(file, _FRONTIER_EDGE)
        change = points.pick(cube, "change", period=period)
        figures |= _detection(f"loss{suffix}", change == Change.LOSS, points.truth == Change.LOSS)
        if (gained := points.truth == Change.GAIN).any():
            figures[f"gain{suffix}_f1"] = _detection("gain", change == Change.GAIN, gained)["gain_f1"]
        figures[f"unanswered{suffix}"] = np.isin(change, (Change.UNOBSERVED, _NO_DATA)).mean()
        if "loss_year" in cube:
            mapped = points.pick(cube, "loss_year")[points.truth == Change.LOSS]
            is_dated.extend(mapped[(mapped > 1900) & (mapped < 2200)] == int(years[-4:]))
        hidden = Points.of_raster(folder / f"hidden-{years}.tif", _FRONTIER_EDGE)
        if len(hidden.truth):
            under_cloud = hidden.pick(cube, "change", period=period)
            figures[f"false_loss_under_cloud{suffix}"] = np.mean(under_cloud == Change.LOSS)
    return figures | ({"loss_year_accuracy": np.mean(is_dated)} if is_dated else {})


def _land_cover(file, cube):
    """Gewata's map. Its bamboo and shade coffee are neither forest nor open land."""
    forest, open_land = 5, (1, 3, 6)
    points = Points.of_raster(file)
    scored = np.isin(points.truth, (forest, *open_land))
    return {"cover_accuracy": _cover_accuracy(points, cube, points.truth == forest, scored)}


def _cover_points(file, cube):
    points, change = Points.of_table(file, "cover"), cube.change.isel(period=0).values
    land = np.isin(change, _LAND).sum()
    return {
        "cover_accuracy": _cover_accuracy(points, cube, points.truth == "forest", points.truth != "water"),
        "loss_share": np.sum(change == Change.LOSS) / land,
        "gain_share": np.sum(change == Change.GAIN) / land,
    }


def _change_points(file, cube):
    points = Points.of_table(file, "change")
    return _detection("loss", points.pick(cube, "change", period=0) == Change.LOSS, points.truth == "loss")


def _mudflow(file, cube):
    """Brumadinho's zones, which are model-labelled. The mud's margin is not scored."""
    mud, elsewhere = 1, 3
    points = Points.of_raster(file)
    change = points.pick(cube, "change", period=0)
    return {
        "loss_in_mud_ha": _PIXEL_HECTARES * np.sum(change[points.truth == mud] == Change.LOSS),
        "loss_elsewhere_ha": _PIXEL_HECTARES * np.sum(change[points.truth == elsewhere] == Change.LOSS),
        "gain_ha": _PIXEL_HECTARES * np.sum(change == Change.GAIN),
        "unanswered": np.mean(change[change != _NO_DATA] == Change.UNOBSERVED),
    }


def _cover_accuracy(points, cube, is_forest, scored, epoch=-1):
    likelihood = points.pick(cube, "forest_likelihood", epoch=epoch)
    is_right = (likelihood <= 100) & ((likelihood >= 50) == is_forest)
    return is_right[scored].mean()


def _detection(name, mapped, true):
    hits = np.sum(mapped & true)
    return {
        f"{name}_commission": 1 - hits / max(mapped.sum(), 1),
        f"{name}_omission": 1 - hits / true.sum(),
        f"{name}_f1": 2 * hits / (mapped.sum() + true.sum()),
        f"{name}_area_ratio": mapped.sum() / true.sum(),
    }


def _nearest(positions, axis):
    return np.rint((positions - axis[0]) / (axis[1] - axis[0])).astype(int)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    print(json.dumps(score(Path(sys.argv[1]), sys.argv[2])))
