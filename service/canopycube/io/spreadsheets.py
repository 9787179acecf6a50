"""Tables for people to open in a spreadsheet or a GIS, and to hand back."""

import csv
import io
import re
import tempfile
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from canopycube.errors import InputError
from canopycube.io.outputs import delivered, destination
from canopycube.io.storage import filesystem, resolve, without_secrets
from canopycube.io.text import Row, normal_key, parse_number, read_bytes, read_table
from canopycube.io.vectors import LOG_SUFFIX, write_ahead_log

# What a spreadsheet would run as a formula, or turn into a number or a date: 007, 1E5, 3-4, MAR 1.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NOT_LEFT_AS_TEXT = re.compile(
    r"\s*[=+\-@'].*|[\t\r\n].*"
    r"|0\d+|\d{12,}|\d+e[+-]?\d+|\d+[.,]\d+"
    rf"|\d+([-/:]\d\d?)+(/\d+)?|{_MONTH}[ -]?\d+|\d+[ -]{_MONTH}",
    re.IGNORECASE | re.DOTALL,
)
_ONE_MARK_BEFORE_THREE = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_MARKS = {".", ","}
_STATISTICS_HEADER = re.compile(r"\W*zone\W+(status|epoch|period|years)\b")
_MAX_UNPACKED_BYTES = 200 * 2**20


def to_csv(table: pd.DataFrame) -> str:
    """Write a table as CSV. Text that a spreadsheet would run or rewrite gets a leading apostrophe."""
    text = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    safe = table.assign(**{name: table[name].map(_as_text) for name in text}).round(6)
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


def read_rows(location: str, required: Sequence[str]) -> list[Row]:
    """Read CSV, a GeoPackage, or an Excel or OpenDocument workbook: the sheet with the `required` columns."""
    location = resolve(location)
    content, name = read_bytes(location), without_secrets(location)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is in the old Excel format. Save it as .xlsx or as CSV.")
    if not content.startswith((b"SQLite format 3", b"PK\3\4")):
        return read_table(location, required)
    try:
        found = [rows for sheet in _sheets(content, location) if (rows := _under_header(sheet, required))]
    except (RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} cannot be read ({error}). Save it again as CSV, .xlsx, .ods or GeoPackage.") from None
    if len(found) != 1:
        raise InputError(f"{name} has {len(found)} sheets with rows under {', '.join(required)}. It needs exactly one.")
    return found[0]


def _sheets(content: bytes, location: str) -> Iterator[list[Sequence[Any]]]:
    import pyogrio

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = Path(folder, f"table{_suffix(content)}")
        path.write_bytes(content)
        if log := write_ahead_log(location, content):
            Path(f"{path}{LOG_SUFFIX}").write_bytes(log)
        for layer, _ in pyogrio.list_layers(path):
            meta, _, _, columns = pyogrio.raw.read(path, layer=layer, read_geometry=False, datetime_as_string=True)
            yield [meta["fields"].tolist(), *zip(*(column.tolist() for column in columns))]


def _suffix(content: bytes) -> str:
    if not content.startswith(b"PK"):
        return ".gpkg"
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise zipfile.BadZipFile(f"it unpacks to more than {_MAX_UNPACKED_BYTES // 2**20} MB")
        return ".ods" if "content.xml" in archive.namelist() else ".xlsx"


def _under_header(sheet: list[Sequence[Any]], required: Sequence[str]) -> list[Row]:
    header: list[str] = []
    rows = []
    for line, values in enumerate(sheet, 1):
        cells = [_cell_text(value) for value in values]
        keys = [normal_key(cell) for cell in cells]
        if set(required) <= set(keys):
            header = keys
        elif header and any(cells):
            rows.append(Row((key, cell) for key, cell in zip(header, cells) if key))
            rows[-1].line = line
    return rows


def _cell_text(value: Any) -> str:
    text = "" if pd.isna(value) else str(value).strip()
    # A stored number is not ambiguous, and a fourth decimal keeps it so.
    return f"{text}0" if isinstance(value, float) and _ONE_MARK_BEFORE_THREE.fullmatch(text) else text


def amounts(rows: Sequence[Row], column: str) -> list[float]:
    """A column of numbers from 0. Whether 13.500 is thousands or decimals is told from the column's other cells."""
    marks = {mark for row in rows for mark in _decimal_marks(row[column])}
    return [_amount(row, column, marks) for row in rows]


def whole_numbers(rows: Sequence[Row], columns: Sequence[str], empty: int | None = None) -> NDArray[np.int64]:
    """Counts or indices, shape (row, column). Whether 1.000 is one or a thousand is told from the other cells."""
    marks = {mark for row in rows for column in columns for mark in _decimal_marks(row[column], whole=True)}

    def number(row: Row, column: str) -> int:
        if not row[column] and empty is not None:
            return empty
        if not (value := _amount(row, column, marks)).is_integer():
            where = f"Line {row.line}, column {column}"
            raise InputError(f"{where}: {row[column]!r} is not a whole number. Give the count.")
        return int(value)

    return np.array([[number(row, column) for column in columns] for row in rows], np.int64)


def _bare(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).lstrip("'+ ")


def _decimal_marks(cell: str, *, whole: bool = False) -> set[str]:
    """The decimal mark that a number shows, if any: its last mark, or the other one if that groups thousands."""
    cell = _bare(cell)
    last = set(re.findall("[.,]", cell)[-1:])
    if _ONE_MARK_BEFORE_THREE.fullmatch(cell):
        return _MARKS - last if whole and not cell.endswith("000") else set()
    return _MARKS - last if any(cell.count(mark) > 1 for mark in last) else last


def _amount(row: Row, column: str, decimal_marks: set[str]) -> float:
    if _ONE_MARK_BEFORE_THREE.fullmatch(text := _bare(row[column])):
        units, mark, digits = text[:-4], text[-4], text[-3:]
        decimal = f"{units}.{digits}"
        if len(decimal_marks) != 1:
            plain = units if digits == "000" else f"{decimal}0"
            raise InputError(
                f"Line {row.line}, column {column}: {text!r} could be thousands or decimals, and the other numbers "
                f"do not tell which. Write {units}{digits} or {plain}."
            )
        text = decimal if mark in decimal_marks else units + digits
    try:
        value = parse_number(text)
    except InputError as error:
        raise InputError(f"Line {row.line}, column {column}: {error}.") from None
    if not 0 <= value < 1e12:
        raise InputError(f"Line {row.line}, column {column}: {text!r} is out of range. Give a number from 0.")
    return value
