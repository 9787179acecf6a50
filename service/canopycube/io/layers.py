"""What a vector file or a workbook holds, as it is written: layers of records, and tables of text."""

import json
import re
import sqlite3
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from pyproj import CRS
from pyproj.exceptions import ProjError

from canopycube.errors import InputError
from canopycube.geo.geometry import LONLAT
from canopycube.io.confinement import permit_crs
from canopycube.io.storage import without_secrets
from canopycube.io.text import HeaderRank, Table, decode, parse_table, table_of
from canopycube.io.vector_files import (
    GEOPACKAGE_MAGIC,
    LOG_SUFFIX,
    SHAPEFILE_MAGIC,
    SHAPEFILE_PARTS,
    Files,
    dataset_names,
    read_files,
    workbook_suffix,
)

FORMATS = "GeoJSON, a shapefile (zipped or not), a GeoPackage, KML, GPX, CSV or a workbook"
_XML_ROOT = re.compile(r"(?:<\?.*?\?>\s*|<!--.*?-->\s*)*+<(kml|gpx)\b", re.DOTALL)
# GDAL lists each vertex of a GPX route or track again, as a point.
_GPX_VERTICES = ("route_points", "track_points")
_FIRST_ESRI_CODE = 37_000
# Text that XML leaves as it is, or an ampersand that was typed into a name.
_BARE_AMPERSAND = re.compile(r"(<!\[CDATA\[.*?]]>)|&(?!#?\w+;)", re.DOTALL)
_THREE_DECIMALS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
# The byte of a .dbf that names its code page, and the values that programs write without meaning them.
_CODE_PAGE_BYTE, _DEFAULT_CODE_PAGES = 29, (b"\0", b"\x57")


class Record(NamedTuple):
    """A feature as written. `geometry` is GeoJSON, WKB, text or None, and may be broken."""

    geometry: Any
    properties: dict[str, Any]


class Layer(NamedTuple):
    """Records in one coordinate system, which is None if the file does not say."""

    records: list[Record]
    crs: str | None


def read_layers(location: str, rank: HeaderRank) -> list[tuple[str, Layer | Table]]:
    """Read each layer or sheet, with its name. A table's header is the row that `rank` scores highest."""
    name = without_secrets(location)
    try:
        files = read_files(location)
        datasets = dataset_names(files)
        found = []
        for file in datasets:
            layers = _dataset(file, files, name, rank)
            found += [(title if len(layers) > 1 else Path(file).stem, layer) for title, layer in layers.items()]
        return found
    except InputError:
        raise
    except (ValueError, zipfile.BadZipFile, RuntimeError, sqlite3.Error) as error:
        raise InputError(f"cannot read {name}: {error}; save it again as {FORMATS}") from None


def cell_text(value: Any) -> str:
    """A stored value as the text of a table's cell."""
    if value is None or value != value:
        return ""
    if not isinstance(value, float):
        return str(value).strip()
    text = str(int(value) if value.is_integer() else value)
    # A stored number is not ambiguous, and a fourth decimal keeps it from looking like thousands.
    return f"{text}0" if _THREE_DECIMALS.fullmatch(text) else text


def _dataset(file: str, files: Files, name: str, rank: HeaderRank) -> dict[str, Any]:
    # The format is told from the content, so that a file cannot be one that points GDAL at other files.
    content = files[file]
    if content.startswith(GEOPACKAGE_MAGIC):
        return _geopackage({f".gpkg{end}": files[file + end] for end in ("", LOG_SUFFIX) if file + end in files})
    if content.startswith(SHAPEFILE_MAGIC):
        stem = Path(file).stem
        return _shapefile({part: files[stem + part] for part in SHAPEFILE_PARTS if stem + part in files}, name)
    if suffix := workbook_suffix(content, name):
        return _workbook(content, suffix, rank)
    try:
        text = decode(_as_declared(content), name)
    except InputError:
        raise InputError(f"{name} is not a text file, nor a known vector format; give {FORMATS}") from None
    start = text.lstrip()[:4096]
    if start.startswith(("{", "[", "\x1e")):
        return {"": _geojson(text, name)}
    if root := _XML_ROOT.match(start):
        return {"": _drawing(re.sub(r"^<\?xml.*?\?>", "", text.strip()), f".{root[1]}")}
    if start.startswith("<"):
        raise InputError(f"{name} is not a known vector format; give {FORMATS}")
    return {"": parse_table(text, name, rank)}


def _as_declared(content: bytes) -> bytes:
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']((?:iso-8859-|windows-125)\d)[\"']", content, re.IGNORECASE)
    return content.decode(declared[1].decode()).encode() if declared else content


def _geojson(text: str, name: str) -> Layer:
    try:
        documents = list(_json_documents(text))
        crs = _declared_crs(documents[0]) if isinstance(documents[0], dict) else LONLAT
        permit_crs(crs)
        return Layer(list(geojson_records(documents)), crs)
    except (AttributeError, KeyError, TypeError, IndexError, RecursionError):
        raise InputError(f"{name} is JSON but not GeoJSON; give a geometry, a Feature or a FeatureCollection") from None


def _declared_crs(document: dict[str, Any]) -> str:
    if document.get("type") == "Topology":
        raise ValueError("it is TopoJSON")
    if of_esri := document.get("spatialReference"):
        code = of_esri.get("latestWkid") or of_esri.get("wkid")
        return f"{'EPSG' if code < _FIRST_ESRI_CODE else 'ESRI'}:{code}" if code else of_esri["wkt"]
    return ((document.get("crs") or {}).get("properties") or {}).get("name", LONLAT)


