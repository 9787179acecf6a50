import os
import time
from pathlib import Path

from canopycube.io.downloads import local_copy


def test_the_cache_drops_what_was_used_longest_ago_but_nothing_in_use(serve, tmp_path, monkeypatch):
    monkeypatch.setenv("CANOPYCUBE_CACHE_GB", "2.5e-6")
    for name in "abcde":
        (tmp_path / name).write_bytes(bytes(1000))
    provider = serve(tmp_path)

    def copy_of(name):
        return Path(local_copy(f"{provider.url}/open/{name}"))

    copies = [copy_of(name) for name in "abcd"]
    assert all(copy.exists() for copy in copies)
    for hours, copy in zip((4, 3, 2, 1), copies):
        os.utime(copy, (time.time() - 3600 * hours,) * 2)
    copy_of("a"), copy_of("e")
    assert [copy.exists() for copy in copies] == [True, False, False, True]
    assert provider.counts["file"] == 5
