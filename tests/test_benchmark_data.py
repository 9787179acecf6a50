"""How the benchmarks get their real data, against a repository on loopback."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from tests.benchmarks.cases import downloads
from tests.benchmarks.cases.downloads import DataError, PublicFile

FILE = PublicFile("owner/name", "abc123", "data/samples.rda", hashlib.sha256(b"pixels").hexdigest())


@pytest.fixture
def published(tmp_path, monkeypatch):
    """Where the server has FILE."""
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(downloads, "GITHUB", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(downloads, "CACHE", tmp_path / "cache")
        (folder := tmp_path / "owner/name/abc123/data").mkdir(parents=True)
        yield folder / "samples.rda"
        server.shutdown()


def test_a_file_is_downloaded_once_and_again_if_it_is_damaged(published):
    published.write_bytes(b"pixels")
    FILE.fetch().write_bytes(b"pix")
    assert FILE.fetch().read_bytes() == b"pixels"
    published.unlink()
    assert FILE.fetch().read_bytes() == b"pixels"


def test_another_file_than_the_pinned_one_is_refused_and_not_kept(published):
    published.write_bytes(b"other pixels")
    with pytest.raises(DataError, match="has the SHA-256"):
        FILE.fetch()
    assert not downloads.CACHE.exists()


def test_a_local_copy_is_used_only_if_it_is_the_pinned_file(published, tmp_path):
    (copy := tmp_path / "copy").write_bytes(b"pixels")
    assert FILE.fetch(copy) == copy
    copy.write_bytes(b"edited")
    with pytest.raises(DataError, match="Cannot download"):
        FILE.fetch(copy)
