"""Zones and regions, from whatever a user has at hand, and their place on a cube's grid."""

import os
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.analysis.spans import Spans, trace
from canopycube.errors import InputError
from canopycube.geo.boxes import Box
from canopycube.geo.geometry import LONLAT, to_lonlat, transformer, widened
from canopycube.io.layers import geojson_records
from canopycube.io.shapes import swapped
from canopycube.io.storage import resolve, without_secrets
from canopycube.io.text import normal_key
from canopycube.io.vectors import Feature, describe_problems, features_of, read_all_features, require_usable, usable
from canopycube.job.region import box_region

# Edges are straight in degrees. One of this length bends by centimetres when projected.
_STEP_DEGREES = 0.01
_NAME_FIELDS = ("name", "id", "zone", "plot", "plot_id", "plotid", "productionplace", "production_place")
_OPEN_LINE = "it is a line that does not return to its start; close it into a polygon"
_GIVEN = "What was given"
_KINDS = "a file of features, [west, south, east, north], shapely geometries in degrees, GeoJSON or a GeoDataFrame"


@dataclass(frozen=True)
class Placement:
    """The zones' pixels; and for each zone, whether it is too small for pixels and whether it leaves the grid."""

    spans: Spans
    small: NDArray[np.bool_]
    overhangs: NDArray[np.bool_]


def as_zones(zones: Any) -> list[Feature]:
    """Turn any of the accepted kinds of zones into features in longitude and latitude, the unusable ones too."""
    features = [
        replace(feature.refused(_OPEN_LINE) if shapely.get_dimensions(feature.geometry) == 1 else feature, number=at)
        for at, feature in enumerate(_features(zones), 1)
    ]
    if not features:
        raise InputError(f"There are no zones. Give {_KINDS}.")
    return require_usable(features, without_secrets(str(zones)) if _is_file(zones) else _GIVEN)


def as_features(zones: Any) -> list[Feature]:
    """Zones that are to be joined, so that none has a row for its problem. A file's are left out with a warning."""
    features = as_zones(zones)
    if not _is_file(zones) and (problems := describe_problems(features)):
        raise InputError(f"A part of the area cannot be used. {problems}")
    return usable(features, "The file")


def _is_file(zones: Any) -> bool:
    return isinstance(zones, str | os.PathLike)


def _features(zones: Any) -> list[Feature]:
    if _is_file(zones):
        return read_all_features(resolve(zones))
    if isinstance(zones, Sequence | np.ndarray):
        if not all(isinstance(item, Real) for item in zones):
            return [feature for item in zones for feature in _features(item)]
        if len(zones) == 4:
            return [Feature(box_region(*map(float, zones)), {})]
    try:
        records = list(geojson_records(getattr(zones, "__geo_interface__", zones)))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"These zones cannot be read ({error}). Give {_KINDS}.") from None
    return features_of(records, str(getattr(zones, "crs", None) or LONLAT), _GIVEN)


def zone_names(features: Sequence[Feature], id_field: str | None) -> list[str]:
    """Name zones by `id_field`, else by an attribute such as `name` or `id`, else by their position from 1."""
    field = name_field(features, id_field)
    return [_as_name(f.properties.get(field) if field else f.number, f.number) for f in features]


def name_field(features: Sequence[Feature], id_field: str | None) -> str | None:
    """The attribute that names the zones, as they spell it."""
    keys = list(dict.fromkeys(key for feature in features for key in feature.properties))
    spelt = {normal_key(str(key)): key for key in keys} | {key: key for key in keys}
    wanted = _NAME_FIELDS if id_field is None else (id_field, normal_key(id_field))
    found = [spelt[name] for name in wanted if name in spelt]
    if not found and id_field is not None:
        choices = f"Choose from {', '.join(map(str, keys))}" if keys else "They have none, so leave it out"
        raise InputError(f"The zones have no attribute {id_field!r}. {choices}.")
    # GDAL gives every feature of a KML file an `id` and a `Name`, whether or not they are filled in.
    filled = [key for key in found if any(f.properties.get(key) not in (None, "") for f in features)]
    return next(iter(filled or found * (id_field is not None)), None)


