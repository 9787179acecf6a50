"""Geometry in longitude and latitude: projecting it, measuring it and cutting it at the antimeridian."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from pyproj import CRS, Transformer
from shapely import Geometry
from shapely.affinity import translate

LONLAT = "EPSG:4326"
_EQUAL_AREA = "EPSG:6933"
# An edge of this length bends by under a metre in UTM.
_STEP_DEGREES = 0.02


@lru_cache(maxsize=256)
def transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)


def project(geometry: Geometry, crs: Any) -> Geometry:
    """Project a geometry from longitude and latitude. Parts that meet at the antimeridian are joined where they can."""
    dense = shapely.segmentize(geometry, _STEP_DEGREES)
    return repaired(shapely.transform(dense, transformer(LONLAT, _name_of(crs)).transform, interleaved=False))


def _name_of(crs: Any) -> str:
    if hasattr(crs, "to_wkt"):
        return crs.to_wkt()
    return f"EPSG:{crs}" if isinstance(crs, int) else str(crs)


def area_km2(geometry: Geometry) -> float:
    """Return the area on the ellipsoid of a geometry in longitude and latitude."""
    return project(geometry, _EQUAL_AREA).area / 1e6


def to_lonlat(geometry: Geometry, crs: str, steps: int = 64) -> Geometry:
    """Bring a geometry to longitude and latitude, valid and split. Long edges are cut into up to `steps` first."""
    if not is_geographic(crs) and geometry.length:
        west, south, east, north = geometry.bounds
        geometry = shapely.segmentize(geometry, max(east - west, north - south) / steps)
    if crs != LONLAT:
        geometry = shapely.transform(geometry, transformer(crs, LONLAT).transform, interleaved=False)
    west, south, east, north = geometry.bounds
    if not (west >= -360 and east <= 360 and south >= -90.01 and north <= 90.01):
        raise ValueError("its coordinates lie outside the Earth in the coordinate system that it declares")
    return split_at_antimeridian(geometry)


@lru_cache(maxsize=256)
def is_geographic(crs: str) -> bool:
    return CRS(crs).is_geographic


def repaired(geometry: Geometry) -> Geometry:
    """Make a geometry valid. Overlapping parts are joined, and both halves of a bow tie are kept."""
    return geometry if geometry.is_valid else shapely.make_valid(geometry, method="structure", keep_collapsed=False)


def split_at_antimeridian(geometry: Geometry) -> Geometry:
    """Cut a geometry whose longitudes jump across, or run past, 180 degrees."""
    west, _, east, _ = geometry.bounds
    if east - west > 180 and geometry.geom_type.endswith("Polygon"):
        return shapely.union_all([wrapped(repaired(_unwrapped(part))) for part in shapely.get_parts(geometry)])
    return wrapped(repaired(geometry))


def wrapped(geometry: Geometry) -> Geometry:
    """Move whatever lies past 180 degrees east or west to the other side of the map."""
    west, _, east, _ = geometry.bounds
    if geometry.is_empty or (west >= -180 and east <= 180):
        return geometry
    turns = range(math.floor((west + 180) / 360), math.floor((east + 180) / 360) + 1)
    pieces = (translate(geometry, -360 * turn).intersection(shapely.box(-180, -90, 180, 90)) for turn in turns)
    dimensions = shapely.get_dimensions(geometry)
    parts = [part for piece in pieces for part in shapely.get_parts(piece)]
    return shapely.union_all([part for part in parts if shapely.get_dimensions(part) == dimensions])


def _unwrapped(polygon: Any) -> Geometry:
    shell, *holes = (_continuous(shapely.get_coordinates(ring)) for ring in shapely.get_rings(polygon))
    for hole in holes:
        hole[:, 0] += 360 * round((shell[:, 0].mean() - hole[:, 0].mean()) / 360)
    return shapely.Polygon(shell, holes)


def _continuous(ring: np.ndarray) -> np.ndarray:
    # An edge from -180 to 180 exactly is the side of a band around the world, not a crossing.
    steps = np.abs(np.diff(ring[:, 0]))
    if ((steps > 180) & (steps != 360)).any():
        ring[:, 0] = np.unwrap(ring[:, 0], period=360)
    return ring


def widened(geometry: Geometry, degrees: float) -> Geometry:
    """Return the boxes that hold a geometry with a margin: one, or one on each side of the antimeridian."""
    return shapely.union_all([wrapped(_box_around(half, degrees)) for half in _halves(geometry)])


def _halves(geometry: Geometry) -> list[Geometry]:
    west, _, east, _ = geometry.bounds
    if east - west <= 180:
        return [geometry]
    halves = (geometry.intersection(shapely.box(edge, -90, edge + 180, 90)) for edge in (-180, 0))
    return [half for half in halves if not half.is_empty]


def _box_around(geometry: Geometry, margin: float) -> Geometry:
    west, south, east, north = geometry.bounds
    return shapely.box(west - margin, max(south - margin, -90), east + margin, min(north + margin, 90))
