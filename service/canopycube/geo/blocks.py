"""The blocks that a cube's grid is cut into."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox

from canopycube.geo import CHUNK
from canopycube.geo.geometry import project

# Tiles are worked on a sector at a time, so that neighbours finish together. Its side, in blocks:
SECTOR = 16


class Block(NamedTuple):
    """One chunk of the cube, by its position among the chunks."""

    row: int
    col: int

    def window(self, grid: GeoBox, halo: int = 0) -> GeoBox:
        """The whole block, even past the cube's edge, with `halo` more pixels on each side."""
        return window(grid, self.row * CHUNK - halo, self.col * CHUNK - halo, CHUNK + 2 * halo)

    def parent(self, blocks_a_side: int) -> "Block":
        """The position of the larger square that holds this block."""
        return Block(self.row // blocks_a_side, self.col // blocks_a_side)


def window(grid: GeoBox, top: int, left: int, side: int) -> GeoBox:
    return GeoBox((side, side), grid.transform * Affine.translation(left, top), grid.crs)


def lattice_origin(grid: GeoBox) -> tuple[int, int]:
    """The row and column of a grid's first pixel, counted from the origin of its CRS."""
    # Edges lie on whole or half pixels, mostly; a shift keeps both clear of rounding.
    row = int(np.floor(grid.transform.f / grid.transform.e + 0.1))
    col = int(np.floor(grid.transform.c / grid.transform.a + 0.1))
    return row, col


def block_boxes(grid: GeoBox, blocks: np.ndarray, margin: float = 0) -> np.ndarray:
    """Polygons in the grid's CRS for blocks given as rows of (row, col), grown by `margin` metres."""
    left, top = grid.transform * (blocks[:, 1] * CHUNK, blocks[:, 0] * CHUNK)
    side = CHUNK * grid.transform.a
    return shapely.box(left - margin, top - side - margin, left + side + margin, top + margin)


def region_blocks(region: shapely.Geometry, grid: GeoBox) -> dict[Block, shapely.Geometry | None]:
    """The blocks that the region touches, each with its part of the region, or None where it is filled."""
    assert grid.crs is not None
    outline = project(region, grid.crs.proj)
    shapely.prepare(outline)
    shape_in_blocks = [math.ceil(side / CHUNK) for side in grid.shape.yx]
    indices = np.indices(shape_in_blocks).reshape(2, -1).T
    boxes = block_boxes(grid, indices)
    touched = shapely.intersects(outline, boxes)
    return {
        Block(*map(int, index)): None if outline.contains(box) else shapely.clip_by_rect(outline, *box.bounds)
        for index, box in zip(indices[touched], boxes[touched])
    }


def tiles_of(blocks: Iterable[Block], tile_pixels: int) -> list[list[Block]]:
    """Group blocks into the tiles that tasks make. No tile crosses a sector."""
    tiles = defaultdict(list)
    for block in blocks:
        tiles[block.parent(SECTOR), block.parent(tile_pixels // CHUNK)].append(block)
    return list(tiles.values())
