"""A sample that is being labelled. The file is the only record, so any number of tabs and processes can share it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from canopycube.analysis.accuracy.assessment import assess_rows
from canopycube.analysis.accuracy.labels import (
    REQUIRED,
    UNLABELLED,
    as_drawn,
    label_choices,
    label_column,
    points_among,
    read_labels,
)
from canopycube.analysis.accuracy.points import check_strata, drawn_from, labelling_order, look_up, pixels_of
from canopycube.analysis.accuracy.strata import Census
from canopycube.analysis.windows import grid_of
from canopycube.errors import InputError
from canopycube.io.editing.table_file import TableFile
from canopycube.io.text import Row

# Enough to tell a sample of another cube before anyone spends hours on it.
_POINTS_CHECKED = 50


class Point(NamedTuple):
    """`record` is its row in the file."""

    record: Row
    label: str


# By the row and column of their pixels, in the order of labelling.
Points = dict[tuple[int, int], Point]


class SampleFile:
    """Opening one checks that it belongs to the cube, and that it can be saved."""

    def __init__(self, cube: str, sample: str) -> None:
        self.table = TableFile(sample, REQUIRED, as_drawn)
        with self.table.locked():
            rows = points_among(self.table.rows())
        self.cube, self.theme = drawn_from(cube, rows, sample)
        self._drawn_as = _identity(rows)
        self._read: tuple[list[Row], Points] = [], {}
        with self._locked() as points:
            pixels = list(points)[:_POINTS_CHECKED]
            records = [points[pixel].record for pixel in pixels]
            check_strata(records, look_up(self.cube, self.theme, np.array(pixels))[1], self.theme)
            self.table.write(records[0], self._column(), max(label_choices(self.theme), key=len), as_trial=True)

    def points(self) -> Points:
        with self._locked() as points:
            return points

    def set_label(self, pixel: tuple[int, int], label: str, was: str) -> bool:
        """Save a label, or UNLABELLED. Return False, and save nothing, if the point's label is no longer `was`."""
        if label not in (*label_choices(self.theme), UNLABELLED):
            raise InputError(f"{label!r} is no label. Choose from {', '.join(label_choices(self.theme))}.")
        with self._locked() as points:
            if pixel not in points:
                raise InputError(f"The point is no longer in {self.table.path.name}. Load this page again.")
            if points[pixel].label not in (was, label):
                return False
            if points[pixel].label != label:
                self.table.write(points[pixel].record, self._column(), label)
            return True

    def estimate(self) -> dict[str, Any]:
        """What `assess` gives for the labels so far."""
        rows = [point.record for point in self.points().values()]
        return assess_rows(rows, self._census, self._census, allow_gaps=True)

    @cached_property
    def _census(self) -> Census:
        return Census.taken(self.cube, self.theme)

    @contextmanager
    def _locked(self) -> Iterator[Points]:
        with self.table.locked():
            if (rows := self.table.rows()) is not self._read[0]:
                self._read = rows, self._in_order(points_among(rows))
            yield self._read[1]

    def _in_order(self, rows: list[Row]) -> Points:
        if _identity(rows) != self._drawn_as:
            raise InputError(f"{self.table.path.name} now holds another sample. Start canopycube label again.")
        pixels = pixels_of(rows, grid_of(self.cube))
        places, labels = pixels.tolist(), read_labels(rows, self.theme)[1].tolist()
        return {(places[at][0], places[at][1]): Point(rows[at], labels[at]) for at in labelling_order(rows, pixels)}

    def _column(self) -> str:
        rows = [point.record for point in self._read[1].values()]
        if (column := label_column(rows, self.theme)) not in rows[0]:
            raise InputError(
                f"{self.table.path.name} has no column to save labels in. "
                "Add one of text, named `reference`, with any labels that the points have already."
            )
        return column


def _identity(rows: list[Row]) -> set[tuple[str, str]]:
    return {(row["layer"].casefold(), row["version"].casefold()) for row in rows}
