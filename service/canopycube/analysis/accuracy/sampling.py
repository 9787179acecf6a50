"""Drawing a stratified random sample of pixels for a person to label."""

import os

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from canopycube.analysis.accuracy.estimators import sample_size
from canopycube.analysis.accuracy.strata import DISAGREEMENT, POSSIBLE_LOSS, UNOBSERVED, Census, Theme
from canopycube.analysis.windows import Window, grid_of, map_windows
from canopycube.errors import InputError
from canopycube.geo.geometry import LONLAT, transformer
from canopycube.io.outputs import delivered, destination, exists
from canopycube.io.spreadsheets import write_csv
from canopycube.io.storage import without_secrets

MAX_POINTS = 100_000
# Cautious guesses at each stratum's user's accuracy. They size the sample and enter no estimate.
_EXPECTED_ACCURACY = {"loss": 0.7, "gain": 0.6, POSSIBLE_LOSS: 0.7, UNOBSERVED: 0.5, DISAGREEMENT: 0.5}
_USUAL_ACCURACY = 0.95
# A normal interval holds its 95 % only if the sample meets several errors in the strata where they gather.
_RESERVED = {"loss": 300, POSSIBLE_LOSS: 200, DISAGREEMENT: 200}
_USUAL_RESERVED = 30
_MOST_RESERVED_PERCENT = 60


def allocate(census: Census, *, target_error: float = 0.01, size: int | None = None) -> NDArray[np.int64]:
    """How many pixels to draw from each stratum: `size` in all, or enough for a standard error of overall accuracy."""
    if not census.sizes.any():
        raise InputError("The cube has no pixel to sample. Check its region.")
    if size is not None:
        return _split(census, size)
    if not 1e-4 <= target_error < 0.5:
        raise InputError(f"The target error {target_error:g} is out of range. Write 0.01 for one percentage point.")
    shares = census.sizes / census.sizes.sum()
    accuracies = np.array([_EXPECTED_ACCURACY.get(name, _USUAL_ACCURACY) for name in census.theme.strata])
    size = max(sample_size(shares, accuracies, target_error), 2 * len(shares))
    # That size is enough for the best allocation. Ours favours rare strata, and so needs more.
    while True:
        counts = _split(census, size)
        variances = shares**2 * accuracies * (1 - accuracies) / np.maximum(counts, 1)
        if variances[counts < census.sizes].sum() <= target_error**2:
            return counts
        size += 1 + size // 100


def _split(census: Census, size: int) -> NDArray[np.int64]:
    """Reserve points for every stratum, however rare, and share the rest in proportion to size."""
    sizes = census.sizes
    least = np.minimum(sizes, 2)
    if not least.sum() <= size <= MAX_POINTS:
        limits = f"{least.sum()} to {MAX_POINTS:,} points"
        raise InputError(f"A sample of this cube has {limits}, not {size:,}. Change its size or its target error.")
    reserved = np.minimum([_RESERVED.get(name, _USUAL_RESERVED) for name in census.theme.strata], sizes) - least
    counts = least + _shared_out(min(reserved.sum(), (size - least.sum()) * _MOST_RESERVED_PERCENT // 100), reserved)
    return counts + _shared_out(min(size, sizes.sum()) - counts.sum(), sizes - counts)


def _shared_out(total: int, room: NDArray[np.int64]) -> NDArray[np.int64]:
    """Split `total` in proportion to `room`, in whole numbers that never exceed it."""
    return np.diff(np.r_[0, room.cumsum()] * total // max(room.sum(), 1))


def draw(census: Census, counts: NDArray[np.int64], seed: int = 0) -> pd.DataFrame:
    """Draw `counts` pixels from the strata without replacement, and list them in random order."""
    if seed < 0:
        raise InputError(f"The seed {seed} is negative. Give a whole number from 0.")
    random = np.random.default_rng(seed)
    ranks = np.concatenate([random.choice(size, count, replace=False) for size, count in zip(census.sizes, counts)])
    strata = np.repeat(np.arange(len(counts)), counts)
    before = census.pixels.cumsum(axis=0) - census.pixels
    homes = np.array([np.searchsorted(before[:, s], rank, side="right") - 1 for s, rank in zip(strata, ranks)])
    wanted = np.column_stack([strata, ranks - before[homes, strata]])
    work = ((census.windows[home], (census.theme, wanted[homes == home])) for home in np.unique(homes))
    stratum, mapped, row, col = random.permutation(np.concatenate(list(map_windows(census.cube, _find, work)))).T
    grid = grid_of(census.cube)
    lon, lat = transformer(str(grid.crs), LONLAT).transform(*(grid.transform * (col + 0.5, row + 0.5)))
    columns = {"id": np.arange(len(row)) + 1, "reference": "", "lon": lon, "lat": lat, "layer": str(census.theme)}
    columns |= {"version": census.cube.attrs["version"], "row": row, "col": col, "points": len(row)}
    if census.theme.differences:
        columns["compared"] = without_secrets(census.theme.differences.href)
    return pd.DataFrame(columns).assign(
        stratum=np.array(census.theme.strata)[stratum], map=np.array(census.theme.classes)[mapped]
    )


def _find(window: Window, request: tuple[Theme, NDArray[np.int64]]) -> NDArray[np.int64]:
    """The stratum, class, row and column of pixels given as a stratum and a rank within it."""
    theme, wanted = request
    classes, strata = theme.classify(window)
    found = [np.flatnonzero(strata == s)[wanted[wanted[:, 0] == s, 1]] for s in np.unique(wanted[:, 0]).tolist()]
    at = np.unravel_index(np.concatenate(found), strata.shape)
    return np.column_stack([strata[at], classes[at], at[0] + window.box[0].start, at[1] + window.box[1].start])


def sample_destination(out: str | os.PathLike[str], cube_source: str) -> str:
    location = destination(out, cube_source, (".gpkg", ".csv"))
    if exists(location):
        raise InputError(f"{location} exists and may hold labels. Choose another name, or remove it first.")
    return location


def write_sample(sample: pd.DataFrame, location: str) -> None:
    if location.lower().endswith(".csv"):
        write_csv(sample, location)
        return
    import pyogrio

    with delivered(location) as path:
        points = shapely.to_wkb(shapely.points(sample["lon"], sample["lat"]))
        fields = [sample[name].to_numpy() for name in sample]
        # GeoPackage 1.2 opens without a warning in the long-term releases of QGIS.
        options = {"driver": "GPKG", "layer": "sample", "geometry_type": "Point", "dataset_options": {"VERSION": "1.2"}}
        pyogrio.raw.write(str(path), points, fields, list(sample), crs=LONLAT, **options)
