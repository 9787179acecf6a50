"""Whole years of a simulated landscape whose fields are green in the rains, and are cleared on any day."""

import datetime as dt

import numpy as np
import pytest
from scipy import ndimage

import canopycube
from canopycube.cube.schema import Change, LossStatus
from canopycube.cube.versions import read_record, read_version
from canopycube.cube.views import read_views
from canopycube.demo import Acquisition, Landscape, write_case, write_scene
from tests.cases import f1, on_cube_grid, stored

LAND = Landscape((260, 280), seed=2, cleared_share=0.7, has_seasons=True)
DAYS = [dt.date(year, month, 10) for year in (2014, 2015) for month in (1, 3, 4, 7, 8, 12)]


@pytest.fixture(scope="module")
def output(tmp_path_factory, client):
    job = write_case(tmp_path_factory.mktemp("seasons"), LAND, (2014,), dates=0)
    for day in DAYS:
        write_scene(job.parent / "scenes", LAND, Acquisition(day, cloud=0.03))
    job.write_text(job.read_text().split("[[epochs]]")[0] + "[yearly]\nfirst = 2014\nlast = 2015\n")
    return canopycube.run(job, client).output


def cleared(cube, after, by):
    """The land cleared between two days, and its core, which has no mixed pixels."""
    mask = (LAND.cleared_on > np.datetime64(after)) & (LAND.cleared_on <= np.datetime64(by)) & ~LAND.water
    return (on_cube_grid(part, LAND, cube) for part in (mask, ndimage.binary_erosion(mask)))


def test_old_fields_are_open_and_unchanged_although_many_views_show_them_green(output):
    cube = stored(output)
    _, fields = cleared(cube, "1990-01-01", "2013-10-01")
    contrast = [scene["diagnostics"]["contrast"] for scene in read_record(output)["scenes"]]
    assert min(contrast) < 0.2 < 0.9 < max(contrast)
    assert np.mean(cube.forest_likelihood.values[:, fields] < 50) > 0.98
    assert np.mean(cube.change.values[0, fields] == Change.LOSS) < 0.02
    assert not (cube.change.values == Change.GAIN).any()


def test_clearings_are_found_and_dated_although_they_green_again(output):
    cube = stored(output)
    lost, _ = cleared(cube, DAYS[4], DAYS[-2])
    at_the_ends = next(cleared(cube, "2013-10-01", DAYS[4])) | next(cleared(cube, DAYS[-2], DAYS[-1]))
    assert f1((cube.change.values[0] == Change.LOSS)[~at_the_ends], lost[~at_the_ends]) > 0.93
    _, in_may_or_june = cleared(cube, "2015-04-10", "2015-07-10")
    dates = [np.median(cube[name].values[in_may_or_june]) for name in ("loss_after", "loss_by", "alert_confirmed")]
    assert dates == [np.datetime64(day).astype(int) for day in DAYS[-4:-1]]
    assert np.mean(cube.loss_status.values[0, in_may_or_june] == LossStatus.CONFIRMED) > 0.8


def test_the_cube_keeps_each_pixel_s_views(output):
    cube = stored(output)
    views = read_views(read_version(output)[1], slice(None), slice(None))
    assert views.dates.tolist() == DAYS
    _, new = cleared(cube, "2015-04-10", "2015-07-10")
    assert abs(np.nanmedian(views.openness[-4, new])) < 1 and np.nanmedian(views.openness[-3, new]) > 8
    inside = cube.clear_count.values[1] != 255
    np.testing.assert_array_equal(views.is_clear[6:].sum(axis=0)[inside], cube.clear_count.values[1, inside])
