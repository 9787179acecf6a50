"""The Icechunk repository behind a cube, on disk or in an object store."""

import math
import os
import re
import tempfile
from pathlib import Path

import icechunk

from canopycube.errors import CanopyCubeError, InputError, UnreachableError
from canopycube.geo import CHUNK
from canopycube.io import buckets
from canopycube.io.failures import lasting_failure, may_pass, reason_for
from canopycube.io.storage import filesystem, is_url, refuse_unwritable, visible_files, write_whole

# Icechunk warns on every local open that commits can race. The cube's lock rules that out.
icechunk.set_logs_filter(os.environ.get("ICECHUNK_LOG", "error"))

_BRANCH = "refs/branch.main/ref.json"
# What a run that died while creating the repository may have left. Every repository starts with this snapshot.
_UNFINISHED = re.compile(rf"(snapshots|transactions)/1CECHNKREP0F1RSTCMT0.*|{_BRANCH}.+")
# A manifest lists an array's chunks. A reader fetches it whole, and a commit writes it again for one changed chunk.
# So each holds only this many days, and a square of at least this many chunks a side.
_MANIFEST_DAYS, _MANIFEST_SIDE = 512, 32
# In Icechunk 1, merging a fork takes time as the square of an array's number of manifests, even of empty ones.
_MOST_MANIFESTS_A_SIDE = 4


def open_repository(location: str) -> icechunk.Repository:
    """Open a cube to read it."""
    try:
        repository = find_repository(location, to_read=True)
    except icechunk.IcechunkError as error:
        kind = UnreachableError if may_pass(error) else CanopyCubeError
        raise lasting_failure(error) or kind(f"Cannot read the cube at {location}: {reason_for(error)}") from error
    if repository is None:
        raise InputError(f"There is no cube at {location}. Give the `output` of a job that has run.")
    return repository


def find_repository(location: str, *, to_read: bool = False) -> icechunk.Repository | None:
    if not is_url(location) and not Path(location).is_dir():
        return None
    storage = _storage(location, to_read)
    return icechunk.Repository.open(storage) if icechunk.Repository.exists(storage) else None


def create_repository(location: str) -> icechunk.Repository:
    """Return the repository at `location`, starting one if there is none.

    Icechunk starts one only where there is no file at all, be it a file manager's or what a killed run left. So an
    empty repository is made elsewhere and copied in, its branch last.
    """
    if repository := find_repository(location):
        return repository
    # Specification 1 is the one that Icechunk 1 and 2 both read and write.
    pinned: dict = {} if icechunk.__version__.startswith("1.") else {"spec_version": 1}
    with tempfile.TemporaryDirectory() as empty:
        icechunk.Repository.create(icechunk.local_filesystem_storage(empty), **pinned)
        for name in sorted(visible_files(empty), key=lambda name: name == _BRANCH):
            target = f"{location.rstrip('/')}/{name}"
            content = Path(empty, name).read_bytes()
            if name == _BRANCH and (store := buckets.store_of(location)):
                store.write_if(*buckets.split(target), content, None)
            else:
                write_whole(target, content)
    return find_repository(location) or open_repository(location)


def with_split_manifests(repository: icechunk.Repository, shape_yx: tuple[int, int]) -> icechunk.Repository:
    """The same repository, for writing arrays of a grid of this many pixels. Readers need no such setting."""
    named = icechunk.ManifestSplitDimCondition.DimensionName
    sizes: dict = {named("^day$"): _MANIFEST_DAYS}
    for axis, pixels in zip("yx", shape_yx):
        sizes[named(f"^{axis}$")] = max(_MANIFEST_SIDE, math.ceil(pixels / CHUNK / _MOST_MANIFESTS_A_SIDE))
    splitting = icechunk.ManifestSplittingConfig.from_dict({icechunk.ManifestSplitCondition.AnyArray(): sizes})
    return repository.reopen(icechunk.RepositoryConfig(manifest=icechunk.ManifestConfig(splitting=splitting)))


def refuse_foreign_output(location: str) -> None:
    """Raise unless `location` is absent, empty or a repository."""
    refuse_unwritable(location, "output")
    fs, path = filesystem(location)
    if fs.isfile(f"{path}/{_BRANCH}"):
        return
    stranger = next((name for name in visible_files(location) if not _UNFINISHED.fullmatch(name)), None)
    if stranger and find_repository(location) is None:
        raise InputError(
            f"The output {location} holds something other than a cube ({stranger}), and was left untouched. "
            "Set `output` or --output to a new or empty folder."
        )


def _storage(location: str, to_read: bool) -> icechunk.Storage:
    if not is_url(location):
        return icechunk.local_filesystem_storage(location)
    if store := buckets.store_of(location):
        return store.icechunk_storage(*buckets.split(location), to_read=to_read)
    raise InputError(f"A cube lives in a folder or at {buckets.EXAMPLES}, not at {location}.")
