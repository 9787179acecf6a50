"""Each plot's hectares, views and dates, from its exact share of every pixel.

Loss is split at the cut-off by the survey that `stats --since` uses, so the two cannot disagree about a pixel.
"""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from zarr.abc.store import Store

from canopycube.analysis.spans import Spans, exact_shares
from canopycube.analysis.stats.areas import question_of
from canopycube.analysis.stats.measures import SINCE_COLUMNS, Figure, Question, Survey
from canopycube.analysis.windows import Window, epoch_days, grid_of, map_windows, window_edges
from canopycube.analysis.zones import in_pixels
from canopycube.cube.schema import LossStatus
from canopycube.cube.versions import read_record, read_version
from canopycube.cube.views import clear_views, days_with_views
from canopycube.geo.boxes import Box
from canopykernels.forest.openness import OPEN

# The variables that date a pixel's first loss, and its latest.
LOSS_DAYS = (("loss_after", "loss_by"), ("alert_last_forest", "alert_first_seen"))
# A plot that is drawn along the sides of pixels misses them by rounding errors.
_WHOLE_PIXEL = 0.999
_PLOTS_IN_BATCH, _PLOTS_AT_ONCE, _SPANS_AT_ONCE = 6000, 2000, 100_000
# Counted back from the cube's newest scene. A clear view within the first is recent, though it lies in the epoch before
# a year that has just begun. With no view within the second, land is in doubt, though it lies in a long last epoch.
_RECENT_DAYS, _STALE_DAYS = 183, 365
_SUMS = (
    *("measured_ha", "imaged_ha", "water_ha", "forest_at_cutoff_ha", *SINCE_COLUMNS),
    *("loss_edge_ha", "loss_provisional_ha", "unchecked_ha", "not_seen_lately_ha", "looks_cleared_ha"),
    *("views_before_ha", "views_after_ha"),
)

Layer = NDArray[np.floating]


class _Ends(NamedTuple):
    """The position of the last epoch that ends by the cut-off, or -1; and the day of the newest scene, from 1970."""

    last_before: int
    newest: int


class _LastViews(NamedTuple):
    """Each pixel's last clear day, and its openness when last clear on each side of the cut-off. Zero if none."""

    day: Layer
    openness_before: Layer
    openness_after: Layer


def scene_days(cube: xr.Dataset) -> list[dt.date]:
    scenes = read_record(cube.encoding["source"], cube.attrs["version"])["scenes"]
    return sorted(dt.date.fromisoformat(scene["date"]) for scene in scenes)


def measure(cube: xr.Dataset, geometries: Sequence[shapely.Geometry], since: np.datetime64) -> pd.DataFrame:
    """One row for each geometry, with the hectares of `_SUMS`, the mean clear views and the dates."""
    grid = grid_of(cube)
    store = read_version(cube.encoding["source"], cube.attrs["version"])[1]
    last_before = int((epoch_days(cube, "end") <= since).sum()) - 1
    ends = _Ends(last_before, int(np.datetime64(scene_days(cube)[-1]).astype(int)))
    task = partial(_measure_window, question_of(cube, grid, since), ends, store)
    work = ((part.box, part) for spans in _batches(cube, geometries) for part in _parts(cube, spans))
    sums = np.zeros((len(geometries), len(_SUMS)))
    last_seen = np.full(len(geometries), np.nan)
    events = []
    for plots, own_sums, own_last_seen, own_events in map_windows(cube, task, work, large_results=True):
        sums[plots] += own_sums
        last_seen[plots] = np.fmin(last_seen[plots], own_last_seen)
        events.append(own_events)
    table = pd.DataFrame(sums, columns=list(_SUMS))
    for side in ("before", "after"):
        table[f"clear_views_{side}"] = table.pop(f"views_{side}_ha") / table["measured_ha"]
    days = _main_events(events).reindex(table.index).assign(last_seen=last_seen)
    return table.join(days.astype(float).apply(pd.to_datetime, unit="D"))


def _batches(cube: xr.Dataset, geometries: Sequence[shapely.Geometry]) -> Iterator[Spans]:
    """The plots' pixels, some thousands of plots at a time. They go from south to north, so few windows come twice."""
    every = np.array(geometries, object)
    order = np.argsort(shapely.bounds(every)[:, 1], kind="stable")
    for batch in np.array_split(order, math.ceil(len(order) / _PLOTS_IN_BATCH)):
        groups = np.array_split(batch, math.ceil(len(batch) / _PLOTS_AT_ONCE))
        yield Spans.joined(*(_shares(grid_of(cube), every, positions) for positions in groups))


