"""Locations, which are absolute local paths or URLs, and the file systems behind them.

A location has forward slashes on every system, as in C:/maps/cube, so that it can be split and compared as text.
"""

from __future__ import annotations

import os
import re
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from canopycube.errors import InputError
from canopycube.io import buckets

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_URL = re.compile(r"^[A-Za-z][A-Za-z0-9+.-]+://")
# On Windows, file:///C:/maps is C:/maps.
_FILE_URL = re.compile(r"^file://(/(?=[A-Za-z]:))?" if sys.platform == "win32" else r"^file://")
# Windows replaces no file that is open. Readers and virus scanners let go within moments.
_REPLACE_WAITS = (0.01, 0.05, 0.2, 0.5, 1, 2) if sys.platform == "win32" else ()
_WRITABLE = re.compile(r"[^/@:]+(/(?!\.\.?(/|$))[^/*?\[#]+)+/?")
_SECRET_PARTS = re.compile(r"(?<=://)[^/@\s]+@|(?<=[^\s?])\?[^\s'\"]*=[^\s'\"]*")


def is_url(location: str) -> bool:
    return bool(_URL.match(location))


def resolve(location: str | os.PathLike[str], base: str | os.PathLike[str] = ".") -> str:
    """Return `location` as a URL or an absolute path; a relative one starts at `base`."""
    text = _FILE_URL.sub("", os.fspath(location))
    if is_url(text):
        return buckets.canonical(text)
    path = Path(text).expanduser()
    if is_url(os.fspath(base)) and not path.is_absolute():
        return f"{os.fspath(base).rstrip('/')}/{path.as_posix()}"
    return as_location(os.path.normpath(Path(base).absolute() / path))


def as_location(path: str | os.PathLike[str]) -> str:
    """Return a path that the operating system or a library gave, with forward slashes."""
    return os.fspath(path).replace(os.sep, "/")


def real_location(location: str | os.PathLike[str]) -> str:
    """Return the place that a location leads to once links are followed."""
    return str(location) if is_url(str(location)) else as_location(os.path.realpath(location))


def folder_of(location: str) -> str:
    return location.rpartition("/")[0] if is_url(location) else as_location(Path(location).parent)


def without_secrets(text: str) -> str:
    """Remove passwords and query strings, where signatures travel, from every URL in `text`."""
    return _SECRET_PARTS.sub("", text)


def fsspec_options(location: str) -> dict[str, Any]:
    """Return the `storage_options` with which fsspec, and Zarr through it, reach `location`."""
    store = buckets.store_of(location)
    return store.fsspec_options() if store else {}


def filesystem(location: str) -> tuple[AbstractFileSystem, str]:
    """Return the file system that holds `location`, and the path within it."""
    import fsspec

    if is_url(location):
        return fsspec.url_to_fs(location, **fsspec_options(location))
    return fsspec.filesystem("file", auto_mkdir=True), as_location(location)


def refuse_unwritable(location: str, key: str) -> None:
    """Raise unless `location`, the value of a job's `key`, can be a folder or a prefix in a bucket that exists."""
    store = buckets.store_of(location)
    if is_url(location) and not (store and _WRITABLE.fullmatch(location.partition("://")[2])):
        raise InputError(
            f"`{key}` must be a folder, {buckets.EXAMPLES}, with a prefix that has none of * ? [ # or //, "
            f"and not {without_secrets(location)}."
        )
    if store:
        # `isfile` takes any failure for a no.
        store.check_prefix(*buckets.split(location))
    fs, path = filesystem(location)
    if fs.isfile(path):
        raise InputError(f"The {key} {location} is a file. Set `{key}` to a new or empty folder.")


def visible_files(location: str) -> Iterator[str]:
    """Yield the relative paths of the files under a folder or prefix, except hidden ones, one folder at a time."""
    fs, path = filesystem(location)
    try:
        entries = fs.ls(path, detail=True)
    except FileNotFoundError:
        return
    for entry in sorted(entries, key=lambda entry: entry["name"]):
        name = entry["name"].removeprefix(path).strip("/")
        if not name or name.startswith(".") or name == "lost+found":
            continue
        if entry["type"] == "directory" and not entry.get("islink"):
            yield from (f"{name}/{inner}" for inner in visible_files(f"{location.rstrip('/')}/{name}"))
        else:
            yield name


def write_whole(location: str, content: bytes) -> None:
    """Write a file so that readers see all of its content or none of it."""
    fs, path = filesystem(location)
    if is_url(location):
        fs.pipe_file(path, content)
        return
    partial = Path(f"{path}.{uuid.uuid4().hex}.partial")
    try:
        fs.pipe_file(str(partial), content)
        move_over(partial, Path(path))
    finally:
        partial.unlink(missing_ok=True)


def move_over(source: Path, target: Path) -> None:
    """Rename `source` to `target` in one step, replacing any file there."""
    for seconds in _REPLACE_WAITS:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(seconds)
    source.replace(target)
