"""The cases that benchmarks share, made once and kept."""

import shutil
import subprocess
import sys
from pathlib import Path

from tests.benchmarks.cases.downloads import CACHE, LOCAL_COPY
from tests.benchmarks.cases.histories import load_histories
from tests.benchmarks.cases.mosaics import write_mosaic

BASELINE = Path(__file__).with_name("cases") / "baseline.py"
# Real images with their jobs and reference data. They have no public source in this form.
CASES = LOCAL_COPY / "cases"


def require_cases():
    if not CASES.is_dir():
        sys.exit(f"This benchmark needs the real images in {CASES}. Set CANOPYCUBE_SHARED to their parent folder.")


def frontier(options="--seed 0", simulated=False):
    """The folder of a frontier made with these options: of real ingredients if there is a local copy of them."""
    ingredients = CASES / "frontier/ingredients.npz"
    real = ["--ingredients", ingredients] if ingredients.exists() and not simulated else []
    name = "-".join(["frontier" if real else "simulated-frontier", *options.replace("--", "").split()])
    return _kept(name, lambda out: python("-m", "tests.benchmarks.cases.frontier.make", out, *options.split(), *real))


def mosaic(name):
    """The folder of a set of real histories, laid out as scenes."""
    return _kept(name, lambda out: write_mosaic(out, load_histories(name)))


def python(*arguments):
    return subprocess.run([sys.executable, *map(str, arguments)], check=True, stdout=subprocess.PIPE, text=True).stdout


def print_row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def _kept(name, write):
    """A case's job file is written last, so a folder without one was cut short."""
    folder = CACHE / name
    if not (folder / "job.toml").exists():
        shutil.rmtree(folder, ignore_errors=True)
        write(folder)
    return folder
