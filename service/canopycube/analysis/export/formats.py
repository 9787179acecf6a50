"""A cube as files that need no canopycube: Cloud-Optimized GeoTIFFs with a STAC item, or plain Zarr."""

import json
import os
import re
from collections.abc import Sequence
from typing import Any

import xarray as xr

from canopycube.analysis.export.geotiff import write_cog
from canopycube.analysis.export.stac import describe_item
from canopycube.analysis.objects.patches import write_patches
from canopycube.analysis.objects.study import Study
from canopycube.analysis.readers import steps
from canopycube.analysis.selection import clip
from canopycube.analysis.stored import open_marked
from canopycube.cube.versions import VersionChoice
from canopycube.errors import InputError
from canopycube.geo import CHUNK
from canopycube.io.outputs import delivered, destination, exists
from canopycube.io.storage import filesystem
from canopycube.io.text import read_text

ITEM = "item.json"


def export(
    location: str,
    out: str | os.PathLike[str],
    *,
    format: str = "cog",
    version: VersionChoice = None,
    region: Any = None,
    variables: Sequence[str] = (),
    overwrite: bool = False,
    **unit: float,
) -> list[str]:
    """Write the stored values of a version, and return what was written. All variables by default.

    `unit` holds `min_area` and `min_width`, for the format "patches".
    """
    if format.lower() == "patches":
        return _write_patches(open_marked(location, version), out, region, overwrite, unit)
    if any(unit.values()):
        raise InputError("--min-area and --min-width are for polygons. Add --format patches, or leave them out.")
    if format.lower() not in _WRITERS:
        raise InputError(f"There is no format {format!r}. Choose from {', '.join(_WRITERS)}, patches.")
    cube = open_marked(location, version, decode=False)
    target = destination(out, cube.encoding["source"])
    known = [str(name) for name in cube.data_vars]
    if unknown := [name for name in variables if name not in known]:
        raise InputError(f"The cube has no variable {unknown[0]!r}. Choose from {', '.join(sorted(known))}.")
    if region is not None:
        cube = clip(cube, region)
    return _WRITERS[format.lower()](cube, list(dict.fromkeys(variables)) or sorted(known), target, overwrite)


def _write_patches(cube: xr.Dataset, out: Any, region: Any, overwrite: bool, unit: dict[str, float]) -> list[str]:
    study = Study.of(cube if region is None else clip(cube, region), "patches", unit)
    return [write_patches(study, out, overwrite=overwrite)["file"]]


def _write_cogs(cube: xr.Dataset, variables: list[str], folder: str, overwrite: bool) -> list[str]:
    layers = _file_names(cube, variables)
    if not overwrite and (taken := [name for name in (*layers, ITEM) if exists(f"{folder}/{name}")]):
        raise InputError(f"{folder} already has {taken[0]}. Choose another folder, or add --overwrite.")
    for name, (variable, step) in layers.items():
        with delivered(f"{folder}/{name}") as path:
            write_cog(cube, variable, step, path)
    with delivered(f"{folder}/{ITEM}") as path:
        path.write_text(json.dumps(describe_item(cube, layers), indent=2), encoding="utf-8")
    return [f"{folder}/{name}" for name in (*layers, ITEM)]


def _file_names(cube: xr.Dataset, variables: list[str]) -> dict[str, tuple[str, str | None]]:
    """Each file's variable and its epoch or period. Those names are the user's, and may be unfit for a file."""
    layers: dict[str, tuple[str, str | None]] = {}
    for variable in variables:
        if cube[variable].ndim == 2:
            layers[f"{variable}.tif"] = variable, None
        for step in steps(cube, str(cube[variable].dims[0])) if cube[variable].ndim == 3 else ():
            stem = variable + "_" + re.sub(r"[^\w-]", "_", step)
            while f"{stem}.tif".casefold() in map(str.casefold, layers):
                stem += "_"
            layers[f"{stem}.tif"] = variable, step
    return layers


def _write_zarr(cube: xr.Dataset, variables: list[str], store: str, overwrite: bool) -> list[str]:
    if exists(store) and not _is_empty_folder(store):
        if not (exists(f"{store}/.zattrs") and "canopycube_version" in read_text(f"{store}/.zattrs")):
            raise InputError(f"{store} holds something other than an export, and was left untouched. Choose another.")
        if not overwrite:
            raise InputError(f"{store} already holds an export. Choose another name, or add --overwrite.")
    plain = cube[variables].drop_encoding().chunk(y=CHUNK, x=CHUNK)
    plain = plain.assign_coords({name: coord.compute() for name, coord in plain.coords.items() if coord.chunks})
    plain = plain.assign_coords({axis: steps(plain, axis) for axis in ("epoch", "period") if axis in plain.dims})
    plain.attrs = {key: value for key, value in cube.attrs.items() if key != "overview_factors"}
    with delivered(store) as path:
        # Format 2 is the one that every xarray, GDAL and QGIS in use can read.
        plain.to_zarr(path, zarr_format=2, consolidated=True, write_empty_chunks=False)
    return [store]


def _is_empty_folder(location: str) -> bool:
    files, path = filesystem(location)
    return files.isdir(path) and not files.find(path)


_WRITERS = {"cog": _write_cogs, "zarr": _write_zarr}
