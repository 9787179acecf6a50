"""Counting the tiles of source files that a run decodes."""

import threading
from contextlib import contextmanager
from itertools import product
from unittest.mock import patch

import numpy as np
import shapely
from distributed import Client

from canopycube.analysis.zones import in_pixels
from canopycube.pipelines.optical import view
from canopycube.sources.reading import SceneReader

SOURCE_TILE = 256
# A plot is mapped with up to 660 m around it, and read with a halo of 240 m.
SURROUNDINGS_PIXELS = 33


def tiles_in(scene, top, left, bottom, right):
    rows, cols = (range(int(a) // SOURCE_TILE, int(b) // SOURCE_TILE + 1) for a, b in ((top, bottom), (left, right)))
    return set(product([scene], rows, cols))


class Tiles:
    """Sets of (scene, row, column): those decoded for the map, and for anything else."""

    def __init__(self):
        self.views, self.samples, self.grids = set(), set(), {}

    @property
    def existing(self):
        return {at for name, grid in self.grids.items() for at in tiles_in(name, 0, 0, *np.subtract(grid.shape.yx, 1))}

    def near(self, shapes, pixels=SURROUNDINGS_PIXELS):
        found = set()
        for name, grid in self.grids.items():
            bounds = shapely.bounds(in_pixels(shapes, grid)[0]) + np.multiply([-1, -1, 1, 1], pixels)
            for left, top, right, bottom in bounds[np.isfinite(bounds[:, 0])]:
                found |= tiles_in(name, top, left, bottom, right)
        return found & self.existing


@contextmanager
def counting_tiles():
    """Yield a client whose worker is a thread of this process, and the Tiles that it decodes."""
    tiles, state = Tiles(), threading.local()
    read, decode = view.read_cropped, SceneReader._decode

    def reading_for_the_map(*arguments):
        state.is_for_map = True
        try:
            return read(*arguments)
        finally:
            state.is_for_map = False

    def counting(reader, index, box, *rest):
        name, (top, left, bottom, right) = reader._scene.id, box.edges
        tiles.grids[name] = reader.grid
        counted = tiles.views if getattr(state, "is_for_map", False) else tiles.samples
        counted |= tiles_in(name, top, left, bottom - 1, right - 1)
        return decode(reader, index, box, *rest)

    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with (
        patch.object(view, "read_cropped", reading_for_the_map),
        patch.object(SceneReader, "_decode", counting),
        Client(processes=False, protocol="tcp://", host="127.0.0.1", **options) as client,
    ):
        yield client, tiles
