"""Putting finished files where the user asked, on disk or on S3, and never half written."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from canopycube.errors import InputError
from canopycube.io.storage import filesystem, is_url, resolve, without_secrets


def exists(location: str) -> bool:
    files, path = filesystem(location)
    return files.exists(path)


def destination(out: str | os.PathLike[str], cube_source: str, suffixes: tuple[str, ...] = ()) -> str:
    """Resolve an output's location, and refuse one that cannot be written or that lies inside the cube."""
    location = resolve(out).rstrip("/")
    if is_url(location) and not location.startswith("s3://"):
        raise InputError(f"Cannot write to {without_secrets(location)}. Give a local path or s3://bucket/prefix.")
    if suffixes and not location.lower().endswith(suffixes):
        raise InputError(f"This output is a {' or '.join(suffixes)} file, so {location} must end in that.")
    if f"{location}/".startswith(f"{cube_source.rstrip('/')}/"):
        raise InputError(f"{location} is inside the cube. Write somewhere else.")
    return location


@contextmanager
def delivered(location: str) -> Iterator[Path]:
    """Yield a scratch path, and move the file or folder made there to `location` if all went well."""
    remote, target = is_url(location), Path(location)
    try:
        if not remote:
            target.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".canopycube-", dir=None if remote else target.parent)
    except OSError as error:
        raise InputError(f"Cannot write in {target.parent} ({error.strerror}). Choose another place.") from None
    with scratch as folder:
        made = Path(folder, target.name)
        yield made
        if remote:
            _upload(made, location)
            return
        if target.exists() and target.is_dir() != made.is_dir():
            raise InputError(f"{location} is a {'folder' if target.is_dir() else 'file'}. Choose another name.")
        if target.is_dir():
            shutil.rmtree(target)
        made.replace(target)


def _upload(made: Path, location: str) -> None:
    files, path = filesystem(location)
    if made.is_file():
        files.put_file(str(made), path)
        return
    if earlier := files.find(path):
        files.rm(earlier)
    # Named one by one: a recursive copy would nest the folder inside a prefix that exists.
    members = [member for member in made.rglob("*") if member.is_file()]
    files.put(list(map(str, members)), [f"{path}/{member.relative_to(made).as_posix()}" for member in members])
