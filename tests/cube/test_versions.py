"""Choosing, listing and comparing versions, on the stored cube."""

import datetime as dt
import json
import shutil
import tomllib

import icechunk
import numpy as np
import odc.geo.xr  # noqa: F401
import pytest
from typer.testing import CliRunner

import canopycube
from canopycube.cli.app import build_app
from canopycube.cube.differences import compare_versions
from canopycube.cube.repository import find_repository, open_repository
from canopycube.cube.versions import choose_version, list_versions
from canopycube.errors import InputError
from canopycube.io.storage import filesystem
from canopycube.job.loading import parse_job
from tests.cases import f1, on_cube_grid, stored
from tests.cube.stored_cube import CUBE, FINGERPRINTS, LANDSCAPE, fingerprints, write_inputs


def printed(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False).stdout


def test_a_stored_cube_of_format_1_reads_as_it_was_written():
    assert fingerprints(CUBE) == json.loads(FINGERPRINTS.read_text())
    cube = canopycube.open(CUBE)
    assert (cube.attrs["canopycube_format"], list(cube.epoch.values)) == (1, ["2016", "2019", "2022"])
    assert cube.odc.crs == "EPSG:32620"
    assert f1(cube.forest_likelihood[-1].values >= 50, on_cube_grid(LANDSCAPE.forest(2022), LANDSCAPE, cube)) > 0.9


def test_a_stored_cube_takes_a_new_version_and_stays_open_to_icechunk_1(tmp_path, client):
    cube = shutil.copytree(CUBE, tmp_path / "cube")
    assert canopycube.run(write_inputs(tmp_path / "inputs", f"output={cube}", "seed=3"), client).version == "v3"
    assert json.loads(FINGERPRINTS.read_text()).items() < fingerprints(cube).items()
    assert np.any(stored(cube).forest_likelihood != stored(cube, "v2").forest_likelihood)
    assert is_specification_1(cube)
    assert "forest_kind" in canopycube.open(cube) and "forest_kind" not in canopycube.open(cube, "v2")
    assert "The method changed" in printed("diff", cube, 2, 3)
    assert "The method changed" not in printed("diff", cube, 1, 2)


def test_a_new_cube_is_open_to_icechunk_1(case_cube):
    assert is_specification_1(case_cube)


def is_specification_1(cube):
    """Specification 2, the default of Icechunk 2, keeps its branches in a file called `repo`."""
    return (cube / "refs/branch.main/ref.json").exists() and not (cube / "repo").exists()


def test_a_later_format_is_refused_with_the_remedy(tmp_path):
    cube = shutil.copytree(CUBE, tmp_path / "cube")
    session = open_repository(str(cube)).writable_session("main")
    icechunk.IcechunkStore.sync_clear(session.store)
    session.commit("v3", metadata={"canopycube_format": 2, "version": "v3"})
    with pytest.raises(InputError, match="Upgrade canopycube"):
        canopycube.open(cube)
    assert canopycube.open(cube, "v2").attrs["version"] == "v2"


def test_a_version_is_chosen_by_tag_number_or_time():
    first, second = list_versions(str(CUBE))
    repository = open_repository(str(CUBE))
    for choice in ("v1", " V1 ", 1, first.written_at):
        assert choose_version(repository, choice) == first
    for choice in (None, second.written_at.date()):
        assert choose_version(repository, choice) == second
    for choice in ("v3", "latest", dt.date(2001, 1, 1)):
        with pytest.raises(InputError, match=r"v1 .* to v2"):
            choose_version(repository, choice)


def test_versions_are_found_in_a_bucket_even_without_a_tag(s3):
    files, path = filesystem(f"{s3}/cube")
    files.put(str(CUBE), path, recursive=True)
    repository = find_repository(f"{s3}/cube")
    assert list_versions(f"{s3}/cube") == list_versions(str(CUBE))
    repository.delete_tag("v1")
    assert list_versions(f"{s3}/cube") == list_versions(str(CUBE))
    assert choose_version(repository, "v1") == list_versions(str(CUBE))[0]


def test_diff_tells_settings_scenes_and_hectares():
    found = compare_versions(str(CUBE), "v1", "v2")
    assert found["settings"] == [
        {"key": "change.threshold", "before": 50, "after": 60},
        {"key": "epochs.2022", "before": None, "after": "2022-06-01 to 2022-10-31"},
    ]
    assert [scene[17:21] for scene in found["scenes"]["added"]] == ["2022", "2022"]
    assert compare_versions(str(CUBE), "v2", "v1")["scenes"]["removed"] == found["scenes"]["added"]
    assert found["software"] == found["references"] == []
    rows = {(row["name"], row["class"]): row for row in found["hectares"]}
    assert rows["2016", "forest"]["difference"] == 0
    assert rows["2019-2022", "loss"]["before"] is None
    lost = int((stored(CUBE).change[1] == 3).sum())
    assert lost > 100 and rows["2019-2022", "loss"]["after"] == pytest.approx(lost * 0.09, rel=0.005)


def test_the_commands_print_what_a_person_needs():
    assert [line.split()[0] for line in printed("log", CUBE).splitlines()] == ["version", "v2", "v1"]
    assert all(text in printed("diff", CUBE, 1, 2) for text in ("change.threshold", "Scenes added: 2", "2019-2022"))
    assert printed("diff", CUBE, "v2", "v2") == "Mapped areas are the same.\n"
    job = parse_job(tomllib.loads(printed("info", CUBE, "--version", "v1", "--job")), "/")
    assert [epoch.name for epoch in job.epochs] == ["2016", "2019"]
