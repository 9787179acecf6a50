"""Features from a vector file or a table, in any coordinate system: regions, zones, plots and labels."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely
from pyproj.exceptions import ProjError

from canopycube.errors import InputError
from canopycube.geo.geometry import LONLAT, is_geographic, split_at_antimeridian, to_lonlat
from canopycube.io.layers import FORMATS, Layer, Record, read_layers
from canopycube.io.plot_columns import PlaceColumns, rank_header, with_whole_titles
from canopycube.io.plot_sizes import DEFAULT_POINT_HA, SizeColumns
from canopycube.io.shapes import circles, enclosed, parse_geometry, stray_vertex, with_rings_sorted
from canopycube.io.storage import without_secrets
from canopycube.io.text import Table

MAX_VERTICES = 2_000_000
REPAIRED = "its boundary crosses itself, and was repaired"
NO_AREA = "since it declares no area"
_NOWHERE = shapely.Polygon()
# Vertices along one line enclose no more than rounding errors: about a hundredth of a square metre.
_LEAST_SQUARE_DEGREES = 1e-12
_NAMED_PROBLEMS = 3
# A slip in the whole degrees of a vertex moves it further than this.
_FAR_DEGREES = 0.5
_FAR_METRES = 50_000

logger = logging.getLogger(__name__)
_Parse = Callable[[], tuple[shapely.Geometry, str]]


@dataclass(frozen=True)
class Feature:
    """A valid geometry in longitude and latitude, split at the antimeridian, and its attributes.

    One that cannot be used has an empty geometry and a `problem`. `number` is its position in the file, from 1.
    A circle keeps the `point` and the `point_ha` that it was drawn from. `note` says what was assumed or mended.
    """

    geometry: shapely.Geometry
    properties: dict[str, Any]
    number: int = 1
    problem: str | None = None
    note: str | None = None
    point: shapely.Geometry | None = None
    point_ha: float | None = None

    def refused(self, problem: str) -> Feature:
        return replace(self, geometry=_NOWHERE, problem=problem)

    def widened(self, hectares: float | None) -> Feature:
        """This point as a circle of that area, or of the EU's default."""
        area = hectares or DEFAULT_POINT_HA
        note = f"a point, taken as a circle of {area:.4g} ha" + ("" if hectares else f" {NO_AREA}")
        circle = split_at_antimeridian(circles(self.geometry, area))
        return replace(self, geometry=circle, note=note, point=self.geometry, point_ha=area)


def read_features(location: str) -> list[Feature]:
    """Read the features that can be used, and warn of the others."""
    return usable(read_all_features(location), without_secrets(location))


def usable(features: list[Feature], name: str) -> list[Feature]:
    if problems := describe_problems(features):
        logger.warning("%s has features that are left out. %s", name, problems)
    return [feature for feature in features if not feature.problem]


def read_all_features(location: str) -> list[Feature]:
    """Read every feature or row, in the file's order, unless none can be used.

    Where a file has several layers or sheets, each feature names its own in the property `layer`.
    """
    name = without_secrets(location)
    found = [(title, list(_entries(layer, name))) for title, layer in read_layers(location, rank_header)]
    layers = [(title, entries) for title, entries in found if entries]
    if not layers:
        columns = "a table needs rows under a column of WKT, or under longitude and latitude"
        raise InputError(f"{name} holds no geometry; give {FORMATS} with at least one feature: {columns}")
    if len(layers) > 1:
        layers = [(title, [({"layer": title} | own, parse) for own, parse in entries]) for title, entries in layers]
    return require_usable(_features([entry for _, entries in layers for entry in entries], name), name)


def features_of(records: Sequence[Record], crs: str, name: str) -> list[Feature]:
    """The features of records that come from no file."""
    return _features([(own, partial(_parse, written, crs)) for written, own in records], name)


def require_usable(features: list[Feature], name: str) -> list[Feature]:
    if all(feature.problem for feature in features):
        raise InputError(f"{name} has no feature that can be used. {describe_problems(features)}")
    return features


def describe_problems(features: Sequence[Feature]) -> str:
    """Name the first few features that cannot be used, with the reasons; empty if there are none."""
    broken = [feature for feature in features if feature.problem]
    named = [f"Feature {feature.number}: {feature.problem}." for feature in broken[:_NAMED_PROBLEMS]]
    return " ".join(named + [f"And {len(broken) - len(named):,} more."] * (len(broken) > len(named)))


