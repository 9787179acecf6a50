"""The record of how open each pixel looked on each day, which a cube keeps beside its maps.

It is one sparse array, `views/openness`, whose first axis counts days from 1970. A scene that arrives late so moves
no other day's chunks. The attribute `days` lists the days that have any.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store

from canopycube.cube.schema import Variable

PATH = "views/openness"
HIDDEN = 255
# Room for every day until 2089.
DAYS = 43_750
# A clear view is stored as (openness - LOWEST) / STEP, which is kept under _LEVELS. A doubtful one has _LEVELS added.
LOWEST = -8.0
STEP = 0.5
_LEVELS = 100
VARIABLE = Variable(PATH, "day", "uint8", HIDDEN, "openness on each day, in halves of a standard deviation from -8")


class PixelViews(NamedTuple):
    """Some pixels on every day that showed any of them.

    Attributes
    ----------
    dates : ndarray of datetime64[D], shape (view,)
    openness : ndarray of float32, shape (view, y, x)
        How far a pixel lay on the open side of that day's forest, in the forest's standard deviations. Forest is near
        0, and open land above 4. NaN where it was hidden.
    is_clear : ndarray of bool, shape (view, y, x)
        False where the view was hidden, or doubtful for haze, shade or a cloud nearby.
    """

    dates: NDArray[np.datetime64]
    openness: NDArray[np.float32]
    is_clear: NDArray[np.bool_]


def encode_view(openness: NDArray, is_usable: NDArray[np.bool_], is_clear: NDArray[np.bool_]) -> NDArray[np.uint8]:
    level = np.rint((openness - LOWEST) / STEP).clip(0, _LEVELS - 1).astype(np.uint8)
    return np.where(is_usable, level + ~is_clear * np.uint8(_LEVELS), np.uint8(HIDDEN))


def days_with_views(store: Store) -> list[int]:
    """The days, counted from 1970, on which a version has views; none for a cube that was made without them."""
    try:
        days = zarr.open_array(store, path=PATH, mode="r", zarr_format=3).attrs["days"]
    except FileNotFoundError:
        return []
    assert isinstance(days, list)
    return days


def read_views(store: Store, rows: slice, cols: slice) -> PixelViews | None:
    """Return the views of some rows and columns of a version's grid, or None if it keeps no views."""
    days = np.array(days_with_views(store))
    if not days.size:
        return None
    stored = np.asarray(zarr.open_array(store, path=PATH, mode="r", zarr_format=3).oindex[days, rows, cols])
    shown = (stored != HIDDEN).any(axis=(1, 2))
    stored = stored[shown]
    openness = np.where(stored == HIDDEN, np.nan, stored % _LEVELS * STEP + LOWEST).astype(np.float32)
    return PixelViews(days[shown].astype("datetime64[D]"), openness, stored < _LEVELS)


def clear_views(store: Store, rows: slice, cols: slice, at: tuple[NDArray, NDArray]) -> Iterator[tuple[int, NDArray]]:
    """Each day, counted from 1970, and the openness of some pixels of a window; NaN where they were not clear.

    One day is in memory at a time.
    """
    if days := days_with_views(store):
        stored = zarr.open_array(store, path=PATH, mode="r", zarr_format=3)
        for day in days:
            levels = np.asarray(stored[day, rows, cols])[at]
            yield day, np.where(levels < _LEVELS, levels * STEP + LOWEST, np.nan)
