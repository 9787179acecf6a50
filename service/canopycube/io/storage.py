"""Locations, which are absolute local paths or URLs, and the file systems behind them."""

from __future__ import annotations

import errno
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from canopycube.errors import CanopyCubeError, InputError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_URL = re.compile(r"^[A-Za-z][A-Za-z0-9+.-]+://")
_SECRET_PARTS = re.compile(r"(?<=://)[^/@\s]+@|(?<=[^\s?])\?[^\s'\"]*=[^\s'\"]*")

_FULL = re.compile(r"No space left|quota exceeded|QuotaExceeded|StorageFull", re.IGNORECASE)
# Failures that waiting does not cure, as the operating system, botocore and Icechunk word them.
_LASTING = {
    r"NoSuchBucket|bucket does not exist|InvalidBucketName|Invalid bucket name": (
        "The bucket does not exist ({}). Create it, or correct its name and AWS_ENDPOINT_URL."
    ),
    r"(No|Partial)CredentialsError|ProfileNotFound|credential provider|no providers in chain": (
        "There are no S3 credentials ({}). Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, on every worker too."
    ),
    r"PermanentRedirect|AuthorizationHeaderMalformed": "The bucket is in another region ({}). Set AWS_REGION to it.",
    r"Invalid endpoint": "The S3 endpoint is not an address ({}). Write AWS_ENDPOINT_URL as https://host:port.",
    r"PermissionError|Permission denied|AccessDenied|InvalidAccessKeyId|SignatureDoesNotMatch|(Expired|Invalid)Token": (
        "Access was refused ({}). Check permissions and credentials, on every worker too."
    ),
    r"Read-only file system|Not a directory|File name too long|File exists": (
        "A path cannot be used ({}). Set `output` and `work` to folders that can be written."
    ),
}
_ICECHUNK_TRANSPORT = re.compile(r"object.store|dispatch|timeout|timed out|I/O|io error|stream|connection", re.I)


def is_url(location: str) -> bool:
    return bool(_URL.match(location))


def resolve(location: str | os.PathLike[str], base: str | os.PathLike[str] = ".") -> str:
    """Return `location` as a URL or an absolute path; a relative one starts at `base`."""
    text = os.fspath(location).removeprefix("file://")
    if is_url(text):
        return text
    path = Path(text).expanduser()
    if is_url(os.fspath(base)) and not path.is_absolute():
        return f"{os.fspath(base).rstrip('/')}/{path.as_posix()}"
    return os.path.normpath(Path(base).absolute() / path)


def without_secrets(text: str) -> str:
    """Remove passwords and query strings, where signatures travel, from every URL in `text`."""
    return _SECRET_PARTS.sub("", text)


def s3_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL") or None


def filesystem(location: str) -> tuple[AbstractFileSystem, str]:
    """Return the file system that holds `location`, and the path within it."""
    import fsspec

    if location.startswith("s3://"):
        # Other processes write to the same prefixes, so a cached listing would be stale.
        return fsspec.url_to_fs(location, endpoint_url=s3_endpoint(), use_listings_cache=False)
    if is_url(location):
        return fsspec.url_to_fs(location)
    return fsspec.filesystem("file", auto_mkdir=True), location


def refuse_unwritable(location: str, key: str) -> None:
    """Raise unless `location`, the value of a job's `key`, can be a folder or a prefix in a bucket that exists."""
    if is_url(location) and not re.fullmatch(r"s3://[^/@:]+(/(?!\.\.?(/|$))[^/*?\[]+)+/?", location):
        raise InputError(
            f"`{key}` must be a folder or s3://bucket/prefix, with a prefix that has none of * ? [ or //, "
            f"and not {without_secrets(location)}."
        )
    fs, path = filesystem(location)
    if is_url(location):
        # s3fs takes a missing bucket for an empty one, and `isfile` takes any failure for a no.
        bucket, _, prefix = path.partition("/")
        fs.call_s3("list_objects_v2", Bucket=bucket, Prefix=f"{prefix}/", MaxKeys=1)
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


def write_whole(location: str, content: bytes, **s3_options: str) -> None:
    """Write a file so that readers see all of its content or none of it."""
    fs, path = filesystem(location)
    if is_url(location):
        fs.pipe_file(path, content, **s3_options)
        return
    partial = Path(f"{path}.{uuid.uuid4().hex}.partial")
    try:
        fs.pipe_file(str(partial), content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def lasting_failure(error: Exception) -> CanopyCubeError | None:
    """Return the error to show for a storage failure that only the user can cure, and None for any other."""
    text = f"{type(error).__name__}: {error} {error.__cause__ or ''}"
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT) or _FULL.search(text):
        return CanopyCubeError(
            f"The disk is full ({reason_for(error)}). Free some space and run the same command again."
        )
    message = next((message for pattern, message in _LASTING.items() if re.search(pattern, text)), None)
    return InputError(message.format(reason_for(error))) if message else None


def may_pass(error: Exception) -> bool:
    """Whether an error comes from reaching storage, so that another attempt can succeed."""
    library = type(error).__module__.split(".")[0]
    if library == "icechunk":
        return bool(_ICECHUNK_TRANSPORT.search(reason_for(error)))
    return isinstance(error, OSError) or library in ("botocore", "aiobotocore", "aiohttp")


def reason_for(error: Exception) -> str:
    """An error's text on one line, without secrets and without the call stack that Icechunk adds."""
    lines = (line.strip() for line in str(error).splitlines())
    causes = [line.removeprefix("x ").lstrip("|`-> ") for line in lines if not re.match(r"\|( |$)", line)]
    text = ": ".join(causes).partition(": : context:")[0]
    return without_secrets(text) or type(error).__name__
