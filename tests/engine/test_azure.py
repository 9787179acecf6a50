"""A whole run with its inputs, work store, cube and lock in Azure."""

import json
import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import canopycube
from canopycube.analysis.export.formats import export
from canopycube.cube.versions import list_versions
from canopycube.engine.housekeeping import clean
from canopycube.errors import BusyError
from canopycube.io.storage import filesystem, visible_files, write_whole
from tests.azurite import KEY
from tests.engine.real_cluster import RealCluster
from tests.engine.small import assert_same, copy, kinds_in
from tests.processes import wait_until
from tests.server.services import Service


@pytest.mark.slow
def test_a_cube_in_azure_equals_that_on_disk_despite_a_killed_worker_and_a_second_writer(
    small, azure, azurite, tmp_path
):
    cube, job_file = f"{azure}/cube", f"{azure}/job.toml"
    files, root = filesystem(azure)
    copy(small / "scenes", f"{azure}/scenes")
    for name in ("tree-cover.tif", "job.toml"):
        files.pipe_file(f"{root}/{name}", (small / name).read_bytes())

    with RealCluster(tmp_path, azurite) as cluster, ThreadPoolExecutor(1) as pool:
        cluster.add_worker()
        cluster.arm_to_kill("publish", 0.02)
        first = pool.submit(cluster.outcome, cluster.start_run(job_file))
        wait_until(lambda: first.done() or files.exists(f"{root}/cube.work/canopycube-work.txt"), "the first run")
        with pytest.raises(BusyError, match="process"):
            canopycube.run(canopycube.load_job(job_file), scheduler=cluster.address)
        code, printed = first.result()
        assert (code, cluster.has_fired("publish")) == (0, True), printed
    assert "Traceback" not in printed
    assert [version.tag for version in list_versions(cube)] == ["v1"]
    assert_same(cube, small / "cube")
    assert KEY not in printed + json.dumps(canopycube.open(cube).attrs, default=str)
    assert not any(KEY.encode() in content for content in files.cat(files.find(f"{root}/cube.work")).values())

    for overwrite in (False, True):
        export(cube, f"{azure}/export.zarr", format="zarr", variables=["change"], overwrite=overwrite)
    # Opened in place, it would leave an asynchronous client that adlfs fails to close at exit.
    for name, content in files.cat(files.find(f"{root}/export.zarr")).items():
        write_whole(f"{tmp_path}{name.removeprefix(root)}", content)
    exported = xr.open_zarr(tmp_path / "export.zarr")
    np.testing.assert_array_equal(exported.change, canopycube.open(small / "cube").change)
    export(cube, f"{azure}/cogs", variables=["change"])
    assert "item.json" in visible_files(f"{azure}/cogs")

    assert clean(cube).work_bytes > 0
    assert kinds_in(f"{cube}.work") == set()
    assert_same(cube, small / "cube")


@pytest.mark.slow
def test_the_service_writes_finds_and_draws_a_cube_in_an_azure_root(small, azure, tmp_path):
    files, root = filesystem(azure)
    copy(small / "scenes", f"{azure}/scenes")
    files.pipe_file(f"{root}/cover.tif", (small / "tree-cover.tif").read_bytes())
    job = json.loads(json.dumps(tomllib.loads((small / "job.toml").read_text()), default=str))
    job |= {"landsat": {"source": f"{azure}/scenes"}, "reference": {"source": f"{azure}/cover.tif"}}
    with Service(tmp_path, "--root", azure, "--workers", 1) as service:
        assert service.post_job(job | {"output": f"{azure}-other/cube"}).status_code == 422
        status = service.client.wait(service.post_job(job | {"output": f"{azure}/a/cube"}).json()["id"], timeout=600)
        assert status["state"] == "succeeded", status["message"]
    assert_same(f"{azure}/a/cube", small / "cube")
    with Service(tmp_path, "--root", azure, "--state", "fresh") as service:
        (cube,) = service.http.get("/cubes").json()
        assert service.http.get(f"/cubes/{cube['id']}/tiles/change/0/0/0.png").content.startswith(b"\x89PNG")
