"""The windows in which a scene is read and kept: blocks and patches, each with a margin."""

from odc.geo.geobox import GeoBox

from canopycube.geo import CHUNK
from canopycube.geo.blocks import window
from canopykernels.distances import USUAL_METRES, in_pixels

# The rules about neighbours look up to eight times 30 m away, one after another.
_HALO_STEPS = 8
# A patch must hold several of the reference's pixels, and enough of its own.
_PATCH_METRES, _PATCH_PIXELS = 1440, 96


def metres_of(grid: GeoBox) -> float:
    return grid.transform.a


def halo_of(grid: GeoBox) -> int:
    """The margin that each block is stored with, so that no later step has to read its neighbours."""
    return _HALO_STEPS * in_pixels(USUAL_METRES, metres_of(grid))


def side_of(grid: GeoBox) -> int:
    """The side of a block with its halo."""
    return CHUNK + 2 * halo_of(grid)


def patch_of(grid: GeoBox) -> int:
    """The side of a patch, without its halo."""
    return max(in_pixels(_PATCH_METRES, metres_of(grid)), _PATCH_PIXELS)


def patch_window(grid: GeoBox, corner: tuple[int, int]) -> GeoBox:
    halo = halo_of(grid)
    return window(grid, corner[0] - halo, corner[1] - halo, patch_of(grid) + 2 * halo)
