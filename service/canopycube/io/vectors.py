"""Vector files: GeoJSON, shapefiles (zipped too), GeoPackage and KML, in any coordinate system."""

from __future__ import annotations

import io
import json
import logging
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import shapely
from pyproj.exceptions import ProjError
from shapely.geometry import shape

from canopycube.errors import InputError
from canopycube.geo.geometry import LONLAT, to_lonlat
from canopycube.io.confinement import permit, permit_crs
from canopycube.io.storage import filesystem, is_url, without_secrets
from canopycube.io.text import decode, read_bytes

MAX_VECTOR_BYTES = 200 * 2**20
MAX_VERTICES = 2_000_000
MAX_ZIP_MEMBERS = 1000
LOG_SUFFIX = "-wal"
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_MAGIC = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3"}
_TEXT_FORMATS = (".geojson", ".json", ".kml")
_FORMATS = "GeoJSON, a shapefile (zipped or not), a GeoPackage or KML"

logger = logging.getLogger(__name__)
_Record = tuple[Any, dict[str, Any], str]  # geometry, properties, coordinate system


@dataclass(frozen=True)
class Feature:
    """A valid geometry in longitude and latitude, split at the antimeridian, and its attributes."""

    geometry: shapely.Geometry
    properties: dict[str, Any]


def read_features(location: str) -> list[Feature]:
    """Read every feature that has a geometry, in the file's order.

    Where a GeoPackage or an archive has several layers, each feature names its own in the property `layer`.
    """
    name = without_secrets(location)
    try:
        listed = list(_records(_files(location), name))
        records = [record for record in listed if record[0] and not record[0].is_empty]
        if records and len(records) < len(listed):
            logger.warning("%s: %d features have no geometry, and are left out", name, len(listed) - len(records))
        if (vertices := sum(shapely.get_num_coordinates(record[0]) for record in records)) > MAX_VERTICES:
            raise InputError(f"{name} has {vertices:,} vertices, over the limit of {MAX_VERTICES:,}; simplify it")
        features = [Feature(to_lonlat(shapely.force_2d(found), crs), values) for found, values, crs in records]
    except InputError:
        raise
    except (ValueError, ProjError, zipfile.BadZipFile, shapely.errors.ShapelyError, RuntimeError) as error:
        remedy = f"save it again, with its coordinate system, as {_FORMATS}"
        raise InputError(f"cannot read {name}: {error}; {remedy}") from None
    if not features:
        raise InputError(f"{name} holds no geometry; give {_FORMATS} with at least one feature")
    return features


def write_ahead_log(location: str, content: bytes) -> bytes:
    """The edits saved to a GeoPackage that QGIS still has open. A copy of `content` needs them beside it."""
    if is_url(location) or not content.startswith(_MAGIC[".gpkg"]):
        return b""
    # SQLite keeps the log beside the file that a link points to.
    log = f"{Path(location).resolve()}{LOG_SUFFIX}"
    permit(log)
    return read_bytes(log, MAX_VECTOR_BYTES) if Path(log).is_file() else b""


def _files(location: str) -> dict[str, bytes]:
    """Return the content of the file, with its companions or members, by names that have no folder."""
    path = PurePosixPath(without_secrets(location))
    is_folder = not is_url(location) and Path(location).is_dir()
    if not is_folder and path.suffix.lower() != ".shp":
        content = read_bytes(location, MAX_VECTOR_BYTES)
        if content.startswith(b"PK\3\4"):
            return _members(content, path.name)
        file, log = _plain_name(path.name), write_ahead_log(location, content)
        return {file: content} | ({file + LOG_SUFFIX: log} if log else {})
    stem = location.removesuffix(path.suffix)
    if is_folder:
        found = [str(file) for file in Path(location).iterdir() if file.suffix.lower() in _SHAPEFILE_PARTS]
    else:
        spellings = [stem + spelling for part in _SHAPEFILE_PARTS[1:] for spelling in (part, part.upper())]
        for file in spellings:
            permit(file)
        found = [location, *(file for file in spellings if filesystem(file)[0].exists(file))]
    return {_plain_name(file): read_bytes(file, MAX_VECTOR_BYTES) for file in found}


def _plain_name(name: str) -> str:
    path = PurePosixPath(name.replace("\\", "/"))
    return path.stem + path.suffix.lower()


