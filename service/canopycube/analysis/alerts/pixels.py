"""The alerts of one window's pixels, as they stand and as earlier versions had them. Days count from 1970."""

import datetime as dt
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.analysis.alerts.baseline import Baseline
from canopycube.analysis.readers import StoreReader
from canopycube.analysis.spans import Spans, ZoneSums
from canopycube.analysis.windows import Window
from canopycube.cube.schema import LossStatus
from canopycube.cube.versions import Version, newest_first
from canopycube.geo.areas import pixel_hectares

# Neighbours that were first seen cleared further apart than this are separate clearings. It is how long GLAD waits
# for an alert to be confirmed, and it parts one dry season's clearing from the next.
SAME_CLEARING_DAYS = 180
NONE, PROVISIONAL, CONFIRMED = (float(status) for status in LossStatus)
STILL_STANDS = np.iinfo(np.int32).max
_FIRST_SEEN = ("alert_first_seen", "loss_by")

Layer = NDArray[np.float32]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class LatestLoss:
    """Each pixel's latest loss in one version. `status` is a LossStatus, and NaN outside the region."""

    status: Layer
    last_forest: Layer
    first_seen: Layer
    confirmed: Layer
    views: Layer

    @classmethod
    def read(cls, window: Window) -> Self:
        if "alert_status" in window.reader.variables:
            return cls(*(window.read(f"alert_{field.name}") for field in fields(cls)))
        unknown = np.full(window.box.shape, np.nan, np.float32)
        if "loss_by" not in window.reader.variables:
            return cls(np.zeros_like(unknown), unknown, unknown, unknown, unknown)
        # A cube that was made without the alert layers dates only the first loss, and has no provisional one.
        first_seen = window.read("loss_by")
        status = np.sign(window.read("loss_year")) * np.float32(CONFIRMED)
        return cls(status, window.read("loss_after"), first_seen, first_seen, unknown)


_VARIABLES = (*(f"alert_{field.name}" for field in fields(LatestLoss)), "loss_after", "loss_by", "loss_year")


@dataclass(frozen=True)
class Comparison:
    """Each pixel's latest loss `now` and `before`, at the baseline.

    `status_before` is what the loss that stands now had then. `is_same` where both are one loss, and `is_kept` where
    the earlier one still stands as the pixel's first, behind a second.
    """

    now: LatestLoss
    before: LatestLoss
    status_before: Layer
    is_same: Mask
    is_kept: Mask

    @classmethod
    def read(cls, baseline: Baseline, window: Window) -> Self:
        now = LatestLoss.read(window)
        status = np.nan_to_num(now.status)
        if baseline.earlier:
            then = _in_version(window, baseline, baseline.earlier, _VARIABLES)
            before = LatestLoss.read(then)
            is_same = _is_same_loss(now.first_seen, before.first_seen)
            is_kept = ~is_same & _is_first_loss(window, before.first_seen)
            # A pixel whose second loss is withdrawn falls back on its first, which is no news.
            status_before = np.select([is_same, _is_first_loss(then, now.first_seen)], [before.status, status])
        else:
            before, is_same, is_kept = now, status > NONE, np.zeros(status.shape, bool)
            status_before = status.copy() if baseline.day else np.zeros_like(status)
        if baseline.day:
            day = _day_number(baseline.day)
            status_before[(now.confirmed > day) & (status_before == CONFIRMED)] = PROVISIONAL
            status_before[now.first_seen > day] = NONE
        return cls(now, before, status_before, is_same, is_kept)

    @property
    def is_revised(self) -> Mask:
        """Where the loss that stands is new, or has another status than it had."""
        return (self.now.status > NONE) & (self.now.status != self.status_before)

    @property
    def is_withdrawn(self) -> Mask:
        return (self.before.status > NONE) & ~np.isnan(self.now.status) & ~self.is_same & ~self.is_kept


def _is_same_loss(first_seen: Layer, other: Layer) -> Mask:
    return np.abs(first_seen - other) <= SAME_CLEARING_DAYS


def _is_first_loss(window: Window, first_seen: Layer) -> Mask:
    if "loss_by" not in window.reader.variables:
        return np.zeros(first_seen.shape, bool)
    return _is_same_loss(window.read("loss_by"), first_seen)


@dataclass(frozen=True)
class WindowNews:
    """How many pixels changed, the earliest day of their losses, and the hectares of each zone that lies here."""

    changed: int
    earliest: float
    zones: pd.DataFrame


