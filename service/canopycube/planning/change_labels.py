"""The user's own examples of loss and of no change, which the paper drew by eye."""

from typing import Any, NamedTuple

import shapely
from odc.geo.geobox import GeoBox

from canopycube.errors import InputError
from canopycube.geo.geometry import project
from canopycube.io.shapes import swapped
from canopycube.io.text import normal_key
from canopycube.io.vectors import read_features
from canopycube.job import Job

_LOSS = ("loss", "deforestation", "deforested", "change", "changed", "1", "true", "yes")
_UNCHANGED = ("unchanged", "stable", "none", "no change", "0", "false", "no")
_MEANINGS = {normal_key(word): words is _LOSS for words in (_LOSS, _UNCHANGED) for word in words}


class ChangeLabel(NamedTuple):
    """A point or polygon in the grid's CRS."""

    geometry: shapely.Geometry
    period: str
    is_loss: bool


def read_change_labels(job: Job, region: shapely.Geometry, grid: GeoBox) -> list[ChangeLabel]:
    source = job.change.labels
    if source is None:
        return []
    if not job.periods:
        raise InputError("change.labels is set, but one epoch has no change. Add an epoch, or remove change.labels.")
    assert grid.crs is not None
    labels = []
    features = read_features(source)
    for feature in features:
        fields = {normal_key(name): value for name, value in feature.properties.items()}
        where = f"Feature {feature.number} of {source}"
        label = _meaning(fields.get(normal_key(job.change.label_field)), where, job), _period(fields, where, job)
        if region.intersects(feature.geometry):
            labels.append(ChangeLabel(project(feature.geometry, grid.crs.proj), label[1], label[0]))
    if not labels and any(region.intersects(swapped(feature.geometry)) for feature in features):
        raise InputError(f"{source} fits the region only when longitude and latitude are swapped. Put longitude first.")
    for period in {label.period for label in labels} or job.periods:
        if len({label.is_loss for label in labels if label.period == period}) < 2:
            raise InputError(
                f"{source} needs both loss and unchanged features inside the region for {period}. Add some."
            )
    return labels


def _meaning(value: Any, where: str, job: Job) -> bool:
    word = normal_key(str(int(value) if isinstance(value, float) and value.is_integer() else value))
    if value is None or word not in _MEANINGS:
        raise InputError(
            f"{where} has {job.change.label_field} = {value!r}. Write loss or unchanged, "
            "or name the right attribute in change.label_field."
        )
    return _MEANINGS[word]


def _period(fields: dict[str, Any], where: str, job: Job) -> str:
    period = str(fields.get("period") or (job.periods[0] if len(job.periods) == 1 else "")).strip()
    if period not in job.periods:
        raise InputError(f"{where} has period = {period!r}. Give it a `period` attribute of {', '.join(job.periods)}.")
    return period
