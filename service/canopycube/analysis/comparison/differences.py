"""The map of where a cube and another map differ: a GeoTIFF on the cube's grid, which `sample` can stratify by."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from rasterio.io import DatasetWriter

from canopycube.analysis.export.geotiff import new_cog
from canopycube.errors import InputError
from canopycube.geo.boxes import Box
from canopycube.io.outputs import delivered
from canopycube.sources.maps.layers import Tile, TileReader, needed, stored_tiles, tile_header

NOT_COMPARED = 255
_TITLE = "agreement on forest loss"


class Agreement(IntEnum):
    NEITHER = 0
    BOTH = 1
    ONLY_CUBE = 2
    ONLY_MAP = 3


# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = {0: "#f0f0f0", 1: "#009e73", 2: "#d55e00", 3: "#0072b2"}


@contextmanager
def new_differences(location: str, grid: GeoBox) -> Iterator[DatasetWriter]:
    attrs = {"long_name": _TITLE, "_FillValue": NOT_COMPARED, "flag_values": [int(kind) for kind in Agreement]}
    attrs["flag_meanings"] = " ".join(kind.name.lower() for kind in Agreement)
    with delivered(location) as path, new_cog(path, grid, "uint8", attrs, _COLOURS) as raster:
        yield raster


def open_differences(location: str, grid: GeoBox) -> Tile:
    """Check that a file is what `compare` wrote for a cube on this grid."""
    tile, *others = stored_tiles(location, "The map of differences")
    header = tile_header(tile)
    if others or header.names != (_TITLE,):
        raise InputError(f"{tile.name} is not a map of differences. Make one with canopycube compare --out.")
    if header.shape != grid.shape.yx or not header.transform.almost_equals(grid.transform):
        raise InputError(f"{tile.name} is not on this cube's grid. Make it again with canopycube compare --out.")
    return tile


def read_differences(tile: Tile, box: Box) -> NDArray[np.uint8]:
    with needed("The map of differences"), closing(TileReader(tile)) as reader:
        return reader.read(*box)[0]
