import threading
import time

import pytest

from canopycube.io.batches import writing_behind
from canopycube.io.hosts import Host


def most_at_once(host, requests):
    """The requests wait for each other for a moment, so that as many overlap as the host lets."""
    opened, counts = [], []

    def request():
        with host.turn():
            opened.append(None)
            counts.append(len(opened))
            time.sleep(0.02)
            opened.pop()

    for future in [host.submit(request) for _ in range(requests)]:
        future.result()
    return max(counts)


def test_a_host_has_a_cap_and_all_back_off_together(monkeypatch):
    monkeypatch.setenv("CANOPYCUBE_CONNECTIONS", "4")
    host = Host()
    assert 1 < most_at_once(host, 12) <= 4
    started = time.monotonic()
    for _ in range(4):
        host.back_off(0.2)
    assert most_at_once(host, 4) <= 2
    assert time.monotonic() - started >= 0.2


def test_writes_overlap_and_a_failed_one_is_raised():
    together = threading.Barrier(3, timeout=30)
    with writing_behind() as write:
        for _ in range(3):
            write(together.wait)
    with pytest.raises(ZeroDivisionError), writing_behind() as write:
        write(divmod, 1, 0)
