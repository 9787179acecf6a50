"""What each plot's page shows: its outline on three images, and the chart of its views."""

import base64
import datetime as dt
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray

from canopycube.analysis.history import view_history
from canopycube.analysis.maps.chart import chip_box, image_chip, views_chart
from canopycube.analysis.spans import exact_shares
from canopycube.analysis.windows import Window, grid_of, map_windows
from canopycube.analysis.zones import in_pixels
from canopycube.cube.views import PixelViews
from canopycube.geo.boxes import Box
from canopycube.plots.measuring import LOSS_DAYS

# Plots within one such square share a task, and its reading of the cube.
_NEIGHBOURHOOD = 256
# A larger plot is shown by a part of this many pixels a side.
_LARGEST_SIDE = 640
# All the views of a wider window would take too much memory, so each of its plots reads its own.
_LARGEST_SIDE_OF_VIEWS = 384
_CLEAR_SHARE = 0.9


class Image(NamedTuple):
    """A composite as a data URL, the days of its views over the plot, and the share of the plot that was clear."""

    title: str
    source: str
    days: list[dt.date]
    clear_share: float


class Evidence(NamedTuple):
    """`chart` is SVG. With `is_of_loss` it follows the lost pixels, since the whole plot's median would hide them."""

    images: list[Image]
    chart: str
    is_of_loss: bool
    is_part: bool
    pixels_across: int


class Event(NamedTuple):
    """The two views between which a plot lost most; None without loss."""

    last_forest: dt.date | None
    first_seen: dt.date | None


class _Subject(NamedTuple):
    position: int
    outline: shapely.Geometry
    event: Event
    box: Box


class _Sight(NamedTuple):
    """How one epoch's composite shows a plot."""

    epoch: str
    days: list[dt.date]
    clear_share: float


def gather_evidence(
    cube: xr.Dataset, geometries: Sequence[shapely.Geometry], events: Sequence[Event], since: dt.date
) -> Iterator[tuple[int, Evidence]]:
    """Yield the position and the evidence of each plot that lies on the cube, neighbours together."""
    grid = grid_of(cube)
    whole = Box.whole(grid.shape.yx)
    neighbours: defaultdict[tuple[int, ...], list[_Subject]] = defaultdict(list)
    for position, (outline, event) in enumerate(zip(in_pixels(geometries, grid)[0], events)):
        if not outline.is_empty and not (box := _box_of(outline, whole)).is_empty:
            neighbours[box.coarsened(_NEIGHBOURHOOD).edges[:2]].append(_Subject(position, outline, event, box))
    work = ((_around(subjects).overlap(whole), subjects) for subjects in neighbours.values())
    for found in map_windows(cube, partial(_gather, since), work, large_results=True):
        yield from found


def _box_of(outline: shapely.Geometry, whole: Box) -> Box:
    left, top, right, bottom = outline.bounds
    box = Box.of(math.floor(top), math.floor(left), math.ceil(bottom), math.ceil(right)).overlap(whole)
    if box.is_empty or max(box.shape) <= _LARGEST_SIDE:
        return box
    col, row = outline.point_on_surface().coords[0]
    return Box.of(row, col, row, col).grown(_LARGEST_SIDE // 2).overlap(box)


def _around(subjects: list[_Subject]) -> Box:
    edges = np.array([chip_box(subject.box).edges for subject in subjects])
    return Box.of(*edges[:, :2].min(axis=0), *edges[:, 2:].max(axis=0))


class _Remembering:
    """A reader that fetches each layer of one window once, however many plots ask for a part of it."""

    def __init__(self, window: Window) -> None:
        self._window = window
        self._layers: dict[tuple[str, str | None], NDArray[np.float32]] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._window.reader, name)

    def read(self, name: str, step: str | None, box: Box) -> NDArray[np.float32]:
        if (name, step) not in self._layers:
            self._layers[name, step] = self._window.read(name, step)
        return self._layers[name, step][box.within(self._window.box)]

    def read_views(self, box: Box) -> PixelViews | None:
        if max(self._window.box.shape) > _LARGEST_SIDE_OF_VIEWS or self._views is None:
            return self._window.reader.read_views(box)
        part = np.s_[:, *box.within(self._window.box)]
        return PixelViews(self._views.dates, self._views.openness[part], self._views.is_clear[part])

    @cached_property
    def _views(self) -> PixelViews | None:
        return self._window.reader.read_views(self._window.box)


def _gather(since: dt.date, window: Window, subjects: list[_Subject]) -> list[tuple[int, Evidence]]:
    reader: Any = _Remembering(window)
    found = ((subject.position, _evidence(Window(reader, subject.box), subject, since)) for subject in subjects)
    return [(position, evidence) for position, evidence in found if evidence]


def _evidence(window: Window, subject: _Subject, since: dt.date) -> Evidence | None:
    shares = exact_shares(np.array([subject.outline]), np.array([0])).depth(window.box)
    if not shares.any():
        return None
    inside = shares >= shares.max() / 2
    lost = (shares > 0) & _lost_in(window, subject.event)
    sights = [sight for epoch in window.reader.epochs if (sight := _sight(window, epoch, inside)).days]
    chip = Window(window.reader, chip_box(subject.box))
    images = [
        Image(title, _data_url(image_chip(chip, sight.epoch, subject.outline)), sight.days, sight.clear_share)
        for title, sight in _chosen(sights, since, subject.event.first_seen).items()
    ]
    chart = views_chart(view_history(window, lost if lost.any() else inside), since=since)
    is_part = shares.sum() < 0.99 * subject.outline.area
    return Evidence(images, chart, bool(lost.any()), is_part, chip.box.shape[1])


def _lost_in(window: Window, event: Event) -> NDArray[np.bool_]:
    lost = np.zeros(window.box.shape, bool)
    after, by = np.array(event, "datetime64[D]").astype("int64")
    for names in LOSS_DAYS:
        if window.reader.variables.issuperset(names):
            lost |= (window.read(names[0]) == after) & (window.read(names[1]) == by)
    return lost


def _sight(window: Window, epoch: str, inside: NDArray[np.bool_]) -> _Sight:
    days = window.read("date", epoch)[inside]
    dates = np.unique(days[~np.isnan(days)]).astype("int64").astype("datetime64[D]").tolist()
    return _Sight(epoch, dates, float((window.read("clear_count", epoch)[inside] > 0).mean()))


def _chosen(sights: list[_Sight], since: dt.date, first_seen: dt.date | None) -> dict[str, _Sight]:
    """The clear image nearest before the cut-off, the first that shows the event, and the latest."""
    before = [sight for sight in sights if sight.days[-1] <= since]
    after = [sight for sight in sights if sight.days[-1] > since and sight.days[-1] >= (first_seen or since)]
    event = "Once cleared" if first_seen else "After the cut-off"
    chosen = {
        title: _first_clear(own) for title, own in {"Before the cut-off": before[::-1], event: after}.items() if own
    }
    # However clear, an earlier image must not pass for the latest: it would show cleared land as forest again.
    later = sights[sights.index(chosen[event]) :] if event in chosen else sights[-1:]
    return chosen | ({"Latest": _first_clear(later[::-1])} if later else {})


def _first_clear(sights: list[_Sight]) -> _Sight:
    return max(sights, key=lambda sight: min(sight.clear_share, _CLEAR_SHARE))


def _data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
