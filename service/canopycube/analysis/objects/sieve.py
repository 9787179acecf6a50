"""The minimum mapping unit for statistics: which loss lies outside every patch."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from canopycube.analysis.objects.patches import Scan, gather_pieces, joined, meets
from canopycube.analysis.objects.study import Study
from canopycube.analysis.windows import Window, window_edges
from canopycube.geo.areas import pixel_hectares
from canopycube.geo.boxes import Box, boxes_between


@dataclass(frozen=True)
class Sieve:
    """`spared` lists the pieces on a window's rim that belong to a patch, by period and the window's corner."""

    scan: Scan
    edges: tuple[NDArray[np.int64], ...]
    spared: dict[tuple[str, int, int], list[int]]

    @classmethod
    def of(cls, cube: xr.Dataset, min_area: float, min_width: float) -> Self:
        """Settle the patches that cross windows, in one pass over the cube."""
        settings = Study.of(cube, "patches", {"min_area": min_area, "min_width": min_width}).job.patches
        scan = Scan.of(cube, settings, describe=False)
        spared: dict[tuple[str, int, int], list[int]] = defaultdict(list)
        for period, pieces in gather_pieces(cube, scan):
            kept = pieces[pieces["patch"].isin(joined(pieces, settings).index)]
            for (top, left), labels in kept.groupby(["top", "left"])["label"]:
                spared[period, top, left] += labels.tolist()
        return cls(scan, tuple(window_edges(cube, dim) for dim in "yx"), dict(spared))

    def near(self, box: Box) -> Self:
        """The part that a task on `box` needs, so that tasks stay small on a large cube."""
        keys = ((period, y.start, x.start) for period in self.scan.periods for y, x in self._windows(box.grown(1)))
        return type(self)(self.scan, self.edges, {key: self.spared[key] for key in keys if key in self.spared})

    def too_small(self, window: Window, period: str, lost: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which pixels of `lost`, the window's loss with a margin of one, are in no patch."""
        framed, small = window.box.grown(1), np.zeros_like(lost)
        for box in self._windows(framed):
            shared = framed.overlap(box)
            if lost[shared.within(framed)].any():
                whole = self._too_small(Window(window.reader, box), period)
                small[shared.within(framed)] = whole[shared.within(box)]
        return small

    def _too_small(self, window: Window, period: str) -> NDArray[np.bool_]:
        labels, pieces = self.scan.measure(window, period, pixel_hectares(self.scan.grid[window.box]))
        kept = meets(pieces, self.scan.settings)
        kept[[0, *self.spared.get((period, window.box.top, window.box.left), [])]] = True
        return ~kept[labels]

    def _windows(self, box: Box) -> list[Box]:
        """The cube's windows that `box` touches."""
        around = []
        for edges, side in zip(self.edges, box):
            touched = np.flatnonzero((edges[:-1] < side.stop) & (edges[1:] > side.start))
            around.append(edges[touched[0] : touched[-1] + 2])
        return boxes_between(*around)
