"""The fit step: an acquisition's normalization and trees, from its sample."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from canopycube.job import Job
from canopycube.pipelines.optical import reference
from canopycube.pipelines.optical.corrections import Corrections, Wanted, correct_sample
from canopycube.pipelines.optical.staging import HALO, PATCH_SIDE, Track, patch_window, sample_shape
from canopycube.work.chunks import get_chunk, read_note
from canopycube.work.store import WorkMissingError, WorkStore
from canopykernels.forest import acquisition
from canopykernels.forest.labels import Reference
from canopykernels.imagery.observation import N_LAYERS

_LABEL_BITS = reference.FOREST, reference.OPEN, reference.FOREST_INTERIOR, reference.OPEN_INTERIOR


class SceneModel(NamedTuple):
    track: Track
    model: acquisition.Model
    corrections: Corrections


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
