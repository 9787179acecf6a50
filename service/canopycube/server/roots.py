"""The places that jobs may read and write."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from canopycube.engine.lock import holder_file, lock_file, work_lock_file
from canopycube.errors import InputError
from canopycube.io import buckets
from canopycube.io.confinement import permit_crs
from canopycube.io.network import service_url
from canopycube.io.storage import folder_of, is_url, real_location, resolve, without_secrets
from canopycube.job import Job
from canopycube.job.inputs import catalogue_name
from canopycube.sources.family import catalogue_hosts

_AZURE_ACCOUNTS = (
    "landcoverdata",
    "ai4edataeuwest",
    "elevationeuwest",
    "nasademeuwest",
    "modiseuwest",
    "pceo",
)
# Where each catalogue keeps the files that it links to.
_MAP_FILES = {
    "planetary-computer": tuple(f"https://{account}.blob.core.windows.net" for account in _AZURE_ACCOUNTS),
    "earth-search": (),
    "usgs": (),
    "nasa-cmr": ("https://data.lpdaac.earthdatacloud.nasa.gov",),
}
CATALOGUE_FILES = {name: (*places, *catalogue_hosts(name)) for name, places in _MAP_FILES.items()}
# Every other text of a job that looks like a path is taken for one, so a new key is confined from the start.
_FREE_TEXT_KEYS = {"name", "epochs", "region_filter"}
# Steps up, fsspec's chains of file systems, and characters that URL parsers drop or read as a slash.
_URL_ESCAPES = re.compile(r"(^|/)\.\.([/;#?]|\s*$)|::|[\\\x00-\x1f]")


class Roots:
    """Jobs read and write under `places`, and read from `catalogues`.

    `private` is closed to them even under a root, except that they read from `uploads` within it.
    """

    def __init__(self, places: Sequence[str], catalogues: Sequence[str], private: Path, uploads: Path) -> None:
        self.places = [_root(place) for place in places]
        self.catalogues = [_catalogue(name) for name in catalogues]
        self._private = real_location(private)
        self._uploads = real_location(uploads)
        self._readable = [*self.places, *(place for name in self.catalogues for place in _catalogue_places(name))]

    def holds(self, location: str) -> bool:
        """Whether a location is under a root, once links are followed."""
        return self._is_among(location, self.places)

    def check_read(self, location: str) -> None:
        if not self._is_among(location, self._readable) and not _is_under(_real(location), self._uploads):
            raise self._refusal(location)

    def check_job(self, job: Job) -> None:
        """Refuse a job that names a place outside. Nothing that it names is opened."""
        for key, text in _texts(job.model_dump(mode="json", exclude=_FREE_TEXT_KEYS)):
            try:
                if is_url(text) or Path(text).is_absolute():
                    self.check_read(text)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
        permit_crs(job.grid.crs or 0)
        self._check_write("output", job.output, lock_file)
        self._check_write("work", job.work_location, work_lock_file)

    def _check_write(self, key: str, location: str, lock_of: Callable[[str], str]) -> None:
        if not self.holds(location):
            raise InputError(f"{key}: {self._refusal(location)}")
        # A run keeps its lock beside the cube.
        if not self.holds(folder_of(_real(location))):
            raise InputError(f"{key}: {without_secrets(location)} is a root itself. Name a folder inside it.")
        if not is_url(location):
            for link in (lock := lock_of(location), str(holder_file(lock)), *_links_in(location)):
                if not self.holds(link):
                    raise InputError(f"{key}: {self._refusal(link)}")

    def _is_among(self, location: str, places: Sequence[str]) -> bool:
        real = _real(location)
        return any(_is_under(real, place) for place in places) and not _is_under(real, self._private)

    def _refusal(self, location: str) -> InputError:
        real = _real(location)
        names = [name for name in CATALOGUE_FILES if any(_is_under(real, at) for at in _catalogue_places(name))]
        remedy = f"--catalogue {names[0]}" if names and names[0] not in self.catalogues else "another --root"
        return InputError(
            f"{without_secrets(location)} is, or leads, outside the places that this service may use "
            f"({without_secrets(', '.join([*self.places, *self.catalogues]))}). Use one of them, or ask the operator "
            f"for {remedy}."
        )


def _root(place: str) -> str:
    location = resolve(place)
    if not is_url(location) and not Path(location).is_dir():
        raise InputError(f"The root {location} is not a folder. Create it, or correct --root.")
    if not _real(location) or (
        is_url(location) and not (buckets.store_of(location) or location.startswith(("http://", "https://")))
    ):
        raise InputError(
            f"Cannot use {without_secrets(place)} as a root. Give a folder, or an s3://, az:// or https:// URL."
        )
    return _real(location)


def _catalogue(text: str) -> str:
    if not (name := catalogue_name(text, tuple(CATALOGUE_FILES))):
        raise InputError(
            f"There is no catalogue {text!r}. Choose from {', '.join(CATALOGUE_FILES)}, or use --root URL."
        )
    return name


def _catalogue_places(name: str) -> tuple[str, ...]:
    return service_url(name), *CATALOGUE_FILES[name]


def _real(location: str) -> str:
    """The place that a location leads to, or "" if that cannot be told."""
    if is_url(location):
        # A question mark starts a query in HTTP, but is part of a key in a bucket.
        address = location.partition("?")[0] if location.startswith("http") else location
        path = address.partition("://")[2].partition("/")[2]
        is_plain = not _URL_ESCAPES.search(unquote(unquote(path))) and "::" not in location.removeprefix(address)
        return buckets.canonical(address).rstrip("/") if is_plain else ""
    try:
        return real_location(location) if Path(location).is_absolute() and not location.startswith("/vsi") else ""
    except (OSError, ValueError):
        return ""


def _is_under(real: str, place: str) -> bool:
    return bool(real) and (real == place or real.startswith(place.rstrip("/") + "/"))


def _texts(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _texts(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item, key)
    elif isinstance(value, str):
        yield key, value


def _links_in(top: str) -> Iterator[str]:
    """Every symbolic link under a folder, those under linked folders included."""
    folders, followed = [top], set()
    while folders:
        try:
            entries = list(os.scandir(folders.pop()))
        except OSError:
            continue
        for entry in entries:
            if entry.is_symlink():
                yield entry.path
                if (target := os.path.realpath(entry.path)) not in followed:
                    followed.add(target)
                    folders.append(target)
            elif entry.is_dir():
                folders.append(entry.path)
