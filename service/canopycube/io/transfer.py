"""Fetching files and parts of them, with errors that tell a missing file from a refusal and from an outage."""

from __future__ import annotations

import re
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import urlsplit

from canopycube.errors import CanopyCubeError, InputError, SceneError
from canopycube.io import buckets, network, s3, traffic, web
from canopycube.io.confinement import permit
from canopycube.io.failures import ThrottledError, http_status, lasting_failure
from canopycube.io.hosts import host_of
from canopycube.io.retry import first_pause
from canopycube.io.storage import filesystem, is_url, without_secrets

if TYPE_CHECKING:
    import requests

REQUESTER_PAYS = s3.REQUESTER_PAYS
UNPAID = "unpaid"
EARTHDATA = "earthdata"
MAX_DOWNLOAD_BYTES = 4 * 2**30
_CHUNK = 2**20
# A web page is taken for a file's content once it has come this often, each time after a sound answer for another file.
_PAGE_TRIALS = 8


class Identity(NamedTuple):
    """What tells a file from another that has replaced it."""

    size: int
    version: str


class NoRangesError(Exception):
    """The server sends whole files only. The argument is the file's `Identity`."""


class _WebPageError(ConnectionError):
    """A page came in place of a file. `looks_stored` if the server described it as it does a file."""

    looks_stored = False


def fetch(location: str, access: str, start: int, stop: int) -> tuple[bytes, Identity]:
    """Return the bytes from `start` up to `stop` of a remote file, in one request. Raises as `chunks` does."""
    permit(location)
    if store := buckets.store_of(location):
        content, identity = _bucket_range(store, location, access, start, stop)
    else:
        with _judging_pages(location, access):
            content, identity = _http_range(location, access, start, stop)
    if len(content) != max(min(stop, identity.size) - start, 0):
        raise ConnectionError("the answer was cut short")
    return content, identity


def chunks(location: str, access: str = "") -> Iterator[bytes]:
    """Yield a file's bytes.

    Raises
    ------
    FileNotFoundError
        The store says that it has no such file.
    PermissionError
        It refuses the caller.
    SceneError
        What it has stored is a web page.
    ConnectionError
        Any other failure of a remote file, a transfer cut short included.
    """
    permit(location)
    if not is_url(location):
        with Path(location).open("rb") as file:
            yield from iter(lambda: file.read(_CHUNK), b"")
    elif buckets.store_of(location):
        content, identity = fetch(location, access, 0, _CHUNK)
        yield content
        for start in range(_CHUNK, identity.size, 8 * _CHUNK):
            content, now = fetch(location, access, start, start + 8 * _CHUNK)
            if now != identity:
                raise ConnectionError("the file changed while it was read")
            yield content
    else:
        with _judging_pages(location, access), _http_answer(location, access) as response:
            content = web.read(response, _CHUNK)
            _refuse_page(response, content)
            while content:
                yield content
                content = web.read(response, _CHUNK)


def lacks_credentials(error: Exception) -> bool:
    return type(error).__name__ in ("NoCredentialsError", "PartialCredentialsError")


def input_filesystem(location: str, access: str = "") -> tuple[Any, str]:
    """Return the file system of an input, which may be a public or a requester-pays bucket."""
    if store := buckets.store_of(location):
        return store.input_filesystem(access), location.partition("://")[2]
    return filesystem(location)


def _bucket_range(store: buckets.Store, location: str, access: str, start: int, stop: int) -> tuple[bytes, Identity]:
    host = host_of(location)
    with host.turn():
        try:
            content, size, version = store.read_range(*buckets.split(location), access, start, stop)
        except (FileNotFoundError, PermissionError, CanopyCubeError):
            raise
        except Exception as error:  # each file system has errors of its own
            status = http_status(error.__cause__ or error)
            if status == 416 and start == 0:
                return b"", Identity(0, "")
            if status in web.THROTTLING:
                host.back_off(first_pause())
                raise ThrottledError(f"HTTP {status}") from None
            if lacks_credentials(error):
                raise PermissionError(str(error)) from None
            raise lasting_failure(error) or ConnectionError(str(error) or type(error).__name__) from None
    traffic.count(bytes_read=len(content))
    return content, Identity(size, version)


