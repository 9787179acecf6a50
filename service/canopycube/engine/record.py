"""What a version records about itself: its inputs, its hectares, and the reasons to doubt it."""

from collections import Counter
from statistics import median
from typing import Any, NamedTuple

import canopycube
from canopycube.cube.schema import FORMAT
from canopycube.engine.commit import Contents, Latest, grid_summary
from canopycube.geo.geometry import area_km2
from canopycube.io.files import file_name
from canopycube.io.storage import without_secrets
from canopycube.job import Job
from canopycube.pipelines.modis.record import forest_definition, modis_record, modis_warnings
from canopycube.pipelines.optical.keys import Keys
from canopycube.planning.plan import Plan
from canopycube.sources.maps.reference import Reference
from canopycube.work.store import WorkStore, algorithm, digest
from canopykernels.imagery import terrain

# Below these, a map needs a second look before its hectares are published.
_MIN_SEEN_SHARE = 0.9
_MIN_AGREEMENT = 0.6
# In forest standard deviations: labels are cleaned at 4, so open land that lies nearer cannot be told apart.
_MIN_SEPARATION = 5.0
_EPOCH_CLASSES = ("forest", "non_forest", "water", "unobserved")
_PERIOD_CLASSES = {"loss": "loss", "gain": "gain", "unobserved": "change_unobserved"}


class Record(NamedTuple):
    """The root's attributes, the commit's metadata, and the document of inputs."""

    attrs: dict[str, Any]
    summary: dict[str, Any]
    inputs: dict[str, Any]


def make_record(
    keys: Keys, tag: str, contents: Contents, latest: Latest, work: WorkStore, finished: set[str]
) -> Record:
    plan, job = keys.plan, keys.plan.job
    # A model that was cleaned from the work store since it was used still has its diagnostics in the last version.
    notes = {
        item["key"]: item["diagnostics"] for kind in ("scenes", "change_models") for item in latest.inputs.get(kind, ())
    }
    notes |= work.notes(
        key for key in (*keys.models.values(), *keys.change_fits) if key in finished and key not in notes
    )
    scenes: list[dict[str, Any]] = [
        {"id": scene.id, "sensor": scene.sensor, "path": scene.path, "row": scene.row, "date": scene.date.isoformat()}
        | {"epoch": epoch, "fingerprint": without_secrets(scene.fingerprint), "key": keys.models[scene.id]}
        | {"diagnostics": notes.get(keys.models[scene.id], {})}
        for epoch, scene in plan.all_scenes()
    ]
    skipped = {
        **plan.damaged,
        **{s["id"]: s["diagnostics"]["skipped"] for s in scenes if "skipped" in s["diagnostics"]},
    }
    change_models = [
        {"period": job.periods[fit.period], "key": key, "diagnostics": notes.get(key, {})}
        for key, fit in keys.change_fits.items()
    ]
    totals: Counter[str] = Counter()
    for slots in contents.values():
        for _, areas in slots.values():
            totals.update(areas)
    warnings = [warning for step in range(len(job.epochs)) for warning in _epoch_warnings(job, step, scenes, totals)]
    warnings += _change_warnings(job, change_models, totals)
    warnings += _elevation_warnings(plan)
    definition = _forest_in(next(iter(plan.references.values())), job.reference.forest_threshold)
    built = {}
    if plan.modis:
        built["modis"] = modis_record(plan.modis, work, finished, latest.inputs.get("modis", []))
        warnings += modis_warnings(job, plan.modis, built["modis"])
        definition = definition if job.landsat else forest_definition(job)
    software = f"canopycube {canopycube.__version__}"
    attrs = {
        "title": job.name,
        "version": tag,
        "canopycube_format": FORMAT,
        "canopycube_version": canopycube.__version__,
    }
    attrs |= {"forest_definition": definition, "forest_threshold": job.reference.forest_threshold, "warnings": warnings}
    summary = {"canopycube_format": FORMAT, "version": tag, "key": keys.version, "name": job.name, "software": software}
    summary |= {"algorithm": algorithm(), "grid": grid_summary(plan), "epochs": [epoch.name for epoch in job.epochs]}
    summary |= {"scene_count": len(scenes), "hectares": _hectares(job, totals), "warnings": warnings}
    inputs = {
        "job": job.recorded(),
        "outline": {"area_km2": round(area_km2(plan.region), 3), "fingerprint": digest(plan.region.wkb_hex)},
        "scenes": scenes,
        "skipped_scenes": [{"id": name, "reason": without_secrets(reason)} for name, reason in skipped.items()],
        "passed_over": [{"id": name, "reason": without_secrets(reason)} for name, reason in plan.passed_over.items()],
        "references": {epoch: reference.describe() for epoch, reference in plan.references.items()},
        "change_models": change_models,
    }
    return Record(attrs, summary, inputs | built)


