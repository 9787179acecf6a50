"""Damaged scenes cost a run one more plan, however many there are, and end it once their budget is spent."""

import datetime as dt

import pytest
import rasterio

from canopycube.demo import Acquisition, write_scene
from canopycube.errors import CanopyCubeError
from canopycube.pipelines.pipeline import Pipeline
from tests.engine.small import LANDSCAPE, Tally, assert_same, run


def add_damaged_scenes(job, count):
    """In a band that registration does not read, so that only their views find it."""
    days = (dt.date(2016, 8, 1) + dt.timedelta(number) for number in range(count))
    scenes = [write_scene(job.parent / "scenes", LANDSCAPE, Acquisition(day)) for day in days]
    for band in (next(scene.glob("*_B5.TIF")) for scene in scenes):
        sound = band.read_bytes()
        with rasterio.open(band) as raster:
            tile = int(raster.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1))
        band.write_bytes(sound[:tile] + bytes(100) + sound[tile + 100 :])
    return {scene.name for scene in scenes}


def test_the_rest_carries_on_and_the_run_plans_again_once(fresh_job, client, small, monkeypatch):
    damaged, dropped, without = add_damaged_scenes(fresh_job, 8), [], Pipeline.without
    monkeypatch.setattr(Pipeline, "without", lambda own, scenes: dropped.append(set(scenes)) or without(own, scenes))
    result = run(fresh_job, client, "landsat.skip_budget=0.9", progress=(tally := Tally()))
    assert dropped == [damaged] == [{scene["id"] for scene in result.skipped_scenes}]
    assert sum(note.startswith("Dropping") for note in tally.notes) == 8
    assert tally.ran["fit"] == 4
    assert_same(result.output, small / "cube")


def test_a_run_ends_with_the_scene_that_overspends_the_budget(fresh_job, client):
    add_damaged_scenes(fresh_job, 8)
    with pytest.raises(CanopyCubeError, match=r"3 of 12 scenes are damaged, and landsat.skip_budget allows 2"):
        run(fresh_job, client, "landsat.skip_budget=0.1", progress=(tally := Tally()))
    assert sum(note.startswith("Dropping") for note in tally.notes) == 3
    assert "composite" not in tally.ran
