"""Segmenting a cube of any size so that no tile's edge shows.

A tile segments its core and a wide frame around it, and claims every object that touches the core, whole. Tiles go
in four turns, like the colours of a chequerboard, and each leaves out what its neighbours have claimed. So objects
meet along the edges that the image gave them, and every pixel is in one object.
"""

import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from canopycube.analysis.windows import Window, map_windows
from canopycube.geo.boxes import Box, boxes_between

# Objects depend on these, so they are not settings.
TILE, FRAME, MAX_SPAN = 1024, 128, 48

Found = TypeVar("Found")


@dataclass(frozen=True)
class Claim:
    """The pixels of `box` that a tile took, compressed."""

    box: Box
    bits: bytes

    @classmethod
    def of(cls, box: Box, mask: NDArray[np.bool_]) -> "Claim":
        return cls(box, zlib.compress(np.packbits(mask).tobytes()))

    def mask(self) -> NDArray[np.bool_]:
        height, width = self.box.shape
        bits = np.frombuffer(zlib.decompress(self.bits), np.uint8)
        return np.unpackbits(bits, count=height * width).view(bool).reshape(height, width)


@dataclass(frozen=True)
class Tile:
    unit: str | None
    core: Box
    frame: Box
    claims: tuple[Claim, ...] = ()

    def free(self) -> NDArray[np.bool_]:
        """The pixels of the frame that no neighbour took."""
        free = np.ones(self.frame.shape, bool)
        for claim in self.claims:
            shared = self.frame.overlap(claim.box)
            free[shared.within(self.frame)] &= ~claim.mask()[shared.within(claim.box)]
        return free

    def in_core(self) -> NDArray[np.bool_]:
        core = np.zeros(self.frame.shape, bool)
        core[self.core.within(self.frame)] = True
        return core

    def owns(self, labels: NDArray[np.int32]) -> NDArray[np.bool_]:
        """Which labels of the frame, from 0, are this tile's objects."""
        own = np.zeros(labels.max() + 1, bool)
        own[labels[self.in_core()]] = True
        own[0] = False
        return own


def map_tiles(
    cube: xr.Dataset,
    extents: Mapping[str | None, Box],
    function: Callable[[Window, tuple[Tile, Any]], tuple[Found, Claim] | None],
    argument_for: Callable[[Box], Any] = lambda frame: None,
) -> Iterator[Found]:
    """Run `function` on each tile's frame, and yield what it finds. It returns None for an empty tile."""
    tiles = {(unit, *at): tile for unit, extent in extents.items() for at, tile in _tiles(unit, extent)}
    claims: dict[tuple[str | None, int, int], Claim] = {}

    def work(unit: str | None, row: int, col: int) -> tuple[Box, tuple[Tile, Any]]:
        around = product([unit], range(row - 1, row + 2), range(col - 1, col + 2))
        tile = replace(tiles[unit, row, col], claims=tuple(claims[at] for at in around if at in claims))
        return tile.frame, (tile, argument_for(tile.frame))

    for turn in product(range(2), range(2)):
        places = [at for at in tiles if (at[1] % 2, at[2] % 2) == turn]
        for at, result in zip(places, map_windows(cube, function, (work(*at) for at in places), large_results=True)):
            if result is not None:
                claims[at] = result[1]
                yield result[0]


def _tiles(unit: str | None, extent: Box) -> Iterator[tuple[tuple[int, int], Tile]]:
    """Tiles of even size: none is narrower than two frames, so those of one turn never overlap."""
    counts = [math.ceil(side / TILE) for side in extent.shape]
    row_edges, col_edges = (np.linspace(span.start, span.stop, count + 1) for span, count in zip(extent, counts))
    for index, core in enumerate(boxes_between(row_edges, col_edges)):
        yield divmod(index, counts[1]), Tile(unit, core, core.grown(FRAME).overlap(extent))