def _entries(layer: Layer | Table, name: str) -> Iterator[tuple[dict[str, Any], _Parse]]:
    if isinstance(layer, Table):
        yield from _table_entries(with_whole_titles(layer.without_total()), name)
    elif any(record.geometry for record in layer.records):
        if layer.crs is None:
            raise InputError(f"{name} does not say which coordinate system it is in; assign one and save it again")
        yield from ((own, partial(_parse, written, layer.crs)) for written, own in layer.records)


def _table_entries(table: Table, name: str) -> Iterator[tuple[dict[str, Any], _Parse]]:
    rows = table.by_title()
    columns = PlaceColumns(rows)

    def parse(own: slice) -> tuple[shapely.Geometry, str]:
        if any(any(cells[len(table.header) :]) for _, cells in table.records[own]):
            raise ValueError("its row has more cells than the header; quote cells that hold the separator")
        return _parse(columns.geometry(rows[own]), columns.declared_crs(rows[own.start]) or LONLAT)

    if not columns:
        return
    features = columns.features(rows)
    if len(features) == len(rows) and (title := columns.repeated_name(rows)):
        advice = "If they are the corners of one plot, number them in a column `vertex`"
        logger.warning("In %s, rows with the same %s are read as separate points. %s.", name, title, advice)
    yield from ((rows[own.start], partial(parse, own)) for own in features)


def _parse(written: Any, crs: str) -> tuple[shapely.Geometry, str]:
    geometry, own_crs = parse_geometry(written)
    return geometry, own_crs or crs


def _features(entries: list[tuple[dict[str, Any], _Parse]], name: str) -> list[Feature]:
    sizes = SizeColumns([properties for properties, _ in entries])
    features, vertices = [], 0
    for number, (properties, parse) in enumerate(entries, 1):
        feature = Feature(_NOWHERE, properties, number)
        try:
            geometry, crs = parse()
            vertices += shapely.get_num_coordinates(geometry)
            features.append(_placed(feature, geometry, crs, sizes))
        except (ValueError, shapely.errors.ShapelyError) as error:
            features.append(feature.refused(str(error).rstrip(".")))
        except ProjError:
            features.append(feature.refused(f"its coordinate system, {crs[:40]}, is not known"))
        if vertices > MAX_VERTICES:
            raise InputError(
                f"{name} has {vertices:,} vertices or more, over the limit of {MAX_VERTICES:,}; simplify it"
            )
    return features


def _placed(feature: Feature, written: shapely.Geometry, crs: str, sizes: SizeColumns) -> Feature:
    _check_coordinates(written, crs)
    shape = enclosed(written)
    is_valid, dimension = shape.is_valid, shapely.get_dimensions(shape)
    geometry = to_lonlat(shape if is_valid else with_rings_sorted(shape), crs)
    if dimension == 2 and geometry.area < _LEAST_SQUARE_DEGREES:
        raise ValueError("it has no area, since its vertices lie on one line")
    if dimension == 0 and sizes.is_expected:
        return replace(feature, geometry=geometry).widened(sizes.hectares(feature.properties))
    notes = {
        "a closed path, taken as a boundary": dimension > shapely.get_dimensions(written),
        REPAIRED: not is_valid,
    }
    return replace(feature, geometry=geometry, note="; ".join(note for note in notes if notes[note]) or None)


def _check_coordinates(geometry: shapely.Geometry, crs: str) -> None:
    vertices = shapely.get_coordinates(geometry)
    if not len(vertices):
        raise ValueError("it has no geometry")
    if not np.isfinite(vertices).all():
        raise ValueError("a coordinate of it is not a number")
    if not vertices.any():
        raise ValueError("it lies at 0, 0, which is what a device writes when it has no position")
    if (stray := stray_vertex(geometry, _FAR_DEGREES if is_geographic(crs) else _FAR_METRES)) is not None:
        raise ValueError(
            "one of its vertices ({:.10g}, {:.10g}) lies far from all the others; correct it".format(*stray)
        )
    x, y = np.abs(vertices).max(axis=0)
    if not is_geographic(crs) or (x <= 360 and y <= 90.01):
        return
    example = "{:.10g}, {:.10g}".format(*vertices[np.abs(vertices).max(axis=1).argmax()])
    if x <= 90 and y <= 180:
        raise ValueError(f"its coordinates ({example}) fit the Earth only when swapped; put longitude first")
    raise ValueError(
        f"its coordinates ({example}) are not in degrees, and look projected; declare the coordinate system, "
        "which a table does with a column `crs`"
    )
