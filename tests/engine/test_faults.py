"""The fault suite: whatever is killed, the cube ends up as that of an undisturbed run, and is readable throughout.

Scenes, work store and cube are on a real S3 server, and the workers share no folder with the client. Each case adds a
second version to a cube, with nothing to reuse. FAULT_SEED moves the moments at which the faults strike.
"""

import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

import icechunk
import numpy as np
import pytest
import rasterio
import zarr

import canopycube
from canopycube.cube.repository import open_repository
from canopycube.cube.versions import list_versions, read_version
from canopycube.engine import Progress
from canopycube.engine.lock import hold
from canopycube.errors import BusyError, CanopyCubeError
from canopycube.io.storage import filesystem
from canopycube.work.store import WorkStore
from tests.engine.real_cluster import TRIPWIRE, RealCluster
from tests.engine.small import assert_same, copy, run, scratch_in
from tests.processes import wait_until
from tests.s3 import BUCKET

_CHANGED = "seed=1", "registration.tolerance=25"
# Seconds into a task at which a fault may strike.
_LATEST = 0.15
slow = pytest.mark.slow
STAGES = ("register", "reference", "fit", "composite", "fit change", "change", "publish", "overview")
RARE_STAGES = ("align", "view", "match")


@pytest.fixture(scope="module")
def cluster(s3_server, tmp_path_factory):
    with RealCluster(tmp_path_factory.mktemp("cluster"), s3_server.environment) as running:
        for _ in range(2):
            running.add_worker()
        yield running


@pytest.fixture(scope="module")
def undisturbed(small, client, tmp_path_factory):
    return run(small / "job.toml", client, *_CHANGED, f"output={tmp_path_factory.mktemp('undisturbed') / 'cube'}")


@pytest.fixture
def moments(request):
    return random.Random(f"{os.environ.get('FAULT_SEED', 0)} {request.node.name}")


@pytest.fixture
def trial(cluster, small, undisturbed, s3):
    inputs = f"s3://{BUCKET}/faults"
    fs, path = filesystem(f"{inputs}/job.toml")
    if not fs.exists(path):
        copy(small / "scenes", f"{inputs}/scenes")
        for name in ("tree-cover.tif", "job.toml"):
            fs.pipe_file(f"{inputs}/{name}", (small / name).read_bytes())
    cluster.disarm()
    cluster.mend(workers=2)
    return Trial(cluster, f"{inputs}/job.toml", f"{s3}/cube", small / "cube", undisturbed)


