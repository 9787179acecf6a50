"""What a version records about itself: its inputs, its hectares, and the reasons to doubt it."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import canopycube
from canopycube.cube.schema import FORMAT
from canopycube.engine.commit import Contents, grid_summary
from canopycube.engine.software import libraries
from canopycube.geo.geometry import area_km2
from canopycube.io.storage import without_secrets
from canopycube.job import Job
from canopycube.pipelines.pipeline import Pipeline, ReadNotes
from canopycube.work.keys import digest

# Below this, a map needs a second look before its hectares are published.
_MIN_SEEN_SHARE = 0.9
_EPOCH_CLASSES = ("forest", "non_forest", "water", "unobserved")
_PERIOD_CLASSES = {"loss": "loss", "gain": "gain", "unobserved": "change_unobserved"}


class Record(NamedTuple):
    """The root's attributes, the commit's metadata, and the document of inputs."""

    attrs: dict[str, Any]
    summary: dict[str, Any]
    inputs: dict[str, Any]


def make_record(pipeline: Pipeline, tag: str, contents: Contents, read_notes: ReadNotes) -> Record:
    plan, job = pipeline.plan, pipeline.plan.job
    totals: Counter[str] = Counter()
    for slots in contents.values():
        for _, areas in slots.values():
            totals.update(areas)
    described = pipeline.describe(read_notes, totals)
    warnings = [*described.blame, *plan.reference_warnings, *_coverage_warnings(job, totals), *described.warnings]
    attrs = {
        "title": job.name,
        "version": tag,
        "canopycube_format": FORMAT,
        "canopycube_version": canopycube.__version__,
        "forest_definition": described.forest_definition,
        "forest_threshold": job.reference.forest_threshold,
        "warnings": warnings,
    }
    summary = {
        "canopycube_format": FORMAT,
        "version": tag,
        "key": pipeline.version_key,
        "name": job.name,
        "software": f"canopycube {canopycube.__version__}",
        "algorithm": pipeline.method,
        "grid": grid_summary(plan),
        "epochs": [epoch.name for epoch in job.epochs],
        "scene_count": len(described.inputs["scenes"]),
        "hectares": _hectares(job, totals),
        "warnings": warnings,
    }
    inputs = {
        "job": job.recorded(),
        "libraries": libraries(),
        "outline": {"area_km2": round(area_km2(plan.region), 3), "fingerprint": digest(plan.region.wkb_hex)},
        "passed_over": [{"id": name, "reason": without_secrets(reason)} for name, reason in plan.passed_over.items()],
        "references": {epoch: reference.describe() for epoch, reference in plan.references.items()},
    }
    return Record(attrs, summary, inputs | described.inputs)


def _hectares(job: Job, totals: Counter[str]) -> dict[str, Any]:
    def areas(classes: dict[str, str], step: int) -> dict[str, float]:
        return {shown: round(float(totals[f"{stored}@{step}"]), 2) for shown, stored in classes.items()}

    return {
        "epochs": {e.name: areas(dict(zip(_EPOCH_CLASSES, _EPOCH_CLASSES)), step) for step, e in enumerate(job.epochs)},
        "periods": {name: areas(_PERIOD_CLASSES, step) for step, name in enumerate(job.periods)},
    }


def _coverage_warnings(job: Job, totals: Counter[str]) -> Iterator[str]:
    region = max(sum(totals[f"{name}@0"] for name in _EPOCH_CLASSES), 1e-9)
    for step, epoch in enumerate(job.epochs):
        if (seen := totals[f"seen_clear@{step}"] / region) < _MIN_SEEN_SHARE:
            remedy = "Widen the epoch, or add scenes."
            yield f"Epoch {epoch.name}: only {seen:.0%} of the region has a clear observation. {remedy}"
    for step, name in enumerate(job.periods):
        if (unseen := totals[f"change_unobserved@{step}"] / region) > 1 - _MIN_SEEN_SHARE:
            yield f"Period {name}: change is unobserved on {unseen:.0%} of the region, so loss may be missed."
