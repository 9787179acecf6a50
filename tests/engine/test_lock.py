"""One writer for each cube, on disk, on S3 and in Azure."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import pytest

from canopycube.engine import Progress, lease
from canopycube.engine.holder import Holder
from canopycube.engine.lock import hold
from canopycube.errors import BusyError
from canopycube.io.storage import write_whole
from tests.engine.small import Tally

_HOLDER = """
import sys
from canopycube.engine import Progress
from canopycube.engine.lock import hold

with hold(sys.argv[1], Progress()) as lock:
    print("held", flush=True)
    sys.stdin.readline()
    lock.confirm()
"""


@pytest.fixture(params=["disk", "s3", pytest.param("azure", marks=pytest.mark.slow)])
def cube(request, tmp_path):
    return f"{tmp_path if request.param == 'disk' else request.getfixturevalue(request.param)}/cube"


@pytest.fixture(params=["s3", pytest.param("azure", marks=pytest.mark.slow)])
def bucket(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def short_lease(monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.25)


@pytest.fixture
def start_holder():
    with ExitStack() as stack:

        def start(cube):
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            process = stack.enter_context(subprocess.Popen([sys.executable, "-c", _HOLDER, cube], text=True, **pipes))
            stack.callback(process.kill)
            assert process.stdout.readline() == "held\n"
            return process

        yield start


def test_a_second_writer_is_told_who_holds_the_cube_until_the_holder_dies(cube, start_holder):
    holder = start_holder(cube)
    with (
        pytest.raises(BusyError, match=f"process {holder.pid} .*on {os.uname().nodename}"),
        hold(f"{cube}/", Progress()),
    ):
        pass
    holder.kill()
    os.waitid(os.P_PID, holder.pid, os.WEXITED | os.WNOWAIT)
    with hold(cube, tally := Tally()) as lock:
        lock.confirm()
    assert tally.notes == []


def test_a_lock_that_was_released_is_free_at_once_and_other_cubes_always_are(cube):
    for _ in range(2):
        with hold(cube, tally := Tally()), hold(f"{cube}2", tally):
            assert tally.notes == []


def test_one_of_many_contenders_wins(cube, short_lease):
    with ExitStack() as stack, ThreadPoolExecutor(6) as pool:
        attempts = [pool.submit(stack.enter_context, hold(cube, Progress())) for _ in range(6)]
        assert sorted(type(attempt.exception()).__name__ for attempt in attempts) == ["BusyError"] * 5 + ["NoneType"]


def test_the_lease_of_a_machine_that_vanished_lapses(bucket, short_lease):
    write_whole(f"{bucket}/.cube.lock", replace(Holder.here(), machine="another", host="node7").encode())
    with hold(f"{bucket}/cube", tally := Tally()) as lock:
        lock.confirm()
    assert "node7" in tally.notes[0]


def test_a_living_holder_keeps_its_lease_past_its_length(bucket, short_lease):
    with hold(f"{bucket}/cube", Progress()) as lock:
        time.sleep(lease.BEAT_SECONDS * lease.BEATS_IN_LEASE)
        with pytest.raises(BusyError), hold(f"{bucket}/cube", Progress()):
            pass
        lock.confirm()


def test_a_holder_that_stalled_learns_that_it_lost_the_lease_and_leaves_it_alone(bucket, short_lease, start_holder):
    stalled = start_holder(f"{bucket}/cube")
    stalled.send_signal(signal.SIGSTOP)
    with hold(f"{bucket}/cube", Progress()) as lock:
        stalled.send_signal(signal.SIGCONT)
        assert "another took over" in stalled.communicate("\n")[1]
        lock.confirm()


def test_a_heartbeat_whose_answer_was_lost_does_not_cost_the_lease(bucket):
    with hold(f"{bucket}/cube", Progress()) as lock:
        write_whole(f"{bucket}/.cube.lock", lock.leases[0]._me.encode(beat=-1))
        lock.confirm()
        write_whole(f"{bucket}/.cube.lock", Holder.here().encode())
        with pytest.raises(BusyError, match="took over"):
            lock.confirm()


def test_a_cubes_default_work_store_is_locked_against_other_cubes(cube):
    with (
        hold(cube, Progress(), [f"{cube}.work"]),
        pytest.raises(BusyError),
        hold(f"{cube}2", Progress(), [f"{cube}.work"]),
    ):
        pass
