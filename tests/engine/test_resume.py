"""A stopped run carries on from what it finished, whatever state it left."""

import shutil

import pytest
from distributed import Client

from canopycube.cli.progress import TerminalProgress
from canopycube.cube.repository import create_repository
from canopycube.cube.versions import list_versions
from canopycube.engine.commit import Draft
from canopycube.errors import CancelledError, CanopyCubeError, InputError
from canopycube.work.store import WorkStore
from tests.engine.small import Tally, assert_same, kinds_in, run, scratch_in


def test_a_cancelled_run_publishes_nothing_and_none_of_its_work_is_done_twice(fresh_job, client, small):
    with pytest.raises(CancelledError):
        run(fresh_job, client, progress=Tally(stop_after="fit change"))
    assert list_versions(str(fresh_job.parent / "cube")) == []
    result = run(fresh_job, client, progress=(tally := Tally()))
    assert set(tally.ran) <= {"change", "publish", "overview"}
    assert result.tasks_reused > result.tasks_run > 0
    assert_same(result.output, small / "cube")


def test_a_run_that_stopped_between_a_model_and_its_view_shows_the_view_as_a_stage(job, client, capsys):
    shutil.rmtree(job.parent / "cube")
    min((job.parent / "cube.work/done/view").iterdir()).unlink()
    with TerminalProgress() as progress:
        assert run(job, client, progress=progress).version == "v1"
    assert "\nview " in capsys.readouterr().err


def test_staged_pixels_that_an_earlier_release_left_are_released(job, client):
    work = WorkStore(str(job.parent / "cube.work"))
    work.write_bytes(f"staged/{'0' * 24}/c/0", b"pixels")
    work.finish(f"staged/{'0' * 24}")
    run(job, client)
    assert not scratch_in(work.location) and "view" in kinds_in(work.location)


@pytest.mark.parametrize("harm", ["deleted", "emptied", "halved"])
def test_results_that_were_lost_beside_their_done_marks_are_made_again(job, client, small, harm):
    shutil.rmtree(job.parent / "cube")
    for kind in ("composite", "change", "change-model", "model", "view"):
        first = min((job.parent / "cube.work" / kind).glob("*" + "?" * 24))
        for file in [first] if first.is_file() else filter(lambda path: path.is_file(), first.rglob("*")):
            if harm == "deleted":
                file.unlink()
            elif harm == "emptied" or file.name != "zarr.json":
                file.write_bytes(file.read_bytes()[: file.stat().st_size // 2 if harm == "halved" else 0])
    assert_same(run(job, client).output, small / "cube")


def test_a_repository_that_was_half_created_is_finished(job, client, small):
    shutil.rmtree(cube := job.parent / "cube")
    create_repository(str(cube))
    (cube / "refs/branch.main/ref.json").rename(cube / "refs/branch.main/ref.json#1")
    (cube / ".DS_Store").write_text("a file manager was here")
    assert_same(run(job, client).output, small / "cube")


@pytest.mark.parametrize("name", ["notes.txt", "chunks/notes.txt", "config.yaml"])
def test_an_output_that_holds_something_else_is_left_alone(fresh_job, client, name):
    (file := fresh_job.parent / "cube" / name).parent.mkdir(parents=True)
    file.write_text("mine")
    with pytest.raises(InputError, match=f"other than a cube \\({name}\\)"):
        run(fresh_job, client)
    assert [path for path in (fresh_job.parent / "cube").rglob("*") if path.is_file()] == [file]


@pytest.mark.parametrize("fault", ["not merged", "on another disk"])
def test_chunks_that_did_not_reach_the_cube_are_never_committed(job, client, monkeypatch, fault):
    shutil.rmtree(job.parent / "cube")
    merge = Draft.merge

    def faulty(draft, published):
        if fault == "not merged":
            published.fork = draft._repository.writable_session("main").fork()
        else:
            shutil.rmtree(job.parent / "cube/chunks", ignore_errors=True)
        merge(draft, published)

    monkeypatch.setattr(Draft, "merge", faulty)
    with pytest.raises(CanopyCubeError, match="nothing was published"):
        run(job, client)
    assert list_versions(str(job.parent / "cube")) == []


def test_threads_in_one_process_and_another_tile_size_give_the_same_cube(fresh_job, small):
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 3, "dashboard_address": "127.0.0.1:0"}
    with Client(**options, host="127.0.0.1", protocol="tcp://", set_as_default=False) as threads:
        assert_same(run(fresh_job, threads, "compute.tile=512").output, small / "cube")
