"""The command as a user types it, against a catalogue and a bucket on loopback."""

import json

import pytest
import rasterio

from canopycube.io.text import read_text
from tests.analysis.cubes import lonlat
from tests.cases import command
from tests.plots.test_mapping import pixels_of, write_points
from tests.sources.conftest import _quick_and_offline, serve  # noqa: F401
from tests.sources.test_runs import LANDSCAPE, job_file  # noqa: F401

pytestmark = pytest.mark.slow


@pytest.fixture
def plots(tmp_path):
    return write_points(tmp_path / "plots.csv", [lonlat(LANDSCAPE.grid, *at) for at in pixels_of(LANDSCAPE)])


def test_a_file_and_a_folder_are_enough(job_file, serve, plots, tmp_path):  # noqa: F811
    provider = serve(job_file.parent / "scenes")
    with rasterio.open(provider.folder / "cci.tif") as file:
        provider.publish_map("esa-cci-lc", "lccs_class", "cci.tif", 2019, file.bounds)
    done = command("plots", plots, tmp_path / "out", "--since", "2016-12-31", "--json")
    assert done.returncode == 0, done.stderr
    assert [plot["result"] for plot in json.loads(done.stdout)["plots"]] == ["no loss seen", "undetermined"]
    assert "Estimates" in done.stderr


def test_the_cube_and_the_results_may_go_to_a_bucket(job_file, s3, plots):  # noqa: F811
    done = command("plots", plots, s3, "--job", job_file, "--since", "2016-12-31", "--workers", 1)
    assert done.returncode == 0, done.stderr
    assert read_text(f"{s3}/report.html").count("<img") == 6
