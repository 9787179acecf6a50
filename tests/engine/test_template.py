import os
import subprocess
import sys

import psutil
import pytest

from canopycube.engine.template import WORKER_ENVIRONMENT, WORKER_SETUP, has_template, worker_template

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")


def test_what_the_template_loads_starts_no_thread():
    """A forked process has none of its parent's threads, and would wait for them for ever."""
    script = f"import {WORKER_SETUP}, psutil; print(psutil.Process().num_threads())"
    assert int(subprocess.check_output([sys.executable, "-c", script], env=os.environ | WORKER_ENVIRONMENT)) == 1


def test_a_template_that_no_run_needed_ends_with_its_block_and_in_silence(capfd, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    with worker_template():
        assert has_template()
        (template,) = (child for child in psutil.Process().children() if WORKER_SETUP in " ".join(child.cmdline()))
    assert not has_template()
    assert not template.is_running()
    assert capfd.readouterr() == ("", "")
