"""The two dates that trajectories compare, on one grid: an epoch of the cube, and a later epoch or sharper images."""

import datetime as dt
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.analysis.objects.polygons import burn
from canopycube.analysis.objects.reflectance import with_stand_ins
from canopycube.analysis.objects.study import Study
from canopycube.analysis.seen import VIEW_VARIABLES, Evidence
from canopycube.analysis.selection import clip
from canopycube.analysis.windows import Window, choose_step, grid_of, require
from canopycube.cube.schema import FOREST_LIKELIHOOD
from canopycube.errors import InputError
from canopycube.geo.boxes import Box
from canopycube.geo.geometry import project, to_lonlat
from canopycube.io.storage import without_secrets
from canopycube.io.vectors import read_features
from canopycube.job.epochs import Epoch
from canopycube.sources import Scene, list_scenes
from canopycube.sources.reading import SceneReader
from canopycube.sources.scene import BANDS
from canopykernels.imagery import spectra
from canopykernels.imagery.observation import N_BANDS, NO_DATA, RED, REFLECTANCE_UNITS

MAX_FACTOR = 12
# Few kinds of ground are this bright in red or panchromatic light, and thick cloud always is.
_CLOUD_REFLECTANCE = 0.35


class Images(NamedTuple):
    """Reflectance of shape (band, y, x) with NaN where unseen, and where the cube has forest and its region."""

    before: NDArray[np.float32]
    after: NDArray[np.float32]
    pan: NDArray[np.float32] | None
    forest: NDArray[np.bool_]
    inside: NDArray[np.bool_]


@dataclass(frozen=True)
class Pair:
    """`after` is the epoch that gives the later bands, unless `multispectral` scenes do; it then only guides the fit.

    `grid` is the cube's. Each of its pixels is cut into `factor` × `factor`.
    """

    grid: GeoBox
    evidence: Evidence
    before: str
    after: str
    pan: tuple[Scene, ...] = ()
    multispectral: tuple[Scene, ...] = ()
    factor: int = 1
    mask: shapely.Geometry | None = None

    @property
    def scenes(self) -> list[Scene]:
        return list({scene.id: scene for scene in (*self.pan, *self.multispectral)}.values())

    def fine_grid(self, box: Box, margin: int = 0) -> GeoBox:
        part = self.grid[box].pad(margin)
        shape = part.height * self.factor, part.width * self.factor
        return GeoBox(shape, part.transform * Affine.scale(1 / self.factor), part.crs)

    def read(self, window: Window, margin: int = 0) -> Images | None:
        """Read a window and `margin` more pixels of the cube around it. None if all of it is outside the region."""
        inside = ~np.isnan(window.read("clear_count", self.before, margin=margin))
        if not inside.any():
            return None
        first, last = (self.evidence.likelihood(window, epoch, margin) for epoch in (self.before, self.after))
        grid, before = self.fine_grid(window.box, margin), self._epoch(window, self.before, first, margin)
        after = (
            _mosaic(self.multispectral, grid) if self.multispectral else self._epoch(window, self.after, last, margin)
        )
        pan = _mosaic([_pan_as_red(scene) for scene in self.pan], grid)[RED] if self.pan else None
        if self.mask is not None:
            after[:, burn(np.array([self.mask]), [1], grid) > 0] = np.nan
        forest = (first >= FOREST_LIKELIHOOD) & ~(last < FOREST_LIKELIHOOD)
        return Images(before, after, pan, self._finer(forest), self._finer(inside))

    def _epoch(self, window: Window, epoch: str, likelihood: NDArray, margin: int) -> NDArray[np.float32]:
        bands = np.array([window.read(band, epoch, margin=margin) for band in BANDS], np.float32)
        return self._finer(with_stand_ins(bands, ~np.isnan(likelihood)))

    def _finer(self, layers: NDArray) -> NDArray:
        return layers.repeat(self.factor, axis=-2).repeat(self.factor, axis=-1)


def choose_pair(study: Study) -> tuple[xr.Dataset, Pair]:
    """Pick the two dates, and return them with the part of the cube that both cover."""
    cube, settings, epochs = study.cube, study.job.trajectories, study.job.epochs
    require(cube, (*VIEW_VARIABLES, *BANDS), "Finding trajectories")
    named = {epoch.name: epoch for epoch in epochs}
    before, after = (name and named[choose_step(cube, "epoch", name)] for name in (settings.before, settings.after))
    scenes = _sharper_scenes(study, before or epochs[0], after or None)
    if scenes:
        after = after or min(epochs, key=lambda epoch: _days_apart(epoch, scenes[0].date))
    after = after or epochs[-1]
    moment = scenes[0].date if scenes else after.start
    before = before or next((epoch for epoch in reversed(epochs) if epoch.end < moment), None)
    if not before or before.end >= moment:
        raise InputError(
            f"Trajectories need an epoch that ends before {moment}. Check trajectories.before and trajectories.after, "
            "add an epoch to the job, or list later images in trajectories.source."
        )
    pan = tuple(scene for scene in scenes if "pan" in scene.bands)
    multispectral = tuple(scene for scene in scenes if {"red", "nir"} <= set(scene.bands))
    if pan and not multispectral and (after == before or _days_apart(after, moment) > 366):
        raise InputError(
            f"The image of {moment} is panchromatic alone, so the classes of that date must come from an epoch within "
            "a year of it. Add that epoch to the job, or list the multispectral image of the same day."
        )
    if scenes:
        cube = clip(cube, [scene.footprint for scene in scenes])
    grid = grid_of(cube)
    mask = settings.mask and project(shapely.union_all([f.geometry for f in read_features(settings.mask)]), grid.crs)
    factor = _factor(grid, settings.resolution, [*multispectral, *map(_pan_as_red, pan)])
    return cube, Pair(grid, Evidence.of(cube), before.name, after.name, pan, multispectral, factor, mask or None)


