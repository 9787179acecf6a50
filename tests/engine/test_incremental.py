"""A cube grows by versions, each equal to a run from scratch."""

import datetime as dt
import json
import shutil

import numpy as np
import pytest
import rasterio
import shapely
import zarr

import canopycube
from canopycube.cube.differences import compare_versions
from canopycube.cube.repository import open_repository
from canopycube.cube.versions import list_versions, read_record
from canopycube.demo import Acquisition, Landscape, write_scene
from canopycube.errors import InputError
from tests.cases import command, stored
from tests.engine.small import LANDSCAPE, Tally, assert_same, run


def add_epoch(job, year):
    for day in (5, 21):
        write_scene(job.parent / "scenes", LANDSCAPE, Acquisition(dt.date(year, 7, day)))
    job.write_text(f'{job.read_text()}\n[[epochs]]\nname = "{year}"\nstart = {year}-06-01\nend = {year}-10-31\n')


def assert_equals_scratch(job, client, result, *settings):
    scratch = run(job, client, *settings, f"output={job.parent.parent / f'scratch-{result.version}'}")
    assert scratch.tasks_reused == 0
    assert_same(result.output, scratch.output)
    assert result.hectares == scratch.hectares


def written_chunks(cube, before, after):
    """For each array, the chunks that `after` does not share with `before`."""
    return open_repository(str(cube)).diff(from_tag=before, to_tag=after).updated_chunks


def test_an_unchanged_job_computes_nothing_and_adds_no_version(job):
    shutil.rmtree(job.parent / "cube.work")
    result = run(job, object(), "compute.tile=512")
    assert (result.version, result.is_new, result.tasks_run) == ("v1", False, 0)
    assert result.tasks_reused > 0
    assert len(list_versions(result.output)) == 1


def test_a_new_epoch_computes_only_its_own_scenes_and_shares_the_rest(job, client, small):
    add_epoch(job, 2024)
    result = run(job, client, progress=(tally := Tally()))
    assert (result.version, "view" in tally.ran, tally.ran["fit"], tally.ran["fit change"]) == ("v2", False, 2, 1)
    written = written_chunks(result.output, "v1", "v2")
    assert {chunk[0] for chunk in written["/clear_count"] + written["/nir"]} == {2}
    assert_equals_scratch(job, client, result)
    assert_same(result.output, small / "cube", "v1")


@pytest.mark.slow
def test_epochs_can_be_inserted_and_removed(job, client):
    two_epochs = job.read_text()
    add_epoch(job, 2019)
    assert_equals_scratch(job, client, run(job, client))
    job.write_text(two_epochs.rpartition("[[epochs]]")[0])
    assert_equals_scratch(job, client, run(job, client))
    assert "change" not in stored(job.parent / "cube")
    job.write_text(two_epochs)
    assert run(job, client).version == "v4"
    assert_same(job.parent / "cube", job.parent / "cube", "v1")


def test_a_new_scene_leaves_distant_chunks_untouched(job, client):
    west = Acquisition(dt.date(2022, 9, 1), columns=(0, 0.6))
    scene = write_scene(job.parent / "scenes", LANDSCAPE, west)
    result = run(job, client, progress=(tally := Tally()))
    assert (tally.ran["fit"], "view" in tally.ran) == (1, False)
    written = written_chunks(result.output, "v1", "v2")
    assert stored(result.output).sizes["x"] > 512
    for name in ("evidence", "clear_count", "date", "nir"):
        assert written[f"/{name}"] == [[1, 0, 0]]
    assert_equals_scratch(job, client, result)

    found = json.loads(command("diff", result.output, "v1", "v2", "--json").stdout)
    assert found["scenes"] == {"added": [scene.name], "removed": [], "replaced": [], "skipped": []}
    loss = next(row for row in found["hectares"] if row["class"] == "loss")
    assert loss["after"] == result.hectares["periods"]["2016-2022"]["loss"]


