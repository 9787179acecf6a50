"""Which pixels an epoch saw well enough to judge change by.

One view through haze or shade gives a pixel its `forest_likelihood`, but is too little for the cube's `change`.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from canopycube.analysis.readers import steps
from canopycube.analysis.windows import Window
from canopycube.cube.schema import ENOUGH_EVIDENCE, FOREST_LIKELIHOOD, Change, Quality
from canopykernels.imagery.clouds import SUSPECT

VIEW_VARIABLES = ("forest_likelihood", "clear_count", "quality", "cloud_likelihood", "shadow_likelihood")


@dataclass(frozen=True)
class Evidence:
    """`periods` holds the period that each epoch ends, or that the `first` one starts."""

    first: str
    periods: dict[str, str]

    @classmethod
    def of(cls, cube: xr.Dataset) -> Self:
        epochs, present = steps(cube, "epoch"), steps(cube, "period") if "change" in cube else []
        names = [f"{before}-{after}" for before, after in pairwise(epochs)]
        return cls(epochs[0], {epoch: name for epoch, name in zip(epochs, names[:1] + names) if name in present})

    def likelihood(self, window: Window, epoch: str, margin: int = 0) -> NDArray[np.float32]:
        """The forest likelihood, with NaN where the pixel was not `seen`."""
        likelihood, clear_count = (window.read(name, epoch, margin=margin) for name in VIEW_VARIABLES[:2])
        return np.where(self.seen(window, epoch, likelihood, clear_count, margin), likelihood, np.float32(np.nan))

    def seen(
        self, window: Window, epoch: str, likelihood: NDArray, clear_count: NDArray, margin: int = 0
    ) -> NDArray[np.bool_]:
        """Where an epoch has the evidence that `change` asks for."""
        if "evidence" in window.reader.variables:
            # It is stored in tenths, which a float can miss by a hair.
            return (window.read("evidence", epoch, margin=margin).round(2) >= ENOUGH_EVIDENCE) & ~np.isnan(likelihood)
        return self._inferred(window, epoch, likelihood, clear_count, margin)

    def _inferred(
        self, window: Window, epoch: str, likelihood: NDArray, clear_count: NDArray, margin: int
    ) -> NDArray[np.bool_]:
        """A cube that was made without `evidence` tells it through its other layers."""
        viewed = ~np.isnan(likelihood)
        if (doubtful := viewed & (clear_count == 0)).any():
            quality, cloud, shadow = (window.read(name, epoch, margin=margin) for name in VIEW_VARIABLES[2:])
            # A likelihood under a flag of HIGH is a lake that was taken for shadow.
            doubtful &= (np.fmax(cloud, shadow) >= SUSPECT) & (quality != Quality.HIGH.value)
        if doubtful.any() and epoch in self.periods:
            # Suspect views are enough when they are repeated, and only `change` shows that they were.
            change = window.read("change", self.periods[epoch], margin=margin)
            compared = change > Change.UNOBSERVED.value
            if epoch == self.first:
                was_forest = (change == Change.STABLE_FOREST.value) | (change == Change.LOSS.value)
                compared &= was_forest == (likelihood >= FOREST_LIKELIHOOD)
            doubtful &= ~compared
        return viewed & ~doubtful
