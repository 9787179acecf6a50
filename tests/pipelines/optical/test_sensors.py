"""Landsat, Sentinel-2 and HLS in one cube. All imagery here is simulated."""

import json
import shutil

import numpy as np
import pytest
import rasterio

import canopycube
from canopycube.cube.versions import read_record
from canopycube.job import parse_job
from canopycube.sources import scenes
from tests.cases import assert_same_cube, stored
from tests.pipelines.optical import two_sensors
from tests.sources.sentinel import write_hls


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two-sensors")
    return folder, two_sensors.write_frontier(folder, 200, share=0.125)


@pytest.fixture(scope="module")
def landsat_cube(site, client):
    return two_sensors.run_mix(site[0], "landsat", client).output


@pytest.fixture(scope="module")
def both_cube(site, client):
    return two_sensors.run_mix(site[0], "both", client).output


def test_sentinel_2_fills_landsats_gaps_and_is_tied_to_it(site, landsat_cube, both_cube):
    frontier, output = site[1], both_cube
    alone, both = (two_sensors.score(frontier, cube) for cube in (landsat_cube, output))
    assert both["unobserved"] < alone["unobserved"] / 2
    assert both["f1"] > alone["f1"]
    assert both["false_loss"] < 0.001
    tied = [scene["registration"] for scene in read_record(output)["scenes"] if scene["sensor"] == "S2A"]
    ((east, north),) = {(each["tie_east_m"], each["tie_north_m"]) for each in tied}
    np.testing.assert_allclose((east, north), two_sensors.MISPLACED_EAST_NORTH, atol=4)


@pytest.mark.slow
def test_no_forest_is_lost_where_one_sensor_follows_the_other(site, client):
    folder, frontier = site
    assert two_sensors.score(frontier, two_sensors.run_mix(folder, "switch", client).output)["false_loss"] < 0.001


@pytest.mark.slow
def test_a_pass_that_is_also_there_as_hls_counts_once(site, client, landsat_cube, tmp_path):
    for scene in scenes(site[0] / "landsat"):
        loaded = scene.load()
        with rasterio.open(scene.qa.href) as file:
            mask = 64 + 2 * loaded.cloud.values + 8 * loaded.shadow.values
            bands = np.array([loaded[band] for band in scene.bands])
            write_hls(tmp_path / "hls", "L30", scene.date, bands, file.transform, mask=mask)
    settings = f"hls.source={tmp_path / 'hls'}", f"output={tmp_path / 'cube'}"
    twice, once = stored(two_sensors.run_mix(site[0], "landsat", client, *settings).output), stored(landsat_cube)
    assert twice.evidence.mean() == pytest.approx(float(once.evidence.mean()), rel=0.1)
    assert twice.alert_views.max() == once.alert_views.max()


@pytest.mark.slow
def test_a_pass_in_two_overlapping_tiles_counts_once(site, client, both_cube, tmp_path):
    items = json.loads((site[0] / "items.json").read_text().replace('"./', f'"{site[0].as_posix()}/'))["features"]
    neighbours = json.loads(json.dumps(items).replace("T20LMR_20230101T000000.SAFE", "T20LNR_20230101T000000.SAFE"))
    (tmp_path / "items.json").write_text(
        json.dumps([*items, *(item | {"id": f"{item['id']}2"} for item in neighbours)])
    )
    settings = f"sentinel2.source={tmp_path / 'items.json'}", f"output={tmp_path / 'cube'}"
    output = two_sensors.run_mix(site[0], "both", client, *settings).output
    assert len(read_record(output)["scenes"]) == len(read_record(both_cube)["scenes"]) + len(items)
    twice, once = stored(output), stored(both_cube)
    assert twice.evidence.mean() == pytest.approx(float(once.evidence.mean()), rel=0.1)
    assert (twice.alert_status == 2).sum() == pytest.approx(int((once.alert_status == 2).sum()), rel=0.05)


@pytest.mark.parametrize("metres", [20, pytest.param(10, marks=pytest.mark.slow)])
def test_a_finer_grid_gives_the_same_map(site, client, both_cube, tmp_path, metres):
    settings = f"grid.resolution={metres}", f"output={tmp_path / 'cube'}"
    fine = two_sensors.score(site[1], two_sensors.run_mix(site[0], "both", client, *settings).output)
    usual = two_sensors.score(site[1], both_cube)
    assert fine["f1"] > usual["f1"] - 0.02
    # The truth has pixels of 30 m, so the edges of a finer grid can only differ from it.
    assert fine["false_loss"] < {20: 0.001, 10: 0.002}[metres]


def test_an_open_ended_job_adds_a_version_only_for_a_new_scene_and_its_record_reproduces_it(site, client, tmp_path):
    *products, newest = sorted((site[0] / "landsat").iterdir())[2:]
    for product in products:
        shutil.copytree(product, tmp_path / "scenes" / product.name)
    settings = ["yearly={first=2019}", f"landsat.source={tmp_path / 'scenes'}", f"output={tmp_path / 'cube'}"]
    job = canopycube.load_job(site[0] / "job.toml", settings)
    assert [canopycube.run(job, client).is_new for _ in range(2)] == [True, False]
    shutil.copytree(newest, tmp_path / "scenes" / newest.name)
    assert canopycube.run(job, client).version == "v2"
    recorded = read_record(job.output, "v1")["job"]
    assert recorded["epochs"][-1]["end"].replace("-", "") in products[-1].name
    again = canopycube.run(
        parse_job(recorded | {"output": "again", "work": job.work_location + "2"}, str(tmp_path)), client
    )
    assert_same_cube(stored(again.output), stored(job.output, "v1"))
