"""scenes.csv: a table of ready-made GeoTIFFs, with one file for each scene or for each band."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace

import shapely

from canopycube.errors import InputError, SceneError
from canopycube.io.files import fingerprint, in_parallel, stat
from canopycube.io.storage import is_url, without_secrets
from canopycube.sources import band_names, headers
from canopycube.sources.band_names import IGNORED, QUALITY, REFLECTIVE
from canopycube.sources.family import instrument_of
from canopycube.sources.landsat.products import parse_name
from canopycube.sources.scene import Layer, Scene
from canopycube.sources.selection import select
from canopycube.sources.spectra import implausibility
from canopycube.sources.table_rows import Entry, read_entries
from canopycube.sources.wanted import Broken, Found, Wanted

# A job's plan samples the spectra of this many scenes, spread over its dates.
_SCENES_SAMPLED = 32
# The files of one scene share at least this much of their outlines.
_SAME_PLACE = 0.9
_LARGEST_INTEGER_SCALE = 0.02


@dataclass(frozen=True, slots=True)
class _Part:
    """A row with its file opened, or with the `fault` that kept it from opening."""

    entry: Entry
    bands: tuple[str, ...]
    footprint: shapely.Geometry | None = None
    stamp: str = ""
    fault: str = ""

    @property
    def used(self) -> set[str]:
        return set(self.bands) - {IGNORED}


def read_scene_table(location: str, wanted: Wanted, access: str = "") -> list[Found]:
    """Describe the rows of a table. Only the files of the wanted dates are opened, and only a job's are sampled."""
    timely = [entry for entry in read_entries(location) if wanted.includes(entry.date)]
    reader, remote = headers.HeaderReader(), any(is_url(entry.href) for entry in timely)
    parts = in_parallel(lambda entry: _opened(entry, reader, access), timely, remote)
    groups = _by_scene([part for part in parts if part.used or not part.bands])
    found: list[Found] = [_scene(name, group, access) for name, group in zip(_scene_ids(groups), groups)]
    if wanted.checks_spectra:
        scenes = select(found, wanted).scenes
        spread = scenes[:: -(-len(scenes) // _SCENES_SAMPLED) or 1]
        in_parallel(lambda scene: _check_spectra(scene, location), spread, remote)
    return found


def _opened(entry: Entry, reader: headers.HeaderReader, access: str) -> _Part:
    try:
        if not (file := stat(entry.href, access)):
            raise SceneError(f"{without_secrets(entry.href)} is missing")
        header = reader.read(entry.href, access)
        footprint = headers.footprint(header)
    except SceneError as error:
        return _Part(entry, entry.bands, fault=str(error))
    bands = _bands_of(entry, header, file.name)
    is_scaled = not set(bands).isdisjoint(REFLECTIVE)
    if is_scaled and "int" in header.dtype and (scale := entry.numbers["scale"]) > _LARGEST_INTEGER_SCALE:
        remedy = "give the scale that turns them into reflectance from 0 to 1, often 0.0001"
        raise InputError(f"{entry.where} has scale {scale:g}, but {file.name} holds whole numbers; {remedy}")
    return _Part(entry, bands, footprint, file.stamp)


def _bands_of(entry: Entry, header: headers.Header, name: str) -> tuple[str, ...]:
    """Return what each band of a file holds, by the table and by the file's own names, which must agree."""
    meant = band_names.meanings(header.names, entry.sensor, entry.date)
    own = band_names.used_bands(header.names, meant)
    days = set(map(band_names.day_in, header.names)) - {None}
    if len(days) > 1 and entry.date not in days:
        held = ", ".join(sorted(map(str, days))[:8])
        raise InputError(f"{entry.where} gives the date {entry.date}, but {name} holds images of {held}; correct it")
    listed = [band for band in entry.bands if band != IGNORED]
    if len(entry.bands) == header.count:
        for number, (given, band) in enumerate(zip(entry.bands, meant), 1):
            if band and given not in (band, IGNORED):
                raise InputError(
                    f"{entry.where} says that band {number} is {given}, but {name} names it {header.names[number - 1]}"
                    f", which for {entry.sensor} is {band}; correct the sensor or the bands, or leave bands empty"
                )
        return entry.bands
    if entry.bands and any(own.count(band) != 1 for band in listed):
        remedy = "name every band in order, with - for one to ignore"
        raise InputError(f"{entry.where} names {len(entry.bands)} bands, but {name} has {header.count}; {remedy}")
    if entry.bands:
        return tuple(band if band in listed else IGNORED for band in own)
    if not any(meant) or any(own.count(band) > 1 for band in band_names.USED):
        names = f"the names in {name} ({', '.join(header.names[:8])}) do not tell them apart for {entry.sensor}"
        raise InputError(
            f"{entry.where} gives no bands, and {names if header.names else f'{name} does not name its own'}; "
            "list them in order in a column bands, as in blue green red nir swir1 swir2"
        )
    return tuple(own)


def _by_scene(parts: list[_Part]) -> list[list[_Part]]:
    """Join the rows that give different bands of one sensor, day and place."""
    by_day: dict[object, list[list[_Part]]] = defaultdict(list)
    for part in parts:
        entry = part.entry
        groups = by_day[entry.date, entry.sensor, entry.numbers.get("path"), entry.numbers.get("row")]
        if group := next((group for group in groups if all(_belong_together(part, own) for own in group)), None):
            group.append(part)
        else:
            groups.append([part])
    return [group for groups in by_day.values() for group in groups]


def _belong_together(one: _Part, other: _Part) -> bool:
    if not one.used or not other.used or not one.used.isdisjoint(other.used):
        return False
    if one.footprint is None or other.footprint is None:
        return True
    return (one.footprint & other.footprint).area >= _SAME_PLACE * min(one.footprint.area, other.footprint.area)


def _scene_ids(groups: list[list[_Part]]) -> list[str]:
    """A scene of several files is named after what their names share."""

    def shared_name(group: list[_Part]) -> str:
        first = group[0].entry
        if len(group) == 1:
            return first.id
        start = os.path.commonprefix([part.entry.id for part in group])  # noqa: RUF071
        name = re.sub(r"(^|[\W_]+)((sr|toa)_)?(b|band)?0?$", "", start, flags=re.IGNORECASE) or first.sensor
        return name if f"{first.date:%Y%m%d}" in re.sub(r"\D", "", name) else f"{name}_{first.date:%Y%m%d}"

    names = [shared_name(group) for group in groups]
    counts = Counter(names)
    return [
        f"{name}_{fingerprint(min(part.entry.id for part in group))[:8]}" if counts[name] > 1 else name
        for name, group in zip(names, groups)
    ]


def _scene(name: str, group: list[_Part], access: str) -> Scene | Broken:
    first = group[0].entry
    numbers = {column: value for part in reversed(group) for column, value in part.entry.numbers.items()}
    if faults := [part.fault for part in group if part.fault]:
        return Broken(name, faults[0], first.sensor, first.date, None, numbers.get("cloud_cover"))
    holders = {band: part for part in group for band in part.used}
    if not (bands := {band: _layer(holders[band], band) for band in REFLECTIVE if band in holders}):
        raise InputError(f"{first.where} is a quality band alone; give it the date, sensor, path and row of its scene")
    scene = Scene(
        id=name,
        sensor=first.sensor,
        path=int(numbers["path"]) if "path" in numbers else None,
        row=int(numbers["row"]) if "row" in numbers else None,
        date=first.date,
        bands=bands,
        footprint=holders[next(iter(bands))].footprint,
        fingerprint="",
        cloud_cover=numbers.get("cloud_cover"),
        sun_azimuth=numbers.get("sun_azimuth"),
        sun_elevation=numbers.get("sun_elevation"),
        access=access,
        instrument=instrument_of(first.sensor),
        # What has exactly a product's name is an edition of that product's acquisition.
        edition=named[0].edition if (named := parse_name(name)) and not named[1] else None,
    )
    if quality := next((band for band in QUALITY if band in holders), None):
        if quality == "fmask" and "30" not in first.sensor and "HLS" not in first.sensor:
            raise InputError(f"{first.where} has an Fmask, which is read only as HLS codes it; ignore it with -")
        holder = holders[quality]
        qa = Layer(holder.entry.href, holder.bands.index(quality) + 1)
        scene = replace(scene, qa=qa, qa_layout=QUALITY[quality])
    files = sorted((part.bands, part.stamp) for part in group)
    layers = [(band, layer.scale, layer.offset, layer.fill) for band, layer in bands.items()]
    facts = scene.id, scene.sensor, scene.path, scene.row, scene.date, scene.sun_azimuth, scene.sun_elevation
    return replace(scene, fingerprint=fingerprint(files, layers, facts))


def _layer(part: _Part, band: str) -> Layer:
    numbers = part.entry.numbers
    index = part.bands.index(band) + 1
    return Layer(part.entry.href, index, numbers["scale"], numbers.get("offset", 0.0), numbers.get("nodata"))


def _check_spectra(scene: Scene, location: str) -> None:
    # A damaged file is left to the run's budget.
    with suppress(SceneError):
        if reason := implausibility(scene):
            raise InputError(f"{without_secrets(location)}, scene {scene.id}: {reason}")
