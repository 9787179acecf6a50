"""Zones as horizontal spans of pixels.

A raster of zone numbers has room for one zone a pixel, and a mask for each zone costs a pass for each.
Spans let any number of zones overlap, and sum a layer over all of them in one pass.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import shapely
from numpy.typing import NDArray

from canopycube.geo.boxes import Box

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Spans:
    """Span i covers columns `start[i]` up to `stop[i]` of `row[i]`, and counts `weight[i]` of each pixel."""

    zone: Integers
    row: Integers
    start: Integers
    stop: Integers
    weight: NDArray[np.float64]

    @classmethod
    def covering(cls, box: Box) -> Self:
        """One zone that fills `box`."""
        rows = np.arange(box.top, box.rows.stop)
        zone, start, stop = (np.full_like(rows, value) for value in (0, box.left, box.cols.stop))
        return cls(zone, rows, start, stop, np.ones(len(rows)))

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, index: NDArray) -> Self:
        return type(self)(*(values[index] for values in vars(self).values()))

    @property
    def box(self) -> Box:
        return Box.of(self.row.min(), self.start.min(), self.row.max() + 1, self.stop.max())

    def pixels(self, zones: int) -> NDArray:
        """How many pixels each zone touches."""
        return np.bincount(self.zone, self.stop - self.start, minlength=zones)

    def one_by_one(self) -> Self:
        """The same pixels, each as a span of its own."""
        span, col = _ranges(self.start, self.stop)
        return type(self)(self.zone[span], self.row[span], col, col + 1, self.weight[span])

    def cut_to(self, box: Box) -> Self:
        start, stop = np.maximum(self.start, box.left), np.minimum(self.stop, box.cols.stop)
        kept = (start < stop) & (self.row >= box.top) & (self.row < box.rows.stop)
        return type(self)(self.zone, self.row, start, stop, self.weight)[kept]

    def by_window(self, row_edges: Integers, col_edges: Integers) -> Iterator[Self]:
        """The spans of each window that has any, cut at its sides."""
        ordered = self[np.argsort(self.row, kind="stable")]
        firsts = np.searchsorted(ordered.row, row_edges)
        for band in np.flatnonzero(np.diff(firsts)):
            across = ordered[np.arange(firsts[band], firsts[band + 1])]
            for left, right in pairwise(col_edges):
                if part := across.cut_to(Box.of(row_edges[band], left, row_edges[band + 1], right)):
                    yield part

    def holding(self, rows: Integers, cols: Integers) -> tuple[Integers, Integers]:
        """Pair each zone with the position of each pixel that it holds. Pixels are sorted by row and column."""
        width = max(self.stop.max(initial=0), cols.max(initial=0) + 1)
        first, last = (np.searchsorted(rows * width + cols, self.row * width + end) for end in (self.start, self.stop))
        span, position = _ranges(first, last)
        return self.zone[span], position

    def depth(self, box: Box) -> NDArray[np.float64]:
        """How many times each pixel of `box` is counted."""
        part = self.cut_to(box)
        height, width = box.shape
        jumps = np.zeros((height, width + 1))
        np.add.at(jumps, (part.row - box.top, part.start - box.left), part.weight)
        np.add.at(jumps, (part.row - box.top, part.stop - box.left), -part.weight)
        return jumps.cumsum(axis=1)[:, :-1].round(9)


class ZoneSums:
    """Sums layers of shape `spans.box` over each of `zones`, the zones that the spans belong to."""

    def __init__(self, spans: Spans) -> None:
        rows, cols = spans.box
        width = cols.stop - cols.start
        first = (spans.row - rows.start) * width + spans.start - cols.start
        order = np.argsort(first, kind="stable")
        self._bounds = np.column_stack([first, first + spans.stop - spans.start])[order].ravel()
        self._weight = spans.weight[order]
        self.zones, self._zone_of_span = np.unique(spans.zone[order], return_inverse=True)
        # One more than the pixels, so that a span may stop at the very end.
        self._values = np.zeros((rows.stop - rows.start) * width + 1)

    def __call__(self, layer: NDArray) -> NDArray:
        self._values[:-1] = layer.ravel()
        return np.bincount(self._zone_of_span, np.add.reduceat(self._values, self._bounds)[::2] * self._weight)


def trace(shapes: NDArray) -> tuple[Spans, NDArray[np.bool_]]:
    """Find the pixels of each shape, given in pixel coordinates, and say which shapes are too small for pixels.

    A pixel belongs to a polygon that holds its centre. A polygon smaller than a pixel, or that holds no
    centre, gets its exact share of the pixels that it touches. A point gets the pixel under it.
    """
    spans = _centres_within(shapes)
    small = (np.bincount(spans.zone, minlength=len(shapes)) == 0) | (shapely.area(shapes) < 1)
    small &= ~shapely.is_empty(shapes)
    is_point = shapely.get_dimensions(shapes) == 0
    shares = exact_shares(shapes, np.flatnonzero(small & ~is_point))
    return Spans.joined(spans[~small[spans.zone]], shares, _points(shapes, np.flatnonzero(is_point))), small


def _centres_within(shapes: NDArray) -> Spans:
    """Scan-line fill. A centre on a shared border goes to exactly one side, so adjoining zones add up."""
    starts, ends, owner = _edges(shapes)
    downward = starts[:, 1:] < ends[:, 1:]
    top, bottom = np.where(downward, starts, ends), np.where(downward, ends, starts)
    edge, row = _ranges(_first_centre_from(top[:, 1]), _first_centre_from(bottom[:, 1]))
    (x0, y0), (x1, y1) = top[edge].T, bottom[edge].T
    col = _first_centre_from(x0 + (row + 0.5 - y0) * (x1 - x0) / (y1 - y0))
    zone = owner[edge]
    order = np.lexsort((col, row, zone))
    enter, leave = order[::2], order[1::2]
    spans = Spans(zone[enter], row[enter], col[enter], col[leave], np.ones(len(enter)))
    return spans[spans.start < spans.stop]


def _points(shapes: NDArray, zones: Integers) -> Spans:
    places, owner = shapely.get_coordinates(shapes[zones], return_index=True)
    col, row = np.floor(places).astype("int64").T
    return Spans(zones[owner], row, col, col + 1, np.ones(len(col)))


def exact_shares(shapes: NDArray, zones: Integers) -> Spans:
    """The share of each pixel that the polygons `shapes[zones]` cover, in pixel coordinates.

    A piece of an outline covers all that lies to its right, for its height, and with the sign of its direction.
    """
    starts, ends, owner = _edges(shapely.orient_polygons(shapes[zones], exterior_cw=True))
    edge, first, last = _within_pixels(starts, ends)
    x, y = (starts[edge] + (ends - starts)[edge] * ((first + last) / 2)[:, None]).T
    height = (ends - starts)[edge, 1] * (last - first)
    cells = np.stack([zones[owner[edge]], np.floor(y), np.floor(x)]).astype("int64")
    order = np.lexsort(cells[::-1])
    firsts = np.flatnonzero(np.diff(cells[:, order], prepend=-(2**62)).any(axis=0))
    zone, row, col = cells[:, order[firsts]]
    # The heights in a row add up to nothing, so one running sum serves all rows.
    beyond = np.add.reduceat(height[order], firsts).cumsum()
    crossed = Spans(zone, row, col, col + 1, (beyond - np.add.reduceat((height * (x % 1))[order], firsts)).round(9))
    between = Spans(zone, row, col + 1, np.roll(col, -1), beyond.round(6))
    spans = Spans.joined(crossed, between)
    return spans[(spans.weight > 0) & (spans.start < spans.stop)]


def _edges(shapes: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64], Integers]:
    """The start and the end of each edge of some polygons, shape (edge, 2), and the position of its polygon."""
    parts, owner_of_part = shapely.get_parts(shapes, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    edges = np.flatnonzero(ring[:-1] == ring[1:])
    return corners[edges], corners[edges + 1], owner_of_part[part_of_ring[ring[edges]]]


def _within_pixels(starts: NDArray, ends: NDArray) -> tuple[Integers, NDArray, NDArray]:
    """Cut edges at the sides of pixels. Each piece is its edge, and how far along that it starts and ends."""
    edges = [np.arange(len(starts))] * 2
    alongs = [np.zeros(len(starts)), np.ones(len(starts))]
    for start, end in zip(starts.T, ends.T):
        low, high = np.floor(np.sort([start, end], axis=0)).astype("int64")
        crossing, side = _ranges(low + 1, high + 1)
        edges.append(crossing)
        alongs.append((side - start[crossing]) / (end - start)[crossing])
    edge, along = np.concatenate(edges), np.concatenate(alongs)
    order = np.lexsort((along, edge))
    edge, along = edge[order], along[order]
    pieces = np.flatnonzero(edge[:-1] == edge[1:])
    return edge[pieces], along[pieces], along[pieces + 1]


def _first_centre_from(position: NDArray[np.float64]) -> Integers:
    return np.ceil(position - 0.5).astype("int64")


def _ranges(start: Integers, stop: Integers) -> tuple[Integers, Integers]:
    """All of `range(start[i], stop[i])`, end to end, and beside each value its i."""
    counts = stop - start
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(counts.sum()) + (start - counts.cumsum() + counts)[owner]
