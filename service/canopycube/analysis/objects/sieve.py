"""The minimum mapping unit for statistics: which loss lies outside every patch."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from canopycube.analysis.objects.batches import grown, overlap, within
from canopycube.analysis.objects.patches import Scan, gather_pieces, joined, meets
from canopycube.analysis.objects.study import Study
from canopycube.analysis.windows import Box, Window, window_edges
from canopycube.geo.areas import pixel_hectares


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
        keys = ((period, y.start, x.start) for period in self.scan.periods for y, x in self._windows(grown(box, 1)))
        return type(self)(self.scan, self.edges, {key: self.spared[key] for key in keys if key in self.spared})

    def too_small(self, window: Window, period: str, lost: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which pixels of `lost`, the window's loss with a margin of one, are in no patch."""
        framed, small = grown(window.box, 1), np.zeros_like(lost)
        for box in self._windows(framed):
            shared = overlap(framed, box)
            if lost[within(shared, framed)].any():
                whole = self._too_small(Window(window.reader, box), period)
                small[within(shared, framed)] = whole[within(shared, box)]
        return small

    def _too_small(self, window: Window, period: str) -> NDArray[np.bool_]:
        labels, pieces = self.scan.measure(window, period, pixel_hectares(self.scan.grid[window.box]))
        kept = meets(pieces, self.scan.settings)
        kept[[0, *self.spared.get((period, window.box[0].start, window.box[1].start), [])]] = True
        return ~kept[labels]

    def _windows(self, box: Box) -> list[Box]:
        spans = []
        for edges, side in zip(self.edges, box):
            touched = np.flatnonzero((edges[:-1] < side.stop) & (edges[1:] > side.start))
            spans.append([slice(*edges[index : index + 2].tolist()) for index in touched])
        return list(product(spans[0], spans[1]))
