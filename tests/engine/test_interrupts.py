"""Ctrl-C and kill -9 of a run on its own local workers, as from a terminal."""

import json
import os
import signal
import sys

import psutil
import pytest

from tests.cases import command
from tests.engine.small import assert_same
from tests.processes import kill, start, wait_until


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("how", "when"),
    [
        ("Ctrl-C", "fitting"),
        pytest.param("Ctrl-C", "importing", marks=pytest.mark.slow),
        pytest.param("Ctrl-C", "starting workers", marks=pytest.mark.slow),
        pytest.param("kill -9", "fitting", marks=pytest.mark.slow),
    ],
)
def test_no_worker_outlives_a_stopped_run_and_the_same_command_finishes_it(fresh_job, small, tmp_path, how, when):
    arguments, log = ("run", fresh_job, "--workers", 1, "--json"), tmp_path / "log"
    # A shell starts its background jobs, such as a test run, deaf to Ctrl-C.
    running = start([sys.executable, "-m", "canopycube", *arguments], log, preexec_fn=_hear_interrupts)
    try:
        family = psutil.Process(running.pid)
        if when == "fitting":
            wait_until(lambda: any((fresh_job.parent / "cube.work/done/model").glob("?" * 24)), "a model", 600)
        # Python's resource tracker starts first, then on Linux the template, and then the worker.
        started = 3 if sys.platform == "linux" and when != "importing" else 2
        children = wait_until(lambda: len(found := family.children(recursive=True)) >= started and found, "them", 600)
        if how == "Ctrl-C":
            os.killpg(running.pid, signal.SIGINT)
            assert running.wait(120) == 130
            printed = log.read_text()
            assert printed.endswith("the same command carries on from it.\n") or when == "importing", printed
            assert not any(noise in printed for noise in ("Traceback", "distributed", "Warning")), printed
        else:
            running.kill()
        wait_until(lambda: all(map(is_gone, children)), "the workers to end")
    finally:
        kill(running)
    result = json.loads(command(*arguments).stdout)
    assert result["version"] == "v1"
    assert result["tasks_reused"] > 0 or when != "fitting"
    assert_same(result["output"], small / "cube")


def _hear_interrupts():
    signal.signal(signal.SIGINT, signal.SIG_DFL)
