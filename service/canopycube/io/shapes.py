"""One feature's geometry, from the many ways in which it is written. A ValueError says what is wrong with it."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from pyproj import Geod
from shapely import Geometry

from canopycube.geo.geometry import repaired

# A boundary walked with a GPS ends near its start. A gap of this share of its length is still a ring.
_CLOSING_GAP = 0.05
_CIRCLE_CORNERS = 72
_STRAY_FACTOR = 50
_WKT = re.compile(
    r"(?:SRID=(\d+);\s*)?((?:MULTI)?(?:POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION)\s*[ZM]*\s*[(E]", re.I
)
_HEX_WKB = re.compile(r"0[01][0-9a-f]{40,}", re.I)
_JSON = re.compile(r"\{.*coordinates|\[[\s\[]*-?\d+\.\d+\s*,", re.DOTALL)
# ODK and KoboToolbox write latitude, longitude, height and accuracy, with semicolons between vertices.
_SURVEY = re.compile(r"(-?\d+\.\d+ -?\d+\.\d+ -?[\d.]+ [\d.]+\s*(;\s*|$))+")
_TWO_NUMBERS = re.compile(r"\(?-?[\d.]+[,; ]+-?[\d.]+\)?")
_TYPE_BY_DEPTH = {1: "point", 2: "polygon", 3: "polygon", 4: "multipolygon"}
_ELLIPSOID = Geod(ellps="WGS84")


def is_geometry_text(text: str) -> bool:
    """Whether a table's cell holds WKT, GeoJSON, hexadecimal WKB or a survey app's vertices."""
    return bool(_WKT.match(text) or _JSON.match(text) or _HEX_WKB.fullmatch(text) or _SURVEY.fullmatch(text))


def parse_geometry(written: Any) -> tuple[Geometry, str | None]:
    """Return a geometry in two dimensions, and the coordinate system that it names itself, if any."""
    if not written:
        raise ValueError("it has no geometry")
    try:
        if isinstance(written, Mapping):
            return _from_geojson(written), None
        geometry = _from_text(" ".join(written.split())) if isinstance(written, str) else _from_wkb(written)
    except (KeyError, TypeError, IndexError, AttributeError, RecursionError, json.JSONDecodeError):
        raise ValueError("its geometry is not well formed") from None
    except (shapely.errors.ShapelyError, NotImplementedError):
        raise ValueError("its geometry is cut short or not well formed") from None
    code = shapely.get_srid(geometry)
    return shapely.force_2d(geometry), f"EPSG:{code}" if code else None


def _from_wkb(written: bytes | str) -> Geometry:
    if (geometry := shapely.from_wkb(written, on_invalid="fix")) is None:
        raise ValueError("its geometry has too few vertices, or is not well formed")
    return geometry


def _from_text(text: str) -> Geometry:
    if found := _WKT.match(text):
        # Heights and measures are dropped first, since some vertices may lack them.
        flat = re.sub(r"([(,]\s*[^\s(),]+\s+[^\s(),]+)(?:\s+[-+.\dnN][^\s(),]*)+", r"\1", text[found.start(2) :])
        geometry = shapely.from_wkt(re.sub(r"(?i)\s*(ZM|Z|M)\s*\(", " (", flat), on_invalid="fix")
        if geometry is None:
            raise ValueError("its WKT is cut short or not well formed")
        return shapely.set_srid(geometry, int(found[1] or 0))
    if _HEX_WKB.fullmatch(text):
        return _from_wkb(text)
    if _SURVEY.fullmatch(text):
        vertices = [vertex.split()[1::-1] for vertex in text.split(";") if vertex.strip()]
        return _from_geojson({"type": "point" if len(vertices) == 1 else "linestring", "coordinates": vertices})
    if not _JSON.match(text):
        order = "; for a point, title its column `lat, lon` or `lon, lat`" * bool(_TWO_NUMBERS.fullmatch(text))
        raise ValueError(f"{text[:40]!r} is not WKT or GeoJSON{order}")
    document = json.loads(text)
    if isinstance(document, list):
        return _from_geojson({"type": _TYPE_BY_DEPTH[_depth(document)], "coordinates": document})
    return _from_geojson(document.get("geometry", document))


def _from_geojson(item: Mapping[str, Any]) -> Geometry:
    if "type" not in item:
        return _from_esri(item)
    kind = item["type"].lower()
    if kind == "geometrycollection":
        return shapely.GeometryCollection([_from_geojson(member) for member in item["geometries"]])
    if not (coordinates := item["coordinates"]):
        raise ValueError("it has no geometry")
    parts: list[Geometry]
    if kind.endswith("point"):
        parts = list(shapely.points(_vertices(_nested(coordinates, 2))))
    elif kind.endswith("linestring"):
        parts = [shapely.LineString(_vertices(line, least=2)) for line in _nested(coordinates, 3)]
    elif kind.endswith("polygon"):
        parts = [_polygon(rings) for rings in _nested(coordinates, 4) if rings]
    else:
        raise ValueError(f"its type, {item['type']!r}, is not one of GeoJSON")
    return _joined(parts)


def _from_esri(item: Mapping[str, Any]) -> Geometry:
    """The JSON of ArcGIS, whose polygons list the rings of all their parts and holes together."""
    if "rings" in item:
        return _land_of([_polygon([ring]) for ring in item["rings"]])
    if "paths" in item:
        return _from_geojson({"type": "linestring", "coordinates": item["paths"]})
    return _from_geojson({"type": "point", "coordinates": item.get("points") or [item["x"], item["y"]]})


def _land_of(rings: list[Geometry]) -> Geometry:
    """From the largest ring down, one that lies within land is a hole. One that is repeated counts once."""
    land = shapely.Polygon()
    for ring in sorted(dict.fromkeys(repaired(ring).normalize() for ring in rings), key=shapely.area, reverse=True):
        land = land - ring if land.covers(ring) else land | ring
    return land


def with_rings_sorted(geometry: Geometry) -> Geometry:
    """Mend polygons of which a hole would take all: its boundary was written after a hole, or twice."""
    if not geometry.geom_type.endswith("Polygon"):
        return geometry
    parts: list[Geometry] = []
    for part in shapely.get_parts(geometry):
        shell, *holes = rings = [repaired(shapely.Polygon(ring)) for ring in shapely.get_rings(part)]
        parts += list(shapely.get_parts(_land_of(rings))) if shapely.covers(holes, shell).any() else [part]
    return _joined(parts) if parts else geometry


def stray_vertex(geometry: Geometry, far: float) -> np.ndarray | None:
    """The one vertex of a boundary that is `far` away, and much further than all the others, as after a lost sign."""
    west, south, east, north = geometry.bounds
    if max(east - west, north - south) < far or geometry.geom_type.endswith("Point"):
        return None
    vertices = np.unique(shapely.get_coordinates(geometry), axis=0)
    if len(vertices) < 4:
        return None
    distances = np.hypot(*(vertices - np.median(vertices, axis=0)).T)
    # Across the antimeridian, a near vertex is a whole turn away.
    distances = np.minimum(distances, np.abs(distances - 360)) if far < 360 else distances
    second, furthest = np.partition(distances, -2)[-2:]
    return vertices[distances.argmax()] if furthest > max(far, _STRAY_FACTOR * second) else None


def _polygon(rings: list[Any]) -> Geometry:
    shell, *holes = rings
    return shapely.Polygon(_vertices(shell, least=3), [_vertices(hole) for hole in holes if len(hole) > 2])


def _depth(coordinates: Any) -> int:
    return 1 + _depth(coordinates[0]) if isinstance(coordinates, list | tuple) else 0


def _nested(coordinates: Any, depth: int) -> Any:
    """Coordinates at the nesting of a multi-part geometry, whatever brackets were added or forgotten."""
    while _depth(coordinates) < depth:
        coordinates = [coordinates]
    while _depth(coordinates) > depth:
        coordinates = [inner for outer in coordinates for inner in outer]
    return coordinates


def _vertices(positions: Any, least: int = 1) -> np.ndarray:
    if len(positions) < least:
        raise ValueError(f"it has only {len(positions)} of the {least} vertices that its shape needs")
    try:
        return np.array([(position[0], position[1]) for position in positions], float)
    except ValueError:
        raise ValueError("a coordinate of it is not a number") from None


def _joined(parts: list[Geometry]) -> Geometry:
    if len(parts) == 1:
        return parts[0]
    return (shapely.MultiPoint, shapely.MultiLineString, shapely.MultiPolygon)[shapely.get_dimensions(parts[0])](parts)


def enclosed(geometry: Geometry) -> Geometry:
    """Turn paths that return to their start into the land inside. A marker beside a boundary is dropped."""
    if geometry.geom_type.endswith(("Point", "Polygon")):
        return geometry
    parts = shapely.get_parts(shapely.get_parts(geometry))
    points, paths, areas = (list(parts[shapely.get_dimensions(parts) == dimension]) for dimension in range(3))
    if paths and not all(map(_is_closed, paths)):
        # A GPS starts a new segment whenever it loses its signal.
        paths = [shapely.LineString(shapely.get_coordinates(paths))]
    if paths and not _is_closed(paths[0]):
        return _joined(areas) if areas else geometry
    return _joined(areas + [shapely.Polygon(path.coords) for path in paths] or points)


def _is_closed(path: Geometry) -> bool:
    vertices = shapely.get_coordinates(path)
    return len(vertices) > 3 and math.dist(vertices[0], vertices[-1]) <= _CLOSING_GAP * path.length


def circles(points: Geometry, hectares: float) -> Geometry:
    """A circle of that true area around each point, in longitude and latitude."""
    bearings = np.linspace(360, 0, _CIRCLE_CORNERS, endpoint=False)
    # The corners lie a little beyond the circle, so that the polygon has its area.
    metres = math.sqrt(2e4 * hectares / (_CIRCLE_CORNERS * math.sin(2 * math.pi / _CIRCLE_CORNERS)))
    each = np.ones(_CIRCLE_CORNERS)
    rings = (
        _ELLIPSOID.fwd(lon * each, lat * each, bearings, metres * each) for lon, lat in shapely.get_coordinates(points)
    )
    return _joined([shapely.polygons(np.column_stack(ring[:2])) for ring in rings])


def swapped(geometry: Any) -> Any:
    """A geometry, or an array of them, with longitude and latitude exchanged."""
    return shapely.transform(geometry, lambda xy: xy[:, ::-1])