def _shares(grid: GeoBox, geometries: NDArray[np.object_], positions: NDArray[np.int64]) -> Spans:
    shapes, _ = in_pixels(geometries[positions].tolist(), grid)
    spans = exact_shares(shapes, np.arange(len(shapes))).cut_to(Box.whole(grid.shape.yx))
    return Spans(positions[spans.zone], spans.row, spans.start, spans.stop, spans.weight)


def _parts(cube: xr.Dataset, spans: Spans) -> Iterator[Spans]:
    """The spans of each window. One that is crowded with plots is cut into bands, to bound a task's memory."""
    for part in spans.by_window(window_edges(cube, "y"), window_edges(cube, "x")):
        for band in np.array_split(np.arange(len(part)), math.ceil(len(part) / _SPANS_AT_ONCE)):
            yield part[band]


def _main_events(events: list[pd.Series]) -> pd.DataFrame:
    """For each plot, the two views between which it lost most; and with `_after`, most after the cut-off."""
    days = ["last_forest", "first_seen"]
    if not events:
        return pd.DataFrame(columns=[*days, *(f"{name}_after" for name in days)])
    totals = pd.concat(events).groupby(level=[0, 1, 2, 3], dropna=False).sum().reset_index()
    ranked = totals.sort_values("hectares", kind="stable")
    main, after = (
        own.drop_duplicates("plot", keep="last").set_index("plot")[days] for own in (ranked, ranked[ranked["is_after"]])
    )
    return main.join(after.add_suffix("_after"))


def _measure_window(
    question: Question, ends: _Ends, store: Store, window: Window, spans: Spans
) -> tuple[NDArray[np.int64], NDArray, Layer, pd.Series]:
    pixels = _Pixels(window, question, ends, store, spans)
    plots, owner = np.unique(pixels.spans.zone, return_inverse=True)
    sums = np.column_stack([np.bincount(owner, pixels.hectares[name] * pixels.spans.weight) for name in _SUMS])
    last_seen = np.full(len(plots), np.nan)
    np.fmin.at(last_seen, owner, pixels.last_seen)
    return plots, sums, last_seen, pixels.events()


