"""Fetching whole files without GDAL, whose errors do not tell a damaged file from a failed connection."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from canopycube.errors import InputError, SceneError
from canopycube.io import buckets, network
from canopycube.io.confinement import permit
from canopycube.io.retry import persist
from canopycube.io.storage import filesystem, is_url, without_secrets

REQUESTER_PAYS = buckets.REQUESTER_PAYS
UNPAID = "unpaid"
EARTHDATA = "earthdata"
MAX_DOWNLOAD_BYTES = 4 * 2**30
_CHUNK = 2**20


def chunks(location: str, access: str = "") -> Iterator[bytes]:
    """Yield a file's bytes.

    Raises FileNotFoundError if the store says that it has no such file, PermissionError if it refuses the caller,
    and ConnectionError for all else, a transfer cut short included.
    """
    permit(location)
    if location.startswith("http"):
        yield from _http_chunks(location, access)
        return
    try:
        with _open(location, access) as file:
            while chunk := file.read(_CHUNK):
                yield chunk
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # each file system has errors of its own
        raise (PermissionError if lacks_credentials(error) else ConnectionError)(str(error)) from None


def lacks_credentials(error: Exception) -> bool:
    return type(error).__name__ in ("NoCredentialsError", "PartialCredentialsError")


def input_filesystem(location: str, access: str = "") -> tuple[Any, str]:
    """Return the file system of an input, which may be a public or a requester-pays bucket."""
    if store := buckets.store_of(location):
        return store.input_filesystem(access), location.partition("://")[2]
    return filesystem(location)


def _open(location: str, access: str) -> Any:
    if not is_url(location):
        return Path(location).open("rb")
    files, path = input_filesystem(location, access)
    if location.startswith("s3://"):
        # Asked directly, since s3fs follows a missing key with a listing, which may be refused.
        bucket, _, key = path.partition("/")
        files.call_s3("head_object", Bucket=bucket, Key=key, **files.req_kw)
    return files.open(path, "rb", block_size=4 * _CHUNK)


def _http_chunks(url: str, access: str) -> Iterator[bytes]:
    import httpx

    # httpx drops this header when it is redirected to another host.
    headers = {"Authorization": f"Bearer {network.earthdata_token()}"} if access == EARTHDATA else {}
    options: dict[str, Any] = {"headers": headers, "follow_redirects": True, "timeout": network.TIMEOUT_SECONDS}
    try:
        with httpx.stream("GET", network.signed(url, access), **options) as response:
            status = f"HTTP {response.status_code}"
            if response.status_code in (404, 410):
                raise FileNotFoundError(status)
            if response.status_code in (401, 403, 409):
                raise PermissionError(status)
            if response.status_code != 200:
                raise ConnectionError(status)
            if "html" in response.headers.get("content-type", ""):
                raise (PermissionError("a login page") if response.history else ConnectionError("a web page came"))
            yield from response.iter_bytes()
    except httpx.HTTPError as error:
        raise ConnectionError(str(error) or type(error).__name__) from None


def probe(location: str, access: str) -> None:
    """Raise as `chunks` does, but fetch only the start of the file."""
    with closing(chunks(location, access)) as stream:  # type: ignore[type-var]
        next(stream, b"")


def download(location: str, access: str, target: Path) -> None:
    with target.open("wb") as file:
        for chunk in chunks(location, access):
            if file.write(chunk) and file.tell() > MAX_DOWNLOAD_BYTES:
                raise ConnectionError(f"the file is over the download limit of {MAX_DOWNLOAD_BYTES // 2**30} GB")


def refusal(location: str, access: str, cause: object) -> InputError:
    """Return the error for a file that the caller may not read."""
    if access == EARTHDATA:
        remedy = "renew the token in EARTHDATA_TOKEN"
    elif location.startswith("s3://"):
        remedy = (
            "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY on every worker; set AWS_NO_SIGN_REQUEST=YES for a "
            "public bucket, or landsat.requester_pays = true for one that charges"
        )
    else:
        remedy = "check that it is open to you without a login" if is_url(location) else "check its permissions"
    return InputError(without_secrets(f"access to {location} is refused ({cause}); {remedy}"))


def cache_folder() -> Path:
    return Path(os.environ.get("CANOPYCUBE_CACHE") or Path.home() / ".cache" / "canopycube")


def local_copy(location: str, access: str = "", version: str = "") -> str:
    """Return a local path for a file. A remote one is downloaded once for each machine and `version`."""
    permit(location)
    if not is_url(location):
        return location
    from filelock import FileLock

    folder = cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    target = folder / hashlib.sha256(f"{without_secrets(location)} {version}".encode()).hexdigest()[:32]
    with FileLock(f"{target}.lock"):
        if not target.exists():
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                _download_patiently(location, access, Path(scratch, "part"))
                Path(scratch, "part").replace(target)
    return str(target)


def _download_patiently(location: str, access: str, target: Path) -> None:
    refusals = 0

    def attempt() -> None:
        nonlocal refusals
        try:
            download(location, access, target)
        except FileNotFoundError:
            raise SceneError(f"{without_secrets(location)} is missing") from None
        except PermissionError as error:
            if (refusals := refusals + 1) > 1:
                raise refusal(location, access, error) from None
            network.forget_token(access)
            attempt()

    persist(attempt, what=location)
