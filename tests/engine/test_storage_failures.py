"""Failures that pass are waited out; those that only the user can cure are told at once."""

import errno
import os
import shutil
import subprocess
import sys

import pytest

import canopycube
from canopycube.cube.versions import list_versions
from canopycube.errors import CanopyCubeError, InputError, UnreachableError
from canopycube.io.outputs import delivered
from canopycube.io.retry import persist
from canopycube.io.storage import filesystem
from canopycube.work.store import WorkMissingError, WorkStore
from tests.cases import command
from tests.engine.small import assert_same, run


def failing(*errors):
    remaining = list(errors)

    def call():
        if remaining:
            raise remaining.pop(0)
        return "done"

    return call


@pytest.fixture(autouse=True)
def little_patience(monkeypatch):
    monkeypatch.setenv("CANOPYCUBE_RETRY_SECONDS", "0.2")


def test_a_passing_failure_is_waited_out_but_not_for_ever():
    assert persist(failing(ConnectionResetError(), TimeoutError())) == "done"
    with pytest.raises(UnreachableError) as raised:
        persist(failing(*[ConnectionError("https://host/file?sig=secret")] * 100))
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (errno.ENOSPC, "disk is full"),
        (errno.EDQUOT, "disk is full"),
        (errno.EACCES, "refused"),
        (errno.EROFS, "path"),
        (errno.EMFILE, "ulimit"),
    ],
)
def test_a_lasting_failure_is_not_tried_twice(code, message):
    with pytest.raises(CanopyCubeError, match=message):
        persist(failing(OSError(code, os.strerror(code))))


@pytest.mark.parametrize("error", [KeyError("band"), OSError(errno.EINVAL, "Invalid argument"), FileNotFoundError()])
def test_a_bug_is_not_taken_for_an_outage(error):
    with pytest.raises(type(error)) as raised:
        persist(failing(error))
    assert raised.value is error


@pytest.mark.parametrize("store", ["s3", "azure"])
def test_an_emptied_result_in_a_bucket_counts_as_missing(request, store):
    work = WorkStore(f"{request.getfixturevalue(store)}/work")
    work.write_bytes("done/model/a", b"")
    with pytest.raises(WorkMissingError):
        work.note("model/a")


def test_a_folder_in_a_bucket_is_replaced_only_by_one_that_arrived(s3, monkeypatch):
    def deliver(**contents):
        with delivered(f"{s3}/export") as folder:
            folder.mkdir()
            for name, content in contents.items():
                (folder / name).write_bytes(content)

    files, path = filesystem(f"{s3}/export")
    deliver(kept=b"old", dropped=b"old")
    with monkeypatch.context() as patch, pytest.raises(UnreachableError):
        patch.setattr(files, "put", lambda *_: failing(ConnectionResetError())())
        deliver(kept=b"new")
    assert files.cat(files.find(path)) == {f"{path}/kept": b"old", f"{path}/dropped": b"old"}
    deliver(kept=b"new")
    assert files.cat(files.find(path)) == {f"{path}/kept": b"new"}


@pytest.mark.parametrize("output", ["s3://cube", "s3://cube/a*", "s3://cube/a//b", "s3://cube/../b", "gs://cube/a"])
def test_an_address_that_cannot_hold_a_cube_is_refused(fresh_job, s3, output):
    with pytest.raises(InputError, match="s3://bucket/prefix"):
        run(fresh_job, object(), f"output={output}")


def test_an_output_under_a_file_is_refused(fresh_job):
    with pytest.raises(InputError, match="path cannot be used"):
        run(fresh_job, object(), f"output={fresh_job}/cube")


def test_a_missing_bucket_is_named_as_such(fresh_job, s3):
    for key in ("output", "work"):
        with pytest.raises(InputError, match="bucket does not exist"):
            run(fresh_job, object(), f"{key}=s3://absent/cube")
    with pytest.raises(InputError, match=r"bucket does not exist|no cube"):
        canopycube.open("s3://absent/cube")


@pytest.mark.parametrize("secret", ["a-wrong-secret", pytest.param("", marks=pytest.mark.slow)])
def test_wrong_credentials_are_told_with_the_remedy(fresh_job, s3, monkeypatch, tmp_path, secret):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", secret)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "none"))
    refused = command("run", fresh_job, "--output", f"{s3}/cube")
    assert (refused.returncode, "credentials" in refused.stderr) == (2, True), refused.stderr
    assert "a-wrong-secret" not in refused.stderr
    with pytest.raises(InputError, match="credentials"):
        list_versions(f"{s3}/cube")


_ON_A_SMALL_DISK = """
mount -t tmpfs -o size=$1 none "$2" || exit 77
"$3" -m canopycube run "$4" --output "$2/cube" --workers 1 && exit 1
mount -o remount,size=200m "$2"
"$3" -m canopycube run "$4" --output "$2/cube" --workers 1 && cp -r "$2/cube" "$5"
"""


@pytest.mark.slow
def test_a_disk_that_really_fills_up(fresh_job, small, tmp_path):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode:
        pytest.skip("needs a private mount namespace")
    (disk := tmp_path / "disk").mkdir()
    arguments = "3m", disk, sys.executable, fresh_job, tmp_path / "kept"
    ended = subprocess.run(["unshare", "-rm", "sh", "-c", _ON_A_SMALL_DISK, "sh", *arguments], capture_output=True)
    if ended.returncode == 77:
        pytest.skip("may not mount a small disk")
    assert (ended.returncode, b"The disk is full" in ended.stderr) == (0, True), ended.stderr
    assert_same(tmp_path / "kept", small / "cube")
