"""An object map that a user made or corrected: its classes, and its polygons a window at a time."""

import datetime as dt
import os
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.analysis.objects import legend
from canopycube.analysis.objects.polygons import burn
from canopycube.analysis.objects.study import Study
from canopycube.analysis.windows import grid_of
from canopycube.errors import InputError
from canopycube.geo.boxes import Box
from canopycube.geo.geometry import LONLAT, transformer
from canopycube.io.storage import is_url, resolve, without_secrets
from canopycube.io.text import normal_key
from canopycube.io.vectors import read_features

_Shapes = NDArray[np.object_]
# Given a part of the grid, the rows of the features near it and their shapes.
_Finder = Callable[[GeoBox], tuple[NDArray[np.int64], _Shapes]]


class Excerpt(NamedTuple):
    """Polygons in the cube's CRS, and their classes, shape (polygon, epoch)."""

    shapes: _Shapes
    classes: NDArray[np.int64]

    def burnt(self, grid: GeoBox) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
        """Each pixel's polygon, counted from 1, and where polygons overlap. One drawn on a larger one wins."""
        order = np.argsort(-shapely.area(self.shapes), kind="stable")
        on_top, beneath = (burn(self.shapes[way], way + 1, grid) for way in (order, order[::-1]))
        return on_top, on_top != beneath


@dataclass(frozen=True)
class ObjectMap:
    """`attributes` has a row for each feature, and its columns are spelt by `normal_key`."""

    name: str
    grid: GeoBox
    attributes: pd.DataFrame
    find: _Finder

    def dated_columns(self, study: Study) -> dict[str, dt.date]:
        """The epochs that have a `class_` column, in order. One that the cube lacks must be named by its year."""
        starts = {epoch.name: epoch.start for epoch in study.job.epochs}
        found = {name: day for name, day in starts.items() if normal_key(f"class_{name}") in self.attributes}
        years = (match[1] for name in self.attributes if (match := re.fullmatch(r"class_([12]\d{3})", name)))
        found |= {year: dt.date(int(year), 1, 1) for year in years if year not in starts}
        return dict(sorted(found.items(), key=lambda item: item[1]))

    def classes(self, column: str) -> NDArray[np.int64]:
        values = self.attributes[normal_key(column)]
        positions, spellings = pd.factorize(values, use_na_sentinel=False)
        classes = np.array([legend.parse_class(spelling) for spelling in spellings], np.int64)[positions]
        if (unknown := np.flatnonzero(classes == 0)).size:
            raise InputError(
                f"Feature {values.index[unknown[0]]} of {self.name} has {column} = {values.iloc[unknown[0]]}, and "
                f"{len(unknown):,} features in all have no known class there. Write one of "
                f"{', '.join(legend.CODES[1:])}, or {', '.join(filter(None, legend.PLAIN))}."
            )
        return classes

    def excerpt(self, classes: NDArray[np.int64], box: Box) -> Excerpt:
        rows, shapes = self.find(self.grid[box])
        usable = shapely.area(shapes) > 0
        return Excerpt(shapes[usable], classes[rows[usable]])


def open_map(location: str | os.PathLike[str], study: Study) -> ObjectMap:
    """A local GeoPackage is read a window at a time, and can be of any size. Other files are read whole."""
    location, grid = resolve(location), grid_of(study.cube)
    attributes, find = (_indexed if _is_local_geopackage(location) else _in_memory)(location, str(grid.crs))
    attributes = attributes.rename(columns=lambda name: normal_key(str(name)))
    return ObjectMap(without_secrets(location), grid, attributes.loc[:, ~attributes.columns.duplicated()], find)


def _is_local_geopackage(location: str) -> bool:
    if is_url(location) or not Path(location).is_file():
        return False
    with Path(location).open("rb") as file:
        return file.read(15) == b"SQLite format 3"


def _in_memory(location: str, crs: str) -> tuple[pd.DataFrame, _Finder]:
    features = read_features(location)
    shapes = np.array([feature.geometry for feature in features], object)
    shapes = shapely.transform(shapely.segmentize(shapes, 0.01), transformer(LONLAT, crs).transform, interleaved=False)
    tree = shapely.STRtree(shapes)

    def find(part: GeoBox) -> tuple[NDArray[np.int64], _Shapes]:
        rows = np.sort(tree.query(part.extent.geom))
        return rows, shapes[rows]

    return pd.DataFrame([feature.properties for feature in features], [f.number for f in features]), find


def _indexed(location: str, crs: str) -> tuple[pd.DataFrame, _Finder]:
    layer = _polygon_layer(location)
    fields = [name for name in _ogr("read_info", location, layer=layer)["fields"] if _is_wanted(name)]
    meta, ids, _, columns = _ogr("read", location, layer=layer, columns=fields, read_geometry=False, return_fids=True)
    if not meta["crs"] or "Undefined" in meta["crs"]:
        raise InputError(f"{location} does not say which coordinate system it is in. Assign one and save it again.")
    attributes = pd.DataFrame(dict(zip(meta["fields"], columns)), ids)

    def find(part: GeoBox) -> tuple[NDArray[np.int64], _Shapes]:
        west, south, east, north = transformer(crs, meta["crs"]).transform_bounds(*part.pad(1).boundingbox)
        box = (west, south, east, north) if west < east else (-180, south, 180, north)
        _, near, shapes, _ = _ogr("read", location, layer=layer, columns=[], bbox=box, return_fids=True, force_2d=True)
        shapes = shapely.from_wkb(shapes, on_invalid="fix")[order := np.argsort(near)]
        placed = shapely.transform(shapes, transformer(meta["crs"], crs).transform, interleaved=False)
        return attributes.index.get_indexer(near[order]), placed

    return attributes, find


def _is_wanted(field: str) -> bool:
    return normal_key(field).startswith(("class", "automatic", "decided"))


def _polygon_layer(location: str) -> str:
    layers = [name for name, kind in _ogr("list_layers", location) if kind and not re.search("Point|Line", kind)]
    if "objects" not in layers and len(layers) != 1:
        raise InputError(f"{location} has {len(layers)} layers of polygons. Keep one, or name the map's `objects`.")
    return "objects" if "objects" in layers else layers[0]


def _ogr(function: str, location: str, **options: Any) -> Any:
    import pyogrio

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return getattr(pyogrio.raw if function == "read" else pyogrio, function)(location, **options)
    except RuntimeError as error:
        raise InputError(f"{location} cannot be read ({error}). Save it again as a GeoPackage.") from None
