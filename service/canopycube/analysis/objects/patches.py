"""Each period's loss as patches of pixels that share a side, above a minimum mapping unit."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import PurePath
from typing import Any, Self

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.analysis.objects import polygons
from canopycube.analysis.objects.stitching import Rim, Stitcher, on_rim, sides
from canopycube.analysis.objects.study import Study
from canopycube.analysis.stored import unit_warnings
from canopycube.analysis.windows import (
    Window,
    all_windows,
    epoch_days,
    grid_of,
    map_windows,
    require,
    require_joined_periods,
    steps,
    window_edges,
)
from canopycube.cube.schema import Change
from canopycube.geo.areas import pixel_hectares
from canopycube.io.outputs import delivered
from canopycube.job.objects import PatchSettings

_VARIABLES = ("change", "loss_likelihood", "loss_by", "date")
_SUMS = {"area_ha": "sum", "pixels": "sum", "wide": "any"}


def find_patches(cube: xr.Dataset, settings: PatchSettings) -> Iterator[pd.DataFrame]:
    """Yield tables of patches, with their polygons in the cube's CRS."""
    scan = Scan.of(cube, settings, describe=True)
    found = (_described(scan, period, joined(pieces, settings)) for period, pieces in gather_pieces(cube, scan))
    return polygons.numbered(found)


def patch_table(study: Study) -> pd.DataFrame:
    return polygons.gathered(find_patches(study.cube, study.job.patches), grid_of(study.cube))


def write_patches(study: Study, out: str | os.PathLike[str], *, overwrite: bool = False) -> dict[str, Any]:
    """Write patches to a .gpkg or .geojson file, or to patches.gpkg in a folder. Return each period's totals."""
    name = os.fspath(out).rstrip("/")
    is_file = PurePath(name).suffix[1:].isalpha()
    location = polygons.vector_destination(name if is_file else f"{name}/patches.gpkg", study.source, overwrite)
    totals = {period: {"patches": 0, "loss_ha": 0.0} for period in steps(study.cube, "period")}

    def counted(table: pd.DataFrame) -> pd.DataFrame:
        for period, areas in table.groupby("period")["area_ha"]:
            totals[period]["patches"] += len(areas)
            totals[period]["loss_ha"] += float(areas.sum())
        return table

    tables = find_patches(study.cube, study.job.patches)
    with delivered(location) as path:
        polygons.write_polygons(map(counted, tables), path, grid_of(study.cube), "patches")
    result = {"file": location, "periods": totals, "warnings": unit_warnings(study.cube)}
    return study.about() | result | study.job.patches.model_dump()


