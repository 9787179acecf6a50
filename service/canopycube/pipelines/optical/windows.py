"""The windows in which a scene is read and kept: blocks and patches, each with a margin."""

from odc.geo.geobox import GeoBox

from canopycube.geo import CHUNK
from canopycube.geo.blocks import window

# Each block is stored with this margin, so that no later step has to read its neighbours.
HALO = 8
PATCH = 96
SIDE, PATCH_SIDE = CHUNK + 2 * HALO, PATCH + 2 * HALO


def patch_window(grid: GeoBox, corner: tuple[int, int]) -> GeoBox:
    return window(grid, corner[0] - HALO, corner[1] - HALO, PATCH_SIDE)
