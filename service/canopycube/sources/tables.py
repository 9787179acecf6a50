"""scenes.csv: a table of ready-made multi-band GeoTIFFs."""

from __future__ import annotations

import datetime as dt
import difflib
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import shapely

from canopycube.errors import InputError, SceneError
from canopycube.io.files import file_name, fingerprint, in_parallel, stat
from canopycube.io.storage import is_url, resolve, without_secrets
from canopycube.io.text import Row, day_comes_first, parse_date, parse_number, read_table
from canopycube.sources import headers
from canopycube.sources.family import instrument_of
from canopycube.sources.landsat.products import parse_name
from canopycube.sources.scene import BANDS, Layer, Scene
from canopycube.sources.wanted import Broken, Found, Wanted

T = TypeVar("T")

REQUIRED_COLUMNS = ("file", "date", "sensor", "bands", "scale")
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
_BAND_NAMES = (*BANDS, "pan")
_BAND_SPELLINGS = {"nir08": "nir", "swir16": "swir1", "swir22": "swir2"}
_BLANK = ("", "na", "n/a", "nan", "null", "none", "-")


@dataclass(frozen=True, slots=True)
class _Entry:
    """A row as a scene that is not placed yet, and the number of bands that it names."""

    scene: Scene
    href: str
    count: int
    where: str


def read_scene_table(location: str, wanted: Wanted, access: str = "") -> list[Found]:
    """Describe the rows of a table. Only the files of the wanted dates are opened."""
    rows = read_table(location, REQUIRED_COLUMNS)
    _refuse_misspelt(list(rows[0]) if rows else [], location)
    day_first = day_comes_first(row["date"] for row in rows)
    entries = _named_apart([_parse_row(row, location, day_first, access) for row in rows])
    timely = [entry for entry in entries if wanted.includes(entry.scene.date)]
    reader, remote = headers.HeaderReader(), any(is_url(entry.href) for entry in timely)
    return in_parallel(lambda entry: _placed(entry, reader), timely, remote)


def _refuse_misspelt(columns: list[str], location: str) -> None:
    """Columns of the user's own are welcome, but a misspelt offset would silently count as none."""
    absent = [column for column in _RANGES if column not in columns]
    for column in (column for column in columns if column not in _RANGES):
        if near := difflib.get_close_matches(column, absent, n=1, cutoff=0.8):
            raise InputError(f"{without_secrets(location)} has a column {column!r}; did you mean {near[0]!r}?")


def _parse_row(row: Row, location: str, day_first: bool | None, access: str) -> _Entry:
    where = f"{without_secrets(location)}, line {row.line}"

    def cell(column: str, parse: Callable[[str], T]) -> T:
        try:
            if not row[column]:
                raise InputError("it is empty; fill it in")
            return parse(row[column])
        except InputError as error:
            raise InputError(f"{where}, column {column}: {error}") from None

    numbers = {
        column: cell(column, lambda text, column=column: _number(text, column))  # type: ignore[misc]
        for column in _RANGES
        if column == "scale" or row.get(column, "").lower() not in (("",) if column == "offset" else _BLANK)
    }
    href = resolve(cell("file", str).replace("\\", "/"), location.rpartition("/")[0] or "/")
    names = cell("bands", _band_names)
    rescaling = numbers["scale"], numbers.get("offset", 0.0), numbers.get("nodata")
    scene = Scene(
        id=file_name(href).rpartition(".")[0] or file_name(href),
        sensor=cell("sensor", str).upper(),
        path=int(numbers["path"]) if "path" in numbers else None,
        row=int(numbers["row"]) if "row" in numbers else None,
        date=cell("date", lambda text: _date(text, day_first)),
        bands={name: Layer(href, names.index(name) + 1, *rescaling) for name in _BAND_NAMES if name in names},
        footprint=shapely.Polygon(),
        fingerprint="",
        cloud_cover=numbers.get("cloud_cover"),
        sun_azimuth=numbers.get("sun_azimuth"),
        sun_elevation=numbers.get("sun_elevation"),
        access=access,
        instrument=instrument_of(row["sensor"]),
    )
    return _Entry(scene, href, len(names), where)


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


def _band_names(text: str) -> list[str]:
    names = [_BAND_SPELLINGS.get(name, name) for name in re.split(r"[\s,;|]+", text.lower()) if name]
    used = [name for name in names if name != "-"]
    if unknown := [name for name in used if name not in _BAND_NAMES]:
        raise InputError(f"{unknown[0]!r} is not a band; use {' '.join(_BAND_NAMES)}, or - for a band to ignore")
    if not used or len(set(used)) < len(used):
        raise InputError("name at least one band, and each only once")
    return names


def _named_apart(entries: list[_Entry]) -> list[_Entry]:
    """Refuse repeated rows, and lengthen the ids of files that share a name."""
    seen: set[tuple[str, dt.date]] = set()
    for entry in entries:
        if (entry.href, entry.scene.date) in seen:
            raise InputError(f"{entry.where} lists {file_name(entry.href)} a second time; remove one of the rows")
        seen.add((entry.href, entry.scene.date))
    for suffix in (_day_and_folder, lambda entry: fingerprint(without_secrets(entry.href))[:8]):
        counts = Counter(entry.scene.id for entry in entries)
        entries = [
            replace(entry, scene=replace(entry.scene, id=f"{entry.scene.id}_{suffix(entry)}"))
            if counts[entry.scene.id] > 1
            else entry
            for entry in entries
        ]
    return entries


def _day_and_folder(entry: _Entry) -> str:
    return f"{entry.scene.date:%Y%m%d}_{without_secrets(entry.href).split('/')[-2]}"


def _placed(entry: _Entry, reader: headers.HeaderReader) -> Found:
    scene = entry.scene
    try:
        if not (file := stat(entry.href, scene.access)):
            raise SceneError(f"{without_secrets(entry.href)} is missing")
        header = reader.read(entry.href, scene.access)
        footprint = headers.footprint(header)
    except SceneError as error:
        return Broken(scene.id, str(error), scene.sensor, scene.date, None, scene.cloud_cover)
    if header.count != entry.count:
        remedy = "name every band in order, with - for one to ignore"
        raise InputError(f"{entry.where} names {entry.count} bands, but {file.name} has {header.count}; {remedy}")
    if "int" in header.dtype and (scale := next(iter(scene.bands.values())).scale) > 0.02:
        remedy = "give the scale that turns them into reflectance from 0 to 1, often 0.0001"
        raise InputError(f"{entry.where} has scale {scale:g}, but {file.name} holds whole numbers; {remedy}")
    layers = [(name, layer.index, layer.scale, layer.offset, layer.fill) for name, layer in scene.bands.items()]
    facts = scene.id, scene.sensor, scene.path, scene.row, scene.date, scene.sun_azimuth, scene.sun_elevation
    # A file that has exactly a product's name is an edition of that product's acquisition.
    edition = named[0].edition if (named := parse_name(scene.id)) and not named[1] else None
    return replace(scene, footprint=footprint, fingerprint=fingerprint(file.stamp, layers, facts), edition=edition)
