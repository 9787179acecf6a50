"""The alerts of one window's pixels, as they stand and as earlier versions had them. Days count from 1970."""

import datetime as dt
from dataclasses import dataclass, fields
from itertools import islice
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
_FIRST_SEEN = ("alert_first_seen", "loss_by")

Layer = NDArray[np.float32]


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

    def replaced(self, where: NDArray[np.bool_], other: Self) -> Self:
        return type(self)(*(np.where(where, new, old) for new, old in zip(vars(other).values(), vars(self).values())))


_VARIABLES = (*(f"alert_{field.name}" for field in fields(LatestLoss)), "loss_by")


@dataclass(frozen=True)
class Comparison:
    """Each pixel's `status` now and the status that the same loss had at the baseline.

    `loss` is the one that stands, or else the one that was withdrawn.
    """

    loss: LatestLoss
    status: Layer
    status_before: Layer

    @classmethod
    def read(cls, baseline: Baseline, window: Window) -> Self:
        loss = LatestLoss.read(window)
        status = np.nan_to_num(loss.status)
        status_before = status.copy() if baseline.day else np.zeros_like(status)
        if baseline.earlier:
            before = LatestLoss.read(_in_version(window, baseline, baseline.earlier, _VARIABLES))
            # A pixel whose second loss is withdrawn falls back on its first.
            withdrawn = (before.status > NONE) & ((loss.status == NONE) | (loss.first_seen <= before.last_forest))
            lost_again = loss.last_forest >= before.first_seen
            status_before = np.where(lost_again | np.isnan(loss.status), NONE, np.nan_to_num(before.status))
            status[withdrawn] = NONE
            loss = loss.replaced(withdrawn, before)
        if baseline.day:
            day, stands = _day_number(baseline.day), status > NONE
            status_before[stands & (loss.confirmed > day) & (status_before == CONFIRMED)] = PROVISIONAL
            status_before[stands & (loss.first_seen > day)] = NONE
        return cls(loss, status, status_before)


@dataclass(frozen=True)
class WindowNews:
    """How many pixels changed, the earliest day of their losses, and the hectares of each zone that lies here."""

    changed: int
    earliest: float
    zones: pd.DataFrame


def survey(baseline: Baseline, grid: GeoBox, window: Window, spans: Spans) -> WindowNews:
    """Tell whether a window has news, and how much of each zone in it was seen."""
    found = Comparison.read(baseline, window)
    changed = found.status != found.status_before
    earliest = float(np.fmin.reduce(found.loss.first_seen[changed], initial=np.inf))
    if not spans:
        return WindowNews(int(changed.sum()), earliest, pd.DataFrame())
    part = spans.box.within(window.box)
    hectares = (pixel_hectares(grid[window.box]) * ~np.isnan(found.loss.status))[part]
    is_seen = _last_seen(window) > (_day_number(baseline.seen_after) if baseline.seen_after else -np.inf)
    is_new = (found.status > NONE) & (found.status_before == NONE)
    sum_over = ZoneSums(spans)
    layers = {"area_ha": hectares, "new_ha": hectares * is_new[part], "unseen_ha": hectares * ~is_seen[part]}
    zones = pd.DataFrame({name: sum_over(layer) for name, layer in layers.items()}, sum_over.zones)
    return WindowNews(int(changed.sum()), earliest, zones)


def alerted_pixels(baseline: Baseline, grid: GeoBox, window: Window, first_day: float) -> pd.DataFrame:
    """A row for each pixel that any version has shown as cleared since `first_day`, even if that was withdrawn.

    `raised` is the number of the first version that showed it.
    """
    found = Comparison.read(baseline, window)
    first_seen = found.loss.first_seen.copy()
    raised = np.full(window.box.shape, baseline.current.number, np.int32)
    for version in islice(newest_first(baseline.repository, baseline.current.snapshot), 1, None):
        then = _in_version(window, baseline, version, (*_FIRST_SEEN, "last_seen"))
        if (name := next((name for name in _FIRST_SEEN if name in then.reader.variables), None)) is None:
            continue
        days = then.read(name)
        if not (days >= first_day).any() and _ends_before(then, first_day):
            break
        np.copyto(first_seen, days, where=np.isnan(first_seen))
        raised[days > np.fmin(found.loss.last_forest, first_seen - SAME_CLEARING_DAYS)] = version.number
    wanted = first_seen >= first_day
    rows, cols = np.nonzero(wanted)
    layers = vars(found.loss) | {"status": found.status, "status_before": found.status_before}
    layers |= {"first_seen": first_seen, "raised": raised, "area_ha": pixel_hectares(grid[window.box])}
    places = {"row": rows + window.box.top, "col": cols + window.box.left}
    return pd.DataFrame(places | {name: layer[wanted] for name, layer in layers.items()})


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
