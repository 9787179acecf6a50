"""Sampling a scene's stored values, to check its band order and scale against what land looks like."""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.windows import Window

from canopycube.io.rasters import gdal_options, open_raster, with_retries
from canopycube.sources.offsets import with_true_offset
from canopycube.sources.stored_scene import BANDS, Layer, StoredScene

_PATCHES_ACROSS = 3
_PATCH_PIXELS = 48
# A verdict needs this many pixels, and this share of the sample.
_FEWEST_PIXELS = 100
_LEAST_SHARE = 0.1
# Green leaves reflect this much near infrared, and more than any other band by these factors. Little else does so
# in any one band, so they can be found before the bands are known.
_LEAF_NIR = (0.18, 0.7)
_DARKEST_SUNLIT_LEAVES = 0.14
_OVER_SECOND_BAND = 1.5
_OVER_DARKEST_BAND = 4
# Leaves are darker in the first band of each pair. Haze and dry seasons stay within the factor.
_DARKER_ON_LEAVES = (("red", "swir1"), ("swir2", "swir1"), ("red", "green"))
_MARGIN = 1.3
# Bare land is at least this much brighter than leaves in red.
_SOIL_OVER_LEAVES = 0.02
# And its red is at least this share of its swir1.
_LEAST_SOIL_RED = 0.2
# The limits of a scene's median: in its brightest band over the darkest water and under saturated cloud, and in its
# darkest band above what too much atmospheric correction leaves.
_DARKEST_SCENE = 0.005
_BRIGHTEST_SCENE = 2.5
_MOST_NEGATIVE = -0.05
# Collection 2 sets a confidence in bits 8 to 15 of every pixel that is not fill.
_LEAST_C2_QUALITY = 1024
_C2_SCALE = 2.75e-5
_C2_ADVICE = "Landsat Collection 2 Level-2 needs scale 0.0000275 and offset -0.2"


def implausibility(scene: StoredScene) -> str | None:
    """Return why a sample of the scene cannot be what its bands, scale and offset claim; None if it can be."""
    scene = with_true_offset(scene)
    if scene.qa and scene.qa_layout == "c2":
        flags = sample(scene, {"qa": scene.qa})[0]
        if (flags := flags[flags > 1]).size and np.median(flags) < _LEAST_C2_QUALITY:
            return f"its quality band holds values near {np.median(flags):g}, so it is not QA_PIXEL; ignore it with -"
    layers = {name: scene.bands[name] for name in BANDS if name in scene.bands}
    if len(layers) < 2:
        return None
    counts = sample(scene, layers)
    # Fill is the same in every band, whether or not it is tagged.
    counts = counts[:, np.isfinite(counts).all(axis=0) & (counts != counts[0]).any(axis=0)]
    if counts.shape[1] < _FEWEST_PIXELS:
        return None
    bands = {name: own * layer.scale + layer.offset for (name, layer), own in zip(layers.items(), counts)}
    return _wrong_scale(bands, next(iter(layers.values()))) or _wrong_order(bands)


def sample(scene: StoredScene, layers: dict[str, Layer]) -> NDArray[np.float64]:
    """Return stored values as (band, pixel), with NaN for fill. Files on different grids give no pixels."""

    def read(href: str, indices: list[int]) -> tuple[Any, NDArray[np.float64]]:
        with rasterio.Env(**gdal_options()), open_raster(href, scene.access) as dataset:
            tops, lefts = (_patch_starts(side) for side in dataset.shape)
            windows = [Window(left, top, _PATCH_PIXELS, _PATCH_PIXELS) for top, left in product(tops, lefts)]
            patches = [dataset.read(indices, window=window, masked=True) for window in windows]
            values = np.ma.concatenate([patch.reshape(len(indices), -1) for patch in patches], axis=1)
            return (dataset.shape, dataset.transform), values.astype(float).filled(np.nan)

    grids = set()
    found: dict[str, NDArray[np.float64]] = {}
    for href in dict.fromkeys(layer.href for layer in layers.values()):
        own = {name: layer for name, layer in layers.items() if layer.href == href}
        indices = [layer.index for layer in own.values()]
        action = partial(read, href, indices)
        grid, values = with_retries(action, what=f"scene {scene.id}", href=href, access=scene.access)
        grids.add(grid)
        found |= {name: np.where(row == own[name].fill, np.nan, row) for name, row in zip(own, values)}
    return np.array([found[name] for name in layers]) if len(grids) == 1 else np.empty((len(layers), 0))


