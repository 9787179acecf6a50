import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.cases import assert_same_cube, command, stored


def test_one_worker_gives_the_cube_of_two_and_a_changed_job_adds_a_version(case, case_cube, tmp_path):
    output = tmp_path / "cube"
    first = json.loads(
        command("run", case, "--output", output, "--workers", 1, "--set", "compute.tile=512", "--json").stdout
    )
    assert (first["version"], first["tasks_reused"], first["skipped_scenes"]) == ("v1", 0, [])
    second = json.loads(command("run", case, "--output", output, "--set", "change.threshold=99", "--json").stdout)
    assert second["version"] == "v2" and second["tasks_run"] < second["tasks_reused"]
    assert_same_cube(stored(output, "v1"), stored(case_cube))
    assert [version["version"] for version in json.loads(command("log", output, "--json").stdout)] == ["v2", "v1"]
    assert "threshold = 50" in command("info", output, "--version", "v1").stdout


def test_a_script_without_a_main_guard_runs(case, tmp_path):
    job = f"canopycube.load_job({str(case)!r}, ['output=cube', 'forest.trees=1'])"
    (tmp_path / "script.py").write_text(f"import canopycube\nprint(canopycube.run({job}, workers=1).version)")
    assert subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True).stdout == "v1\n"


def test_plan(case):
    plan = json.loads(command("plan", case, "--json").stdout)
    assert (plan["path_rows"], plan["modis_tiles"]) == (["232/066"], ["h11v09"])
    assert plan["area_km2"] == pytest.approx(592 * 692 * 0.0009, rel=0.01)
    assert [len(epoch["scenes"]) for epoch in plan["epochs"]] == [3, 3]
    reference = plan["epochs"][0]["reference"]
    assert (reference["files"], reference["bands"]) == (["tree-cover.tif"], ["1"])
    assert reference["shares"]["forest"] > reference["shares"]["open"] > reference["shares"]["water"] > 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[reference]", "[referense]", "reference"),
        ("region = [", "region = [10, 5, 9, 6] #", "reversed"),
        ("region = [", "region = [10, 5, 10, 6] #", "empty"),
        ("end = 2016-10-31", "end = 2016-01-31", "before it starts"),
        ("start = 2016-06-01", "start = 2016-10-01", "'2016' has no scenes"),
        ("[reference]", "[compute]\nworker_memory_gb = 0.1\n[reference]", "compute.worker_memory_gb"),
        ("[reference]", "[compute]\ntile = 700\n[reference]", "512"),
    ],
)
def test_bad_input_exits_2_before_any_work(case, tmp_path, old, new, message):
    for name in ("scenes", "tree-cover.tif"):
        (tmp_path / name).symlink_to(case.parent / name)
    (tmp_path / "job.toml").write_text(case.read_text().replace(old, new))
    done = command("run", tmp_path / "job.toml")
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr and "Traceback" not in done.stderr
    assert not (tmp_path / "cube").exists()


def test_a_reference_that_misses_the_region_exits_2(case, tmp_path):
    import rasterio
    from affine import Affine

    moved = shutil.copy(case.parent / "tree-cover.tif", tmp_path)
    with rasterio.open(moved, "r+") as raster:
        raster.transform = Affine.translation(0, 900_000) * raster.transform
    done = command("run", case, "--output", tmp_path / "cube", "--set", f"reference.source={moved}")
    assert done.returncode == 2 and "misses the region" in done.stderr


def test_an_output_that_holds_something_else_is_left_untouched(case, tmp_path):
    (tmp_path / "thesis.docx").write_text("mine")
    done = command("run", case, "--output", tmp_path)
    assert done.returncode == 2 and "thesis.docx" in done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["thesis.docx"]


def test_names_reach_a_pipe_whole_in_any_locale(case):
    done = command(
        "plan", case, "--set", "name=Rondônia", env=os.environ | {"PYTHONIOENCODING": "ascii"}, encoding="utf-8"
    )
    assert done.stdout.startswith("Rondônia: ")


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "canopycube", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and "demo" in done.stdout
    assert not imported & {"numpy", "dask", "rasterio", "zarr", "pydantic", "fastapi"}