def _days_apart(epoch: Epoch, day: dt.date) -> int:
    return max((epoch.start - day).days, (day - epoch.end).days, 0)


def _sharper_scenes(study: Study, before: Epoch, after: Epoch | None) -> list[Scene]:
    """One day's scenes: from `trajectories.source`, or those of the job's own table on a day that has a pan band."""
    settings = study.job.trajectories
    sources = (table.source for table in study.job.imagery.values())
    own_table = next((source for source in sources if source.lower().endswith((".csv", ".tsv", ".txt"))), None)
    if not settings.sharper or not (source := settings.source or own_table):
        return []
    listing, grid = list_scenes(source), grid_of(study.cube)
    outline, name = to_lonlat(grid.extent.geom, str(grid.crs)), without_secrets(source)
    if damaged := [item for item in listing.passed_over if item.damaged and settings.source]:
        raise InputError(f"{name} lists {damaged[0].id}, but {damaged[0].reason}. Mend it, or remove its row.")
    usable = [
        scene
        for scene in listing.scenes
        if scene.date > before.end
        and settings.date in (None, scene.date)
        and (after is None or _days_apart(after, scene.date) == 0)
        and ("pan" in scene.bands or {"red", "nir"} <= set(scene.bands))
        and scene.footprint.intersects(outline)
    ]
    views = {(scene.date, scene.sensor) for scene in usable if "pan" in scene.bands}
    scenes = [scene for scene in usable if (scene.date, scene.sensor) in views or (settings.source and not views)]
    if len(days := sorted({scene.date.isoformat() for scene in scenes})) > 1:
        raise InputError(f"{name} has images of {', '.join(days[:10])}. Choose one day in trajectories.date.")
    if not scenes and (settings.source or settings.date):
        raise InputError(
            f"{name} has no image with pan, or red and nir, that lies on the cube and is later than epoch "
            f"{before.name!r}. Check its dates and bands, and trajectories.date and trajectories.after."
        )
    return scenes


def _factor(grid: GeoBox, resolution: float | None, scenes: list[Scene]) -> int:
    """How many fine pixels span one of the cube's. As in the paper, the multispectral image sets their size."""
    coarse = abs(grid.transform.a)
    if resolution is None and not scenes:
        return 1
    if resolution is None:
        with SceneReader(scenes[0]) as reader:
            own = reader.grid
        size = (own.extent.to_crs(str(grid.crs)).area / (own.height * own.width)) ** 0.5
        return int(np.clip(np.ceil(coarse / size - 0.05), 1, MAX_FACTOR))
    factor = round(coarse / resolution)
    if not 1 <= factor <= MAX_FACTOR or abs(factor * resolution - coarse) > 0.01 * coarse:
        choices = ", ".join(f"{coarse / count:g}" for count in (1, 2, 3, 6))
        raise InputError(
            f"trajectories.resolution must cut {coarse:g} m into 1 to {MAX_FACTOR} parts, as {choices} do."
        )
    return factor


def _pan_as_red(scene: Scene) -> Scene:
    return replace(scene, bands={"red": scene.bands["pan"]}, thermal=None)


def _mosaic(scenes: tuple[Scene, ...] | list[Scene], grid: GeoBox) -> NDArray[np.float32]:
    """Six bands, with stand-ins for those that the sensor lacks. Thick cloud, and padding with zeros, are NaN."""
    out = np.full((N_BANDS, *grid.shape.yx), np.nan, np.float32)
    for scene in scenes:
        with SceneReader(scene) as reader:
            counts = reader.read(grid)[:N_BANDS]
        red, zero = counts[RED], round(scene.bands["red"].offset * REFLECTANCE_UNITS)
        seen = (red != NO_DATA) & (red != zero) & (red < _CLOUD_REFLECTANCE * REFLECTANCE_UNITS)
        if "nir" in scene.bands:
            spectra.fill_missing_bands(counts, np.array([band not in scene.bands for band in BANDS]))
        np.copyto(out, counts / np.float32(REFLECTANCE_UNITS), where=seen)
    return out
