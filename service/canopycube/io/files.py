"""Finding files in folders, buckets and archives, with a stamp that changes when a file does."""

from __future__ import annotations

import hashlib
import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, TypeVar

from canopycube.errors import CanopyCubeError, InputError, SceneError
from canopycube.io import sidecars, transfer
from canopycube.io.confinement import permit
from canopycube.io.hosts import connections
from canopycube.io.rasters import archive_member, stored_file
from canopycube.io.retry import TIMEOUT_SECONDS, persist
from canopycube.io.storage import as_location, is_url, without_secrets

T = TypeVar("T")
R = TypeVar("R")

ARCHIVE_SUFFIXES = (".tar", ".tar.gz", ".tgz")
MAX_FILES = 1_000_000
MAX_ARCHIVE_MEMBERS = 2000
MAX_ARCHIVE_BYTES = 20 * 2**30
MAX_METADATA_BYTES = 2**20


@dataclass(frozen=True, slots=True)
class File:
    """A stored file. `content` is kept for the metadata in an archive, which is costly to come back to."""

    href: str
    stamp: str = ""
    size: int | None = None
    content: bytes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        permit(stored_file(self.href))

    @property
    def name(self) -> str:
        return file_name(self.href)


def file_name(href: str) -> str:
    return (href.partition("?")[0] if "://" in href else href).rpartition("/")[2]


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def in_parallel(function: Callable[[T], R], items: Iterable[T], remote: bool = True, most: int = 0) -> list[R]:
    """Map over many connections at once, or `most`. Local work gains nothing from threads, so it runs in line."""
    if not remote:
        return list(map(function, items))
    with ThreadPoolExecutor(most or connections()) as pool:
        return list(pool.map(function, items))


def stat(location: str, access: str = "") -> File | None:
    """Describe one file; None if there is none, as for a folder."""
    permit(location)
    if not is_url(location):
        if not os.path.isfile(location):  # noqa: PTH113
            return None
        status = os.stat(location)  # noqa: PTH116
        marks = sidecars.stamp(location) if location.lower().endswith((".tif", ".tiff", ".jp2")) else ""
        return File(location, f"{status.st_size}:{status.st_mtime_ns}{marks}", status.st_size)
    if location.startswith("http"):
        return _ask(lambda: _http_stat(location), location, access)
    files, path = transfer.input_filesystem(location, access)
    info = _ask(lambda: files.info(path), location, access)
    return _remote_file(location, info) if info and info["type"] == "file" else None


def _http_stat(url: str) -> File | None:
    import httpx

    # Signed addresses are often valid for GET alone.
    with httpx.stream("GET", url, follow_redirects=True, timeout=TIMEOUT_SECONDS) as response:
        if response.status_code in (401, 403):
            raise PermissionError(f"HTTP {response.status_code}")
        if response.status_code in (404, 410):
            return None
        headers = response.raise_for_status().headers
    return File(url, ":".join(headers.get(name, "") for name in ("content-length", "etag", "last-modified")))


def _remote_file(location: str, info: dict[str, Any]) -> File:
    return File(
        location, f"{info['size']}:{info.get('ETag') or info.get('etag') or info.get('LastModified')}", info["size"]
    )


def _ask(question: Callable[[], T], location: str, access: str) -> T | None:
    def ask() -> T | None:
        try:
            return question()
        except FileNotFoundError:
            return None
        except CanopyCubeError:
            raise
        except Exception as error:  # each file system has errors of its own
            if isinstance(error, PermissionError) or transfer.lacks_credentials(error):
                raise transfer.refusal(location, access, error) from None
            raise ConnectionError(str(error)) from None

    return persist(ask, what=location)


def walk(location: str, access: str = "") -> list[File]:
    """List a file, or all files under a folder or prefix except hidden ones, sorted."""
    if file := stat(location, access):
        return [file]
    if not is_url(location) and Path(location).is_dir():
        return sorted(_walk_folder(location), key=lambda file: file.href)
    if is_url(location) and not location.startswith("http"):
        files, path = transfer.input_filesystem(location, access)
        found = _ask(lambda: files.find(path, detail=True), location, access) or {}
        if found:
            listed = (
                _remote_file(f"{location.partition('://')[0]}://{key}", info) for key, info in sorted(found.items())
            )
            return [file for file in listed if file.name and not file.name.startswith(".")]
    raise InputError(f"{without_secrets(location)} does not exist; check the path")