@dataclass(frozen=True)
class Scan:
    """Finds a window's pieces of patches. Only with `describe` do they get a date, a likelihood and a polygon."""

    grid: GeoBox
    settings: PatchSettings
    describe: bool
    periods: list[str]
    epochs: list[str]
    first_day: int

    @classmethod
    def of(cls, cube: xr.Dataset, settings: PatchSettings, *, describe: bool) -> Self:
        require(cube, _VARIABLES, "Finding patches")
        require_joined_periods(cube, "Find the patches")
        periods, epochs = steps(cube, "period"), steps(cube, "epoch")
        return cls(grid_of(cube), settings, describe, periods, epochs, int(epoch_days(cube, "start")[0].astype(int)))

    @property
    def width(self) -> int:
        return max(1, math.ceil(self.settings.min_width / abs(self.grid.transform.a) - 1e-9))

    def measure(self, window: Window, period: str, hectares: NDArray) -> tuple[NDArray[np.int32], pd.DataFrame]:
        """Label a period's loss. The table has a row for every label, 0 among them."""
        from scipy import ndimage

        framed = window.read("change", period, margin=self.width // 2) == Change.LOSS.value
        inner = tuple(slice(self.width // 2, self.width // 2 + side) for side in hectares.shape)
        lost = framed[inner]
        labels, count = ndimage.label(lost)
        wide = ndimage.minimum_filter(framed, self.width, mode="constant")[inner]
        total = partial(np.bincount, labels[lost], minlength=count + 1)
        columns = {"area_ha": total(hectares[lost]).astype(float), "pixels": total(), "wide": total(wide[lost]) > 0}
        return labels, pd.DataFrame(columns)

    def __call__(self, window: Window, _: None) -> list[tuple[pd.DataFrame, Rim]]:
        """For each period, the patches that lie wholly inside and meet the unit, and the rim."""
        hectares, found = pixel_hectares(self.grid[window.box]), []
        lost_before = np.zeros(hectares.shape, bool)
        for step, period in enumerate(self.periods):
            labels, pieces = self.measure(window, period, hectares)
            rim = on_rim(labels, len(pieces) - 1)
            whole = meets(pieces, self.settings) & ~rim & self.describe
            if self.describe:
                pieces = pieces.assign(**self._history(window, step, labels, lost_before), geometry=None)
                pieces.loc[whole | rim, "geometry"] = polygons.outlines(labels, whole | rim, window.box)
                lost_before |= labels > 0
            else:
                pieces = pieces.assign(top=window.box.top, left=window.box.left, label=pieces.index)
            position = np.where(rim, np.cumsum(rim) - 1, -1)
            found.append((pieces[whole], Rim(pieces[rim], *(position[side] for side in sides(labels)))))
        return found

    def _history(self, window: Window, step: int, labels: NDArray, lost_before: NDArray) -> dict[str, NDArray]:
        """Each label's first day seen cleared, and its sum of likelihoods."""
        lost, first = labels > 0, np.full(labels.max() + 1, np.inf)
        if not lost.any():
            return {"first_day": first, "likelihood": np.zeros(1)}
        # loss_by is of a pixel's first loss. A later one is dated by the view that ends its period.
        days = window.read("loss_by")[lost]
        if (again := lost_before[lost] | ~(days >= self.first_day)).any():
            days[again] = window.read("date", self.epochs[step + 1])[lost][again]
        np.minimum.at(first, labels[lost], days.astype(float))
        likelihood = window.read("loss_likelihood", self.periods[step])[lost]
        return {"first_day": first, "likelihood": np.bincount(labels[lost], likelihood)}


def meets(pieces: pd.DataFrame, settings: PatchSettings) -> NDArray[np.bool_]:
    return (pieces["wide"] & (pieces["area_ha"].round(9) >= settings.min_area)).to_numpy(copy=True)


def gather_pieces(cube: xr.Dataset, scan: Scan) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield tables that hold every piece of their patches, with its patch's number in `patch`."""
    periods = scan.periods
    rows, columns = (len(window_edges(cube, dim)) - 1 for dim in "yx")
    stitchers = [Stitcher() for _ in periods]
    results = map_windows(cube, scan, ((box, None) for box in all_windows(cube)), large_results=True)
    for row in range(rows):
        rims = []
        for found in islice(results, columns):
            rims.append([rim for _, rim in found])
            yield from ((p, whole.assign(patch=whole.index)) for p, (whole, _) in zip(periods, found) if len(whole))
        for period, stitcher, of_period in zip(periods, stitchers, zip(*rims)):
            yield period, stitcher.add_row(list(of_period), last=row == rows - 1)


def joined(pieces: pd.DataFrame, settings: PatchSettings) -> pd.DataFrame:
    """One row for each patch that meets the unit."""
    described = {"first_day": "min", "likelihood": "sum", "geometry": "first"} if "geometry" in pieces else {}
    patches = pieces.groupby("patch").agg(_SUMS | described)
    patches = patches[meets(patches, settings)].copy()
    if described:
        split = pieces[pieces["patch"].duplicated(keep=False) & pieces["patch"].isin(patches.index)]
        for patch, parts in split.groupby("patch")["geometry"]:
            patches.at[patch, "geometry"] = shapely.union_all(parts.to_numpy())
    return patches


def _described(scan: Scan, period: str, patches: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "period": np.full(len(patches), period, object),
        "area_ha": patches["area_ha"].to_numpy(float).round(6),
        "pixels": patches["pixels"].to_numpy(np.int64),
        "first_date": patches["first_day"].to_numpy(np.int64).astype("datetime64[D]"),
        "mean_likelihood": (patches["likelihood"] / patches["pixels"]).to_numpy(float).round(2),
        "geometry": polygons.on_map(patches["geometry"].to_numpy(object), scan.grid),
    }
    return pd.DataFrame(columns)
