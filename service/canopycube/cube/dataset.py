"""Opening a version of a cube as an xarray Dataset."""

import os

import xarray as xr

from canopycube.cube.versions import VersionChoice, read_version
from canopycube.io.storage import resolve


def open_dataset(
    location: str | os.PathLike[str], version: VersionChoice = None, *, overview: int = 1, decode: bool = True
) -> xr.Dataset:
    """Open a cube lazily, with one dask chunk for each stored chunk.

    Parameters
    ----------
    overview : int
        1, or one of the cube's `overview_factors`: every n-th pixel of the layers that maps are drawn from.
    decode : bool
        False gives the stored integers and fill values, in place of NaN, reflectance and dates.
    """
    source = resolve(location)
    chosen, store = read_version(source, version)
    dataset = xr.open_zarr(
        store,
        group=f"overviews/{overview}" if overview > 1 else None,
        consolidated=False,
        zarr_format=3,
        mask_and_scale=decode,
        decode_times=decode,
    )
    dataset.encoding["source"] = source
    dataset.attrs["version"] = chosen.tag
    return dataset
