"""A sample's points: what they were drawn from, where they lie, and the order in which to label them."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.analysis.accuracy.labels import plain
from canopycube.analysis.accuracy.strata import OUTSIDE, Theme
from canopycube.analysis.readers import steps
from canopycube.analysis.stored import open_marked
from canopycube.analysis.windows import Window, grid_of, map_windows, window_edges
from canopycube.errors import InputError
from canopycube.geo.areas import pixel_hectares
from canopycube.geo.boxes import Box
from canopycube.io.files import file_name, stat
from canopycube.io.spreadsheets import whole_numbers
from canopycube.io.storage import resolve
from canopycube.io.text import Row, normal_key

# An estimate needs two labels in each stratum, and one point may be impossible to tell.
_FIRST_OF_EACH_STRATUM = 3


def drawn_from(location: str, rows: Sequence[Row], sample: str) -> tuple[xr.Dataset, Theme]:
    """The version of the cube at `location` that the rows of `sample` name, and what they check of it."""
    cube = open_marked(location, _the_one(rows, "version"))
    kind, _, step = _the_one(rows, "layer").partition(" ")
    dim = "epoch" if kind.lower() == "cover" else "period"
    names = steps(cube, dim)
    axis = {dim: next((name for name in names if step not in names and plain(name) == plain(step)), step)}
    return cube, Theme.chosen(cube, **axis).with_disagreement(cube, _differences(rows, sample))


def _differences(rows: Sequence[Row], sample: str) -> str | None:
    """The map of differences that gave a stratum: beside the sample, or else where it was when that was drawn."""
    if not (recorded := rows[0].get("compared")):
        return None
    name = file_name(recorded.replace("\\", "/"))
    for location in (f"{resolve(sample).rpartition('/')[0]}/{name}", recorded):
        if stat(location):
            return location
    raise InputError(f"The sample's strata come from {recorded}, which is gone. Put {name} beside the sample.")


def labelling_order(rows: Sequence[Row], pixels: NDArray[np.int64]) -> list[int]:
    """A random order of the points, which sorting the file does not change.

    Whenever labelling stops, the labelled points of each stratum are a random part of it. A few points of every
    stratum come first, shuffled, so that an estimate is possible early.
    """
    places = pixels.tolist()

    def lot(salt: str, at: int) -> bytes:
        return hashlib.sha256(f"{salt} {places[at]}".encode()).digest()

    met: Counter[str] = Counter()
    first, later = [], []
    for at in sorted(range(len(rows)), key=partial(lot, "all")):
        stratum = plain(rows[at]["stratum"])
        met[stratum] += 1
        if met[stratum] <= _FIRST_OF_EACH_STRATUM:
            first.append(at)
        else:
            later.append(at)
    return sorted(first, key=partial(lot, "first")) + later


def check_strata(rows: Sequence[Row], strata: NDArray[np.int64], theme: Theme) -> None:
    for row, code in zip(rows, strata):
        if code == OUTSIDE or plain(row["stratum"]) != plain(theme.strata[code]):
            raise InputError(
                f"Point {row['id']} is not in the stratum {row['stratum']!r} of this cube. Give the cube that the "
                "sample was drawn from, and change no column but `reference`."
            )


def pixels_of(rows: Sequence[Row], grid: GeoBox) -> NDArray[np.int64]:
    """Each point's row and column."""
    places = whole_numbers(rows, ("row", "col", "points"))[:, :2]
    seen: dict[tuple[int, int], str] = {}
    for row, pixel in zip(rows, map(tuple, places.tolist())):
        if pixel in seen:
            raise InputError(f"Points {seen[pixel]} and {row['id']} are the same pixel. Remove the repeated row.")
        if pixel[0] >= grid.height or pixel[1] >= grid.width:
            raise InputError(f"Point {row['id']} lies outside this cube. Give the cube that the sample was drawn from.")
        seen[pixel] = row["id"]
    return np.array(list(seen))


def look_up(cube: xr.Dataset, theme: Theme, pixels: NDArray[np.int64]) -> tuple[NDArray, NDArray, NDArray]:
    """The class, stratum and hectares of each pixel."""
    cells = [np.searchsorted(window_edges(cube, dim), pixels[:, axis], side="right") for axis, dim in enumerate("yx")]
    _, home = np.unique(cells[0] * (cells[1].max() + 1) + cells[1], return_inverse=True)
    groups = [np.flatnonzero(home == index) for index in range(home.max() + 1)]
    boxes = [Box.of(*pixels[group].min(axis=0), *pixels[group].max(axis=0) + 1) for group in groups]
    work = ((box, pixels[group]) for box, group in zip(boxes, groups))
    found = np.concatenate(list(map_windows(cube, partial(_describe, grid_of(cube), theme), work)))
    mapped, stratum, hectares = found[np.argsort(np.concatenate(groups))].T
    return mapped.astype("int64"), stratum.astype("int64"), hectares


def _describe(grid: GeoBox, theme: Theme, window: Window, pixels: NDArray[np.int64]) -> NDArray[np.float64]:
    at = pixels[:, 0] - window.box[0].start, pixels[:, 1] - window.box[1].start
    return np.column_stack([layer[at] for layer in (*theme.classify(window), pixel_hectares(grid[window.box]))])


def _the_one(rows: Sequence[Row], column: str) -> str:
    values = {normal_key(row[column]): " ".join(row[column].split()) for row in rows}
    if len(values) != 1 or "" in values:
        found = ", ".join(map(repr, list(values.values())[:3])) or "nothing"
        raise InputError(f"The sample's `{column}` holds {found}. Give the rows of one sample, as they were drawn.")
    return next(iter(values.values()))
