"""A simulated frontier that is fed one scene at a time, as a weekly run would see it."""

import datetime as dt

import numpy as np
import pytest

import canopycube
from canopycube.cube.versions import read_version
from canopycube.cube.views import read_views
from canopycube.demo import Acquisition, Landscape, write_case, write_scene
from tests.cases import assert_same_cube, stored

LAND = Landscape((260, 280), seed=2, cleared_share=0.7, has_seasons=True)
AT_FIRST = [dt.date(2014, month, 10) for month in (3, 7, 8, 9, 12)] + [dt.date(2015, 1, 10)]
# June's scene arrives after those of July and August.
ARRIVING = [dt.date(2015, month, 10) for month in (4, 7, 8, 6, 9, 11)] + [dt.date(2016, 2, 10)]


@pytest.mark.slow
def test_the_last_version_equals_a_run_from_scratch_and_its_alerts_add_up_to_its_loss(tmp_path, client):
    job = write_case(tmp_path, LAND, (2014,), dates=0)
    job.write_text(job.read_text().split("[[epochs]]")[0] + "[yearly]\nfirst = 2014\n")
    standing, news = {}, set()
    for days in (AT_FIRST, *([day] for day in ARRIVING)):
        for day in days:
            write_scene(tmp_path / "scenes", LAND, Acquisition(day))
        cube = canopycube.open(canopycube.run(job, client).output)
        for alert in cube.canopy.alerts().itertuples():
            assert alert.news == "new" or alert.id in standing
            for gone in (alert.id, *(alert.absorbed or "").split()):
                standing.pop(gone, None)
            if alert.status != "withdrawn":
                standing[alert.id] = alert.area_ha
            news.add(alert.news)
        assert sum(standing.values()) == pytest.approx(cube.canopy.stats()["loss_ha"].item(), abs=0.01), days
    assert cube.attrs["version"] == f"v{len(ARRIVING) + 1}"
    assert sum(standing.values()) > 100 and news >= {"new", "confirmed", "grown"}

    fed, scratch = tmp_path / "cube", tmp_path / "scratch"
    canopycube.run(canopycube.load_job(job, [f"output={scratch}"]), client)
    assert_same_cube(stored(fed), stored(scratch))
    views = (read_views(read_version(str(location))[1], slice(None), slice(None)) for location in (fed, scratch))
    for ours, expected in zip(*views):
        np.testing.assert_array_equal(ours, expected)
