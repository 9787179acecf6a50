"""The fit step: an acquisition's normalization and trees, from its sample."""

from collections.abc import Mapping
from dataclasses import replace
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from canopycube.job import Job
from canopycube.pipelines.optical import reference
from canopycube.pipelines.optical.corrections import Corrections, Wanted, correct_sample
from canopycube.pipelines.optical.matching import EpochMatch
from canopycube.pipelines.optical.reference import References
from canopycube.pipelines.optical.scenes import scene_identity
from canopycube.pipelines.optical.staging import HALO, PATCH_SIDE, Sampling, Track, patch_window, sample_shape
from canopycube.planning.plan import Plan
from canopycube.sources import Scene
from canopycube.sources.warp import Warp
from canopycube.work.chunks import get_chunk, read_note
from canopycube.work.keys import digest, make_key, seed_from
from canopycube.work.store import WorkMissingError, WorkStore
from canopycube.work.tasks import TaskList
from canopykernels.forest import acquisition
from canopykernels.forest.labels import Reference
from canopykernels.imagery import terrain
from canopykernels.imagery.observation import N_LAYERS

_LABEL_BITS = reference.FOREST, reference.OPEN, reference.FOREST_INTERIOR, reference.OPEN_INTERIOR
# In forest standard deviations: labels are cleaned at 4, so open land that lies nearer cannot be told apart.
_MIN_SEPARATION = 5.0


class SceneModel(NamedTuple):
    track: Track
    model: acquisition.Model
    corrections: Corrections


class Fits:
    """The fit step. `keys` and `identities` go by a scene's id; the second hashes its pixels on the cube's grid."""

    def __init__(self, plan: Plan, references: References, warps: Mapping[str, Warp]) -> None:
        job = plan.job
        self._plan = plan
        self._references = references.by_epoch
        self._dem = plan.dem if job.terrain.correction != "none" else None
        self._method = method_of(job)
        self.warps = warps
        grid = digest(str(plan.grid.crs), plan.grid.transform[:6], plan.grid.shape.yx)
        self.identities = {s.id: digest(grid, scene_identity(s), warps.get(s.id)) for _, s in plan.all_scenes()}
        self.matches = {
            epoch: EpochMatch(plan, epoch, reference, self.identities, warps)
            for epoch, reference in self._references.items()
            if job.matching.method != "none"
        }
        self._match_keys = {name: key for match in self.matches.values() for name, key in match.keys.items()}
        relief = self._dem and (self._dem.fingerprint, job.terrain.correction)
        settings = digest(job.seed, job.reference.forest_threshold, job.normalize, job.clouds, job.forest, relief)
        self.keys = {}
        for epoch, scene in plan.all_scenes():
            inputs = self.identities[scene.id], self._references[epoch].identity, self._match_keys.get(scene.id)
            self.keys[scene.id] = make_key("model", Fits, settings, inputs)

    def sampling(self, epoch: str, scene: Scene) -> Sampling:
        job = self._plan.job
        with_elevation = self._dem.footprint_near(scene.footprint) if self._dem else None
        settings = job.reference.forest_threshold, job.forest.erosion, self._seed(scene), with_elevation
        return Sampling(sample_key(self.keys[scene.id]), self._references[epoch], *settings)

    def add_task(self, tasks: TaskList, scene: Scene) -> None:
        job, key, match_key = self._plan.job, self.keys[scene.id], self._match_keys.get(scene.id)
        geometry = scene.qa is None and job.clouds.shadows == "geometry"
        wanted = Wanted(scene, self.warps.get(scene.id), match_key, self._dem, job.terrain.correction, geometry)
        arguments = key, sample_key(key), self._plan.grid, wanted, self._method, self._seed(scene)
        tasks.add("fit", fit_scene, *arguments, makes=[key], needs=[sample_key(key), match_key], scene=scene.id)

    def _seed(self, scene: Scene) -> int:
        return seed_from(self._plan.job.seed, *scene.acquisition)


def fit_warnings(notes: Mapping[str, dict[str, Any]]) -> list[str]:
    """The reasons to doubt an epoch's models, from the note of each of its scenes by id."""
    fitted = {scene: diagnostics for scene, diagnostics in notes.items() if "model" in diagnostics}
    found = []
    if borrowed := [scene for scene, diagnostics in fitted.items() if diagnostics["model"] != "own"]:
        found.append(
            f"{len(borrowed)} of {len(fitted)} scenes, such as {borrowed[0]}, show too little of the reference's "
            "forest to train on. They borrow a model of typical humid forest, and are not normalized."
        )
    terrains = {scene: diagnostics["terrain"] for scene, diagnostics in fitted.items() if "terrain" in diagnostics}
    if shaded := [scene for scene, note in terrains.items() if note["pixels"] < terrain.MIN_PIXELS]:
        found.append(
            f"{len(shaded)} of {len(fitted)} scenes, such as {shaded[0]}, show too little clear forest under "
            "terrain.dem to fit its correction, and keep their shading. Give a model of a larger area."
        )
    distances = [diagnostics["separation"] for diagnostics in fitted.values() if diagnostics["separation"] is not None]
    if distances and median(distances) < _MIN_SEPARATION:
        found.append("forest and non-forest hardly separate in the imagery. Try dry-season dates, and check the map.")
    return found


def sample_key(model_key: str) -> str:
    return model_key.replace("model/", "sample/")


def method_of(job: Job) -> acquisition.Method:
    return acquisition.Method(
        normalization=job.normalize.method,
        min_celsius=job.normalize.min_celsius,
        cloud_trees=job.clouds.trees,
        buffer=job.clouds.buffer,
        clean_labels=job.forest.labels == "cleaned",
        trees=job.forest.trees,
        samples=job.forest.samples,
        engine=job.forest.engine,
    )


def fit_scene(
    work: WorkStore, key: str, sample_key: str, grid: GeoBox, wanted: Wanted, method: acquisition.Method, seed: int
) -> None:
    """Store the model, with its diagnostics as the note; or a note alone that says why the scene is skipped."""
    sample, track = read_sample(work, sample_key, grid, wanted.scene.qa is not None)
    corrections, notes = correct_sample(work, wanted, sample, grid, read_note(work, sample_key)["patches"])
    if corrections.curves.size:
        method = replace(method, normalization="none")
    try:
        model, diagnostics = acquisition.fit(sample, method, seed)
    except acquisition.TooCloudyError as reason:
        work.finish(key, {"skipped": f"too cloudy to train on: {reason}"})
        return
    work.write_record(key, SceneModel(track, model, corrections))
    work.finish(key, diagnostics | notes)


def read_sample(work: WorkStore, key: str, grid: GeoBox, has_qa: bool) -> tuple[acquisition.Sample, Track]:
    note = read_note(work, key)
    windows, track = [patch_window(grid, corner) for corner in note["patches"]], Track(*np.array(note["track"]))
    stack = get_chunk(work, key, 0, sample_shape(len(windows)))
    core = np.zeros((len(windows), PATCH_SIDE, PATCH_SIDE), bool)
    core[:, HALO:-HALO, HALO:-HALO] = True
    labels = Reference(*(stack[N_LAYERS] & bit > 0 for bit in _LABEL_BITS))
    across = np.concatenate([track.across_km(place) for place in windows])
    return acquisition.Sample(stack[:N_LAYERS], across, core.reshape(-1, PATCH_SIDE), labels, has_qa), track


def read_model(work: WorkStore, key: str) -> SceneModel | None:
    """None for a scene that was skipped."""
    try:
        return work.read_record(key, SceneModel)
    except WorkMissingError:
        if "skipped" in read_note(work, key):
            return None
        raise
