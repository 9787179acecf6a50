"""The sample that a run would fit a scene on, without a run."""

import tempfile

import canopycube
from canopycube.pipelines.optical.reference import StagedReference
from canopycube.pipelines.optical.sample import Sampling, draw_sample
from canopycube.planning.plan import make_plan
from canopycube.sources.reading import SceneReader
from canopycube.work.store import WorkStore


def plan_of(case):
    return make_plan(canopycube.load_job(case / "job.toml"))


def sample_of(plan, epoch, scene):
    job = plan.job
    sampling = Sampling(
        StagedReference.of(plan.references[epoch]), job.reference.forest_threshold, job.forest.erosion, 0
    )
    with tempfile.TemporaryDirectory() as empty, SceneReader(scene) as reader:
        return draw_sample(WorkStore(empty), reader, scene, plan.grid, sampling, []).pixels