def _http_range(url: str, access: str, start: int, stop: int) -> tuple[bytes, Identity]:
    with _http_answer(url, access, {"Range": f"bytes={start}-{stop - 1}"}) as response:
        headers = response.headers
        # The servers of one site can give one file different tags, and so the date is preferred.
        version = headers.get("Last-Modified") or headers.get("ETag", "")
        if response.status_code == 416 and start == 0:
            return b"", Identity(0, version)
        # Reading to the very end frees the connection for the next request.
        content = web.read(response, stop - start + 1)
        content += web.read(response, 1)
        if start == 0 or response.status_code == 200:
            _refuse_page(response, content)
    if response.status_code == 200:
        if start == 0 and len(content) <= stop:
            return content, Identity(len(content), version)
        raise NoRangesError(Identity(int(headers.get("Content-Length", 0)), version))
    sent = re.fullmatch(r"bytes (\d+)--?\d+/(\d+)", headers.get("Content-Range", ""))
    if response.status_code == 416 or not sent or int(sent[1]) != start:
        raise ConnectionError("something other than the range came")
    _sound_files[urlsplit(url).netloc].append((url, access))
    return content, Identity(int(sent[2]), version)


@contextmanager
def _http_answer(url: str, access: str, headers: dict[str, str] | None = None) -> Iterator[requests.Response]:
    bearer = network.earthdata_token() if access == EARTHDATA else ""
    with web.get(network.signed(url, access), {"Accept-Encoding": "identity", **(headers or {})}, bearer) as response:
        status = f"HTTP {response.status_code}"
        if response.status_code in (404, 410):
            raise FileNotFoundError(status)
        if response.status_code in (401, 403, 409):
            raise PermissionError(status)
        if response.status_code not in ((200, 206, 416) if headers else (200,)):
            raise ConnectionError(status)
        yield response


def _refuse_page(response: requests.Response, first_bytes: bytes) -> None:
    is_labelled = "html" in response.headers.get("Content-Type", "")
    if not is_labelled or first_bytes.startswith(_SIGNATURES):
        return
    if response.history:
        raise PermissionError("a login page")
    error = _WebPageError("a web page came")
    error.looks_stored = response.status_code == 206 or "ETag" in response.headers
    raise error


# How TIFF, JPEG 2000, HDF4, zip and gzip files and a scene's metadata begin. A server may mislabel a sound file.
_SIGNATURES = (b"II*", b"II+", b"MM\0", b"\0\0\0\x0cjP", b"\x0e\x03\x13\x01", b"PK", b"\x1f\x8b", b"GROUP")
# The files that each host has sent last, with their access.
_sound_files: defaultdict[str, deque[tuple[str, str]]] = defaultdict(lambda: deque(maxlen=8))


@contextmanager
def _judging_pages(url: str, access: str) -> Iterator[None]:
    """A server that is down sends its page for every file. A failed download that was uploaded is one file's fault."""
    try:
        yield
    except _WebPageError as page:
        others = [file for file in list(_sound_files[urlsplit(url).netloc]) if file[0] != url]
        if (others or page.looks_stored) and all(_is_page_again(url, access, others) for _ in range(_PAGE_TRIALS)):
            raise SceneError(f"{without_secrets(url)} is corrupt: a web page is stored under its name") from None
        raise


def _is_page_again(url: str, access: str, others: list[tuple[str, str]]) -> bool:
    try:
        if others:
            _http_range(*others[-1], 0, 16)
    except (OSError, NoRangesError):
        return False
    try:
        _http_range(url, access, 0, 16)
    except (OSError, NoRangesError) as error:
        return isinstance(error, _WebPageError)
    return False


def probe(location: str, access: str) -> None:
    """Raise as `chunks` does, but fetch only the start of the file."""
    if is_url(location):
        with suppress(NoRangesError):
            fetch(location, access, 0, 16)
    else:
        permit(location)
        with Path(location).open("rb") as file:
            file.read(16)


def download(location: str, access: str, target: Path) -> None:
    with target.open("wb") as file:
        for chunk in chunks(location, access):
            if file.write(chunk) and file.tell() > MAX_DOWNLOAD_BYTES:
                limit = f"the download limit of {MAX_DOWNLOAD_BYTES // 2**30} GB"
                raise InputError(f"{without_secrets(location)} is over {limit}; copy it to a disk, and give its path")


def refusal(location: str, access: str, cause: object) -> InputError:
    """Return the error for a file that the caller may not read."""
    if access == EARTHDATA:
        remedy = "renew the token in EARTHDATA_TOKEN"
    elif store := buckets.store_of(location):
        remedy = store.credentials_advice
    else:
        remedy = "check that it is open to you without a login" if is_url(location) else "check its permissions"
    return InputError(without_secrets(f"access to {location} is refused ({cause}); {remedy}"))
