"""Putting finished files where the user asked, on disk or in a bucket, and never half written."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from canopycube.errors import InputError
from canopycube.io import buckets
from canopycube.io.retry import persist
from canopycube.io.storage import filesystem, is_url, move_over, resolve, without_secrets


def exists(location: str) -> bool:
    files, path = filesystem(location)
    return files.exists(path)


def destination(out: str | os.PathLike[str], cube_source: str, suffixes: tuple[str, ...] = ()) -> str:
    """Resolve an output's location, and refuse one that cannot be written or that lies inside the cube."""
    location = resolve(out).rstrip("/")
    if is_url(location) and not buckets.store_of(location):
        raise InputError(f"Cannot write to {without_secrets(location)}. Give a local path, {buckets.EXAMPLES}.")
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
        try:
            # An earlier folder is moved aside whole. Deleting it could stop halfway, at a file that is open.
            if target.is_dir():
                move_over(target, made.with_name(f"{made.name}.earlier"))
            move_over(made, target)
        except PermissionError:
            raise InputError(
                f"Cannot replace {location}. Close any program that has it open, or choose another name."
            ) from None


def _upload(made: Path, location: str) -> None:
    files, path = filesystem(location)
    if made.is_file():
        persist(lambda: files.put_file(str(made), path))
        return
    earlier = persist(lambda: files.find(path))
    members = (member for member in made.rglob("*") if member.is_file())
    uploads = {f"{path}/{member.relative_to(made).as_posix()}": str(member) for member in members}

    # A bucket cannot swap two folders. So the earlier files stay until the new ones are up, and the metadata, which
    # names the version, changes last. Files go by name: a recursive copy would nest the folder in a prefix that exists.
    def put(keys: list[str]) -> None:
        if keys:
            persist(lambda: files.put([uploads[key] for key in keys], keys))

    metadata = [key for key in uploads if key.rpartition("/")[2].startswith(".")]
    put(sorted(uploads.keys() - set(metadata)))
    put(metadata)
    if stale := sorted(set(earlier) - uploads.keys()):
        persist(lambda: files.rm(stale))
