"""Cutting one tile into objects, and measuring them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from scipy import ndimage

from canopycube.analysis.objects import polygons
from canopycube.analysis.objects.sampling import sample_pixels
from canopycube.analysis.objects.tiling import MAX_SPAN, Claim, Tile
from canopycube.analysis.seen import VIEW_VARIABLES, Evidence
from canopycube.analysis.windows import Window, grid_of, require
from canopycube.cube.schema import FOREST_LIKELIHOOD
from canopycube.errors import InputError
from canopycube.geo.areas import pixel_hectares
from canopycube.geo.boxes import Box
from canopycube.job.objects import GrowingSettings
from canopycube.sources.scene import BANDS
from canopykernels.imagery import spectra
from canopykernels.imagery.observation import REFLECTANCE_UNITS
from canopykernels.objects.filtering import symmetric_nearest_neighbour
from canopykernels.objects.growing import segment

MAX_EPOCHS = 12
MAX_UNIT_PIXELS = 600
_VARIABLES = (*VIEW_VARIABLES, "water")
# Where cloud lies among the scaled bands: far from all ground, so that it forms objects of its own.
_CLOUD = -20.0
_MIN_SEEN_SHARE = 0.5


@dataclass(frozen=True)
class Objects:
    """A tile's objects. Arrays have one entry for each label; `own` marks those that the tile reports.

    `likelihood` gives an epoch's forest likelihood, with NaN where the view is too doubtful to judge change by.
    """

    window: Window
    tile: Tile
    grid: GeoBox
    labels: NDArray[np.int32]
    own: NDArray[np.bool_]
    hectares: NDArray[np.float64]
    likelihood: Callable[[str], NDArray[np.float32]]

    def mean(self, values: NDArray, seen: NDArray[np.bool_]) -> NDArray[np.float64]:
        """Each object's mean over the pixels seen. NaN where most of it was not."""
        known = seen & ~np.isnan(values)
        labels, count = self.labels[known], len(self.own)
        area = np.bincount(labels, self.hectares[known], count)
        total = np.bincount(labels, self.hectares[known] * values[known], count)
        enough = area > _MIN_SEEN_SHARE * self.area_ha
        return np.divide(total, area, out=np.full(count, np.nan), where=enough)

    @cached_property
    def area_ha(self) -> NDArray[np.float64]:
        return np.bincount(self.labels.ravel(), self.hectares.ravel(), len(self.own)).astype(float)

    def seen(self, epoch: str) -> NDArray[np.bool_]:
        return ~np.isnan(self.likelihood(epoch)) & (self.labels > 0)

    def shares(self, epoch: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The shares of each object that the cube maps as forest and as water."""
        likelihood = self.likelihood(epoch)
        seen, forest = ~np.isnan(likelihood), likelihood >= FOREST_LIKELIHOOD
        return self.mean(forest, seen), self.mean((self.window.read("water", epoch) == 1) & ~forest, seen)

    def report(self, columns: dict[str, Any]) -> tuple[pd.DataFrame, Claim]:
        """The table of the tile's own objects, and its claim to their pixels."""
        leading = {"area_ha": self.area_ha.round(6)} | ({"unit": self.tile.unit} if self.tile.unit else {})
        table = pd.DataFrame(leading | columns)[self.own].reset_index(drop=True)
        table["geometry"] = polygons.on_map(polygons.outlines(self.labels, self.own, self.window.box), self.grid)
        return table, Claim.of(self.tile.frame, self.own[self.labels])


@dataclass(frozen=True)
class Cutter:
    """`scales` holds the mean and standard deviation of each epoch's bands over the cube, shape (2, epoch, band)."""

    grid: GeoBox
    epochs: Sequence[str]
    settings: GrowingSettings
    scales: NDArray[np.float32]
    evidence: Evidence

    @classmethod
    def fitted(cls, cube: xr.Dataset, extents: Iterable[Box], epochs: Sequence[str], settings: GrowingSettings) -> Self:
        """Scale every band of every date alike, so that none outweighs the others."""
        require(cube, (*_VARIABLES, *BANDS), "Segmentation")
        grid, evidence = grid_of(cube), Evidence.of(cube)
        if settings.min_area > (most := MAX_UNIT_PIXELS * grid.transform.a**2 / 10_000):
            raise InputError(
                f"A minimum unit can be {MAX_UNIT_PIXELS} pixels at most. Set min_area to {most:g} or less."
            )
        if len(epochs) > MAX_EPOCHS:
            raise InputError(
                f"{len(epochs)} epochs are too many to segment. List up to {MAX_EPOCHS} in segments.epochs."
            )
        if not (found := sample_pixels(cube, extents, partial(_pick, evidence, epochs, settings.bands))):
            raise InputError("This part of the cube holds no pixel of its region. Choose another part.")
        pixels = np.ma.masked_invalid(np.concatenate(found, axis=-1))
        # In unbroken forest, scaling alone would blow the canopy's texture up into edges.
        least = 2 * spectra.FOREST_SPREAD[[BANDS.index(band) for band in settings.bands]] / REFLECTANCE_UNITS
        scales = pixels.mean(axis=-1).filled(0), np.maximum(pixels.std(axis=-1).filled(0), least)
        return cls(grid, epochs, settings, np.array(scales, np.float32), evidence)

    def cut(self, window: Window, tile: Tile, zones: NDArray[np.int32] | int = 1) -> Objects | None:
        """Segment the free pixels of the region, never across `zones`. None if the tile's core has none."""
        inside = ~np.isnan(window.read("clear_count", self.epochs[0]))
        zones = ((inside & tile.free()) * zones).astype(np.int32)
        if not tile.owns(zones).any():
            return None
        hectares, settings = pixel_hectares(self.grid[window.box]) * inside, self.settings
        likelihood = cache(partial(self.evidence.likelihood, window))
        hidden = (np.isnan(likelihood(epoch)) for epoch in self.epochs)
        image = np.concatenate([self._scaled(window, *date, inside, hectares) for date in enumerate(hidden)], -1)
        limits = settings.model_dump(include={"local_threshold", "global_threshold", "min_area"})
        labels = segment(image, zones, hectares, dates=len(self.epochs), max_span=MAX_SPAN, **limits)
        return Objects(window, tile, self.grid, labels, tile.owns(labels), hectares, likelihood)

    def _scaled(
        self, window: Window, step: int, hidden: NDArray, inside: NDArray, hectares: NDArray
    ) -> NDArray[np.float32]:
        epoch, (centre, deviation) = self.epochs[step], self.scales[:, step]
        image = np.stack([window.read(band, epoch).astype(np.float32) for band in self.settings.bands], axis=-1)
        image = np.nan_to_num((image - centre) / deviation, copy=False)
        image[hidden] = _CLOUD
        # A gap too small to be an object takes after the ground beside it, and does not draw an outline.
        gaps, _ = ndimage.label(hidden & inside)
        specks = (np.bincount(gaps.ravel(), hectares.ravel()) < self.settings.min_area)[gaps] & (gaps > 0)
        if specks.any() and not hidden.all():
            rows, cols = ndimage.distance_transform_edt(hidden, return_distances=False, return_indices=True)
            image[specks] = image[rows[specks], cols[specks]]
        return symmetric_nearest_neighbour(image, self.settings.filter_passes)


def _pick(
    evidence: Evidence, epochs: Sequence[str], bands: Sequence[str], window: Window, _: None
) -> NDArray[np.float32]:
    """Every fourth row and column of the region, shape (epoch, band, n), with NaN for cloud."""
    inside = ~np.isnan(window.read("clear_count", epochs[0]))
    inside[np.arange(len(inside)) % 4 > 0] = False
    if not inside.any():
        return np.empty(0, np.float32)
    seen = {epoch: ~np.isnan(evidence.likelihood(window, epoch)) for epoch in epochs}
    picked = [[np.where(seen[e], window.read(band, e), np.nan)[inside][::4] for band in bands] for e in epochs]
    return np.array(picked, np.float32)
