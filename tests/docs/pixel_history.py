"""Draws the method page's real pixel, from a run on the Sentinel-2 histories of Rondônia.

python -m tests.docs.pixel_history
"""

import tempfile

import pandas as pd

import canopycube
from tests.benchmarks.scored import mosaic
from tests.docs.pages import DOCS

# Its row in the set's points. It was chosen because it turns green again after its clearing.
PIXEL = 6


def main():
    case = mosaic("rondonia-sentinel")
    point = pd.read_csv(case / "history-points.csv").iloc[PIXEL]
    with tempfile.TemporaryDirectory() as scratch:
        result = canopycube.run(canopycube.load_job(case / "job.toml", [f"output={scratch}/cube"]), workers=1)
        chart = canopycube.open(result.output).canopy.at(point.lon, point.lat).chart
    # As a file it needs a size of its own, and a background for dark pages.
    chart = chart.replace('width="100%"', 'width="600"', 1)
    chart = chart.replace(">", '><rect width="100%" height="100%" rx="4" fill="#fff"/>', 1)
    (DOCS / "images/pixel-history.svg").write_text(chart + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
