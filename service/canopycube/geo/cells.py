"""Cells: fixed squares about a scene wide, each with its own change trees, blended where they meet."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import product

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.geo import CHUNK
from canopycube.geo.blocks import Block, lattice_origin

Cell = tuple[int, int]
# In pixels: 184 km at 30 m.
CELL = 6144
# How far a cell's trees are blended, in pixels to each side of its edge.
_BLEND = 256
# How far beyond its edge they learn from.
_MARGIN = 2048
_SAMPLED_BLOCKS = 12


def cells_near(grid: GeoBox, block: Block, reach: int = _BLEND) -> list[Cell]:
    """The cells that lie within `reach` pixels of a block."""

    def along_axis(origin: int, index: int) -> range:
        first_pixel = origin + index * CHUNK
        last_pixel = first_pixel + CHUNK - 1
        return range((first_pixel - reach) // CELL, (last_pixel + reach) // CELL + 1)

    rows, cols = map(along_axis, lattice_origin(grid), block)
    return list(product(rows, cols))


def sampled_blocks(grid: GeoBox, blocks: Iterable[Block]) -> dict[Cell, list[Block]]:
    """The blocks that each cell's trees are fitted on."""
    nearby = defaultdict(list)
    for block in blocks:
        for cell in cells_near(grid, block, _MARGIN):
            nearby[cell].append(block)
    return {cell: sorted(sorted(members, key=scatter)[:_SAMPLED_BLOCKS]) for cell, members in nearby.items()}


def cell_weight(grid: GeoBox, block: Block, cell: Cell, halo: int) -> NDArray[np.float32]:
    """A cell's say in each pixel of a block. The weights of all cells sum to one."""
    ramps = []
    for origin, index, cell_index in zip(lattice_origin(grid), block, cell):
        position = origin + index * CHUNK + np.arange(-halo, CHUNK + halo) + 0.5 - cell_index * CELL
        ramps.append(np.interp(position, [-_BLEND, _BLEND, CELL - _BLEND, CELL + _BLEND], [0, 1, 1, 0]))
    return np.outer(*ramps).astype(np.float32)


def scatter(block: Block) -> float:
    """An order whose every start is spread evenly over the plane (the R2 low-discrepancy sequence)."""
    return (block.row * 0.7548776662 + block.col * 0.5698402910) % 1
