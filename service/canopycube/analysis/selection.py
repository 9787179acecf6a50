"""A part of a cube: the pixels of a region, or the history of one pixel."""

from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import NDArray

from canopycube.analysis.history import HISTORY_VARIABLES, view_history
from canopycube.analysis.readers import reader_of, steps
from canopycube.analysis.spans import Spans
from canopycube.analysis.stored import stored_part_of
from canopycube.analysis.windows import Window, grid_of, require
from canopycube.analysis.zones import as_features, lonlat_bounds, place
from canopycube.errors import InputError
from canopycube.geo import CHUNK
from canopycube.geo.boxes import Box
from canopycube.geo.geometry import LONLAT, transformer


def clip(cube: xr.Dataset, region: Any) -> xr.Dataset:
    """Cut a cube, decoded or not, to the box around `region`, with no data outside it. No pixel is read."""
    geometry = shapely.union_all([feature.geometry for feature in as_features(region)])
    grid = grid_of(cube)
    spans = place([geometry], grid).spans
    if not spans:
        raise InputError(f"The region lies outside the cube, which spans {describe_extent(cube)}. Check its place.")
    part = cube.isel(dict(zip("yx", spans.box)))
    inside = _LazyMask(spans)
    for name, layer in part.data_vars.items():
        if layer.dims[-2:] == ("y", "x"):
            mask = da.from_array(
                inside, chunks=layer.chunks[-2:] if layer.chunks else CHUNK, meta=np.empty((0, 0), bool)
            )
            part[name] = layer.copy(data=da.where(mask, layer.data, _no_data(layer)))
    corner = " ".join(map(repr, grid[spans.box].transform.to_gdal()))
    part = part.assign_coords(spatial_ref=part["spatial_ref"].assign_attrs(GeoTransform=corner))
    stored_part = stored_part_of(cube)
    return stored_part.clipped(geometry, spans).mark(part) if stored_part else part


class _LazyMask:
    """The pixels of some spans as an array over their box, made a chunk at a time."""

    dtype, ndim = np.dtype(bool), 2

    def __init__(self, spans: Spans) -> None:
        self.spans, self.box = spans, spans.box
        self.shape = self.box.shape

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray[np.bool_]:
        rows, cols = (range(side.start, side.stop)[part] for side, part in zip(self.box, key))
        depth = self.spans.depth(Box.of(rows.start, cols.start, rows.stop, cols.stop))
        return depth[:: rows.step, :: cols.step] > 0


def _no_data(layer: xr.DataArray) -> Any:
    if layer.dtype.kind in "mM":
        return np.array("NaT", layer.dtype)
    return layer.dtype.type(layer.attrs["_FillValue"]) if "_FillValue" in layer.attrs else np.nan


class PixelHistory(pd.DataFrame):
    """A pixel's values by epoch. A notebook shows its `chart` above them."""

    _metadata = ["_place"]  # noqa: RUF012

    @property
    def chart(self) -> str:
        """The pixel's views and its date of loss, as SVG. They are read only now."""
        from canopycube.analysis.maps.chart import views_chart

        cube, box = self._place
        require(cube, HISTORY_VARIABLES, "The chart of a pixel's views")
        return views_chart(view_history(Window(reader_of(cube), box)))

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        if table is None or not set(HISTORY_VARIABLES) <= set(self._place[0]):
            return table
        return f'<div style="max-width: 32rem; background: #fff">{self.chart}</div>{table}'


def pixel_at(cube: xr.Dataset, lon: float, lat: float) -> Box:
    grid = grid_of(cube)
    col, row = ~grid.transform * transformer(LONLAT, str(grid.crs)).transform(lon, lat)
    if not (0 <= row < grid.height and 0 <= col < grid.width):
        raise InputError(f"Longitude {lon}, latitude {lat} is off the cube, which spans {describe_extent(cube)}.")
    return Box.of(row, col, row + 1, col + 1)


def history_at(cube: xr.Dataset, lon: float, lat: float) -> PixelHistory:
    """One row for each epoch. A period's values stand in the row of the epoch that ends it."""
    box = pixel_at(cube, lon, lat)
    pixel = cube.isel(y=box.top, x=box.left).compute()
    if all(layer.isnull().all() for layer in pixel.data_vars.values()):
        raise InputError(f"Longitude {lon}, latitude {lat} lies outside the region that the cube maps.")
    epochs, periods = steps(cube, "epoch"), steps(cube, "period")
    ends = [next((epoch for epoch in reversed(epochs) if name.endswith(f"-{epoch}")), None) for name in periods]
    table = pd.DataFrame(index=pd.Index(epochs, name="epoch"))
    for name, layer in pixel.data_vars.items():
        values = _in_words(layer)
        if "period" in layer.dims:
            table[name] = pd.Series(values, ends).loc[lambda column: column.index.notna()]
        else:
            table[name] = values if "epoch" in layer.dims else values[0]
    leading = [name for name in ("date", "forest_likelihood", "change", "loss_likelihood") if name in table]
    history = PixelHistory(table[[*leading, *table.columns.difference(leading, sort=False)]])
    history._place = cube, box
    return history


def _in_words(layer: xr.DataArray) -> list[Any]:
    values = list(np.atleast_1d(layer.to_numpy()))
    if "flag_meanings" not in layer.attrs:
        return values
    meanings = dict(zip(layer.attrs["flag_values"], layer.attrs["flag_meanings"].split()))
    return [meanings.get(value) for value in values]


def describe_extent(cube: xr.Dataset) -> str:
    west, south, east, north = lonlat_bounds(grid_of(cube))
    return f"longitude {west:.3f} to {east:.3f} and latitude {south:.3f} to {north:.3f}"
