"""The tutorial's commands, run as they are written."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

import canopycube
from canopycube.demo import Landscape
from canopycube.geo.areas import pixel_hectares
from tests.cases import on_cube_grid
from tests.docs.pages import DOCS, ROOT, code_blocks, written_part

TUTORIAL = DOCS / "tutorial.md"
SERVERS = ("canopycube view", "canopycube label")
ESTIMATE = re.compile(r"^loss +[\d,.]+ +([\d,.]+) ± ([\d,.]+)", re.MULTILINE)

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the tutorial's commands are for a POSIX shell")


class Reader:
    """Someone at a shell, who keeps its folder and its PATH from one block of commands to the next."""

    def __init__(self, folder, scratch):
        self.folder = folder
        self.path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.printed = ""
        self._state = scratch / "shell-state"

    def follow(self, blocks):
        for language, text in blocks:
            if text.startswith(SERVERS):
                self._visit(text)
            elif language == "python":
                self._run(f"python - <<'END'\n{text}END\n")
            else:
                self._run(text)

    def _options(self):
        return {"cwd": self.folder, "env": os.environ | {"PATH": self.path}, "encoding": "utf-8"}

    def _run(self, commands):
        script = f'{commands}printf "%s\\n" "$PWD" "$PATH" > "$0"'
        done = subprocess.run(["sh", "-ec", script, self._state], capture_output=True, **self._options())
        assert done.returncode == 0, f"{commands}\n{done.stderr}"
        self.printed += done.stdout + done.stderr
        self.folder, self.path = self._state.read_text().splitlines()

    def _visit(self, command):
        with subprocess.Popen(["sh", "-c", f"exec {command}"], stdout=subprocess.PIPE, **self._options()) as server:
            try:
                addresses = (re.search(r"http://127\.0\.0\.1:\S+", line) for line in server.stdout)
                address = next(filter(None, addresses), None)
                assert address, f"{command} gave no address"
                assert "<html" in httpx.get(address[0], timeout=60).text
            finally:
                server.send_signal(signal.SIGTERM)


def steps():
    return [(language, text) for language, text in code_blocks(TUTORIAL) if language != "text"]


def estimate_in(text):
    return [float(figure.replace(",", "")) for figure in ESTIMATE.search(text).groups()]


def check_outcome(reader):
    folder = Path(reader.folder)
    landscape = Landscape()
    cube = canopycube.open(folder / "cube")
    lost = (landscape.forest(2019) & ~landscape.forest(2022)) * pixel_hectares(landscape.grid)
    true_ha = on_cube_grid(lost, landscape, cube)[cube.clear_count[0].notnull().values].sum()
    estimate, half_width = estimate_in(reader.printed)
    # Twice the interval, or one change of the method in twenty would fail here by chance.
    assert abs(estimate - true_ha) < 2 * half_width < 0.1 * true_ha
    assert estimate == pytest.approx(estimate_in(written_part(TUTORIAL))[0], rel=0.03)
    assert f"is {true_ha:,.0f} ha" in written_part(TUTORIAL)
    assert all(text in reader.printed for text in ("Simulated", "Dashboard: http://127.0.0.1:", "(v1, unchanged)"))
    assert (folder / "result.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "report.html").is_file() and (folder / "maps/loss_year.tif").is_file()


def test_the_tutorial_leads_to_an_estimate_that_holds_the_truth(tmp_path):
    (_, install), *rest = steps()
    assert "pip install" in install
    reader = Reader(tmp_path, tmp_path)
    reader.follow(rest)
    check_outcome(reader)


@pytest.mark.slow
def test_the_tutorial_works_from_its_install_in_a_fresh_copy(tmp_path):
    clone = tmp_path / "clone"
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "canopycube-demo"))
    reader = Reader(clone, tmp_path)
    reader.follow(steps())
    assert reader.path.startswith(str(clone))
    check_outcome(reader)
