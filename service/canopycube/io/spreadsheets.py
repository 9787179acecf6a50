"""Tables for people to open in a spreadsheet or a GIS, and to hand back."""

import csv
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from canopycube.errors import InputError
from canopycube.io.layers import Layer, cell_text, read_layers
from canopycube.io.outputs import delivered, destination
from canopycube.io.storage import filesystem, resolve, without_secrets
from canopycube.io.text import Row, Table, decimal_marks, normal_key, parse_amount

# What a spreadsheet would run as a formula, or turn into a number or a date: 007, 1E5, 3-4, MAR 1.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NOT_LEFT_AS_TEXT = re.compile(
    r"\s*[=+\-@'].*|[\t\r\n].*"
    r"|0\d+|\d{12,}|\d+e[+-]?\d+|\d+[.,]\d+"
    rf"|\d+([-/:]\d\d?)+(/\d+)?|{_MONTH}[ -]?\d+|\d+[ -]{_MONTH}",
    re.IGNORECASE | re.DOTALL,
)
_STATISTICS_HEADER = re.compile(r"\W*zone\W+(status|epoch|period|years)\b")


def as_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A table's rows as plain values for JSON: days as text, and None for no value."""
    return _with_days_as_text(table).astype(object).where(table.notna(), None).to_dict("records")


def _with_days_as_text(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{name: table[name].dt.strftime("%Y-%m-%d") for name in table.select_dtypes("datetime")})


def to_csv(table: pd.DataFrame) -> str:
    """Write a table as CSV. Text that a spreadsheet would run or rewrite gets a leading apostrophe."""
    text = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    safe = _with_days_as_text(table.assign(**{name: table[name].map(_as_text) for name in text})).round(6)
    safe = safe.rename(columns=_as_text)
    # Quoted, so that a semicolon in a name starts no new cell where that is the separator.
    return safe.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def write_csv(table: pd.DataFrame, location: str) -> None:
    with delivered(location) as path:
        # Without the byte-order mark, Excel garbles accents.
        path.write_text(to_csv(table), encoding="utf-8-sig")


def statistics_destination(out: str, cube_source: str) -> str:
    """Only an earlier table of statistics may be replaced, since any other CSV may hold someone's work."""
    location = destination(out, cube_source, (".csv",))
    files, path = filesystem(location)
    if files.isfile(path) and files.size(path):
        start = files.cat_file(path, 0, 64).decode("ascii", errors="ignore").replace("\0", "")
        if not _STATISTICS_HEADER.match(start):
            raise InputError(f"{location} exists and is not a table of stats. Choose another name, or remove it first.")
    return location


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _NOT_LEFT_AS_TEXT.fullmatch(cell) else cell


def read_rows(location: str, required: Sequence[str], rename: Callable[[list[str]], list[str]] = list) -> list[Row]:
    """Read the sheet or layer with the `required` columns, of a table, a workbook or a vector file.

    `rename` turns a header's normalised names into the ones that the caller knows.
    """
    location = resolve(location)
    name = without_secrets(location)

    def keys(header: list[str]) -> list[str]:
        return rename([normal_key(title) for title in header])

    def rank(header: list[str]) -> int:
        return len(set(required) & set(keys(header)))

    tables = [layer if isinstance(layer, Table) else _attributes(layer) for _, layer in read_layers(location, rank)]
    found = tables if len(tables) == 1 else [t for t in tables if t.records and rank(t.header) == len(required)]
    if len(found) != 1:
        raise InputError(f"{name} has {len(found)} sheets with rows under {', '.join(required)}. It needs exactly one.")
    return Table(keys(found[0].header), found[0].records).rows(required, name)


def _attributes(layer: Layer) -> Table:
    header = list(dict.fromkeys(title for record in layer.records for title in record.properties))
    rows = ([cell_text(record.properties.get(title)) for title in header] for record in layer.records)
    return Table(header, list(enumerate(rows, 1)))


def amounts(rows: Sequence[Row], column: str) -> list[float]:
    """A column of numbers from 0. Whether 13.500 is thousands or decimals is told from the column's other cells."""
    marks = {mark for row in rows for mark in decimal_marks(row[column])}
    return [_amount(row, column, marks) for row in rows]


def whole_numbers(rows: Sequence[Row], columns: Sequence[str], empty: int | None = None) -> NDArray[np.int64]:
    """Counts or indices, shape (row, column). Whether 1.000 is one or a thousand is told from the other cells."""
    marks = {mark for row in rows for column in columns for mark in decimal_marks(row[column], whole=True)}

    def number(row: Row, column: str) -> int:
        if not row[column] and empty is not None:
            return empty
        if not (value := _amount(row, column, marks)).is_integer():
            where = f"Line {row.line}, column {column}"
            raise InputError(f"{where}: {row[column]!r} is not a whole number. Give the count.")
        return int(value)

    return np.array([[number(row, column) for column in columns] for row in rows], np.int64)


def _amount(row: Row, column: str, marks: set[str]) -> float:
    where = f"Line {row.line}, column {column}"
    try:
        value = parse_amount(row[column], marks)
    except InputError as error:
        raise InputError(f"{where}: {error}.") from None
    if not 0 <= value < 1e12:
        raise InputError(f"{where}: {row[column]!r} is out of range. Give a number from 0.")
    return value
