"""Speed, bytes and memory: `python -m tests.benchmarks.speed [ROW]...`, on an otherwise idle machine.

Each figure is the median of pairs that are measured side by side, with a warm compile cache.
"""

import argparse
import sys
from contextlib import closing
from itertools import islice
from pathlib import Path
from statistics import median

import psutil

from tests.benchmarks import measures
from tests.benchmarks.cases.frontier.make import SIZE
from tests.benchmarks.scored import print_row
from tests.benchmarks.timing import CORES, Bench

USUAL_ROWS = ("latency", "one_more_scene", "written", "s3", "baseline", "decoding", "memory", "plan")
FURTHER_ROWS = ("warping", "growth", "workers", "limits")


def print_figure(pairs):
    """One row of the table, from the same figure of each pair."""
    first, values = pairs[0], [figure.value for figure in pairs]
    digits = 0 if first.bottom is None else 2
    parts = [f"{pair.top:,.1f} / {pair.bottom:,.1f} {pair.unit}" for pair in pairs if pair.bottom is not None]
    spread = f"{min(values):,.{digits}f} to {max(values):,.{digits}f}"
    print_row(first.name, first.target, f"{median(values):,.{digits}f}", spread, "; ".join(parts))


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    rows = f"any of {', '.join(USUAL_ROWS)}, which are the default; or {', '.join(FURTHER_ROWS)}"
    parser.add_argument("rows", nargs="*", metavar="ROW", help=rows)
    parser.add_argument("--pairs", type=int, default=3)
    parser.add_argument("--size", type=int, default=SIZE, help="the default frontier's side; the others scale with it")
    parser.add_argument(
        "--case",
        type=lambda text: Path(text).resolve(),
        help="a frontier's folder, in place of the default one; the others then take real ingredients if at hand",
    )
    parser.add_argument("--python", default=sys.executable, help="that of another install, to measure its canopycube")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - {*USUAL_ROWS, *FURTHER_ROWS}:
        parser.error(f"there is no row {', '.join(unknown)}; give {rows}")
    if arguments.case and not (arguments.case / "job.toml").exists():
        parser.error(f"{arguments.case} has no job.toml")
    if arguments.pairs < 1:
        parser.error("--pairs must be 1 or more")
    return arguments


def main():
    arguments = parse_arguments()
    bench = Bench(arguments.python, arguments.pairs, arguments.size, arguments.case)
    if hasattr(psutil.Process, "cpu_affinity"):
        psutil.Process().cpu_affinity(psutil.Process().cpu_affinity()[:CORES])
    # These fill the compile cache.
    bench.run(bench.case())
    if "warping" in arguments.rows:
        bench.run(bench.case(), "--set", "grid.crs=6933")
    print_row("Measure", "Target", "Median", "Range", "Pairs")
    print_row(*["---"] * 5)
    for row in arguments.rows or USUAL_ROWS:
        with closing(getattr(measures, row)(bench)) as pairs:
            for figure_of_each_pair in zip(*islice(pairs, bench.pairs)):
                print_figure(figure_of_each_pair)


if __name__ == "__main__":
    main()
