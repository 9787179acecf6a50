"""Laying out a version's arrays, coordinates and documents in a Zarr store."""

import datetime as dt
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from affine import Affine
from odc.geo.geobox import GeoBox
from zarr.abc.store import Store
from zarr.codecs import BloscCodec

from canopycube.cube import views
from canopycube.cube.schema import TIME_ATTRS, Variable, overview_factors
from canopycube.geo import CHUNK
from canopycube.job.epochs import Epoch

_CODEC = BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")
_UNIX_EPOCH = dt.date(1970, 1, 1)


@dataclass(frozen=True)
class Layout:
    """The shape of one version. `view_days` count from 1970, and are empty for a cube that keeps no views."""

    grid: GeoBox
    epochs: Sequence[Epoch]
    periods: Sequence[str]
    variables: Sequence[Variable]
    view_days: Sequence[int] = ()

    @property
    def factors(self) -> list[int]:
        return overview_factors(self.grid.shape.yx)

    def variables_at(self, factor: int) -> list[Variable]:
        return [v for v in self.variables if factor == 1 or v.has_overviews]

    def shape_of(self, variable: Variable, factor: int = 1) -> tuple[int, ...]:
        steps = {"epoch": (len(self.epochs),), "period": (len(self.periods),), None: ()}[variable.axis]
        return *steps, *_shape_at(self.grid, factor)


def _shape_at(grid: GeoBox, factor: int) -> tuple[int, int]:
    """The height and width of the overview that holds every `factor`-th pixel."""
    return math.ceil(grid.height / factor), math.ceil(grid.width / factor)


def group_path(factor: int) -> str:
    return "" if factor == 1 else f"overviews/{factor}"


def lay_out_variables(store: Store, layout: Layout) -> None:
    """Create, resize and remove pixel arrays to match `layout`. Chunks that still fit stay as they are."""
    for factor in (1, *layout.factors):
        group = zarr.open_group(store, path=group_path(factor), mode="a", zarr_format=3)
        wanted = {variable.name: variable for variable in layout.variables_at(factor)}
        present = {name: array for name, array in group.arrays() if "grid_mapping" in array.attrs}
        for name in present.keys() - wanted.keys():
            del group[name]
        for name, variable in wanted.items():
            shape = layout.shape_of(variable, factor)
            if name not in present:
                _create_variable(group, variable, shape)
            elif present[name].shape != shape:
                present[name].resize(shape)
    root = zarr.open_group(store, mode="r+", zarr_format=3)
    if layout.view_days and views.PATH not in root:
        _create_variable(root, views.VARIABLE, (views.DAYS, *layout.grid.shape.yx))
    elif not layout.view_days and "views" in root:
        del root["views"]


def write_coordinates(store: Store, layout: Layout, attrs: Mapping[str, Any]) -> None:
    for factor in (1, *layout.factors):
        group = zarr.open_group(store, path=group_path(factor), mode="r+")
        group.attrs.put({"Conventions": "CF-1.8", "overview_factors": layout.factors, **attrs})
        if "spatial_ref" not in group:
            _write_grid(group, layout.grid, factor)
        _write_axis(group, "epoch", "epoch", np.array([epoch.name for epoch in layout.epochs], object))
        for side in ("start", "end"):
            days = [(getattr(epoch, side) - _UNIX_EPOCH).days for epoch in layout.epochs]
            _write_axis(group, f"epoch_{side}", "epoch", np.array(days, "int32"), TIME_ATTRS)
        if any(variable.axis == "period" for variable in layout.variables):
            _write_axis(group, "period", "period", np.array(layout.periods, object))
        elif "period" in group:
            del group["period"]
    if layout.view_days:
        zarr.open_array(store, path=views.PATH, mode="r+", zarr_format=3).attrs["days"] = list(layout.view_days)


def write_document(store: Store, name: str, content: Any) -> None:
    encoded = np.frombuffer(json.dumps(content, separators=(",", ":")).encode(), "uint8")
    chunks = (min(len(encoded), 2**24),)
    zarr.create_array(
        store, name=f"provenance/{name}", data=encoded, chunks=chunks, dimension_names=(name,), overwrite=True
    )


def _create_variable(group: zarr.Group, variable: Variable, shape: tuple[int, ...]) -> None:
    attributes: dict[str, Any] = {
        "long_name": variable.long_name,
        "_FillValue": variable.fill,
        "grid_mapping": "spatial_ref",
        "coordinates": "spatial_ref epoch_start epoch_end" if variable.axis == "epoch" else "spatial_ref",
    }
    group.create_array(
        variable.name,
        shape=shape,
        chunks=(1, CHUNK, CHUNK)[-len(shape) :],
        dtype=variable.dtype,
        fill_value=variable.fill,
        compressors=_CODEC,
        dimension_names=variable.dims,
        attributes=attributes | variable.attrs,
    )


def _write_grid(group: zarr.Group, grid: GeoBox, factor: int) -> None:
    transform = grid.transform * Affine.scale(factor)
    rows, cols = (np.arange(side) + 0.5 for side in _shape_at(grid, factor))
    assert grid.crs is not None
    for name, centres in (("x", transform.c + transform.a * cols), ("y", transform.f + transform.e * rows)):
        attrs = {"standard_name": f"projection_{name}_coordinate", "units": "metre", "axis": name.upper()}
        _write_axis(group, name, name, centres, attrs)
    mapping = grid.crs.proj.to_cf() | {"GeoTransform": " ".join(map(repr, transform.to_gdal()))}
    group.create_array("spatial_ref", shape=(), dtype="int32", attributes=mapping | {"spatial_ref": mapping["crs_wkt"]})


def _write_axis(
    group: zarr.Group, name: str, dim: str, values: np.ndarray, attrs: Mapping[str, Any] | None = None
) -> None:
    array = group.create_array(
        name,
        shape=values.shape,
        chunks=values.shape,
        dtype=str if values.dtype == object else values.dtype,
        dimension_names=(dim,),
        attributes=dict(attrs or {}),
        overwrite=True,
    )
    array[:] = values
