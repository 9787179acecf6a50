"""Rectangles of pixels, and cutting them into tiles."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise, product
from typing import NamedTuple


class Box(NamedTuple):
    """A rectangle of pixels, which indexes an array or a grid as it is. The ends are excluded.

    Examples
    --------
    >>> [tile.shape for tile in Box.whole((3, 5)).tiles(3)]
    [(3, 3), (3, 2)]
    >>> Box.of(2, 2, 4, 4).within(Box.of(1, 0, 9, 9)).edges
    (1, 2, 3, 4)
    """

    rows: slice
    cols: slice

    @classmethod
    def of(cls, top: int, left: int, bottom: int, right: int) -> Box:
        return cls(slice(int(top), int(bottom)), slice(int(left), int(right)))

    @classmethod
    def whole(cls, shape_yx: Sequence[int]) -> Box:
        return cls.of(0, 0, *shape_yx)

    def __hash__(self) -> int:
        # Slices cannot be hashed before Python 3.12.
        return hash(self.edges)

    @property
    def top(self) -> int:
        return self.rows.start

    @property
    def left(self) -> int:
        return self.cols.start

    @property
    def edges(self) -> tuple[int, int, int, int]:
        """Top, left, bottom and right."""
        return self.rows.start, self.cols.start, self.rows.stop, self.cols.stop

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.top, self.cols.stop - self.left

    @property
    def is_empty(self) -> bool:
        return min(self.shape) <= 0

    def grown(self, margin: int) -> Box:
        top, left, bottom, right = self.edges
        return Box.of(top - margin, left - margin, bottom + margin, right + margin)

    def shifted(self, down: int, across: int) -> Box:
        top, left, bottom, right = self.edges
        return Box.of(top + down, left + across, bottom + down, right + across)

    def coarsened(self, step: int) -> Box:
        """The same ground, in pixels that are `step` times as wide."""
        return Box.of(*(edge // step for edge in self.edges))

    def within(self, outer: Box) -> Box:
        """Where this lies in an array that covers `outer`."""
        return self.shifted(-outer.top, -outer.left)

    def overlap(self, other: Box) -> Box:
        """The pixels of both boxes, which may be empty."""
        rows, cols = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(self, other))
        return Box(rows, cols)

    def tiles(self, side: int) -> list[Box]:
        """Squares of `side` pixels, row by row. The last of a row or column may be smaller."""
        row_edges, col_edges = ([*range(span.start, span.stop, side), span.stop] for span in self)
        return boxes_between(row_edges, col_edges)


def boxes_between(row_edges: Iterable[int], col_edges: Iterable[int]) -> list[Box]:
    """The boxes that lie between neighbouring edges, row by row."""
    pairs = product(pairwise(row_edges), pairwise(col_edges))
    return [Box.of(top, left, bottom, right) for (top, bottom), (left, right) in pairs]
