"""A run frees the work that it supersedes, and `clean` frees the rest and abandoned runs; but nothing else."""

import json

import pytest

from canopycube.engine import Progress
from canopycube.engine.housekeeping import SCRATCH, clean
from canopycube.engine.lock import hold
from canopycube.errors import BusyError, CancelledError, InputError
from canopycube.io.storage import visible_files
from canopycube.work.store import WorkStore
from tests.cases import command
from tests.engine.small import Tally, assert_same, copy, kinds_in, run


def files_in(folder):
    return set(visible_files(str(folder)))


def test_clean_frees_work_and_an_abandoned_run_and_keeps_every_version(job, client, small):
    cube, work = job.parent / "cube", job.parent / "cube.work"
    committed = files_in(cube)
    with pytest.raises(CancelledError):
        run(job, client, "seed=1", progress=Tally(stop_after="publish"))
    left = files_in(cube), files_in(work)
    assert left[0] > committed

    foretold = clean(str(cube), dry_run=True)
    assert (files_in(cube), files_in(work)) == left
    freed = json.loads(command("clean", cube, "--json").stdout)
    assert freed["work_bytes"] >= foretold.work_bytes > 0
    assert freed["abandoned_bytes"] >= foretold.abandoned_bytes > 0
    assert (files_in(cube), kinds_in(work)) == (committed, set())
    assert_same(cube, small / "cube")
    assert run(job, client, "change.threshold=80").version == "v2"


def test_results_can_be_kept_for_the_next_version(job, client):
    clean(str(job.parent / "cube"), keep_results=True)
    run(job, client, "change.threshold=80", progress=(tally := Tally()))
    assert set(tally.ran) == {"change", "publish", "overview"}


def results_in(work):
    """The keys that have any file."""
    keys = {"/".join(name.removeprefix("done/").split("/")[:2]) for name in files_in(work) if "/" in name}
    return {key for key in keys if not key.startswith("claim/")}


def test_a_run_leaves_just_what_a_run_from_scratch_would(job, client, tmp_path):
    work, scratch = job.parent / "cube.work", tmp_path / "scratch"
    first = results_in(work)
    WorkStore(str(work)).finish("thesis/chapter.tex")
    with pytest.raises(CancelledError):
        run(job, client, "change.trees=7", progress=Tally(stop_after="fit change"))
    excluded = f"landsat.exclude=['{max((job.parent / 'scenes').iterdir()).name}']"
    run(job, client, excluded)
    run(job, client, excluded, f"output={scratch}")
    assert results_in(work) == results_in(f"{scratch}.work") | {"thesis/chapter.tex"}
    assert {"view", "model", "chips", "composite", "change"} <= {key.split("/")[0] for key in first - results_in(work)}


def test_a_shared_store_keeps_what_any_of_its_cubes_needs(job, client, tmp_path):
    work = job.parent / "cube.work"
    first, other = results_in(work), (f"output={tmp_path / 'other'}", f"work={work}")
    with pytest.raises(CancelledError):
        run(job, client, *other, "change.threshold=80", progress=Tally(stop_after="publish"))
    stopped = results_in(work) - first
    run(job, client, "name=renamed")
    assert {key for key in stopped if not key.startswith(SCRATCH)} == results_in(work) - first != set()
    run(job, client, *other, "change.threshold=70")
    assert results_in(work) > first and results_in(work).isdisjoint(stopped)


def test_a_run_in_progress_is_left_alone(job):
    before = files_in(job.parent)
    with hold(str(job.parent / "cube"), Progress()), pytest.raises(BusyError):
        clean(str(job.parent / "cube"))
    assert files_in(job.parent) == before


def test_files_of_the_user_in_a_work_store_stay(job):
    work, mine = job.parent / "cube.work", {"notes.txt", "composite/notes.txt", "done/thesis/chapter.tex"}
    for name in mine:
        (work / name).parent.mkdir(exist_ok=True)
        (work / name).write_text("mine")
    (work / "composite" / ("f" * 24)).symlink_to(job.parent / "scenes")
    scenes = files_in(job.parent / "scenes")
    clean(str(job.parent / "cube"))
    assert files_in(work) == mine | {"canopycube-work.txt"}
    assert files_in(job.parent / "scenes") == scenes


@pytest.mark.parametrize(
    ("work", "message"),
    [("scenes", "holds something else"), ("job.toml", "is a file"), ("cube/work", "one another"), (".", "one another")],
)
def test_a_folder_that_holds_something_else_is_no_work_store(job, client, work, message):
    before = files_in(job.parent)
    with pytest.raises(InputError, match=message):
        run(job, client, f"work={job.parent / work}")
    with pytest.raises(InputError):
        clean(str(job.parent / "cube"), str(job.parent / work))
    assert files_in(job.parent) == before


def test_clean_finds_and_locks_the_work_store_that_a_version_names(job, client, tmp_path):
    work = (job.parent / "cube.work").rename(tmp_path / "elsewhere")
    run(job, client, f"work={work}", "name=renamed")
    with hold(str(tmp_path / "another cube"), Progress(), [str(work)]), pytest.raises(BusyError, match="elsewhere"):
        clean(str(job.parent / "cube"))
    assert clean(str(job.parent / "cube")).work == [str(work)]
    assert kinds_in(work) == set()


def test_clean_refuses_what_is_not_a_cube(job):
    for name in ("scenes", "absent"):
        with pytest.raises(InputError, match="cube"):
            clean(str(job.parent / name))


def test_clean_on_s3(small, s3):
    for name in ("cube", "cube.work", "scenes"):
        copy(small / name, f"{s3}/{name}")
    assert clean(f"{s3}/cube").work_bytes > 0
    assert files_in(f"{s3}/cube.work") == {"canopycube-work.txt"}
    assert files_in(f"{s3}/scenes") == files_in(small / "scenes")
    assert_same(f"{s3}/cube", small / "cube")
