"""Reading a box of one layer, as floats with NaN for no data. Dates are days since 1970."""

import copy
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store

from canopycube.analysis.stored import StoredPart, stored_part_of
from canopycube.cube.versions import read_version
from canopycube.cube.views import PixelViews, read_views
from canopycube.geo.boxes import Box


def steps(cube: xr.Dataset, axis: str) -> list[str]:
    """The names of the cube's epochs or periods."""
    return [str(name) for name in np.atleast_1d(cube[axis].values)] if axis in cube.coords else []


class DatasetReader:
    """Reads whatever the user has made of a cube."""

    def __init__(self, cube: xr.Dataset) -> None:
        self.shape_yx = cube.sizes["y"], cube.sizes["x"]
        self.epochs, self.variables = steps(cube, "epoch"), frozenset(cube.data_vars)
        self._cube = cube

    def read_views(self, box: Box) -> None:
        """The stored views may no longer fit a Dataset that the user has changed."""

    def read(self, name: str, step: str | None, box: Box) -> NDArray[np.float32]:
        layer = self._cube.variables[name].transpose(..., "y", "x")
        place = [steps(self._cube, str(axis)).index(str(step)) for axis in layer.dims[:-2]]
        # This already runs inside a task, so its few chunks are read right here.
        pixels = layer[(*place, *box)].compute(scheduler="synchronous").to_numpy()
        if pixels.dtype.kind == "M":
            pixels = (pixels - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        return pixels.astype("float32", copy=False)


class StoreReader:
    """Reads an unchanged cube from its store. Through dask, each read would take longer the larger the cube is."""

    def __init__(self, cube: xr.Dataset, stored_part: StoredPart) -> None:
        self.shape_yx = cube.sizes["y"], cube.sizes["x"]
        self.epochs, self.variables = steps(cube, "epoch"), frozenset(cube.data_vars)
        self._part = stored_part
        self._group = zarr.open_group(read_version(stored_part.source, stored_part.version)[1], mode="r", zarr_format=3)
        self._steps = {name: steps(cube, str(layer.dims[0])) for name, layer in cube.items() if layer.ndim == 3}
        self._arrays: dict[str, Any] = {}

    def of_version(self, store: Store, wanted: Iterable[str]) -> Self:
        """A reader of the same pixels in another version, for those of the `wanted` layers that it has."""
        other = copy.copy(self)
        other._group = zarr.open_group(store, mode="r", zarr_format=3)
        other._arrays = {name: array for name in wanted if (array := other._group.get(name)) is not None}
        other.epochs, other.variables, other._steps = [], frozenset(other._arrays), {}
        return other

    def read(self, name: str, step: str | None, box: Box) -> NDArray[np.float32]:
        stored, array = self.read_stored(name, step, box), self._arrays[name]
        pixels = stored.astype("float32")
        pixels[stored == array.fill_value] = np.nan
        return pixels * array.attrs["scale_factor"] if "scale_factor" in array.attrs else pixels

    def read_views(self, box: Box) -> PixelViews | None:
        return read_views(self._group.store, *box.shifted(*self._part.corner_yx))

    def read_stored(self, name: str, step: str | None, box: Box) -> NDArray[np.integer]:
        """The stored integers, with the fill value outside the regions that the cube was clipped to."""
        if name not in self._arrays:
            self._arrays[name] = self._group[name]
        stored = box.shifted(*self._part.corner_yx)
        place = [self._steps[name].index(str(step))] if name in self._steps else []
        pixels = self._arrays[name][(*place, *stored)]
        for mask in self._part.masks:
            pixels[mask.depth(stored) == 0] = self._arrays[name].fill_value
        return pixels


def reader_of(cube: xr.Dataset) -> DatasetReader | StoreReader:
    stored_part = stored_part_of(cube)
    return StoreReader(cube, stored_part) if stored_part else DatasetReader(cube)