def _walk_folder(top: str) -> Iterator[File]:
    def refuse(error: OSError) -> None:
        raise transfer.refusal(error.filename, "", error.strerror)

    seen, count = set(), 0
    for folder, subfolders, names in os.walk(top, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        folder = as_location(folder)
        subfolders[:] = sorted(name for name in subfolders if name[0] not in ".$" and name != "lost+found")
        for name in subfolders:
            permit(f"{folder}/{name}")
        if (count := count + len(names)) > MAX_FILES:
            raise InputError(f"{top} holds over {MAX_FILES:,} files; point at the folder of the inputs alone")
        yield from filter(None, (stat(f"{folder}/{name}") for name in names if not name.startswith(".")))


def read_small(file: File, access: str = "") -> bytes:
    """Read a metadata file."""
    if file.content is not None:
        return file.content

    def read() -> bytes:
        content = b""
        for chunk in transfer.chunks(file.href, access):
            if len(content := content + chunk) > MAX_METADATA_BYTES:
                raise SceneError(f"{file.name} is too large to be metadata")
        return content

    if (content := _ask(read, file.href, access)) is None:
        raise SceneError(f"{file.name} is missing")
    return content


def archive_files(archive: File, access: str = "") -> list[File]:
    """List a tar or zip archive. Nothing is unpacked, so no member can land outside it."""

    def read() -> list[File]:
        files, path = transfer.input_filesystem(archive.href, access)
        try:
            with files.open(path, "rb") as stream:
                is_zip = archive.name.lower().endswith(".zip")
                return list(_members(_zip_entries(stream) if is_zip else _tar_entries(stream), archive))
        # A zip file that is encrypted, or packed in an unknown way, raises RuntimeError.
        except (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, RuntimeError) as error:
            cause = str(error).splitlines()[0].rstrip(":")
            raise SceneError(f"{archive.name} is corrupt or cut short ({cause}); download it again") from None

    return _ask(read, archive.href, access) or []


class _Entry(NamedTuple):
    """A member of an archive. A link is neither a file nor a folder."""

    name: str
    size: int
    is_file: bool
    is_folder: bool
    open: Callable[[], Any]


def _tar_entries(stream: Any) -> Iterator[_Entry]:
    with tarfile.open(fileobj=stream) as members:
        for item in members:
            yield _Entry(item.name, item.size, item.isfile(), item.isdir(), partial(members.extractfile, item))


def _zip_entries(stream: Any) -> Iterator[_Entry]:
    with zipfile.ZipFile(stream) as members:
        for item in members.infolist():
            yield _Entry(item.filename, item.file_size, not item.is_dir(), item.is_dir(), partial(members.open, item))


def _members(entries: Iterable[_Entry], archive: File) -> Iterator[File]:
    unpacked = 0
    for count, member in enumerate(entries, 1):
        path = PurePosixPath(member.name)
        if count > MAX_ARCHIVE_MEMBERS or (unpacked := unpacked + member.size) > MAX_ARCHIVE_BYTES:
            limits = f"{MAX_ARCHIVE_MEMBERS} files or {MAX_ARCHIVE_BYTES // 2**30} GB"
            raise SceneError(f"{archive.name} is over the limit of {limits}; unpack it first")
        if path.is_absolute() or ".." in path.parts or not (member.is_file or member.is_folder):
            raise SceneError(f"{archive.name} holds {member.name!r}, which is a link or leads out of the archive")
        if member.is_file and not path.name.startswith("."):
            is_metadata = "_MTL." in path.name.upper() or path.name.upper().startswith("MTD_")
            content = member.open().read() if is_metadata and member.size <= MAX_METADATA_BYTES else None
            yield File(archive_member(archive.href, str(path)), archive.stamp, member.size, content)
