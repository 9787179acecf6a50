"""The cubes and job files that a service offers: those near the top of its roots, and its jobs' outputs."""

import hashlib
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from canopycube.errors import CanopyCubeError
from canopycube.io.storage import filesystem, is_url, without_secrets
from canopycube.job import load_job
from canopycube.server.errors import NotFoundError
from canopycube.server.roots import Roots

_DEPTH = 3
_MAX_FOLDERS, _MAX_PREFIXES = 2000, 100
_MAX_JOB_FILES = 100
_FRESH_SECONDS = 10

logger = logging.getLogger(__name__)


def cube_id(location: str) -> str:
    """An id that stays the same across restarts, and lets no request name a path."""
    return hashlib.sha256(location.rstrip("/").encode()).hexdigest()[:12]


class Library:
    """`named` gives the cubes that need no search. Without `roots` there are no others."""

    def __init__(self, named: Callable[[], list[str]], roots: Roots | None = None) -> None:
        self._named, self._roots = named, roots
        self._found: list[tuple[str, str]] = []
        self._searched, self._lock = -float("inf"), threading.Lock()
        self._by_id: dict[str, str] = {}

    def cubes(self) -> dict[str, str]:
        """Locations by id."""
        locations = [*self._named(), *self._search("cube")]
        self._by_id = {cube_id(location): location for location in locations if self._is_open(location)}
        return self._by_id

    def locate(self, cube: str) -> str:
        location = self._by_id.get(cube) or self.cubes().get(cube)
        if location is None or not self._is_open(location):
            raise NotFoundError(f"There is no cube {cube!r}. GET /cubes lists them.")
        return location

    def job_files(self) -> list[dict[str, Any]]:
        """The job files that load, with every path in full."""
        files = []
        for location in self._search("job")[:_MAX_JOB_FILES]:
            try:
                files.append({"file": without_secrets(location), "job": load_job(location).recorded()})
            except (CanopyCubeError, RuntimeError):
                continue  # Most TOML files are not jobs.
        return files

    def _is_open(self, location: str) -> bool:
        return self._roots is None or self._roots.holds(location)

    def _search(self, kind: str) -> list[str]:
        with self._lock:
            if self._roots and time.monotonic() - self._searched > _FRESH_SECONDS:
                listable = [root for root in self._roots.places if not root.startswith("http")]
                self._found = [found for root in listable for found in self._walk(root)]
                self._searched = time.monotonic()
            return [location for found, location in self._found if found == kind]

    def _walk(self, root: str) -> Iterator[tuple[str, str]]:
        """Breadth first, so that the limit drops the deepest folders."""
        folders = deque([(root, 0)])
        for _ in range(_MAX_PREFIXES if is_url(root) else _MAX_FOLDERS):
            if not folders:
                return
            folder, depth = folders.popleft()
            entries = _entries(folder)
            if "snapshots" in entries and entries.keys() & {"refs", "repo"}:
                yield "cube", folder
                continue
            for name, is_folder in sorted(entries.items()):
                location = f"{folder.rstrip('/')}/{name}"
                if is_folder and depth < _DEPTH and not name.endswith(".work") and self._is_open(location):
                    folders.append((location, depth + 1))
                elif name.lower().endswith(".toml") and self._is_open(location):
                    yield "job", location


def _entries(folder: str) -> dict[str, bool]:
    """Whether each entry that is not hidden is a folder, by its name."""
    try:
        files, path = filesystem(folder)
        listed = [entry for entry in files.ls(path, detail=True) if entry["name"].rstrip("/") != path.rstrip("/")]
    except Exception as error:  # each file system has errors of its own
        logger.warning("cannot list a folder", extra={"folder": folder, "reason": str(error)})
        return {}
    named = {entry["name"].rstrip("/").rpartition("/")[2]: entry["type"] == "directory" for entry in listed}
    return {name: is_folder for name, is_folder in named.items() if name.isprintable() and not name.startswith(".")}
