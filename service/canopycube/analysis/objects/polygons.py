"""Labelled pixels as polygons, and tables of polygons as files."""

import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from rasterio import features

from canopycube.errors import InputError
from canopycube.geo.boxes import Box
from canopycube.geo.geometry import LONLAT, split_at_antimeridian, transformer
from canopycube.io.outputs import destination, exists
from canopycube.io.spreadsheets import as_records

SUFFIXES = (".gpkg", ".geojson")
# An edge that is straight on the grid is not straight in degrees. One this long bends by about a centimetre.
_STRAIGHT_METRES = 1000


def outlines(labels: NDArray[np.int32], wanted: NDArray[np.bool_], box: Box) -> NDArray[np.object_]:
    """The polygon of each wanted label, in columns and rows of the cube, where the joining of pieces is exact."""
    corner = Affine.translation(box.left, box.top)
    traced = list(features.shapes(labels, wanted[labels], transform=corner)) if wanted.any() else []
    polygons = np.empty(len(wanted), object)
    if traced:
        rings = [ring for shape, _ in traced for ring in shape["coordinates"]]
        counts = [len(ring) for ring in rings], [len(shape["coordinates"]) for shape, _ in traced]
        offsets = tuple(np.r_[0, np.cumsum(count)] for count in counts)
        points = np.array([point for ring in rings for point in ring])
        made = shapely.from_ragged_array(shapely.GeometryType.POLYGON, points, offsets)
        polygons[[int(label) for _, label in traced]] = made
    return polygons[wanted]


def on_map(polygons: NDArray[np.object_], grid: GeoBox) -> NDArray[np.object_]:
    """Bring polygons from columns and rows to the grid's CRS."""
    return shapely.transform(polygons, lambda xy: np.column_stack(grid.transform * (xy[:, 0], xy[:, 1])))


def burn(shapes: NDArray[np.object_], values: Iterable[int], grid: GeoBox) -> NDArray[np.int32]:
    """Give each pixel the value of the last shape that holds its centre, or 0."""
    out = np.zeros(grid.shape.yx, np.int32)
    if len(shapes):
        features.rasterize(zip(shapes, map(int, values)), out=out, transform=grid.transform)
    return out


def numbered(tables: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    count = 0
    for table in tables:
        table.insert(0, "id", np.arange(count + 1, count + 1 + len(table)))
        count += len(table)
        yield table


def gathered(tables: Iterable[pd.DataFrame], grid: GeoBox) -> pd.DataFrame:
    whole = pd.concat(tables, ignore_index=True)
    whole.attrs["crs"] = str(grid.crs)
    return whole


def vector_destination(
    out: str | os.PathLike[str], cube_source: str, overwrite: bool, suffixes: tuple[str, ...] = SUFFIXES
) -> str:
    location = destination(out, cube_source, suffixes)
    if exists(location) and not overwrite:
        raise InputError(f"{location} exists and may hold corrections. Choose another name, or add --overwrite.")
    if exists(f"{location}-wal"):
        raise InputError(f"{location} is open in another program. Close it there, or choose another name.")
    return location


def write_polygons(tables: Iterable[pd.DataFrame], path: Path, grid: GeoBox, layer: str, kind: str = "Polygon") -> None:
    """Write tables as they come: a GeoPackage in the grid's CRS, or GeoJSON in degrees."""
    if path.suffix.lower() == ".geojson":
        with path.open("w", encoding="utf-8") as file:
            file.write('{"type": "FeatureCollection", "features": [')
            for index, feature in enumerate(text for table in tables for text in _as_geojson(table, str(grid.crs))):
                file.write(f"{',' if index else ''}\n{feature}")
            file.write("\n]}\n")
        return
    import pyogrio

    # GeoPackage 1.2 opens without a warning in the long-term releases of QGIS.
    options = {"driver": "GPKG", "layer": layer, "geometry_type": kind, "dataset_options": {"VERSION": "1.2"}}
    for table in tables:
        names = [name for name in table if name != "geometry"]
        shapes, fields = shapely.to_wkb(table["geometry"].to_numpy()), [_field(table[name]) for name in names]
        missing = [table[name].isna().to_numpy() for name in names]
        pyogrio.raw.write(str(path), shapes, fields, names, missing, crs=str(grid.crs), append=path.exists(), **options)


def _field(column: pd.Series) -> NDArray:
    if isinstance(column.dtype, pd.Int32Dtype):
        return column.to_numpy("int32", na_value=0)
    return column.to_numpy("datetime64[D]") if column.dtype.kind == "M" else column.to_numpy()


def in_degrees(polygons: NDArray[np.object_], crs: str) -> NDArray[np.object_]:
    """Bring polygons from `crs` to longitude and latitude, cut at the antimeridian, with outer rings anticlockwise."""
    dense = shapely.segmentize(polygons, _STRAIGHT_METRES)
    shapes = shapely.transform(dense, transformer(crs, LONLAT).transform, interleaved=False)
    west, _, east, _ = shapely.bounds(shapes).T
    for index in np.flatnonzero(east - west > 180):
        shapes[index] = split_at_antimeridian(shapes[index])
    return shapely.orient_polygons(shapely.transform(shapes, lambda xy: xy.round(8)))


def _as_geojson(table: pd.DataFrame, crs: str) -> Iterator[str]:
    shapes = in_degrees(table["geometry"].to_numpy(), crs)
    records = as_records(table.drop(columns="geometry"))
    for properties, shape in zip(records, shapely.to_geojson(shapes)):
        yield f'{{"type": "Feature", "properties": {json.dumps(properties, ensure_ascii=False)}, "geometry": {shape}}}'
