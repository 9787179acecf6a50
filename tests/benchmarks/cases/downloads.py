"""Files of public repositories, at pinned commits and checked against their hashes."""

import hashlib
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import httpx

from canopycube.io.storage import write_whole

# Downloads and simulated cases are kept here, since a large frontier takes minutes to make.
CACHE = Path(os.environ.get("CANOPYCUBE_CASES", Path(tempfile.gettempdir()) / "canopycube-cases"))
# Real data that is at hand already, in the folders `cases` and `formats`.
LOCAL_COPY = Path(os.environ.get("CANOPYCUBE_SHARED", Path(__file__).resolve().parents[4] / "shared"))
GITHUB = "https://raw.githubusercontent.com"


class DataError(Exception):
    """Real data cannot be had, or is not what was pinned."""


class PublicFile(NamedTuple):
    repository: str
    commit: str
    path: str
    sha256: str

    def fetch(self, local_copy=None):
        """Return the file's path: `local_copy` if that is the same file, or else a download, which is kept."""
        kept = CACHE / "downloads" / self.sha256 / Path(self.path).name
        for file in (local_copy, kept):
            if file and file.is_file() and hashlib.sha256(file.read_bytes()).hexdigest() == self.sha256:
                return file
        url = f"{GITHUB}/{self.repository}/{self.commit}/{self.path}"
        try:
            content = httpx.get(url, follow_redirects=True, timeout=60).raise_for_status().content
        except httpx.HTTPError as error:
            raise DataError(f"Cannot download {url} ({error}). Try again, or save it as {kept}.") from None
        if (found := hashlib.sha256(content).hexdigest()) != self.sha256:
            raise DataError(f"{url} has the SHA-256 {found}, not {self.sha256}, and was not used.")
        write_whole(str(kept), content)
        return kept
