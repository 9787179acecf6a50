"""The software that a process runs, as far as it can change a cube."""

from functools import cache

import icechunk
import numba
import numpy as np
import pyproj
import rasterio

import canopycube
from canopycube.work.code import code_of_release


def libraries() -> dict[str, str]:
    """The versions of the libraries that compute values. Each version of a cube records them."""
    return {
        "numpy": np.__version__,
        "numba": numba.__version__,
        "GDAL": rasterio.__gdal_version__,
        "PROJ": pyproj.proj_version_str,
    }


@cache
def software() -> str:
    """What the client and all workers must have alike. Only the same Icechunk is sure to read a fork of the cube."""
    versions = ", ".join(f"{name} {version}" for name, version in libraries().items())
    own = f"canopycube {canopycube.__version__} (code {code_of_release()[:8]})"
    return f"{own} with Icechunk {icechunk.__version__}, {versions}"