def _members(content: bytes, name: str) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        if len(members) > MAX_ZIP_MEMBERS or sum(member.file_size for member in members) > MAX_VECTOR_BYTES:
            limits = f"{MAX_ZIP_MEMBERS} files or {MAX_VECTOR_BYTES // 2**20} MB"
            raise InputError(f"{name} unpacks to more than the limit of {limits}; zip the one layer that you need")
        formats = (*_SHAPEFILE_PARTS, ".gpkg", f".gpkg{LOG_SUFFIX}", ".geojson", ".kml")
        named = [(_plain_name(member.filename), member) for member in members]
        wanted = [(plain, member) for plain, member in named if plain.endswith(formats) and plain[0] != "."]
        if len(dict(wanted)) < len(wanted):
            raise InputError(f"{name} holds files of the same name in several folders; zip the one that you need")
        return {plain: archive.read(member) for plain, member in wanted}


def _records(files: dict[str, bytes], name: str) -> Iterator[_Record]:
    names = sorted(files.keys() - {file + LOG_SUFFIX for file in files})
    datasets = [file for file in names if len(names) == 1 or file.endswith((*_MAGIC, *_TEXT_FORMATS))]
    for file in datasets:
        for geometry, properties, crs in _dataset_records(file, files, name):
            yield geometry, ({"layer": Path(file).stem} if len(datasets) > 1 else {}) | properties, crs


def _dataset_records(file: str, files: dict[str, bytes], name: str) -> Iterator[_Record]:
    # The format is told from the content, so that a file cannot be one that points GDAL at other files.
    content = files[file]
    if content.startswith(_MAGIC[".gpkg"]):
        parts = {f".gpkg{end}": files[file + end] for end in ("", LOG_SUFFIX) if file + end in files}
        return _ogr_records(parts, ".gpkg", name)
    if content.startswith(_MAGIC[".shp"]):
        stem = Path(file).stem
        parts = {part: files[stem + part] for part in _SHAPEFILE_PARTS if stem + part in files}
        if missing := [part for part in (".shx", ".prj") if part not in parts]:
            raise InputError(f"the shapefile {name} lacks its {missing[0]} file; keep all of its files together")
        return _ogr_records(parts, ".shp", name)
    text = decode(_as_declared(content), name).strip()
    if text.startswith(("{", "[")):
        return _geojson_records(text, name)
    if re.match(r"(<\?.*?\?>\s*|<!--.*?-->\s*)*+<kml\b", text[:4096], re.DOTALL):
        return _ogr_records({".kml": re.sub(r"^<\?xml.*?\?>", "", text).encode()}, ".kml", name)
    raise InputError(f"{name} is not a known vector format; give {_FORMATS}")


def _as_declared(content: bytes) -> bytes:
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']((?:iso-8859-|windows-125)\d)[\"']", content, re.IGNORECASE)
    return content.decode(declared[1].decode()).encode() if declared else content


def _geojson_records(text: str, name: str) -> Iterator[_Record]:
    try:
        document = json.loads(text)
        crs = ((document.get("crs") or {}).get("properties") or {}).get("name", LONLAT)
        permit_crs(crs)
        for feature in document.get("features", [document]):
            geometry = feature.get("geometry") if "geometry" in feature or "properties" in feature else feature
            properties = ({"id": feature["id"]} if "id" in feature else {}) | (feature.get("properties") or {})
            yield geometry and shape(geometry), properties, crs
    except (AttributeError, KeyError, TypeError, IndexError, RecursionError):
        raise InputError(f"{name} is JSON but not GeoJSON; give a geometry, a Feature or a FeatureCollection") from None


def _ogr_records(parts: dict[str, bytes], main: str, name: str) -> Iterator[_Record]:
    import pyogrio

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for suffix, content in parts.items():
            Path(folder, f"layer{suffix}").write_bytes(content)
        path = Path(folder, f"layer{main}")
        layers = [layer for layer, kind in pyogrio.list_layers(path) if kind]
        tables = [(layer, pyogrio.raw.read(path, layer=layer, datetime_as_string=True)) for layer in layers]
    for layer, (meta, _, geometries, columns) in tables:
        if not meta["crs"] or "Undefined" in meta["crs"]:
            raise InputError(f"{name} does not say which coordinate system it is in; assign one and save it again")
        # The layers of KML are only the folders of one drawing.
        own = {"layer": layer} if len(layers) > 1 and main != ".kml" else {}
        for geometry, *values in zip(shapely.from_wkb(geometries, on_invalid="fix"), *(c.tolist() for c in columns)):
            known = [None if value != value else value for value in values]
            yield geometry, own | dict(zip(meta["fields"].tolist(), known)), meta["crs"]
