"""The files that make up a vector dataset or a workbook, wherever and however they were packed."""

import io
import logging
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
_ARCHIVE_SUFFIXES = (".zip", ".kmz")

Files = dict[str, bytes]

logger = logging.getLogger(__name__)


def read_files(location: str) -> Files:
    """Return the content of the file, with its companions or members, by names that have no folder."""
    path = PurePosixPath(without_secrets(location))
    if not is_url(location) and Path(location).is_dir():
        return _folder_files(location)
    if path.suffix.lower() not in (".shp", ".dbf"):
        content = read_bytes(location, MAX_VECTOR_BYTES)
        if content.startswith(ZIP_MAGIC) and not workbook_suffix(content, path.name):
            return _unnested(_members(content, path.name), path.name)
        file, log = _plain_name(path.name), _write_ahead_log(location, content)
        return {file: content} | ({file + LOG_SUFFIX: log} if log else {})
    stem, others = location.removesuffix(path.suffix), set(SHAPEFILE_PARTS) - {path.suffix.lower()}
    spellings = [stem + spelling for part in sorted(others) for spelling in (part, part.upper())]
    for file in spellings:
        permit(file)
    found = [location, *(file for file in spellings if filesystem(file)[0].exists(file))]
    return {_plain_name(file): read_bytes(file, MAX_VECTOR_BYTES) for file in found}


def _folder_files(location: str) -> Files:
    """A folder's shapefiles, or else its other maps, such as a KML file for each plot."""
    permit(location)
    files = {_plain_name(file.name): file for file in sorted(Path(location).iterdir()) if file.is_file()}
    names = [name for name in files if _is_wanted(name, (*_VECTOR_SUFFIXES, *_ARCHIVE_SUFFIXES))]
    if any(name.endswith(".shp") for name in names):
        _warn_of_unread([name for name in names if not name.endswith((".shp", ".zip"))], location)
        names = [name for name in files if _is_wanted(name, SHAPEFILE_PARTS)]
    names += [log for name in names if (log := name + LOG_SUFFIX) in files]
    _check_size([files[name].stat().st_size for name in names], location)
    return _unnested({name: read_bytes(as_location(files[name]), MAX_VECTOR_BYTES) for name in names}, location)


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
    _check_size([member.file_size for member in archive.infolist()], name)
    return archive


def _check_size(sizes: list[int], name: str) -> None:
    if len(sizes) > MAX_ZIP_MEMBERS or sum(sizes) > MAX_VECTOR_BYTES:
        limits = f"{MAX_ZIP_MEMBERS} files or {MAX_VECTOR_BYTES // 2**20} MB"
        raise InputError(f"{name} unpacks to more than the limit of {limits}; save only the layer that you need")


def _warn_of_unread(files: list[str], name: str) -> None:
    """What lies beside a shapefile is most often a copy of it."""
    if files:
        logger.warning("The shapefile in %s is read, and not %s; give any other map apart", name, ", ".join(files[:3]))


def _unnested(files: Files, name: str) -> Files:
    """Unpack the archives among files, such as a KMZ for each plot. Their members are named after them."""
    found = {file: content for file, content in files.items() if not file.endswith(_ARCHIVE_SUFFIXES)}
    archives = sorted(files.keys() - found.keys())
    if any(file.endswith(".shp") for file in found):
        _warn_of_unread(archives, name)
        return found
    for file in archives:
        members, stem = _members(files[file], file), PurePosixPath(file).stem
        if any(member.endswith(_ARCHIVE_SUFFIXES) for member in members):
            raise InputError(f"{file} in {name} holds further archives; unpack them")
        for member, content in members.items():
            own_stem, suffix = PurePosixPath(member).stem, PurePosixPath(member).suffix
            renamed = stem + suffix if own_stem in ("doc", stem) else f"{stem} {member}"
            if found.setdefault(renamed, content) != content:
                raise InputError(f"{name} holds {renamed} both in {file} and outside it; keep one of them")
        _check_size(list(map(len, found.values())), name)
    return found


def _members(content: bytes, name: str) -> Files:
    with _archive(content, name) as archive:
        suffixes = (*SHAPEFILE_PARTS, *_VECTOR_SUFFIXES, *_OTHER_SUFFIXES, *_ARCHIVE_SUFFIXES, f".gpkg{LOG_SUFFIX}")
        named = [(_plain_name(member.filename), member) for member in archive.infolist()]
        wanted = [(plain, member) for plain, member in named if _is_wanted(plain, suffixes)]
        if len(dict(wanted)) < len(wanted):
            raise InputError(f"{name} holds files of the same name in several folders; zip the one that you need")
        return {plain: archive.read(member) for plain, member in wanted}