class _Pixels:
    """The pixels of a window's plots, as flat arrays. One that two plots share is there twice."""

    def __init__(self, window: Window, question: Question, ends: _Ends, store: Store, spans: Spans) -> None:
        self.spans = spans.one_by_one()
        self._window, self._question, self._last_before = window, question, ends.last_before
        self._at = self.spans.row - window.box.top, self.spans.start - window.box.left
        self.hectares: defaultdict[str, Layer] = defaultdict(partial(np.zeros, len(self.spans)))
        self._was_forest = np.full(len(self.spans), np.nan)
        self._seen_cleared = np.full(len(self.spans), np.nan)
        self._period = ""
        survey = Survey(window, question)
        for figure, layer in survey.measures():
            self._note(figure, layer)
        has_last_seen = "last_seen" in window.reader.variables
        self.last_seen = self._read("last_seen") if has_last_seen else survey.last_seen[self._at]
        whole = self.hectares["measured_ha"]
        imaged = np.any([self._read("cloud_likelihood", epoch) >= 0 for epoch in question.epochs], axis=0)
        self.hectares["imaged_ha"] = whole * imaged
        self.hectares["forest_at_cutoff_ha"] = whole * (self._was_forest > 0)
        self.hectares["loss_edge_ha"] = self.hectares["loss_after_ha"] * (self.spans.weight < _WHOLE_PIXEL)
        self._add_doubts(survey, self._go_through_views(store), ends.newest)

    def _read(self, name: str, step: str | None = None) -> Layer:
        return self._window.read(name, step)[self._at]

    def _note(self, figure: Figure, layer: NDArray) -> None:
        """The survey goes through the epochs in order, and gives a period's loss after its closing epoch's cover."""
        match figure.table, figure.column:
            case "zone", "area_ha":
                self.hectares["measured_ha"] = layer[self._at]
            case "zone", "unchecked_ha":
                self.hectares["unchecked_ha"] = layer[self._at]
            case "epoch", "forest_ha":
                self._note_cover(figure.step, layer[self._at] > 0)
            case "epoch", "water_ha" if self._question.epochs.index(figure.step) <= max(self._last_before, 0):
                self.hectares["water_ha"] = np.maximum(self.hectares["water_ha"], layer[self._at])
            case "period", "loss_ha":
                self._period = figure.step
            case "zone", column if column in SINCE_COLUMNS:
                self._note_loss(column, layer[self._at])

    def _note_cover(self, epoch: str, is_forest: NDArray[np.bool_]) -> None:
        """The forest of the cut-off is that of the last view before it, or failing one, of the first after."""
        counts = np.isnan(self._was_forest) | (self._question.epochs.index(epoch) <= self._last_before)
        np.copyto(self._was_forest, is_forest, where=counts & (self._read("forest_likelihood", epoch) >= 0))

    def _note_loss(self, column: str, hectares: Layer) -> None:
        self.hectares[column] += hectares
        closing = self._question.periods.index(self._period) + 1
        if column == "loss_before_ha":
            self._was_forest[(hectares > 0) & (closing > self._last_before)] = False
            return
        self._was_forest[(hectares > 0) & (closing <= max(self._last_before, 0) + 1)] = True
        first = (hectares > 0) & np.isnan(self._seen_cleared)
        self._seen_cleared[first] = self._read("date", self._question.epochs[closing])[first]
        if column == "loss_after_ha" and "loss_status" in self._window.reader.variables:
            is_provisional = self._read("loss_status", self._period) == LossStatus.PROVISIONAL.value
            self.hectares["loss_provisional_ha"] += hectares * is_provisional

    def _go_through_views(self, store: Store) -> _LastViews:
        """Note the clear views on each side of the cut-off, times each pixel's hectares."""
        cutoff, count = self._question.cutoff, len(self.spans)
        last = _LastViews(*np.zeros((3, count)))
        before, after = np.zeros((2, count))
        for day, views, openness in self._clear_views(store):
            before += views * (day <= cutoff)
            after += views * (day > cutoff)
            np.copyto(last.day, day, where=views > 0)
            np.copyto(last.openness_before, openness, where=(views > 0) & (day <= cutoff))
            np.copyto(last.openness_after, openness, where=(views > 0) & (day > cutoff))
        whole = self.hectares["measured_ha"]
        self.hectares |= {"views_before_ha": before * whole, "views_after_ha": after * whole}
        return last

    def _clear_views(self, store: Store) -> Iterator[tuple[Any, NDArray, Any]]:
        """In date order: the day, how many clear views each pixel had, and how open it looked."""
        if days_with_views(store):
            for day, openness in clear_views(store, *self._window.box, self._at):
                yield day, ~np.isnan(openness), openness
            return
        # Such a cube counts views by the epoch, so they all go to the side of its chosen one.
        for epoch in self._question.epochs:
            yield self._read("date", epoch), np.nan_to_num(self._read("clear_count", epoch)), 0

    def _add_doubts(self, survey: Survey, last: _LastViews, newest: int) -> None:
        """What the survey passes, though it would not do to clear a plot. The kinds of doubt do not overlap."""
        whole, unchecked = self.hectares["measured_ha"], self.hectares["unchecked_ha"]
        # The survey takes the last epoch for "lately", however short or long it is.
        unchecked[(last.day > max(newest - _RECENT_DAYS, self._question.cutoff)) & survey.start_known[self._at]] = 0
        is_passed = (unchecked == 0) & ~survey.lost_since[self._at]
        is_stale = is_passed & (self.last_seen < newest - _STALE_DAYS)
        self.hectares["not_seen_lately_ha"] = whole * is_stale
        # The map holds back a clearing that is a sliver, a speck or too faint as yet, with a likelihood above zero.
        likelihood = np.zeros(len(whole))
        for period in self._question.periods:
            own = self._read("loss_likelihood", period)
            np.copyto(likelihood, own, where=own >= 0)
        has_opened = (last.openness_before <= OPEN) & (last.openness_after > OPEN)
        is_held_back = survey.standing[self._at] & (likelihood > 0) & has_opened
        self.hectares["looks_cleared_ha"] = whole * (is_passed & ~is_stale & is_held_back)

    def events(self) -> pd.Series:
        """The hectares lost after or across the cut-off, by plot, by which of the two, and by their two days."""
        last_forest, first_seen = np.full(len(self.spans), np.nan), self._seen_cleared.copy()
        # A pixel's first loss is preferred, if it is since the cut-off.
        for names in reversed(LOSS_DAYS):
            if self._window.reader.variables.issuperset(names):
                after, by = (self._read(name) for name in names)
                np.copyto(last_forest, after, where=by > self._question.cutoff)
                np.copyto(first_seen, by, where=by > self._question.cutoff)
        later, across = self.hectares["loss_after_ha"], self.hectares["loss_undetermined_ha"]
        keys = {"plot": self.spans.zone, "is_after": later > 0, "last_forest": last_forest, "first_seen": first_seen}
        lost = pd.DataFrame(keys | {"hectares": (later + across) * self.spans.weight})[later + across > 0]
        return lost.groupby(list(keys), dropna=False)["hectares"].sum()
