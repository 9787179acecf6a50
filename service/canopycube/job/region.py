"""A job's region, from a box or a vector file."""

from __future__ import annotations

import difflib
import unicodedata
from typing import TYPE_CHECKING, Any

import shapely

from canopycube.errors import InputError
from canopycube.geo.geometry import area_km2, wrapped
from canopycube.io.storage import without_secrets
from canopycube.io.text import normal_key
from canopycube.io.vectors import Feature, read_features
from canopycube.job.units import find_units

if TYPE_CHECKING:
    from canopycube.job.settings import Job

MAX_AREA_KM2 = 25_000_000
_ORDER = "write [west, south, east, north] in degrees"


def read_region(job: Job) -> shapely.Geometry:
    """Return what the job maps, as valid polygons in longitude and latitude, split at the antimeridian."""
    region = read_whole_region(job)
    return shapely.union_all([unit.geometry for unit in find_units(region, job.units)]) if job.units else region


def read_whole_region(job: Job) -> shapely.Geometry:
    """Return the region that a job's sample units, if it has any, are drawn from."""
    if isinstance(job.region, str):
        region = _file_region(job.region, job.region_filter or {})
    elif job.region_filter:
        raise InputError("region_filter picks features of a file, but region is a box; remove one of them")
    else:
        region = box_region(*job.region)
    if (area := area_km2(region)) > MAX_AREA_KM2:
        raise InputError(f"region covers {area:,.0f} km², over the limit of {MAX_AREA_KM2:,}; split it into jobs")
    return region


def box_region(west: float, south: float, east: float, north: float) -> shapely.Geometry:
    """Return a box in degrees. One that runs from east of 90°E to west of 90°W crosses the antimeridian."""
    shown = f"region [{west:g}, {south:g}, {east:g}, {north:g}]"
    if max(abs(south), abs(north)) > 90 or max(abs(west), abs(east)) > 360:
        raise InputError(f"{shown} is not in degrees of longitude and latitude; {_ORDER}")
    if west > 90 and east < -90:
        east += 360
    if west > east or south > north:
        sides = "west is greater than east" if west > east else "south is greater than north"
        raise InputError(f"{shown} is reversed: {sides}; {_ORDER}")
    if west == east or south == north:
        raise InputError(f"{shown} is empty; {_ORDER}, with some width and height")
    return wrapped(shapely.box(west, south, east, north))


def _file_region(location: str, wanted: dict[str, list[str]]) -> shapely.Geometry:
    name = without_secrets(location)
    features = read_features(location)
    layers = sorted({str(feature.properties["layer"]) for feature in features if "layer" in feature.properties})
    if len(layers) > 1 and not wanted and not name.lower().endswith("json"):
        remedy = f'choose with region_filter = {{ layer = "{layers[0]}" }}, which also takes a list'
        raise InputError(f"region {name} has the layers {', '.join(layers)}; {remedy}")
    for attribute, values in wanted.items():
        features = _matching(features, attribute, values, name)
    parts = shapely.get_parts(shapely.get_parts([feature.geometry for feature in features]))
    region = shapely.union_all([part for part in parts if part.area > 0])
    if region.is_empty:
        raise InputError(f"region {name} is empty: it has points or lines but no area; give polygons")
    return region


def _matching(features: list[Feature], attribute: str, values: list[str], name: str) -> list[Feature]:
    keys = sorted({key for feature in features for key in feature.properties})
    spelled_alike = (key for key in keys if normal_key(key) == normal_key(attribute))
    key = attribute if attribute in keys else next(spelled_alike, None)
    if key is None:
        raise InputError(f"region_filter: {name} has no attribute {attribute!r}; use one of: {', '.join(keys)}")
    present = {_comparable(feature.properties.get(key)): feature.properties.get(key) for feature in features}
    for value in values:
        if _comparable(value) not in present:
            near = difflib.get_close_matches(_comparable(value), present, cutoff=0)
            choices = ", ".join(repr(present[match]) for match in near)
            raise InputError(f"region_filter: no feature of {name} has {key} = {value!r}; the nearest are {choices}")
    accepted = {_comparable(value) for value in values}
    return [feature for feature in features if _comparable(feature.properties.get(key)) in accepted]


def _comparable(value: Any) -> str:
    whole = int(value) if isinstance(value, float) and value.is_integer() else value
    return unicodedata.normalize("NFKC", str(whole)).strip().casefold()
