"""The download cache, for remote files that cannot be read in place."""

import hashlib
import os
import re
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from canopycube.errors import InputError, SceneError
from canopycube.io import network, traffic, transfer
from canopycube.io.confinement import permit
from canopycube.io.retry import persist
from canopycube.io.storage import is_url, without_secrets

_CACHE_GB = 10
# Another process may be about to open a file that it was handed this lately.
_IN_USE_SECONDS = 600
_UNUSED_SECONDS = 30 * 86_400
_ABANDONED_SECONDS = 86_400
_COPY = re.compile(r"[0-9a-f]{32}(\.(tar|tgz|zip|tar\.gz))?")
_SCRATCH = "download-"


def cache_folder() -> Path:
    return Path(os.environ.get("CANOPYCUBE_CACHE") or Path.home() / ".cache" / "canopycube")


def local_copy(location: str, access: str = "", version: str = "", suffix: str = "") -> str:
    """Return a local path for a file. A remote one is downloaded once for each machine and `version`."""
    permit(location)
    if not is_url(location):
        return location
    from filelock import FileLock

    folder = cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    name = hashlib.sha256(f"{without_secrets(location)} {version}".encode()).hexdigest()[:32]
    target = folder / f"{name}{suffix}"
    # Files share 256 locks, which therefore never pile up.
    with traffic.waiting(), FileLock(folder / f"{name[:2]}.lock"):
        try:
            os.utime(target)
        except FileNotFoundError:
            _shrink(folder)
            with tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=folder) as scratch:
                _download(location, access, Path(scratch, "part"))
                Path(scratch, "part").replace(target)
    return str(target)


def _download(location: str, access: str, target: Path) -> None:
    refusals = 0

    def attempt() -> None:
        nonlocal refusals
        try:
            transfer.download(location, access, target)
        except FileNotFoundError:
            raise SceneError(f"{without_secrets(location)} is missing") from None
        except PermissionError as error:
            if (refusals := refusals + 1) > 1:
                raise transfer.refusal(location, access, error) from None
            network.forget_token(access)
            attempt()

    persist(attempt, what=location)


def _shrink(folder: Path) -> None:
    """Delete the copies that were used longest ago until the rest fit the limit, and what killed downloads left."""
    now = time.time()
    copies = []
    # Other processes delete here too.
    for path in folder.iterdir():
        with suppress(OSError):
            status = path.stat()
            if _COPY.fullmatch(path.name):
                copies.append((now - status.st_mtime, status.st_size, path))
            elif path.name.startswith(_SCRATCH) and now - status.st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(path)
    excess = sum(size for _, size, _ in copies) - _limit_bytes()
    for age, size, path in sorted(copies, reverse=True):
        if age > _UNUSED_SECONDS or (excess > 0 and age > _IN_USE_SECONDS):
            with suppress(OSError):
                path.unlink()
                excess -= size


def _limit_bytes() -> float:
    text = os.environ.get("CANOPYCUBE_CACHE_GB", str(_CACHE_GB))
    try:
        return float(text) * 10**9
    except ValueError:
        raise InputError(f"CANOPYCUBE_CACHE_GB is {text!r}. Set it to a number of gigabytes, or unset it.") from None