def test_a_scene_replaced_under_the_same_name_is_not_reused(job, client):
    write_scene(job.parent / "scenes", Landscape(LANDSCAPE.shape_yx, seed=5), Acquisition(dt.date(2022, 7, 5)))
    result = run(job, client, progress=(tally := Tally()))
    assert (result.version, tally.ran["fit"]) == ("v2", 1)
    assert not np.array_equal(stored(result.output, "v1").nir, stored(result.output).nir)
    assert_equals_scratch(job, client, result)


@pytest.mark.parametrize(
    ("setting", "first_stage"),
    [
        pytest.param("reference.forest_threshold=40", "fit", marks=pytest.mark.slow),
        pytest.param("composite.rule=closest", "composite", marks=pytest.mark.slow),
        ("change.threshold=80", "change"),
    ],
)
def test_a_changed_setting_is_not_served_from_old_work(job, client, setting, first_stage):
    result = run(job, client, setting, progress=(tally := Tally()))
    assert (result.version, next(iter(tally.ran))) == ("v2", first_stage)
    assert_equals_scratch(job, client, result, setting)


def test_an_unchanged_job_with_a_damaged_scene_adds_no_version(job, client, small):
    scene = write_scene(job.parent / "scenes", LANDSCAPE, Acquisition(dt.date(2022, 9, 1)))
    band = next(scene.glob("*_B5.TIF"))
    sound = band.read_bytes()
    with rasterio.open(band) as raster:
        tile = int(raster.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1))
    band.write_bytes(sound[:tile] + bytes(100) + sound[tile + 100 :])
    first, again = run(job, client), run(job, client)
    assert [skipped["id"] for skipped in first.skipped_scenes] == [scene.name]
    assert (again.version, again.is_new, again.tasks_run) == (first.version, False, 0)
    assert again.skipped_scenes == first.skipped_scenes
    assert_same(first.output, small / "cube")

    band.write_bytes(sound)
    mended = run(job, client)
    assert (mended.is_new, mended.skipped_scenes) == (True, [])
    assert_equals_scratch(job, client, mended)


@pytest.mark.parametrize(
    ("setting", "what"),
    [
        ("grid.crs=EPSG:6933", "CRS"),
        ("grid.resolution=60", "resolution"),
        ("region=[-63.7,-8.47,-63.6,-8.43]", "extent"),
    ],
)
def test_another_grid_is_refused_with_the_remedy(job, client, setting, what):
    with pytest.raises(InputError, match=f"another {what} .* new `output`"):
        run(job, client, setting)
    assert len(list_versions(str(job.parent / "cube"))) == 1


def test_the_job_that_info_prints_reproduces_the_version(small, client, tmp_path):
    (tmp_path / "again.toml").write_text(command("info", small / "cube", "--job").stdout)
    result = run(tmp_path / "again.toml", client, f"output={tmp_path / 'cube'}")
    assert_same(result.output, small / "cube")
    assert read_record(result.output)["key"] == read_record(str(small / "cube"))["key"]


def test_a_commit_by_another_program_is_not_built_on(job, client):
    session = open_repository(str(job.parent / "cube")).writable_session("main")
    zarr.open_array(session.store, path="forest_likelihood")[0, :9, :9] = 7
    session.commit("touch up")
    with pytest.raises(InputError, match=r"touch up.*not made by canopycube"):
        run(job, client, "name=renamed")
    assert not (canopycube.open(job.parent / "cube").forest_likelihood[0, :9, :9] == 7).all()


def test_a_deleted_tag_does_not_stop_the_next_version(job, client):
    open_repository(str(job.parent / "cube")).delete_tag("v1")
    assert run(job, client, "name=renamed").version == "v2"


def test_an_edited_region_file_shows_in_diff_and_can_be_recovered(fresh_job, client):
    whole, file = shapely.box(*canopycube.load_job(fresh_job).region), fresh_job.with_name("region.geojson")
    for region in (whole, whole.difference(whole.centroid.buffer(0.01))):
        file.write_text(shapely.to_geojson(region))
        cube = run(fresh_job, client, f"region={file}").output
    assert "outline.area_km2" in [row["key"] for row in compare_versions(cube, "v1", "v2")["settings"]]
    file.write_text(command("info", cube, "--region").stdout)
    assert not run(fresh_job, client, f"region={file}").is_new
