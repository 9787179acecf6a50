"""The maps that a cube is compared with: rasters, polygons or another cube, each read at the cube's pixel centres."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.analysis.comparison.legends import NO_LOSS, NOT_COVERED, UNDATED, UNEXPECTED, LossLegend
from canopycube.analysis.comparison.losses import Calendar, CubeLosses, Days, Losses
from canopycube.analysis.readers import DatasetReader, StoreReader
from canopycube.analysis.spans import Spans
from canopycube.analysis.windows import Window
from canopycube.errors import InputError
from canopycube.geo.boxes import Box
from canopycube.sources.headers import Header
from canopycube.sources.maps.layers import Tile, needed
from canopycube.sources.maps.lookup import look_up, positions, readers_for

_MOST_PIXELS_READ = 2**22


@dataclass(frozen=True)
class OtherMap:
    """`days` are those for which it maps loss, as far as it says."""

    title: str
    days: Days
    calendar: Calendar
    warnings: tuple[str, ...]

    def years_within(self, days: Days) -> range | None:
        """The map's years that are compared; None for a map that has no years."""
        return None

    def near(self, box: Box) -> Self:
        """As much of the map as one window's task needs."""
        return self

    def read(self, grid: GeoBox, box: Box, days: Days) -> Losses:
        """Return the map at the pixels of `box` in the cube's `grid`."""
        raise NotImplementedError


@dataclass(frozen=True)
class YearlyMap(OtherMap):
    """A map that gives each loss a year, or no date at all."""

    legend: LossLegend

    def years_within(self, days: Days) -> range | None:
        return self.calendar.years_within(days) if self.legend.years else None

    def meanings(self, grid: GeoBox, box: Box) -> NDArray[np.int16]:
        raise NotImplementedError

    def read(self, grid: GeoBox, box: Box, days: Days) -> Losses:
        meaning, years = self.meanings(grid, box), self.calendar.years_within(days)
        is_dated = meaning > UNDATED
        is_earlier = is_dated & (meaning < years.start)
        is_outside = is_earlier | (meaning >= years.stop)
        is_covered = (meaning != NOT_COVERED) & ~(is_earlier & self.legend.watches_once)
        after, by = np.full((2, *meaning.shape), np.nan, np.float32)
        after[is_dated] = self.calendar.last_day(meaning[is_dated] - 1)
        by[is_dated] = self.calendar.last_day(meaning[is_dated])
        return Losses(is_covered, (meaning >= UNDATED) & ~is_outside, is_outside, after, by)


@dataclass(frozen=True)
class RasterMap(YearlyMap):
    tiles: tuple[Tile, ...]

    def meanings(self, grid: GeoBox, box: Box) -> NDArray[np.int16]:
        meaning = np.full(box.shape, NOT_COVERED, np.int16)
        with needed("The map"), readers_for(self.tiles, grid[box]) as readers:
            for reader in readers:
                values = look_up(reader, *_pixels_in(reader.header, grid[box]))
                # Where tiles overlap, the zeros around one clip must not hide the loss in another.
                is_open = ~np.isnan(values) & (meaning <= NO_LOSS)
                decoded = self._decoded(values[is_open], reader.tile.name)
                meaning[is_open] = np.maximum(meaning[is_open], decoded)
        return meaning

    def _decoded(self, values: NDArray[np.float32], name: str) -> NDArray[np.int16]:
        distinct, places = np.unique(values, return_inverse=True)
        meanings = [self.legend.meanings.get(value, self.legend.otherwise) for value in distinct.tolist()]
        if UNEXPECTED in meanings:
            raise InputError(
                f"{name} holds the value {distinct[meanings.index(UNEXPECTED)]:g}, which the legend of "
                f"{self.legend.title} lacks. Give the layer of loss as it was downloaded, or state its legend."
            )
        return np.array(meanings, np.int16)[places]


@dataclass(frozen=True)
class PolygonMap(YearlyMap):
    """The pixels of polygons. Each span's `zone` holds its polygon's meaning."""

    spans: Spans

    def near(self, box: Box) -> Self:
        return replace(self, spans=self.spans.cut_to(box))

    def meanings(self, grid: GeoBox, box: Box) -> NDArray[np.int16]:
        meaning = np.full(box.shape, NO_LOSS, np.int16)
        # Where polygons overlap, the earliest is written last.
        for own in np.unique(self.spans.zone)[::-1]:
            meaning[self.spans[self.spans.zone == own].depth(box) >= 0.5] = own
        return meaning


@dataclass(frozen=True)
class CubeMap(OtherMap):
    reader: DatasetReader | StoreReader
    header: Header
    losses: CubeLosses

    def read(self, grid: GeoBox, box: Box, days: Days) -> Losses:
        found = Losses(*np.zeros((3, *box.shape), bool), *np.full((2, *box.shape), np.nan, np.float32))
        rows, cols = _pixels_in(self.header, grid[box])
        height, width = self.header.shape
        for part in _halves(np.flatnonzero((rows >= 0) & (rows < height) & (cols >= 0) & (cols < width)), rows, cols):
            row, col = rows.flat[part], cols.flat[part]
            there = Box.of(row.min(), col.min(), row.max() + 1, col.max() + 1)
            for target, source in zip(found, self.losses.read(Window(self.reader, there), days)):
                target.flat[part] = source[row - there.top, col - there.left]
        return found


def _halves(places: NDArray[np.int64], rows: NDArray[Any], cols: NDArray[Any]) -> Iterator[NDArray[np.int64]]:
    """Split pixels until the box around each part is small enough to read, which matters for a finer cube."""
    if len(places) < 2 or np.ptp(rows.flat[places]) * np.ptp(cols.flat[places]) <= _MOST_PIXELS_READ:
        yield from [places] * bool(len(places))
        return
    for half in np.array_split(places, 2):
        yield from _halves(half, rows, cols)


def _pixels_in(header: Header, grid: GeoBox) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The row and column of another raster under each pixel centre of a grid."""
    x, y = grid.transform * tuple(np.indices(grid.shape.yx)[::-1] + 0.5)
    rows, cols = positions(x, y, str(grid.crs), header)
    return np.floor(rows).astype(np.int64), np.floor(cols).astype(np.int64)
