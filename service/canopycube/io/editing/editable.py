"""What each format offers to the one who edits it."""

from collections.abc import Callable
from typing import NamedTuple

from canopycube.io.text import Table


class Editable(NamedTuple):
    """A sheet or layer. Its `table` has a record for each that the reader finds, though their cells may be left out.

    `with_cell(line, column, text)` returns the whole file with that cell changed. `line` is the record's own.
    """

    table: Table
    with_cell: Callable[[int, int, str], bytes]


def numbered(header: list[str], count: int) -> Table:
    """The table of a layer's features, whose lines count from 0."""
    return Table(header, [(line, []) for line in range(count)])
