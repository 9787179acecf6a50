"""Keys follow the code that decides values, and no other."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import canopycube
import canopykernels
from canopycube.work import code
from tests.engine.small import write_small

STEP = """
import numpy as np
from canopykernels import probe_limits
from canopykernels.probe_limits import Shape

TABLE = {}
TABLE["a"] = 1

def unused():
    return 1

def step(shape: Shape):
    "Says what it does."
    from canopykernels.probe_limits import late
    if shape is None:
        raise ValueError("a message")
    return np.floor(shape.area() + probe_limits.LIMIT + late() + TABLE["a"])
"""
LIMITS = """
LIMIT = 10
OTHER = 20
_HIDDEN = 30

class Shape:
    def area(self):
        return 40

def late():
    return _HIDDEN
"""
SAME = {
    "return 1": "return 2  # comment",
    "Says what": "Tells what",
    "a message": "another",
    "OTHER = 20": "\nOTHER = 2",
}
OTHER = {"LIMIT = 10": "LIMIT = 1", "= 30": "= 3", "return 40": "return 4", "np.floor": "np.ceil", '"] = 1': '"] = 2'}
OTHER["import numpy as np"] = "import cupy as np"


@pytest.mark.parametrize("old", [*SAME, *OTHER])
def test_the_hash_follows_what_a_step_reaches(tmp_path, monkeypatch, old):
    def hash_with(replacement):
        (tmp_path / "probe_step.py").write_text(STEP.replace(old, replacement))
        (tmp_path / "probe_limits.py").write_text(LIMITS.replace(old, replacement))
        forget()
        return code._reached_from(["canopykernels.probe_step.step"])

    def forget():
        for cached in (code._follow, code._parse, code._file, code._entries):
            cached.cache_clear()

    monkeypatch.setattr(code, "_folder", lambda package: tmp_path)
    try:
        assert (hash_with(old) == hash_with((SAME | OTHER)[old])) == (old in SAME)
    finally:
        forget()


RUN = """
import json, sys, canopycube
from tests.engine.small import Tally
canopycube.run(sys.argv[1], workers=1, progress=(tally := Tally()))
print(json.dumps(list(tally.ran)))
"""


def test_a_comment_runs_nothing_and_a_threshold_runs_its_own_step_onwards(tmp_path, client):
    job, copy = write_small(tmp_path / "case"), tmp_path / "code"
    canopycube.run(job, client)
    for package in (canopycube, canopykernels):
        shutil.copytree(Path(package.__file__).parent, copy / package.__name__)

    def stages_run():
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(copy), str(Path(__file__).parents[2])])}
        return json.loads(subprocess.check_output([sys.executable, "-c", RUN, job], env=environment))

    originals = {file: file.read_bytes() for file in copy.rglob("*.py")}
    for file, text in originals.items():
        file.write_bytes(b"# A comment.\n" + text)
    assert stages_run() == []
    for file, text in originals.items():
        file.write_bytes(text)
    change = copy / "canopykernels/timeline/change.py"
    change.write_text(change.read_text("utf-8").replace("\nCHANGED = 4.0", "\nCHANGED = 4.5"), "utf-8")
    assert stages_run() == ["fit change", "change", "publish", "overview"]
