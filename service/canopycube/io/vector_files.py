"""The files that make up a vector dataset or a workbook, wherever and however they were packed."""

import io
import zipfile
from pathlib import Path, PurePosixPath

from canopycube.errors import InputError
from canopycube.io.confinement import permit
from canopycube.io.storage import as_location, filesystem, is_url, without_secrets
from canopycube.io.text import read_bytes

MAX_VECTOR_BYTES = 200 * 2**20
MAX_ZIP_MEMBERS = 1000
LOG_SUFFIX = "-wal"
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
SHAPEFILE_MAGIC = b"\0\0\x27\x0a"
GEOPACKAGE_MAGIC = b"SQLite format 3"
ZIP_MAGIC = b"PK\3\4"
_WORKBOOK_MEMBERS = {"xl/workbook.xml": ".xlsx", "content.xml": ".ods"}
_VECTOR_SUFFIXES = (".shp", ".gpkg", ".geojson", ".kml", ".gpx")
_OTHER_SUFFIXES = (".json", ".csv", ".xlsx", ".ods")

Files = dict[str, bytes]


def read_files(location: str) -> Files:
    """Return the content of the file, with its companions or members, by names that have no folder."""
    path = PurePosixPath(without_secrets(location))
    is_folder = not is_url(location) and Path(location).is_dir()
    if not is_folder and path.suffix.lower() not in (".shp", ".dbf"):
        content = read_bytes(location, MAX_VECTOR_BYTES)
        if content.startswith(ZIP_MAGIC) and not workbook_suffix(content, path.name):
            return _members(content, path.name)
        file, log = _plain_name(path.name), _write_ahead_log(location, content)
        return {file: content} | ({file + LOG_SUFFIX: log} if log else {})
    if is_folder:
        found = [
            as_location(file)
            for file in Path(location).iterdir()
            if _is_wanted(_plain_name(file.name), SHAPEFILE_PARTS)
        ]
    else:
        stem, others = location.removesuffix(path.suffix), set(SHAPEFILE_PARTS) - {path.suffix.lower()}
        spellings = [stem + spelling for part in sorted(others) for spelling in (part, part.upper())]
        for file in spellings:
            permit(file)
        found = [location, *(file for file in spellings if filesystem(file)[0].exists(file))]
    return {_plain_name(file): read_bytes(file, MAX_VECTOR_BYTES) for file in found}


def dataset_names(files: Files) -> list[str]:
    """The files that are not companions of another. JSON or a table beside a map is taken for its documentation."""
    names = sorted(files.keys() - {file + LOG_SUFFIX for file in files})
    if len(names) == 1:
        return names
    vectors = [name for name in names if name.endswith(_VECTOR_SUFFIXES)]
    return vectors or [name for name in names if name.endswith(_OTHER_SUFFIXES)]


def workbook_suffix(content: bytes, name: str) -> str | None:
    """`.xlsx` or `.ods`, told from the content; None for any other file."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is in the old Excel format, or has a password. Save it as .xlsx or as CSV.")
    if not content.startswith(ZIP_MAGIC):
        return None
    with _archive(content, name) as archive:
        return next((suffix for member, suffix in _WORKBOOK_MEMBERS.items() if member in archive.namelist()), None)


def _write_ahead_log(location: str, content: bytes) -> bytes:
    """The edits saved to a GeoPackage that QGIS still has open. A copy of `content` needs them beside it."""
    if is_url(location) or not content.startswith(GEOPACKAGE_MAGIC):
        return b""
    # SQLite keeps the log beside the file that a link points to.
    log = f"{Path(location).resolve()}{LOG_SUFFIX}"
    permit(log)
    return read_bytes(log, MAX_VECTOR_BYTES) if Path(log).is_file() else b""


def _plain_name(name: str) -> str:
    path = PurePosixPath(name.replace("\\", "/"))
    return path.stem + path.suffix.lower()


def _is_wanted(name: str, suffixes: tuple[str, ...]) -> bool:
    # macOS puts a hidden twin, ._name, beside each file that it copies.
    return name.endswith(suffixes) and not name.startswith(".")


def _archive(content: bytes, name: str) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = archive.infolist()
    if len(members) > MAX_ZIP_MEMBERS or sum(member.file_size for member in members) > MAX_VECTOR_BYTES:
        limits = f"{MAX_ZIP_MEMBERS} files or {MAX_VECTOR_BYTES // 2**20} MB"
        raise InputError(f"{name} unpacks to more than the limit of {limits}; save only the layer that you need")
    return archive


def _members(content: bytes, name: str) -> Files:
    with _archive(content, name) as archive:
        suffixes = (*SHAPEFILE_PARTS, *_VECTOR_SUFFIXES, *_OTHER_SUFFIXES, f".gpkg{LOG_SUFFIX}")
        named = [(_plain_name(member.filename), member) for member in archive.infolist()]
        wanted = [(plain, member) for plain, member in named if _is_wanted(plain, suffixes)]
        if len(dict(wanted)) < len(wanted):
            raise InputError(f"{name} holds files of the same name in several folders; zip the one that you need")
        return {plain: archive.read(member) for plain, member in wanted}
