"""Azure's settings as users give them, and its files as inputs and outputs."""

import datetime as dt
import os
from dataclasses import replace

import numpy as np
import pytest

import canopycube
from canopycube.cube.repository import create_repository, refuse_foreign_output
from canopycube.errors import InputError, SceneError
from canopycube.io.outputs import delivered
from canopycube.io.retry import persist
from canopycube.io.storage import filesystem, fsspec_options, visible_files
from canopycube.server.roots import Roots
from tests.azurite import CONTAINER, KEY
from tests.engine.small import copy
from tests.sources.samples import OLI, found_by, write_product

_CONNECTION = "AZURE_STORAGE_CONNECTION_STRING"


@pytest.fixture(autouse=True)
def _no_real_account(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AZURE_")]:
        monkeypatch.delenv(name)


def test_scenes_in_a_container_read_as_on_disk(azure, tmp_path):
    copy(write_product(tmp_path / "scenes"), azure)
    (scene,) = found_by(azure.replace("az://", "abfs://")).scenes
    assert scene.qa.href.startswith("az://")
    np.testing.assert_array_equal(scene.load().nir, found_by(tmp_path / "scenes").scenes[0].load().nir)
    files, path = filesystem(f"{azure}/{OLI}_SR_B5.TIF")
    files.pipe_file(path, b"")
    with pytest.raises(SceneError, match="corrupt"):
        replace(scene, fingerprint="emptied").load()


def test_a_folder_is_replaced_whole(azure):
    for names in (["kept", "dropped"], ["kept", ".zattrs"]):
        with delivered(f"{azure}/export") as folder:
            folder.mkdir()
            for name in names:
                (folder / name).write_bytes(b"x")
    assert list(visible_files(f"{azure}/export")) == ["kept"]


@pytest.mark.parametrize("kind", ["key", "sas"])
def test_an_account_named_by_separate_variables_holds_a_cube(azure, monkeypatch, kind):
    from azure.storage.blob import generate_container_sas

    endpoint = os.environ[_CONNECTION].partition("BlobEndpoint=")[2].rstrip(";")
    expiry = dt.datetime.now(dt.UTC) + dt.timedelta(hours=1)
    token = generate_container_sas("tester", CONTAINER, KEY, permission="racwdl", expiry=expiry)
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", "tester")
    monkeypatch.setenv("AZURE_STORAGE_ENDPOINT", endpoint)
    monkeypatch.setenv(
        *{"key": ("AZURE_STORAGE_ACCOUNT_KEY", KEY), "sas": ("AZURE_STORAGE_SAS_TOKEN", f"?{token}")}[kind]
    )
    monkeypatch.delenv(_CONNECTION)
    refuse_foreign_output(azure)
    assert create_repository(azure).writable_session("main").store.supports_writes
    assert "refs/branch.main/ref.json" in visible_files(azure)


def test_a_missing_container_and_a_wrong_key_are_the_users_to_correct(azure, monkeypatch):
    with pytest.raises(InputError, match="container does not exist"):
        persist(lambda: refuse_foreign_output("az://absent/cube"))
    with pytest.raises(InputError, match=r"container does not exist|no cube"):
        canopycube.open("az://absent/cube")
    wrong = "d3Jvbmcta2V5"
    monkeypatch.setenv(_CONNECTION, os.environ[_CONNECTION].replace(KEY, wrong))
    for action in (
        lambda: persist(lambda: refuse_foreign_output(azure)),
        lambda: canopycube.open(azure),
        lambda: found_by(azure),
    ):
        with pytest.raises(InputError, match="refused") as raised:
            action()
        assert wrong not in str(raised.value)


def test_an_account_must_be_named_whole(monkeypatch):
    pytest.importorskip("adlfs")
    with pytest.raises(InputError, match=f"Set {_CONNECTION}"):
        fsspec_options("az://forests/cube")
    monkeypatch.setenv(_CONNECTION, "DefaultEndpointsProtocol=https")
    with pytest.raises(InputError, match="quote it"):
        fsspec_options("az://forests/cube")


def test_a_root_holds_its_prefix_under_either_scheme(tmp_path):
    roots = Roots(["abfs://forests/team"], [], tmp_path, tmp_path)
    assert all(map(roots.holds, ["az://forests/team/cube", "abfs://forests/team/cube"]))
    assert not any(map(roots.holds, ["az://forests/team-b", "az://forests/team/../b", "s3://forests/team/cube"]))