def _as_name(value: Any, position: int) -> str:
    if value is None or value == "":
        return f"unnamed {position}"
    whole = int(value) if isinstance(value, float) and value.is_integer() else value
    return unicodedata.normalize("NFC", str(whole))


def lonlat_bounds(grid: GeoBox) -> list[float]:
    """West, south, east and north of a grid. Across the antimeridian, west is greater than east."""
    return list(transformer(str(grid.crs), LONLAT).transform_bounds(*grid.boundingbox.bbox, densify_pts=64))


def fits_when_swapped(geometries: Sequence[shapely.Geometry], grid: GeoBox) -> NDArray[np.bool_]:
    """Which geometries miss a grid, and would meet it with longitude and latitude exchanged."""
    shapes, outline = np.array(geometries, object), to_lonlat(grid.extent.geom, str(grid.crs))
    misses = ~shapely.intersects(outline, shapes)
    misses[misses] = shapely.intersects(outline, swapped(shapes[misses]))
    return misses


def place(geometries: Sequence[shapely.Geometry], grid: GeoBox) -> Placement:
    """Find the pixels of geometries given in longitude and latitude."""
    shapes, far = in_pixels(geometries, grid)
    spans, small = trace(shapes)
    on_grid = spans.cut_to(Box.whole(grid.shape.yx))
    return Placement(on_grid, small, far | (spans.pixels(len(shapes)) > on_grid.pixels(len(shapes))))


def in_pixels(geometries: Sequence[shapely.Geometry], grid: GeoBox) -> tuple[NDArray, NDArray[np.bool_]]:
    """Geometries in a grid's columns and rows, and which of them lost a part that lies far from it."""
    shapes = np.array(geometries, object)
    # A projection folds or fails far from its centre, so zones are first cut to the cube's surroundings.
    surroundings = widened(to_lonlat(grid.extent.geom, str(grid.crs)), 0.1)
    shapely.prepare(surroundings)
    far = ~shapely.covers(surroundings, shapes) & ~shapely.is_empty(shapes)
    shapes[far] = [_cut(geometry, surroundings) for geometry in shapes[far]]
    to_pixels = ~grid.transform
    shapes = shapely.transform(_projected(shapes, grid), lambda xy: np.column_stack(to_pixels * tuple(xy.T)))
    for index in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        shapes[index] = _of_dimension(shapes[index], shapely.get_dimensions(shapes[index]))
    return shapes, far


def place_zones(features: list[Feature], id_field: str | None, grid: GeoBox, title: str) -> tuple[list[str], Placement]:
    """The zones' names and pixels. Without features, the whole grid is one zone named `title`."""
    if features:
        return zone_names(features, id_field), place([feature.geometry for feature in features], grid)
    if id_field is not None:
        raise InputError(f"{id_field!r} would name zones, but none were given. Add the file of zones.")
    whole = Spans.covering(Box.whole(grid.shape.yx))
    return [title], Placement(whole, np.array([False]), np.array([False]))


def reading_warnings(features: list[Feature]) -> list[str]:
    """What the user should know of how the zones were read."""
    found = []
    if count := sum(bool(feature.problem) for feature in features):
        found.append(f"Zones that are not measured: {count:,} of {len(features):,}. {describe_problems(features)}")
    if count := sum(feature.point is not None for feature in features):
        found.append(f"Points that are measured as circles of their area, or of 4 ha if they give none: {count:,}.")
    if count := sum(feature.geometry.geom_type.endswith("Point") for feature in features):
        found.append(f"Points with no area: {count:,}. One pixel cannot clear a plot, so add a column `area_ha`.")
    return found


def _projected(shapes: NDArray, grid: GeoBox) -> NDArray:
    dense = shapely.segmentize(shapes, _STEP_DEGREES)
    return shapely.transform(dense, transformer(LONLAT, str(grid.crs)).transform, interleaved=False)


def _cut(geometry: shapely.Geometry, boundary: shapely.Geometry) -> shapely.Geometry:
    return _of_dimension(geometry.intersection(boundary), shapely.get_dimensions(geometry))


def _of_dimension(geometry: shapely.Geometry, dimension: int) -> shapely.Geometry:
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return shapely.union_all(parts[shapely.get_dimensions(parts) == dimension])