class Trial:
    def __init__(self, cluster, job, cube, first_version, undisturbed):
        self.cluster, self.job, self.cube, self._first, self._undisturbed = (
            cluster,
            job,
            cube,
            first_version,
            undisturbed,
        )
        self.is_s3_away = False
        self.settings = _CHANGED

    def start(self, **options):
        settings = (f"--set={setting}" for setting in self.settings)
        return self.cluster.start_run(self.job, "--output", self.cube, *settings, **options)

    def run(self):
        """What `start` does, in this process."""
        job = canopycube.load_job(self.job, [f"output={self.cube}", *self.settings])
        return canopycube.run(job, scheduler=self.cluster.address)

    def with_rare_stages(self, job_file):
        """Match and align the scenes. Their models are fitted beforehand, so their views are tasks of their own."""
        for file in max(job_file.parent.glob("scenes/*")).glob("*.TIF"):
            with rasterio.open(file, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as raster:
                raster.transform *= raster.transform.translation(3, 0)
        self.job, self.settings = str(job_file), ("matching.method=pca",)
        work = WorkStore(f"{self.cube}.work")
        job = canopycube.load_job(
            self.job, [f"output={self.cube}-undisturbed", f"work={work.location}", *self.settings]
        )
        self._undisturbed = canopycube.run(job, scheduler=self.cluster.address)
        for key in work.finished():
            if not key.startswith("model/"):
                work.discard(key)

    @contextmanager
    def judged(self):
        """Give the cube its first version, read it all the while, and then compare the second."""
        copy(self._first, self.cube)
        ended = Event()
        with ThreadPoolExecutor(1) as pool:
            reader = pool.submit(self._read_until, ended)
            try:
                yield
            finally:
                ended.set()
        assert reader.result() > 0
        assert [version.tag for version in list_versions(self.cube)] == ["v1", "v2"]
        assert open_repository(self.cube).list_tags() == {"v1", "v2"}
        assert list_versions(self.cube)[-1].summary["hectares"] == self._undisturbed.hectares
        assert_same(self.cube, self._undisturbed.output)
        assert_same(self.cube, self._first, "v1")
        assert not scratch_in(f"{self.cube}.work")

    def _read_until(self, ended):
        expected = {"v1": _latest(self._first)[1], "v2": _latest(self._undisturbed.output)[1]}
        assert not np.array_equal(*expected.values())
        readings = 0
        while not ended.wait(1):
            was_away = self.is_s3_away
            try:
                tag, values = _latest(self.cube)
            except Exception:
                if was_away or self.is_s3_away:
                    continue
                raise
            np.testing.assert_array_equal(values, expected[tag])
            readings += 1
        return readings


def _latest(cube):
    version, store = read_version(str(cube))
    return version.tag, zarr.open_array(store, path="forest_likelihood", mode="r")[:]


@pytest.mark.parametrize("stages", [("fit", "publish"), pytest.param(STAGES, marks=slow)], ids=["some", "every"])
def test_a_worker_is_killed_in_each_stage(trial, cluster, moments, stages):
    with trial.judged():
        for stage in stages:
            cluster.arm_to_kill(stage, moments.uniform(0, _LATEST))
        trial.run()
        assert all(map(cluster.has_fired, stages))


@pytest.mark.parametrize(
    "deaths", [("change", "after"), pytest.param((*STAGES, "before", "during"), marks=slow)], ids=["some", "every"]
)
def test_the_client_is_killed_in_each_stage_and_at_the_commit(trial, cluster, moments, deaths):
    work = WorkStore(f"{trial.cube}.work")
    with trial.judged():
        written = {}
        for death in deaths:
            if death in STAGES:
                killed = trial.start()
                cluster.arm_to_kill(death, moments.uniform(0, _LATEST), killed.pid)
            else:
                killed = trial.start(program=(TRIPWIRE, moments.uniform(0.002, 0.03) if death == "during" else death))
            code, printed = cluster.outcome(killed)
            assert code == -signal.SIGKILL, printed
            has_landed = len(list_versions(trial.cube)) == 2
            assert has_landed == (death == "after") or death == "during"
            # Until then, a task of a killed run can still be fitting beside the next run's.
            written = written or (_last_written(work, "model") if death == "change" else {})
        result = trial.run()
        assert result.is_new != has_landed
        assert result.tasks_reused > result.tasks_run
        assert _last_written(work, "model") == written != {}, "a finished model was fitted again"


@slow
@pytest.mark.parametrize("victim", ["worker", "client"])
def test_a_process_is_killed_in_each_stage_that_a_small_default_job_lacks(trial, cluster, moments, job, victim):
    trial.with_rare_stages(job)
    with trial.judged():
        for stage in RARE_STAGES:
            killed = trial.start() if victim == "client" else None
            cluster.arm_to_kill(stage, moments.uniform(0, _LATEST), killed and killed.pid)
            if killed:
                code, printed = cluster.outcome(killed)
                assert code == -signal.SIGKILL, printed
        trial.run()
        assert tuple(filter(cluster.has_fired, RARE_STAGES)) == RARE_STAGES


def _last_written(work, kind):
    fs, path = filesystem(f"{work.location}/done/{kind}")
    return {name: entry["LastModified"] for name, entry in fs.find(path, detail=True).items()}


@slow
def test_s3_is_away_for_twenty_seconds_at_a_time(trial, cluster, s3_server, moments, monkeypatch):
    commit, committing = icechunk.Session.commit, Event()

    def commit_without_s3(*arguments, **options):
        if not committing.is_set():
            s3_server.kill()
            committing.set()
        return commit(*arguments, **options)

    def bring_back_s3(once, then_arm=None):
        wait_until(lambda: once() or running.done(), "S3 to be killed", 600)
        time.sleep(20)
        assert not running.done(), running.exception()
        s3_server.launch()
        if then_arm:
            arm(then_arm)
        s3_server.wait()

    def arm(stage):
        cluster.arm_to_kill(stage, moments.uniform(0, _LATEST), s3_server.pid)

    monkeypatch.setattr(icechunk.Session, "commit", commit_without_s3)
    with trial.judged(), ThreadPoolExecutor(1) as pool:
        trial.is_s3_away = True
        arm("fit")
        running = pool.submit(trial.run)
        bring_back_s3(lambda: cluster.has_fired("fit"), then_arm="change")
        bring_back_s3(lambda: cluster.has_fired("change"), then_arm="publish")
        bring_back_s3(lambda: cluster.has_fired("publish"))
        bring_back_s3(committing.is_set)
        assert running.result().skipped_scenes == []
        trial.is_s3_away = False


@slow
def test_the_scheduler_is_killed(trial, cluster, moments):
    with trial.judged():
        cluster.arm_to_kill(moments.choice(STAGES), moments.uniform(0, _LATEST), cluster.scheduler.pid)
        code, printed = cluster.outcome(trial.start())
        cluster.remove_workers()
        cluster.start_scheduler()
        assert (code, "Lost contact with the dask scheduler" in printed) == (1, True), printed
        assert "Traceback" not in printed
        # The run starts on a cluster that has no worker yet.
        for _ in range(2):
            cluster.add_worker()
        code, printed = cluster.outcome(trial.start())
        assert code == 0, printed


@pytest.mark.parametrize("stage", ["composite", pytest.param("publish", marks=slow)])
def test_the_disk_is_full_and_then_another_run_holds_the_cube(trial, cluster, tmp_path, stage):
    trial.cube = str(tmp_path / "cube")
    with trial.judged():
        cluster.arm(stage, full=trial.cube)
        with pytest.raises(CanopyCubeError, match="The disk is full"):
            trial.run()
        cluster.disarm()
        with hold(trial.cube, Progress()), pytest.raises(BusyError, match=f"process {os.getpid()}"):
            trial.run()
        assert trial.run().tasks_reused > 0