def _json_documents(text: str) -> Iterator[Any]:
    """One document, or one to a line."""
    decoder, gap = json.JSONDecoder(), re.compile(r"\s*")
    end = 0
    while (start := gap.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        document, end = decoder.raw_decode(text, start)
        yield document


def geojson_records(item: Any) -> Iterator[Record]:
    """The features of a GeoJSON object, or of a list of them."""
    if item is None:
        yield Record(None, {})
    elif isinstance(item, list) or "features" in item:
        for member in item if isinstance(item, list) else item["features"]:
            yield from geojson_records(member)
    elif "geometry" in item or "properties" in item or "attributes" in item or item["type"] == "Feature":
        own_id = {"id": item["id"]} if "id" in item else {}
        yield Record(item.get("geometry"), own_id | (item.get("properties") or item.get("attributes") or {}))
    else:
        yield Record(item, {})


@contextmanager
def _unpacked(parts: Files, main: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for suffix, content in parts.items():
            Path(folder, f"layer{suffix}").write_bytes(content)
        yield Path(folder, f"layer{main}")


def _read(path: Path, **options: Any) -> dict[str, Layer]:
    import pyogrio

    layers = {}
    for title, _ in pyogrio.list_layers(path):
        meta, ids, shapes, columns = pyogrio.raw.read(
            path, layer=title, datetime_as_string=True, return_fids=True, **options
        )
        fields = meta["fields"].tolist()
        rows = zip([None] * len(ids) if shapes is None else shapes, *(column.tolist() for column in columns))
        records = [
            Record(shape, {field: None if value != value else value for field, value in zip(fields, values)})
            for shape, *values in rows
        ]
        layers[title] = Layer(records, None if "Undefined" in (meta["crs"] or "Undefined") else meta["crs"])
    return layers


def _is_known(crs: str | None) -> bool:
    try:
        return crs is None or bool(CRS(crs))
    except ProjError:
        return False


def _geopackage(parts: Files) -> dict[str, Layer]:
    with _unpacked(parts, ".gpkg") as path:
        layers = _read(path)
        for title, layer in layers.items():
            if not _is_known(layer.crs):
                layers[title] = layer._replace(crs=_own_definition(path, title))
    return layers


def _own_definition(geopackage: Path, layer: str) -> str:
    """The WKT that a GeoPackage holds for a code that is newer than the installed PROJ."""
    query = "SELECT s.* FROM gpkg_spatial_ref_sys s JOIN gpkg_geometry_columns USING (srs_id) WHERE table_name = ?"
    with closing(sqlite3.connect(geopackage)) as database:
        database.row_factory = sqlite3.Row
        row = dict(database.execute(query, [layer]).fetchone())
    return row["definition"] if row["definition"] != "undefined" else row.get("definition_12_063", "undefined")


def _shapefile(parts: Files, name: str) -> dict[str, Layer]:
    if missing := [part for part in (".shx", ".prj") if part not in parts]:
        raise InputError(f"the shapefile {name} lacks its {missing[0]} file; keep all of its files together")
    encoding = _true_encoding(parts)
    with _unpacked(parts | ({".cpg": b"ISO-8859-1"} if encoding else {}), ".shp") as path:
        ((records, crs),) = _read(path).values()

    def recoded(value: Any) -> Any:
        # A field's width may have cut its last character in half.
        return value.encode("latin-1").decode(encoding, "ignore") if encoding and isinstance(value, str) else value

    records = [Record(shape, {recoded(key): recoded(own[key]) for key in own}) for shape, own in records]
    return {"": Layer(records, crs if _is_known(crs) else decode(parts[".prj"], name))}


def _true_encoding(parts: Files) -> str | None:
    """The encoding of a shapefile's text where its bytes tell better than its .cpg; None to trust the file."""
    table = parts.get(".dbf", b"")
    body = int.from_bytes(table[8:10], "little")
    names = b" ".join(table[start : start + 11] for start in range(32, body - 1, 32))
    text = (names + b" " + table[body:]).decode("utf-8", "replace")
    invalid = text.count("\ufffd")
    valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
    # Text in a code page is hardly ever valid UTF-8 by chance.
    if valid >= invalid:
        return "utf-8"
    declared = parts.get(".cpg", b"").strip().upper()
    is_undeclared = not declared and table[_CODE_PAGE_BYTE : _CODE_PAGE_BYTE + 1] in _DEFAULT_CODE_PAGES
    return "cp1252" if is_undeclared or declared.startswith((b"UTF", b"65001")) else None


def _drawing(text: str, suffix: str) -> Layer:
    """KML or GPX, whose layers are only the folders of one drawing."""
    text = _BARE_AMPERSAND.sub(lambda found: found[1] or "&amp;", text)
    with _unpacked({suffix: text.encode()}, suffix) as path:
        layers = [layer for title, layer in _read(path).items() if suffix != ".gpx" or title not in _GPX_VERTICES]
    return Layer([record for layer in layers for record in layer.records], LONLAT)


def _workbook(content: bytes, suffix: str, rank: HeaderRank) -> dict[str, Table]:
    with _unpacked({suffix: content}, suffix) as path:
        sheets = {title: layer.records for title, layer in _read(path).items() if layer.records}
    return {title: table_of(_sheet_rows(records), rank) for title, records in sheets.items()}


def _sheet_rows(records: list[Record]) -> list[list[str]]:
    # GDAL takes the first row for the names of the fields, or else numbers them.
    fields = ["" if re.fullmatch(r"Field\d+", field) else field.strip() for field in records[0].properties]
    return [fields] * any(fields) + [list(map(cell_text, record.properties.values())) for record in records]
