"""Whole processes, measured on two cores."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tests.benchmarks.cases.frontier.make import DATES
from tests.benchmarks.scored import frontier

CORES = 2
# A process starts with its parent's high-water mark, so the parent must be small.
_TIMER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
seconds, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
print([seconds, used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6, used.ru_oublock * 512 / 1e6])
"""


class Cost(NamedTuple):
    """`peak_mb` is of the largest process, and `written_mb` of them all, with files that were later deleted."""

    seconds: float
    peak_mb: float
    written_mb: float


@dataclass(frozen=True)
class Bench:
    """`python` has the canopycube to measure. `default_case` replaces the frontier of `size`."""

    python: str
    pairs: int
    size: int
    default_case: Path | None

    def side(self, scale):
        return round(self.size * scale)

    def case(self, scale=1, dates=DATES):
        if self.default_case and (scale, dates) == (1, DATES):
            return self.default_case
        return frontier(f"--size {self.side(scale)} --dates {dates}", simulated=self.default_case is None)

    def run(self, case, *options, output=None, workers=CORES):
        with tempfile.TemporaryDirectory() as scratch:
            options += ("--output", output or Path(scratch, "cube"), "--workers", workers)
            return self.measure("-m", "canopycube", "run", f"{case}/job.toml", *options)

    def plan(self, case, *options):
        options += ("--workers", CORES, "--json")
        return json.loads(self._printed("-m", "canopycube", "plan", case / "job.toml", *options))

    def measure(self, *arguments):
        return Cost(*json.loads(self._printed("-c", _TIMER, self.python, *arguments)))

    def _printed(self, *arguments):
        # An installed package has its bytecode, and no download is left from the run before.
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
        with tempfile.TemporaryDirectory() as environment["CANOPYCUBE_CACHE"]:
            command = [self.python, *map(str, arguments)]
            ended = subprocess.run(command, env=environment, capture_output=True, text=True)
        if ended.returncode:
            sys.exit(ended.stderr)
        return ended.stdout
