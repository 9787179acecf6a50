"""Fitting trajectories' haze, rules, fusion and thresholds, to the user's plots or to a sample of the cube."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray

from canopycube.analysis.objects.images import Images, Pair
from canopycube.analysis.objects.polygons import burn
from canopycube.analysis.objects.sampling import sample_pixels
from canopycube.analysis.windows import Window, map_windows
from canopycube.errors import InputError
from canopycube.geo.boxes import Box
from canopycube.geo.geometry import project
from canopycube.io.storage import without_secrets
from canopycube.io.text import normal_key
from canopycube.io.vectors import read_features
from canopycube.job.objects import TrajectorySettings
from canopykernels.imagery.observation import GREEN, N_BANDS, RED, SWIR1
from canopykernels.objects.fusion import Fusion, dark_objects, fit_fusion, robust_normal
from canopykernels.objects.trajectories import Land, Rules, fit_rules

PLOT_CLASSES = ("forest", "vegetation", "bare", "water")
_SPELLINGS = {"non_forest_vegetation": "vegetation", "non_vegetation": "bare", "bare_soil": "bare", "urban": "bare"}
_RULE_BANDS = slice(RED, SWIR1 + 1)
_MIN_PIXELS = 20
_MAX_PICKED = 20_000
_PLOT_WINDOW = 256
# Sensor noise. Without it, two copies of one image would make any difference a change.
_MIN_DEVIATION = 0.002
# The rows of a sample: the bands of both dates, then these.
_PAN, _LABEL = 2 * N_BANDS, 2 * N_BANDS + 1


@dataclass(frozen=True)
class Calibration:
    """`haze` and `rules` are for the two dates. `limits` holds the unchanged range of SWIR for each earlier class."""

    haze: tuple[NDArray[np.float32], ...]
    rules: tuple[Rules, ...]
    fusion: Fusion | None = None
    limits: NDArray[np.float32] | None = None

    def corrected(self, date: int, bands: NDArray) -> NDArray[np.float32]:
        return (bands.T - self.haze[date]).T

    def classes(self, date: int, bands: NDArray) -> NDArray[np.uint8]:
        return self.rules[date].classify(self.corrected(date, bands)[_RULE_BANDS])

    def difference(self, before: NDArray, after: NDArray, pan: NDArray | None) -> NDArray[np.float32]:
        """Later SWIR1, fused if there is a panchromatic image, less the earlier."""
        earlier = self.corrected(0, before)
        later = self.corrected(1, after) if self.fusion is None or pan is None else self.fusion.fuse(earlier, pan)
        return later[SWIR1] - earlier[SWIR1]

    def describe(self) -> dict[str, Any]:
        assert self.limits is not None
        kinds = (Land.FOREST, Land.NON_FOREST_VEGETATION)
        return {
            "rules_before": self.rules[0]._asdict(),
            "rules_after": self.rules[1]._asdict(),
            "unchanged_swir1": {kind.name.lower(): self.limits[kind].tolist() for kind in kinds},
            "fusion_correlation": self.fusion and self.fusion.correlation,
        }


def calibrate(cube: xr.Dataset, pair: Pair, settings: TrajectorySettings) -> Calibration:
    whole = Box.whole(pair.grid.shape.yx)
    sample = _joined(sample_pixels(cube, [whole], partial(_pick, pair)))
    plots = _plot_pixels(cube, pair, whole, settings.plots) if settings.plots else None
    labelled = sample if plots is None else plots
    if np.sum(labelled[_LABEL] == 1) < _MIN_PIXELS:
        remedy = "Add forest plots" if settings.plots else "Choose other dates, or give trajectories.plots"
        raise InputError(f"Under {_MIN_PIXELS} pixels of forest are in view on both dates, too few to fit. {remedy}.")
    haze = tuple(_haze(bands) for bands in _dates(sample))
    rules = (
        _rules((bands.T - haze[date]).T, labelled[_LABEL])._replace(**given.model_dump(exclude_none=True))
        for date, (bands, given) in enumerate(zip(_dates(labelled), (settings.rules_before, settings.rules_after)))
    )
    fit = Calibration(haze, tuple(rules))
    pixels, kind = _unchanged_land(fit, sample, plots)
    if pair.pan:
        bands = fit.corrected(0, np.concatenate([sample, pixels], axis=1)[:N_BANDS])
        unchanged = np.r_[np.zeros(sample.shape[1], bool), kind > 0]
        fit = replace(fit, fusion=fit_fusion(bands, np.r_[sample[_PAN], pixels[_PAN]], unchanged))
    return replace(fit, limits=_limits(fit.difference(*_dates(pixels), pixels[_PAN]), kind, settings))


def _dates(sample: NDArray) -> tuple[NDArray, NDArray]:
    return sample[:N_BANDS], sample[N_BANDS:_PAN]


def _haze(bands: NDArray) -> NDArray[np.float32]:
    # Blue may be a stand-in, and must not cap the haze of the real bands.
    return np.r_[dark_objects(bands[:GREEN]), dark_objects(bands[GREEN:])]


def _rules(bands: NDArray, labels: NDArray) -> Rules:
    examples = {name: bands[_RULE_BANDS, labels == code] for code, name in enumerate(PLOT_CLASSES, 1)}
    return fit_rules({name: pixels for name, pixels in examples.items() if pixels.size})


def _unchanged_land(fit: Calibration, sample: NDArray, plots: NDArray | None) -> tuple[NDArray, NDArray]:
    """Pixels of forest and of other vegetation, and which each is: the plots of a class, or else where dates agree."""
    before, after = (fit.classes(date, bands) for date, bands in enumerate(_dates(sample)))
    found = []
    for kind in (Land.FOREST, Land.NON_FOREST_VEGETATION):
        given = sample[:, :0] if plots is None else plots[:, plots[_LABEL] == kind]
        found.append(given if given.shape[1] >= _MIN_PIXELS else sample[:, (before == kind) & (after == kind)])
    if found[0].shape[1] < _MIN_PIXELS:
        raise InputError("The rules find no forest on both dates. Check trajectories.rules_before and rules_after.")
    return np.concatenate(found, axis=1), np.repeat([1, 2], [pixels.shape[1] for pixels in found])


def _limits(difference: NDArray, kind: NDArray, settings: TrajectorySettings) -> NDArray[np.float32]:
    """Forest varies far less from year to year than fields do, so each has its own thresholds."""
    limits = np.zeros((len(Land), 2), np.float32)
    for land in Land:
        like = land if np.sum(kind == land) >= _MIN_PIXELS else Land.FOREST
        centre, deviation = robust_normal(difference[kind == like])
        reach = settings.threshold or settings.deviations * max(deviation, _MIN_DEVIATION)
        limits[land] = centre - reach, centre + reach
    return limits


def _joined(samples: list[NDArray]) -> NDArray[np.float32]:
    return np.concatenate([np.empty((_LABEL + 1, 0), np.float32), *(part for part in samples if part.size)], axis=1)


def _pick(pair: Pair, window: Window, plots: tuple[NDArray, NDArray] | None) -> NDArray[np.float32]:
    """Pixels in view on both dates, shape (row, n). They are labelled by `plots`, or else by the cube's forest."""
    if (images := pair.read(window)) is None:
        return np.empty(0, np.float32)
    labels = images.forest if plots is None else burn(*plots, pair.fine_grid(window.box))
    found = np.flatnonzero(in_view(images) & (plots is None or labels > 0))
    at = np.unravel_index(np.random.default_rng(0).permutation(found)[:_MAX_PICKED], labels.shape)
    pan = np.zeros(len(at[0])) if images.pan is None else images.pan[at]
    return np.vstack([*(band[at] for band in (*images.before, *images.after)), pan, labels[at]]).astype(np.float32)


