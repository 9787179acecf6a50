"""The strata from which a sample is drawn: a map's classes, with the places where it may have missed loss."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.analysis.comparison.differences import Agreement, open_differences, read_differences
from canopycube.analysis.readers import steps
from canopycube.analysis.windows import Window, all_windows, choose_step, grid_of, map_windows, require
from canopycube.cube.schema import FOREST_LIKELIHOOD, Change
from canopycube.errors import InputError
from canopycube.geo.areas import pixel_hectares
from canopycube.geo.boxes import Box
from canopycube.io.storage import resolve
from canopycube.sources.maps.layers import Tile

UNOBSERVED, POSSIBLE_LOSS = "unobserved", "possible_loss"
DISAGREEMENT = "disagreement"
OUTSIDE = -1
# Both lists are indexed by a pixel's code, and the codes of change are the cube's own.
_CLASSES = {
    "change": tuple(kind.name.lower() for kind in Change),
    "cover": (UNOBSERVED, "forest", "non_forest", "water"),
}
_SUSPECT_LIKELIHOOD = 10


@dataclass(frozen=True)
class Theme:
    """What a sample checks: the change of one period, or the cover of one epoch.

    `differences` is a map from `compare`, whose disagreement is then a stratum.
    """

    kind: str
    step: str
    differences: Tile | None = None

    @classmethod
    def chosen(cls, cube: xr.Dataset, *, epoch: str | None = None, period: str | None = None) -> Self:
        if epoch is not None and period is not None:
            raise InputError("A sample checks the cover of an epoch or the change of a period. Give only one.")
        if period is not None or (epoch is None and steps(cube, "period")):
            require(cube, ("change", "loss_likelihood"), "A sample of change")
            return cls("change", choose_step(cube, "period", period))
        require(cube, ("forest_likelihood", "water", "clear_count"), "A sample of cover")
        return cls("cover", choose_step(cube, "epoch", epoch))

    def with_disagreement(self, cube: xr.Dataset, location: str | None) -> Self:
        if not location:
            return self
        if self.kind != "change":
            raise InputError(
                "Maps disagree about loss, so only a sample of change has that stratum. Leave out --epoch."
            )
        return replace(self, differences=open_differences(resolve(location), grid_of(cube)))

    def __str__(self) -> str:
        return f"{self.kind} {self.step}"

    @property
    def classes(self) -> tuple[str, ...]:
        return _CLASSES[self.kind]

    @property
    def strata(self) -> tuple[str, ...]:
        if self.kind == "cover":
            return self.classes
        return (*self.classes, POSSIBLE_LOSS, DISAGREEMENT) if self.differences else (*self.classes, POSSIBLE_LOSS)

    def classify(self, window: Window) -> tuple[NDArray[np.int8], NDArray[np.int8]]:
        """Each pixel's index in `classes` and in `strata`, or OUTSIDE."""
        if self.kind == "cover":
            likelihood = window.read("forest_likelihood", self.step)
            tests = [likelihood >= FOREST_LIKELIHOOD, (window.read("water", self.step) == 1) & (likelihood >= 0)]
            tests += [likelihood >= 0, window.read("clear_count", self.step) >= 0]
            cover = np.select(tests, [1, 3, 2, 0], OUTSIDE).astype("int8")
            return cover, cover
        framed = np.nan_to_num(window.read("change", self.step, margin=1), nan=OUTSIDE).astype("int8")
        change, lost = framed[1:-1, 1:-1], framed == Change.LOSS.value
        # One missed clearing in a vast stable stratum would swamp the estimate, so likely misses get their own.
        beside = lost[:-2] | lost[1:-1] | lost[2:]
        suspect = beside[:, :-2] | beside[:, 1:-1] | beside[:, 2:]
        suspect |= window.read("loss_likelihood", self.step) >= _SUSPECT_LIKELIHOOD
        stable = (change == Change.STABLE_FOREST.value) | (change == Change.STABLE_NON_FOREST.value)
        strata = np.where(stable & suspect, np.int8(self.strata.index(POSSIBLE_LOSS)), change)
        if self.differences:
            found = read_differences(self.differences, window.box)
            # Loss that only the cube has in another period is no disagreement about this one.
            disputed = np.where(change == Change.LOSS.value, Agreement.ONLY_CUBE.value, Agreement.ONLY_MAP.value)
            strata[(found == disputed) & (change != OUTSIDE)] = self.strata.index(DISAGREEMENT)
        return change, strata


@dataclass(frozen=True)
class Census:
    """How many pixels of each stratum lie in each window, and the mapped hectares of each class."""

    cube: xr.Dataset
    theme: Theme
    windows: list[Box]
    pixels: NDArray[np.int64]
    mapped_ha: dict[str, float]

    @classmethod
    def taken(cls, cube: xr.Dataset, theme: Theme) -> Self:
        windows, count = all_windows(cube), partial(_count, grid_of(cube))
        pixels, hectares = zip(*map_windows(cube, count, ((box, theme) for box in windows)))
        return cls(cube, theme, windows, np.array(pixels), dict(zip(theme.classes, np.sum(hectares, axis=0).tolist())))

    @property
    def sizes(self) -> NDArray[np.int64]:
        return self.pixels.sum(axis=0)


def _count(grid: GeoBox, window: Window, theme: Theme) -> tuple[NDArray, NDArray]:
    classes, strata = (codes.ravel() - OUTSIDE for codes in theme.classify(window))
    hectares = np.bincount(classes, pixel_hectares(grid[window.box]).ravel(), minlength=len(theme.classes) + 1)
    return np.bincount(strata, minlength=len(theme.strata) + 1)[1:], hectares[1:]