def survey(baseline: Baseline, grid: GeoBox, window: Window, spans: Spans) -> WindowNews:
    """Tell whether a window has news, and how much of each zone in it was seen."""
    found = Comparison.read(baseline, window)
    changed = np.concatenate([found.now.first_seen[found.is_revised], found.before.first_seen[found.is_withdrawn]])
    earliest = float(np.fmin.reduce(changed, initial=np.inf))
    if not spans:
        return WindowNews(len(changed), earliest, pd.DataFrame())
    part = spans.box.within(window.box)
    hectares = (pixel_hectares(grid[window.box]) * ~np.isnan(found.now.status))[part]
    is_seen = _last_seen(window) > (_day_number(baseline.seen_after) if baseline.seen_after else -np.inf)
    is_new = found.is_revised & (found.status_before == NONE)
    sum_over = ZoneSums(spans)
    layers = {"area_ha": hectares, "new_ha": hectares * is_new[part], "unseen_ha": hectares * ~is_seen[part]}
    zones = pd.DataFrame({name: sum_over(layer) for name, layer in layers.items()}, sum_over.zones)
    return WindowNews(len(changed), earliest, zones)


def alerted_pixels(baseline: Baseline, grid: GeoBox, window: Window, first_day: float) -> pd.DataFrame:
    """A row for each time that a pixel was alerted since `first_day`, as `_lifetimes` gives them, with its loss.

    `status` is the status now, and `status_before` that at the baseline.
    """
    found, table = Comparison.read(baseline, window), _lifetimes(baseline, window, first_day)
    at = table["row"].to_numpy(), table["col"].to_numpy()
    earlier = baseline.earlier.number if baseline.earlier else STILL_STANDS
    stands, was_raised = table["dropped"] == STILL_STANDS, table["raised"] <= earlier
    stood = was_raised & (table["dropped"] > earlier) & ~found.is_kept[at]
    for name, now in vars(found.now).items():
        table[name] = np.where(stands, now[at], getattr(found.before, name)[at])
    # A loss that was withdrawn after the baseline, and raised again, is new.
    is_back = found.is_same[at] & ~was_raised
    table["status_before"] = np.select([stands & ~is_back, stood], [found.status_before[at], found.before.status[at]])
    table["status"] = table["status"].where(stands, NONE)
    table["area_ha"] = pixel_hectares(grid[window.box])[at]
    return table.assign(row=table["row"] + window.box.top, col=table["col"] + window.box.left)


def _lifetimes(baseline: Baseline, window: Window, first_day: float) -> pd.DataFrame:
    """Go back through the versions, and list each unbroken run of them in which a pixel showed one loss.

    `raised` and `dropped` are the numbers of the first version with it and without it. `day` is when it was first seen,
    according to the version that raised it.
    """
    days = np.full(window.box.shape, np.nan, np.float32)
    dropped = np.full(window.box.shape, STILL_STANDS, np.int32)
    runs, later = [], STILL_STANDS

    def list_runs(raised_later: Mask) -> None:
        at = np.nonzero(raised_later & (days >= first_day))
        runs.append(
            pd.DataFrame({"row": at[0], "col": at[1], "day": days[at], "raised": later, "dropped": dropped[at]})
        )

    for version in newest_first(baseline.repository, baseline.current.snapshot):
        then = _in_version(window, baseline, version, (*_FIRST_SEEN, "last_seen"))
        names = [name for name in _FIRST_SEEN if name in then.reader.variables]
        days_then = then.read(names[0]) if names else np.full_like(days, np.nan)
        differs = ~_is_same_loss(days, days_then)
        list_runs(differs)
        dropped[differs] = later
        days, later = days_then, version.number
        is_past_baseline = baseline.earlier is None or later <= baseline.earlier.number
        if is_past_baseline and not (days >= first_day).any() and _ends_before(then, first_day):
            break
    list_runs(np.ones(days.shape, bool))
    return pd.concat(runs, ignore_index=True)


def _in_version(window: Window, baseline: Baseline, version: Version, variables: tuple[str, ...]) -> Window:
    assert isinstance(window.reader, StoreReader)
    store = baseline.repository.readonly_session(snapshot_id=version.snapshot).store
    return Window(window.reader.of_version(store, variables), window.box)


def _ends_before(window: Window, day: float) -> bool:
    return "last_seen" in window.reader.variables and not (window.read("last_seen") >= day).any()


def _last_seen(window: Window) -> Layer:
    if "last_seen" in window.reader.variables:
        return window.read("last_seen")
    last_seen = np.full(window.box.shape, np.nan, np.float32)
    for epoch in window.reader.epochs:
        np.copyto(last_seen, window.read("date", epoch), where=window.read("clear_count", epoch) > 0)
    return last_seen


def _day_number(day: dt.date) -> int:
    return int(np.datetime64(day, "D").astype(int))
