"""The fit step: an acquisition's normalization and trees, from its sample."""

from collections.abc import Mapping
from dataclasses import replace
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.job import Job
from canopycube.pipelines.optical.corrections import Corrections, Wanted, correct_sample
from canopycube.pipelines.optical.matching import EpochMatch
from canopycube.pipelines.optical.reference import References
from canopycube.pipelines.optical.sample import Sampling, Track, draw_sample
from canopycube.pipelines.optical.scene_identity import scene_identity
from canopycube.planning.plan import Plan
from canopycube.sources import Scene
from canopycube.sources.reading import SceneReader
from canopycube.sources.warp import Warp
from canopycube.work.code import code_of
from canopycube.work.keys import digest, make_key, seed_from
from canopycube.work.store import WorkMissingError, WorkStore
from canopykernels.forest import acquisition
from canopykernels.imagery import terrain

# In forest standard deviations: labels are cleaned at 4, so open land that lies nearer cannot be told apart.
_MIN_SEPARATION = 5.0


class SceneModel(NamedTuple):
    track: Track
    model: acquisition.Model
    corrections: Corrections
    contrast: NDArray[np.float64]


class Fitting(NamedTuple):
    """All that one scene's fit needs."""

    sampling: Sampling
    corrections: Wanted
    method: acquisition.Method


class Fits:
    """The keys and settings of the fit step, which runs in the task of a scene's first views.

    `keys` and `identities` go by a scene's id; the second hashes its pixels on the cube's grid.
    """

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
            self.keys[scene.id] = make_key("model", Fits, code_of(fit_scene), settings, inputs)

    def fitting(self, epoch: str, scene: Scene) -> Fitting:
        job = self._plan.job
        with_elevation = self._dem.footprint_near(scene.footprint) if self._dem else None
        settings = job.reference.forest_threshold, job.forest.erosion, self._seed(scene), with_elevation
        geometry = scene.qa is None and job.clouds.shadows == "geometry"
        match_key = self._match_keys.get(scene.id)
        wanted = Wanted(scene, self.warps.get(scene.id), match_key, self._dem, job.terrain.correction, geometry)
        return Fitting(Sampling(self._references[epoch], *settings), wanted, self._method)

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
        pixel_metres=job.grid.resolution,
    )


def fit_scene(
    work: WorkStore, reader: SceneReader, grid: GeoBox, fitting: Fitting, then: list[GeoBox]
) -> tuple[SceneModel | None, dict[str, Any]]:
    """Return the model and its diagnostics; or None, and a note that says why the scene is skipped."""
    sampling, wanted, method = fitting
    sample = draw_sample(work, reader, wanted.scene, grid, sampling, then)
    corrections, notes = correct_sample(work, wanted, sample.pixels, grid, sample.corners)
    if wanted.scene.thermal and not reader.has_thermal:
        notes = notes | {"thermal": "its file is missing or does not open"}
    if corrections.curves.size:
        method = replace(method, normalization="none")
    try:
        model, diagnostics = acquisition.fit(sample.pixels, method, sampling.seed)
    except acquisition.TooCloudyError as reason:
        return None, {"skipped": f"too cloudy to train on: {reason}"}
    fitted = SceneModel(sample.track, model, corrections, np.array(diagnostics["contrast"], float))
    return fitted, diagnostics | notes


def store_model(work: WorkStore, key: str, fitted: SceneModel | None, note: dict[str, Any]) -> None:
    if fitted is not None:
        work.write_record(key, fitted)
    work.finish(key, note)


def read_model(work: WorkStore, key: str) -> SceneModel | None:
    """Return a finished model, or None for a scene that was skipped."""
    try:
        return work.read_record(key, SceneModel)
    except WorkMissingError:
        if "skipped" in work.note(key):
            return None
        raise
