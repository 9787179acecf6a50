"""How open one place looked in each of its views, and when its forest was lost."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopycube.analysis.windows import Window
from canopycube.cube.schema import FOREST_LIKELIHOOD, LossStatus
from canopycube.geo.boxes import Box

# Every view of every pixel is in memory at once, so a larger place is judged by a part of this many pixels a side.
_LARGEST_SIDE = 128
HISTORY_VARIABLES = ("date", "forest_likelihood", "clear_count")

Mask = NDArray[np.bool_]


class Scale(NamedTuple):
    """The range of openness that is worth drawing, and the level above which the map takes land for open, if shown."""

    lowest: float
    boundary: float | None
    highest: float
    forest: float = 0


class Loss(NamedTuple):
    last_forest: np.datetime64
    first_seen: np.datetime64
    is_provisional: bool = False


# In the forest's standard deviations, as views are stored; and in points of forest likelihood, for epochs.
_DEVIATIONS = Scale(-4, 4, 16)
_PERCENT = Scale(0, 100 - FOREST_LIKELIHOOD, 100)
# In shortwave infrared reflectance, from water to bare soil.
_REFLECTANCE = Scale(0, None, 0.35, forest=0.13)


@dataclass(frozen=True)
class ViewHistory:
    """The usable views of a place in date order, each array of shape (view,). `unit` says what a view is."""

    dates: NDArray[np.datetime64]
    openness: NDArray[np.float32]
    is_clear: Mask
    scale: Scale
    unit: str
    losses: tuple[Loss, ...]


def view_history(window: Window, inside: Mask | None = None) -> ViewHistory:
    """The median history of a window's pixels, or of those `inside`, which has the window's shape.

    A cube that stores no views gives one for each epoch. A loss is told if half of the pixels share it.
    """
    window, inside = _central_part(window, np.ones(window.box.shape, bool) if inside is None else inside)
    if views := window.reader.read_views(window.box):
        dates, openness, is_clear = views.dates, views.openness[:, inside], views.is_clear[:, inside]
        scale, unit = _DEVIATIONS, "views"
    else:
        dates, openness, is_clear = _epochs_as_views(window, inside)
        scale, unit = _PERCENT, "epochs"
    medians = _median(openness)
    usable = ~np.isnan(medians)
    mostly_clear = 2 * is_clear.sum(axis=1) >= np.isfinite(openness).sum(axis=1)
    return ViewHistory(dates[usable], medians[usable], mostly_clear[usable], scale, unit, _losses(window, inside))


def measured_history(window: Window) -> ViewHistory:
    """The history of one pixel with nothing that the map decided: no loss, no likelihood and no boundary of forest."""
    if views := window.reader.read_views(window.box):
        pixel = views.openness[:, 0, 0], views.is_clear[:, 0, 0]
        return ViewHistory(views.dates, *pixel, _DEVIATIONS._replace(boundary=None), "views", ())
    days, swir1, clear_count = (
        np.array([window.read(name, epoch)[0, 0] for epoch in window.reader.epochs])
        for name in ("date", "swir1", "clear_count")
    )
    seen = np.isfinite(days) & np.isfinite(swir1)
    unit = "epochs, by SWIR"
    return ViewHistory(_as_dates(days[seen]), swir1[seen], clear_count[seen] > 0, _REFLECTANCE, unit, ())


def _epochs_as_views(window: Window, inside: Mask) -> tuple[NDArray[np.datetime64], NDArray[np.float32], Mask]:
    days, likelihood, clear_count = (
        np.array([window.read(name, epoch)[inside] for epoch in window.reader.epochs]) for name in HISTORY_VARIABLES
    )
    return _as_dates(_median(days)), 100 - likelihood, clear_count > 0


def _central_part(window: Window, inside: Mask) -> tuple[Window, Mask]:
    """The part of the window around the most central of the pixels `inside`."""
    pixels = np.argwhere(inside)
    row, col = pixels[np.abs(pixels - pixels.mean(axis=0)).sum(axis=1).argmin()]
    near = Box.of(row, col, row + 1, col + 1).grown(_LARGEST_SIDE // 2)
    part = near.overlap(Box.of(*pixels.min(axis=0), *pixels.max(axis=0) + 1))
    return Window(window.reader, part.shifted(window.box.top, window.box.left)), inside[part]


def _losses(window: Window, inside: Mask) -> tuple[Loss, ...]:
    """The first loss and the latest, which is often the same one."""
    first = _shared_days(window, inside, ("loss_after", "loss_by"))
    latest = _shared_days(window, inside, ("alert_last_forest", "alert_first_seen"))
    if latest is None:
        return () if first is None else (Loss(*first),)
    status = window.read("alert_status")[inside]
    is_provisional = (status == LossStatus.PROVISIONAL).sum() > (status == LossStatus.CONFIRMED).sum()
    earlier = (Loss(*first),) if first and first[1] <= latest[0] else ()
    return *earlier, Loss(*latest, bool(is_provisional))


def _shared_days(window: Window, inside: Mask, names: tuple[str, str]) -> tuple[np.datetime64, np.datetime64] | None:
    if not window.reader.variables.issuperset(names):
        return None
    days = np.array([window.read(name)[inside] for name in names])
    if np.isfinite(days).all(axis=0).mean() < 0.5:
        return None
    last_forest, first_seen = _as_dates(_median(days))
    return last_forest, first_seen


def _median(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """Over the pixels, which are the last axis; NaN where none has a value."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN")
        return np.nanmedian(values, axis=-1)


def _as_dates(days: NDArray[np.float32]) -> NDArray[np.datetime64]:
    return np.floor(days).astype("float64").astype("datetime64[D]")