def _patch_starts(side: int) -> list[int]:
    centres = side * np.arange(1, _PATCHES_ACROSS + 1) // (_PATCHES_ACROSS + 1)
    return np.unique((centres - _PATCH_PIXELS // 2).clip(0)).tolist()


def _wrong_scale(bands: dict[str, NDArray[np.float64]], layer: Layer) -> str | None:
    medians = {name: float(np.median(values)) for name, values in bands.items()}
    # Too much correction for smoke leaves blue far below zero in real products.
    darkest, brightest = min(medians[name] for name in medians if name != "blue"), max(medians.values())
    # Only cloud passes 1, and cloud is about as bright in red as in near infrared.
    is_glaring = medians.get("nir", 0) > max(1.2, _MARGIN * medians.get("red", np.inf))
    lacks_offset = np.isclose(layer.scale, _C2_SCALE) and layer.offset == 0 and darkest > 0.18
    is_in_range = _DARKEST_SCENE < brightest < _BRIGHTEST_SCENE and darkest > _MOST_NEGATIVE
    if is_in_range and not (is_glaring or lacks_offset or _has_impossible_leaves(bands)):
        return None
    return (
        f"scale {layer.scale:g} and offset {layer.offset:g} give its bands a typical reflectance of {darkest:.3g} to "
        f"{brightest:.3g}, which is implausible; value × scale + offset must run from 0 to 1 ({_C2_ADVICE})"
    )


def _has_impossible_leaves(bands: dict[str, NDArray[np.float64]]) -> bool:
    """Whether pixels with the shape of a leaf's spectrum, which no scale alters, are far too bright or too dark."""
    if not {"red", "nir"} <= bands.keys():
        return False
    nir = bands["nir"]
    is_leaf = (bands["red"] > 0) & (nir > _OVER_DARKEST_BAND * bands["red"])
    if is_leaf.mean() < 3 * _LEAST_SHARE:
        return False
    # Leaves in a cloud's shadow are dark too, but then something else is bright.
    return bool(np.median(nir[is_leaf]) > _LEAF_NIR[1] or np.percentile(nir, 99) < _DARKEST_SUNLIT_LEAVES)


def _wrong_order(bands: dict[str, NDArray[np.float64]]) -> str | None:
    ranked = np.sort(np.array(list(bands.values())), axis=0)
    darkest, second, brightest = ranked[0], ranked[-2], ranked[-1]
    is_leaf = (brightest > _LEAF_NIR[0]) & (brightest < _LEAF_NIR[1])
    is_leaf &= (brightest > _OVER_SECOND_BAND * second) & (brightest > _OVER_DARKEST_BAND * darkest)
    if {"red", "nir", "swir1"} <= bands.keys():
        # Dry or burnt ground can peak as sharply, in swir1, but it rises through red and nir to get there.
        red, nir, swir1 = bands["red"], bands["nir"], bands["swir1"]
        is_leaf &= ~((swir1 > nir) & (nir > red) & (red > _LEAST_SOIL_RED * swir1))
    if "nir" not in bands or is_leaf.sum() < max(_FEWEST_PIXELS, _LEAST_SHARE * is_leaf.size):
        return None
    leaves = {name: float(np.median(values[is_leaf])) for name, values in bands.items()}
    if (peak := max(leaves, key=leaves.__getitem__)) != "nir":
        trouble = f"brightest in the band called {peak}, not in nir"
    elif swapped := [
        (dark, bright)
        for dark, bright in _DARKER_ON_LEAVES
        if dark in leaves and bright in leaves and leaves[dark] > _MARGIN * max(leaves[bright], 0.01)
    ]:
        trouble = "brighter in the band called {} than in {}".format(*swapped[0])
    elif _has_blue_soil(bands, leaves):
        return "its bare land is blue and not red, so those two bands are swapped; correct their order"
    else:
        return None
    spectrum = ", ".join(f"{name} {value:.2f}" for name, value in leaves.items())
    return f"its vegetation is {trouble} ({spectrum}), so the bands are in another order; correct their order"


def _has_blue_soil(bands: dict[str, NDArray[np.float64]], leaves: dict[str, float]) -> bool:
    """Whether bare land differs from leaves more in blue than in red. Haze, which lifts both, cancels out."""
    if not {"blue", "red", "swir1"} <= bands.keys():
        return False
    # Cloud and smoke are darker in the shortwave infrared than in the near infrared.
    is_bare = (bands["swir1"] > bands["nir"]) & (bands["swir1"] > _OVER_SECOND_BAND * leaves["swir1"])
    if is_bare.sum() < _FEWEST_PIXELS:
        return False
    blue, red = (np.median(bands[name][is_bare]) - leaves[name] for name in ("blue", "red"))
    return bool(blue > max(_MARGIN * red, _SOIL_OVER_LEAVES))
