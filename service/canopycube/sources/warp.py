"""The correction of a misplaced scene, as plain data."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Warp(NamedTuple):
    """How many metres east and north of its true place a scene shows the ground, in the cube's CRS.

    The values stand at nodes `step` metres apart, in rows from the north-west node at (`x`, `y`).
    """

    x: float
    y: float
    step: float
    east: list[list[float]]
    north: list[list[float]]

    def at(self, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        """Interpolate east and north. Beyond the nodes, they keep the value of the edge."""
        nodes = np.pad(np.array([self.east, self.north]), ((0, 0), (0, 1), (0, 1)), mode="edge")
        top, down = np.divmod(np.clip((self.y - y) / self.step, 0, nodes.shape[1] - 2), 1)
        left, right = np.divmod(np.clip((x - self.x) / self.step, 0, nodes.shape[2] - 2), 1)
        top, left = top.astype(int), left.astype(int)
        upper, lower = (nodes[:, row, left] * (1 - right) + nodes[:, row, left + 1] * right for row in (top, top + 1))
        east, north = upper * (1 - down) + lower * down
        return east, north

    def shifted(self, east: float, north: float) -> "Warp":
        """The same warp with these metres added everywhere."""
        return self._replace(east=np.add(self.east, east).tolist(), north=np.add(self.north, north).tolist())


NO_WARP = Warp(0.0, 0.0, 1.0, [[0.0]], [[0.0]])
