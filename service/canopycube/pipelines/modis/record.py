"""What a version records about a reference that it built from MODIS, and the reasons to doubt it."""

from collections.abc import Iterator, Sequence
from typing import Any

from canopycube.job import Job
from canopycube.job.epochs import Epoch
from canopycube.pipelines.modis.building import ModisMaps
from canopycube.pipelines.pipeline import ReadNotes
from canopycube.planning.modis import ModisPlan
from canopykernels.imagery.observation import N_BANDS

# Past these, a map needs a second look. The drift is in reflectance.
_MAX_RMSE, _MIN_R2, _MAX_DRIFT = 20, 0.8, 0.03
_MAX_YEARS_CARRIED = 4
# A carried model can miss a fifth of what was cleared since, which past this share of the forest is over 3 % of it.
_MAX_CHANGED = 0.15
_MIN_MONTHS, _MIN_SHARE_OF_MONTHS = 9, 0.6


def modis_record(maps: ModisMaps, read_notes: ReadNotes, earlier: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each model with its diagnostics, its epochs' drifts and its granules. `earlier` is the last version's."""
    # What was cleaned from the work store since it was used is still in the last version.
    notes = {item["key"]: item for old in earlier for item in (old["model"], *old["drifts"].values())}
    records = []
    for model in maps.models:
        plan = model.plan
        notes |= read_notes([model.key, *model.drifts.values()])
        granules = {
            granule.name for series in (plan.training_series, *plan.series.values()) for granule in series.granules
        }
        records.append(
            {
                "method": plan.method,
                "epochs": list(plan.series),
                "learnt_from": plan.training_series.describe(plan.training_chunks),
            }
            | {"model": notes.get(model.key, {}) | {"key": model.key}}
            | {"drifts": {epoch: notes.get(key, {}) | {"key": key} for epoch, key in model.drifts.items()}}
            | {"granules": sorted(granules)}
        )
    return records


def forest_definition(job: Job) -> str:
    if job.reference.method == "metrics":
        return f"at least {job.reference.forest_threshold} % tree cover in MODIS, outside the rural complex"
    has_training = job.reference.training or job.reference.training_scenes
    return (
        f"the forest fraction of MODIS pixels, {'calibrated against a finer map' if has_training else 'uncalibrated'}"
    )


def modis_warnings(job: Job, plans: Sequence[ModisPlan], records: Sequence[dict[str, Any]]) -> list[str]:
    found: list[str] = []
    for plan, record in zip(plans, records):
        found += _model_warnings(plan, record["model"])
        for epoch in (epoch for epoch in job.epochs if epoch.name in plan.series):
            found += (f"Epoch {epoch.name}: {doubt}" for doubt in _epoch_warnings(job, plan, epoch, record))
    return found


def _epoch_warnings(job: Job, plan: ModisPlan, epoch: Epoch, record: dict[str, Any]) -> Iterator[str]:
    series = plan.series[epoch.name]
    if plan.method == "metrics":
        yield from _month_warnings(
            series.months(plan.references[epoch.name].chunks), plan.training_series.months(plan.labelled_chunks)
        )
    carried = record["drifts"].get(epoch.name, {})
    yield from _drift_warnings(carried)
    if not series.dates[0] <= epoch.middle <= series.dates[1]:
        yield f"it has no MODIS, so its reference is the map of {series.dates[0]} to {series.dates[1]}."
    year = plan.training.year if plan.training else None
    if job.imagery or not year:
        return
    if carried.get("changed", 0) > _MAX_CHANGED:
        yield (
            f"its model is carried over from {year}, and the change between the two is {carried['changed']:.0%} of its "
            "forest. New clearings are greener than old ones, so its forest area may be off by more than 3 %. "
            f"Add training of {epoch.middle.year}."
        )
    elif abs(year - epoch.middle.year) > _MAX_YEARS_CARRIED:
        yield f"its model is carried over from {year}, and its errors may be larger than that year's. Add training."


def _model_warnings(plan: ModisPlan, model: dict[str, Any]) -> Iterator[str]:
    if plan.training is None:
        yield "The forest fraction is uncalibrated, so its hectares are only a guide. Set reference.training."
    remedy = "Check the training's year and values."
    if (rmse := model.get("set_aside_rmse", 0)) > _MAX_RMSE:
        yield f"Tree cover is off by {rmse:.0f} points (RMSE) on the training that was set aside. {remedy}"
    if "set_aside_errors" in model:
        scores = [errors["r2"] for errors in model["set_aside_errors"]["after"].values() if errors["r2"] is not None]
        if scores and max(scores) < _MIN_R2:
            yield f"Forest fraction reaches only R² {max(scores):.2f} on the training that was set aside. {remedy}"


def _month_warnings(mapped: list[int], trained: list[int]) -> Iterator[str]:
    """The lists hold each chunk's count of months."""
    fewest, most = min(mapped, default=0), max(mapped, default=0)
    where = "MODIS" if fewest == most else "part of the MODIS map"
    if fewest < _MIN_MONTHS:
        yield f"{where} has granules in only {fewest} of its months, and the metrics are meant for every season."
        return
    for own, in_training in ((fewest, max(trained)), (most, min(trained))):
        if min(own, in_training) < _MIN_SHARE_OF_MONTHS * max(own, in_training):
            yield f"{where} has {own} months, but the tree learnt from {in_training}, which shifts the metrics."
            return


def _drift_warnings(note: dict[str, Any]) -> Iterator[str]:
    if "drift" not in note:
        return
    if note["drift"] is None:
        yield "too little clear forest is shared with the year that the model learnt from, so haze may read as loss."
    elif (largest := max(map(abs, note["drift"][:N_BANDS]))) > _MAX_DRIFT:
        yield f"forest reflectance differs by {largest:.2f} from the year that the model learnt from. Use one season."