def _forest_in(reference: Reference, threshold: int) -> str:
    if not reference.forest_values:
        return f"at least {threshold} % tree cover in the reference"
    classes, name = ", ".join(map(str, reference.forest_values)), file_name(reference.source)
    return f"land like that of which the forest classes of {name} ({classes}) cover at least {threshold} %"


def _elevation_warnings(plan: Plan) -> list[str]:
    if plan.dem is None:
        return []
    share = plan.dem.footprint_near(plan.region).intersection(plan.region).area / plan.region.area
    warning = f"terrain.dem covers only {share:.0%} of the region, and the rest counts as level."
    return [warning] if share < _MIN_SEEN_SHARE else []


def _hectares(job: Job, totals: Counter[str]) -> dict[str, Any]:
    def areas(classes: dict[str, str], step: int) -> dict[str, float]:
        return {shown: round(float(totals[f"{stored}@{step}"]), 2) for shown, stored in classes.items()}

    return {
        "epochs": {e.name: areas(dict(zip(_EPOCH_CLASSES, _EPOCH_CLASSES)), step) for step, e in enumerate(job.epochs)},
        "periods": {name: areas(_PERIOD_CLASSES, step) for step, name in enumerate(job.periods)},
    }


def _region_hectares(totals: Counter[str]) -> float:
    return max(sum(totals[f"{name}@0"] for name in _EPOCH_CLASSES), 1e-9)


def _epoch_warnings(job: Job, step: int, scenes: list[dict[str, Any]], totals: Counter[str]) -> list[str]:
    name, found = job.epochs[step].name, []
    fitted = {s["id"]: s["diagnostics"] for s in scenes if s["epoch"] == name and "model" in s["diagnostics"]}
    if (seen := totals[f"seen_clear@{step}"] / _region_hectares(totals)) < _MIN_SEEN_SHARE:
        found.append(f"only {seen:.0%} of the region has a clear observation. Widen the epoch, or add scenes.")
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
    for label in ("forest", "non_forest"):
        shares = [share for diagnostics in fitted.values() if (share := diagnostics["agreement"][label]) is not None]
        if shares and median(shares) < _MIN_AGREEMENT:
            found.append(
                f"the imagery agrees with only {median(shares):.0%} of the reference's {label.replace('_', '-')}. "
                "Check the reference's year and values, and reference.forest_threshold."
            )
    distances = [diagnostics["separation"] for diagnostics in fitted.values() if diagnostics["separation"] is not None]
    if distances and median(distances) < _MIN_SEPARATION:
        found.append("forest and non-forest hardly separate in the imagery. Try dry-season dates, and check the map.")
    return [f"Epoch {name}: {warning}" for warning in found]


def _change_warnings(job: Job, models: list[dict[str, Any]], totals: Counter[str]) -> list[str]:
    found = []
    for step, name in enumerate(job.periods):
        if (unseen := totals[f"change_unobserved@{step}"] / _region_hectares(totals)) > 1 - _MIN_SEEN_SHARE:
            found.append(f"Period {name}: change is unobserved on {unseen:.0%} of the region, so loss may be missed.")
    for model in models:
        if model["diagnostics"].get("labels") == "given" and not all(model["diagnostics"]["samples"].values()):
            found.append(
                f"Period {model['period']}: cloud hides a whole class of change.labels, so they were not used."
            )
    return found
