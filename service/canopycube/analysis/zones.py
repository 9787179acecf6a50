"""Zones and regions, from whatever a user has at hand, and their place on a cube's grid."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from shapely.geometry import shape

from canopycube.analysis.spans import Spans, trace
from canopycube.errors import InputError
from canopycube.geo.boxes import Box
from canopycube.geo.geometry import LONLAT, to_lonlat, transformer, widened
from canopycube.io.storage import resolve
from canopycube.io.text import normal_key
from canopycube.job.region import Feature, box_region, read_features

# Edges are straight in degrees. One of this length bends by centimetres when projected.
_STEP_DEGREES = 0.01
_NAME_FIELDS = ("name", "id", "zone", "plot", "plot_id")
_KINDS = "a vector file, [west, south, east, north], shapely geometries in degrees, GeoJSON or a GeoDataFrame"


@dataclass(frozen=True)
class Placement:
    """The zones' pixels; and for each zone, whether it is too small for pixels and whether it leaves the grid."""

    spans: Spans
    small: NDArray[np.bool_]
    overhangs: NDArray[np.bool_]


def as_features(zones: Any) -> list[Feature]:
    """Turn any of the accepted kinds of zones into features in longitude and latitude."""
    if isinstance(zones, str | os.PathLike):
        return read_features(resolve(zones))
    if isinstance(zones, Sequence | np.ndarray) and len(zones):
        if not all(isinstance(item, Real) for item in zones):
            return [feature for item in zones for feature in as_features(item)]
        if len(zones) == 4:
            return [Feature(box_region(*map(float, zones)), {})]
    try:
        features = _from_geo_interface(zones)
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(f"These zones cannot be read ({error}). Give {_KINDS}.") from None
    if not features:
        raise InputError(f"There are no zones. Give {_KINDS}.")
    return features


def _from_geo_interface(zones: Any) -> list[Feature]:
    crs = str(getattr(zones, "crs", None) or LONLAT)
    document: Mapping[str, Any] = getattr(zones, "__geo_interface__", zones)
    return [
        Feature(to_lonlat(shapely.force_2d(shape(item.get("geometry", item))), crs), item.get("properties") or {})
        for item in document.get("features", [document])
    ]


def zone_names(features: Sequence[Feature], id_field: str | None) -> list[str]:
    """Name zones by `id_field`, else by an attribute such as `name` or `id`, else by their position from 1."""
    keys = list(dict.fromkeys(key for feature in features for key in feature.properties))
    spelt = {normal_key(str(key)): key for key in keys} | {key: key for key in keys}
    wanted = _NAME_FIELDS if id_field is None else (id_field, normal_key(id_field))
    field = next((spelt[name] for name in wanted if name in spelt), None)
    if field is None and id_field is not None:
        choices = f"Choose from {', '.join(map(str, keys))}" if keys else "They have none, so leave it out"
        raise InputError(f"The zones have no attribute {id_field!r}. {choices}.")
    values = [feature.properties.get(field) if field else index for index, feature in enumerate(features, 1)]
    return [_as_name(value, index) for index, value in enumerate(values, 1)]


def _as_name(value: Any, position: int) -> str:
    if value is None or value == "":
        return f"unnamed {position}"
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def lonlat_bounds(grid: GeoBox) -> list[float]:
    """West, south, east and north of a grid. Across the antimeridian, west is greater than east."""
    return list(transformer(str(grid.crs), LONLAT).transform_bounds(*grid.boundingbox.bbox, densify_pts=64))


def place(geometries: Sequence[shapely.Geometry], grid: GeoBox) -> Placement:
    """Find the pixels of geometries given in longitude and latitude."""
    shapes = np.array(geometries, object)
    if (lines := np.flatnonzero(shapely.get_dimensions(shapes) == 1)).size:
        raise InputError(f"Zone {lines[0] + 1} is a line, which has no area. Close it into a polygon, or buffer it.")
    # A projection folds or fails far from its centre, so zones are first cut to the cube's surroundings.
    surroundings = widened(to_lonlat(grid.extent.geom, str(grid.crs)), 0.1)
    shapely.prepare(surroundings)
    far = ~shapely.covers(surroundings, shapes)
    shapes[far] = [_cut(geometry, surroundings) for geometry in shapes[far]]
    to_pixels = ~grid.transform
    shapes = shapely.transform(_projected(shapes, grid), lambda xy: np.column_stack(to_pixels * tuple(xy.T)))
    for index in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        shapes[index] = _of_dimension(shapes[index], shapely.get_dimensions(shapes[index]))
    spans, small = trace(shapes)
    on_grid = spans.cut_to(Box.whole(grid.shape.yx))
    return Placement(on_grid, small, far | (spans.pixels(len(shapes)) > on_grid.pixels(len(shapes))))


def _projected(shapes: NDArray, grid: GeoBox) -> NDArray:
    dense = shapely.segmentize(shapes, _STEP_DEGREES)
    return shapely.transform(dense, transformer(LONLAT, str(grid.crs)).transform, interleaved=False)


def _cut(geometry: shapely.Geometry, boundary: shapely.Geometry) -> shapely.Geometry:
    return _of_dimension(geometry.intersection(boundary), shapely.get_dimensions(geometry))


def _of_dimension(geometry: shapely.Geometry, dimension: int) -> shapely.Geometry:
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return shapely.union_all(parts[shapely.get_dimensions(parts) == dimension])