def in_view(images: Images) -> NDArray[np.bool_]:
    return ~np.isnan(images.before[RED] + images.after[RED] + (0 if images.pan is None else images.pan))


def _plot_pixels(cube: xr.Dataset, pair: Pair, whole: Box, location: str) -> NDArray[np.float32]:
    shapes, codes = _read_plots(location, pair)
    tree = shapely.STRtree(shapes)
    near = ((box, np.sort(tree.query(pair.grid[box].extent.geom))) for box in whole.tiles(_PLOT_WINDOW))
    work = ((box, (shapes[rows], codes[rows])) for box, rows in near if len(rows))
    return _joined(list(map_windows(cube, partial(_pick, pair), work, large_results=True)))


def _read_plots(location: str, pair: Pair) -> tuple[NDArray[np.object_], NDArray[np.int64]]:
    """Each plot in the cube's CRS, and its class from 1. A point stands for three by three pixels of the cube."""
    shapes, codes = [], []
    for feature in read_features(location):
        value = {normal_key(key): value for key, value in feature.properties.items()}.get("class")
        word = _SPELLINGS.get(normal_key(str(value)), normal_key(str(value)))
        if word not in PLOT_CLASSES:
            where = f"Feature {feature.number} of {without_secrets(location)}"
            raise InputError(f"{where} has class = {value!r}. Give each plot a `class` of {', '.join(PLOT_CLASSES)}.")
        shape = project(feature.geometry, pair.grid.crs)
        shapes.append(shape if shape.area else shape.buffer(1.5 * abs(pair.grid.transform.a), cap_style="square"))
        codes.append(PLOT_CLASSES.index(word) + 1)
    return np.array(shapes, object), np.array(codes)
