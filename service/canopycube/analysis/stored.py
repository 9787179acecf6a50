"""Where a Dataset came from. While its pixels are as stored, they can be read without dask, or from overviews."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import xarray as xr

from canopycube.cube.dataset import open_dataset
from canopycube.cube.versions import VersionChoice, read_record

if TYPE_CHECKING:
    import shapely

    from canopycube.analysis.spans import Spans

_KEY = "canopycube_stored_part"
_ALL_EPOCHS = "canopycube_all_epochs"


@dataclass(frozen=True)
class StoredPart:
    """A version, what was clipped from it, and the names that dask gave the variables then.

    A dask array's name changes with any selection or arithmetic, so it tells whether the user has changed one.
    `corner_yx` is the Dataset's first pixel, and `masks` are the pixels of `regions`, both on the stored grid.
    """

    source: str
    version: str
    corner_yx: tuple[int, int] = (0, 0)
    regions: tuple[shapely.Geometry, ...] = ()
    masks: tuple[Spans, ...] = ()
    names: frozenset[tuple[str, str]] = frozenset()

    def mark(self, cube: xr.Dataset) -> xr.Dataset:
        cube.encoding = cube.encoding | {_KEY: replace(self, names=_dask_names(cube))}
        return cube

    def clipped(self, region: shapely.Geometry, spans: Spans) -> Self:
        top, left = self.corner_yx
        mask = replace(spans, row=spans.row + top, start=spans.start + left, stop=spans.stop + left)
        corner = mask.box.top, mask.box.left
        return replace(self, corner_yx=corner, regions=(*self.regions, region), masks=(*self.masks, mask))


def open_marked(location: str | os.PathLike[str], version: VersionChoice, *, decode: bool = True) -> xr.Dataset:
    cube = open_dataset(location, version, decode=decode)
    # Left lazy, the epochs' dates are chunked unlike the layers, and `cube.chunks` raises.
    for coordinate in cube.coords.values():
        coordinate.variable.load()
    # rioxarray cannot clip a layer of dates that remembers an integer fill value.
    for layer in cube.data_vars.values():
        if layer.dtype.kind == "M":
            layer.variable.encoding = {}
    return StoredPart(cube.encoding["source"], cube.attrs["version"]).mark(cube)


def stored_part_of(cube: xr.Dataset) -> StoredPart | None:
    """What a Dataset holds of the store, if its pixels are all as they were opened or clipped."""
    stored_part = cube.encoding.get(_KEY)
    return stored_part if stored_part and _dask_names(cube) <= stored_part.names else None


def vouch_for_epochs(cube: xr.Dataset) -> None:
    """For a Dataset opened without dask, and so with no `StoredPart`, that no user will select from."""
    cube.encoding[_ALL_EPOCHS] = True


def has_all_epochs(cube: xr.Dataset) -> bool:
    return _ALL_EPOCHS in cube.encoding or stored_part_of(cube) is not None


def recorded_job(cube: xr.Dataset) -> dict[str, Any]:
    """The job that made a cube, or nothing if the Dataset no longer says where it is from."""
    if "source" not in cube.encoding or "version" not in cube.attrs:
        return {}
    return read_record(cube.encoding["source"], cube.attrs["version"])["job"]


def unit_warnings(cube: xr.Dataset) -> list[str]:
    if "units" not in recorded_job(cube):
        return []
    return [
        "This cube maps only sample units, so its hectares are those of the units and not of the whole region. "
        "For the region's estimate, use segment or update."
    ]


def _dask_names(cube: xr.Dataset) -> frozenset[tuple[str, str]]:
    return frozenset((str(name), layer.data.name if layer.chunks else "") for name, layer in cube.data_vars.items())
