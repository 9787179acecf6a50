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
CELL = 6144
# In pixels to each side of a cell's edge: how far its trees are blended, and how far they learn from.
_BLEND, _MARGIN = 256, 2048
_SAMPLED_BLOCKS = 12


def cells_near(grid: GeoBox, block: Block, reach: int = _BLEND) -> list[Cell]:
    starts = (origin + index * CHUNK for origin, index in zip(lattice_origin(grid), block))
    rows, cols = (range((start - reach) // CELL, (start + CHUNK - 1 + reach) // CELL + 1) for start in starts)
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
