"""The rows of a scenes.csv, checked cell by cell. No file that they name is opened."""

from __future__ import annotations

import datetime as dt
import difflib
import logging
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from canopycube.errors import InputError
from canopycube.io.confinement import permit
from canopycube.io.files import file_name, fingerprint
from canopycube.io.storage import folder_of, resolve, without_secrets
from canopycube.io.text import Row, day_comes_first, parse_date, parse_number, read_table
from canopycube.sources import band_names
from canopycube.sources.band_names import IGNORED, QUALITY

T = TypeVar("T")

REQUIRED_COLUMNS = ("file", "date", "sensor", "scale")
WORKBOOK_SUFFIXES = (".xlsx", ".ods")
_RANGES = {
    "path": (1, 251),
    "row": (1, 248),
    "scale": (1e-9, 1),
    "offset": (-1, 1),
    "sun_azimuth": (-180, 360),
    "sun_elevation": (0, 90),
    "cloud_cover": (0, 100),
    "nodata": (-1e39, 1e39),
}
_BLANK = ("", "na", "n/a", "nan", "null", "none", "-")

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Entry:
    """One row. `bands` says what each band of the file holds, or is empty to leave that to the file's own names."""

    id: str
    href: str
    date: dt.date
    sensor: str
    bands: tuple[str, ...]
    numbers: dict[str, float]
    where: str

    def __post_init__(self) -> None:
        permit(self.href)


def read_entries(location: str) -> list[Entry]:
    """Read every row, each with an id of its own."""
    rows = _read_rows(location)
    _refuse_misspelt(list(rows[0]) if rows else [], location)
    day_first = day_comes_first(row["date"] for row in rows)
    entries = [_parse_row(row, location, day_first) for row in rows]
    _warn_of_other_days(entries)
    return _named_apart(entries)


def _warn_of_other_days(entries: list[Entry]) -> None:
    """Spreadsheets swap days and months, and count up a date that is dragged down its column."""
    named = ((entry, band_names.day_in(entry.id)) for entry in entries)
    if others := [(entry, day) for entry, day in named if day and day != entry.date]:
        (entry, day), more = others[0], f", as in {len(others) - 1} more rows" * (len(others) > 1)
        logger.warning("%s: the date %s is used, but the file's name says %s%s", entry.where, entry.date, day, more)


def _read_rows(location: str) -> list[Row]:
    if not file_name(location).lower().endswith(WORKBOOK_SUFFIXES):
        return read_table(location, REQUIRED_COLUMNS)
    # Imported late, since it brings pandas.
    from canopycube.io.spreadsheets import read_rows

    return read_rows(location, REQUIRED_COLUMNS)


def _refuse_misspelt(columns: list[str], location: str) -> None:
    """Columns of the user's own are welcome, but a misspelt offset would silently count as none."""
    absent = [column for column in _RANGES if column not in columns]
    for column in (column for column in columns if column not in _RANGES):
        if near := difflib.get_close_matches(column, absent, n=1, cutoff=0.8):
            raise InputError(f"{without_secrets(location)} has a column {column!r}; did you mean {near[0]!r}?")


def _parse_row(row: Row, location: str, day_first: bool | None) -> Entry:
    where = f"{without_secrets(location)}, line {row.line}"

    def cell(column: str, parse: Callable[[str], T]) -> T:
        try:
            if not row[column]:
                raise InputError("it is empty; fill it in")
            return parse(row[column])
        except InputError as error:
            raise InputError(f"{where}, column {column}: {error}") from None

    # Windows copies a path with quotation marks around it.
    href = resolve(cell("file", str).strip('"').replace("\\", "/"), folder_of(location))
    sensor = cell("sensor", str).upper()
    column = "bands" if "bands" in row else "band"
    bands = cell(column, lambda text: _bands(text, sensor)) if row.get(column) else ()
    is_scaled = not bands or not set(bands) <= {*QUALITY, IGNORED}
    given = [column for column in _RANGES if row.get(column, "").lower() not in _BLANK]
    # A cell such as n/a must not pass for no offset.
    scaling = [column for column in ("scale", "offset") if is_scaled and (column == "scale" or row.get(column))]
    numbers = {column: cell(column, partial(_number, column=column)) for column in dict.fromkeys(given + scaling)}
    date = cell("date", lambda text: _date(text, day_first))
    return Entry(file_name(href).rpartition(".")[0] or file_name(href), href, date, sensor, bands, numbers, where)


def _date(text: str, day_first: bool | None) -> dt.date:
    if (date := parse_date(text, day_first)).year < 1960:
        raise InputError(f"{text!r} is before any satellite image; write year-month-day, as in 2019-07-27")
    return date


def _number(text: str, column: str) -> float:
    # No column holds thousands, so a comma can only be a decimal mark.
    value, (low, high) = parse_number(text, decimal_comma=True), _RANGES[column]
    if column in ("path", "row") and not value.is_integer():
        raise InputError(f"{text!r} is not a whole number; correct it")
    if not low <= value <= high:
        meaning = " (value × scale + offset is reflectance from 0 to 1)" if column in ("scale", "offset") else ""
        raise InputError(f"{text!r} is out of range; give a number from {low:g} to {high:g}{meaning}")
    return value


def _bands(text: str, sensor: str) -> tuple[str, ...]:
    # Brackets and quotation marks come with a list that was copied from a script.
    names = [name for name in re.split(r"[\s,;|\[\]'\"]+", text.lower()) if name]
    meant = [band_names.meaning(name, sensor) for name in names]
    if unknown := [name for name, band in zip(names, meant) if band is None and name != IGNORED]:
        raise InputError(
            f"{unknown[0]!r} is not a band of {sensor}; use {' '.join(band_names.REFLECTIVE)} qa_pixel, - for a band "
            "to ignore, or a product's own names, such as SR_B4, with a sensor such as LC08, LT05 or S2"
        )
    bands = band_names.used_bands(names, meant)
    used = [band for band in bands if band != IGNORED]
    if not any(meant) or len(set(used)) < len(used):
        raise InputError("name at least one band, and each only once")
    return tuple(bands)


def _named_apart(entries: list[Entry]) -> list[Entry]:
    """Refuse repeated rows, and lengthen the ids of files that share a name."""
    seen: set[tuple[str, dt.date]] = set()
    for entry in entries:
        if (entry.href, entry.date) in seen:
            raise InputError(f"{entry.where} lists {file_name(entry.href)} a second time; remove one of the rows")
        seen.add((entry.href, entry.date))
    for suffix in (_day_and_folder, lambda entry: fingerprint(without_secrets(entry.href))[:8]):
        counts = Counter(entry.id for entry in entries)
        entries = [replace(own, id=f"{own.id}_{suffix(own)}") if counts[own.id] > 1 else own for own in entries]
    return entries


def _day_and_folder(entry: Entry) -> str:
    return f"{entry.date:%Y%m%d}_{without_secrets(entry.href).split('/')[-2]}"
