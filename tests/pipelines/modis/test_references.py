"""Built maps as a Landsat job's reference, and a Landsat cube as their training."""

import pytest

import canopycube
from canopycube.cube.schema import Change
from canopycube.cube.versions import read_record
from canopycube.planning.plan import make_plan
from tests.cases import f1, on_cube_grid, stored
from tests.pipelines.modis.jobs import LAND, TRAINING, YEARS, area_error, job_of
from tests.pipelines.modis.simulator import copied


def loss_f1(location):
    cube = stored(location)
    true = on_cube_grid(LAND.forest(YEARS[0]) & ~LAND.forest(YEARS[1]), LAND, cube)
    change = cube.change.values[0]
    return f1(change == Change.LOSS, true & (change != 255))


@pytest.fixture(scope="module")
def supplied(site, client, tmp_path_factory):
    output = tmp_path_factory.mktemp("supplied") / "cube"
    return canopycube.run(canopycube.load_job(site / "job.toml", [f"output={output}"]), client).output


@pytest.mark.parametrize("method", [pytest.param("metrics", marks=pytest.mark.slow), "unmixing"])
def test_loss_is_found_as_well_as_with_the_supplied_tree_cover(site, supplied, client, tmp_path, method):
    job = job_of(site, tmp_path / "cube", method, TRAINING, landsat=True)
    planned = {epoch: reference.fingerprint for epoch, reference in make_plan(job).references.items()}
    result = canopycube.run(job, client)
    assert loss_f1(result.output) > max(loss_f1(supplied) - 0.02, 0.8)
    record = read_record(result.output)
    assert {epoch: about["fingerprint"] for epoch, about in record["references"].items()} == planned
    assert len(set(planned.values())) == 2
    assert all(scene["diagnostics"]["model"] == "own" for scene in record["scenes"])
    assert not canopycube.run(job, client).is_new


def test_a_cube_trains_each_epoch_in_its_own_year(site, supplied, client, tmp_path):
    result = canopycube.run(job_of(site, tmp_path / "cube", "unmixing", {"training": supplied}), client)
    references = read_record(result.output)["references"]
    assert [references[str(year)]["training"]["year"] for year in YEARS] == list(YEARS)
    assert all(abs(area_error(canopycube.open(result.output), year)) < 0.03 for year in YEARS)


def test_a_landsat_epoch_without_modis_takes_the_nearest(site, tmp_path):
    source = copied(site / "modis", tmp_path / "modis", f"MOD09A1.A{YEARS[1]}*")
    references = make_plan(job_of(site, tmp_path, "unmixing", {"source": str(source)}, landsat=True)).references
    assert {reference.describe()["start"] for reference in references.values()} == {f"{YEARS[1]}-06-01"}
