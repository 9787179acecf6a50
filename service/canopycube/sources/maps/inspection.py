"""Looking at a reference's values before training on it. What cannot be read rightly is refused by name."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import islice

import numpy as np
import shapely
from numpy.typing import NDArray

from canopycube.errors import InputError
from canopycube.job.inputs import ReferenceSettings
from canopycube.sources.maps import layers, legends, survey
from canopycube.sources.maps.cover import WATER, as_percent
from canopycube.sources.maps.legends import Legend
from canopycube.sources.maps.reference import Reference

# The extremes of the usual integer types, and MOD44B's fill. Negative values are fill too.
_FILLS = (253, 254, 255, 32767, 65535)
# No legend in use shows more classes than this in one landscape, and real percent cover shows more values.
_MOST_CLASSES = 50
# A smaller map shows few values whatever it holds.
_FEWEST_PIXELS = 256
# Legends that count from 1, of which IGBP's 17 classes are the longest, end below this.
_SMALL_CODES = 20
# Cubic resampling carries shares a little past 1.
_LARGEST_SHARE = 1.5
# A sample that has less of something than this is taken to have none.
_TRACE = 0.02
# Tiles that share less than this of the smaller one only have a margin in common.
_MARGIN = 0.1
_MOST_PAIRS = 16
# Rivers that a map leaves without data take less of intact forest than this.
_MOST_GAPS = 0.05


def inspected(reference: Reference, legend: Legend, settings: ReferenceSettings, area: shapely.Geometry) -> Reference:
    """Return the reference as its values show that it must be read, with a warning for whatever had to be inferred.

    `legend` is what names and settings say, and `area` is all that the job's scenes can reach.
    """
    if not (tiles := [tile for tile in reference.tiles if not layers.is_hdf(tile.href)]):
        return reference
    name = tiles[0].name
    if legend is not legends.MOD44B and legend is not legends.GFC:
        reference = _with_overlaps_checked(reference, area)
    values = survey.values_at(tiles, survey.points_over(reference.footprint.intersection(area), tiles[0]))
    named = (*reference.forest_values, *reference.water_values)
    fills = [value for value in np.unique(values).tolist() if (value < 0 or value in _FILLS) and value not in named]
    values[np.isin(values, fills) | np.isinf(values)] = np.nan
    seen = np.unique(values[~np.isnan(values)])
    if not seen.size:
        raise InputError(f"reference.source {name} holds only no-data around the region; give a map that covers it")
    if legend.forest and not settings.legend and _is_plainly_cover(seen, settings.forest_threshold):
        # A map of cover that only has a product's name in its own.
        legend = legends.PERCENT
        reference = replace(reference, product="", forest_values=(), unknown_values=())
        reference = replace(reference, water_values=settings.water_values)
    if not reference.forest_values:
        if seen.tolist() == [0] and 255 in fills:
            raise InputError(
                f"reference.source {name} holds only 0 and 255; name its forest in reference.forest_values"
            )
        reference = _as_cover(reference, legend, settings, values)
    elif settings.forest_values:
        _check_given_classes(name, settings.forest_values, seen)
    else:
        _check_product(name, legend, seen)
    if reference.forest_values:
        reference = replace(reference, unknown_values=(*reference.unknown_values, *fills))
    _check_open_land(reference, settings.forest_threshold, values)
    return _with_zero_settled(reference, legend, settings.forest_threshold, values)


def _warned(reference: Reference, warning: str) -> Reference:
    return replace(reference, warnings=(*reference.warnings, warning))


def _listed(values: NDArray[np.float32]) -> str:
    if len(values) > 12:
        return f"{len(values)} values from {values[0]:g} to {values[-1]:g}"
    return ", ".join(f"{value:g}" for value in values)


def _with_overlaps_checked(reference: Reference, area: shapely.Geometry) -> Reference:
    """Files that give different values for the same land are different years or layers, not tiles of one map."""
    tiles = reference.tiles
    footprints = np.array([tile.footprint for tile in tiles], object)
    touching = ((tiles[i], tiles[j]) for i, j in shapely.STRtree(footprints).query(footprints, "intersects").T if i < j)
    overlaps = (
        (one, other, shared & area)
        for one, other in touching
        if (shared := one.footprint & other.footprint).area > _MARGIN * min(one.footprint.area, other.footprint.area)
        and (shared & area).area
    )
    for one, other, shared in islice(overlaps, _MOST_PAIRS):
        points = survey.points_over(shared, one)
        first, second = survey.values_at([one], points), survey.values_at([other], points)
        both = (first > 0) & (second > 0)
        if not (first[both] != second[both]).any():
            continue
        trouble = f"{other.name} and {one.name} give different values for the same land"
        if one.year is None:
            raise InputError(f"reference.source: {trouble}; put each one's year in its name, or keep only one")
        return _warned(reference, f"{trouble} in {one.year}. The second is used where they overlap.")
    return reference


def _is_plainly_cover(seen: NDArray[np.float32], threshold: int) -> bool:
    land = seen[seen != WATER]
    return len(land) > _MOST_CLASSES and threshold <= land[-1] <= 100


def _check_given_classes(name: str, forest: tuple[int, ...], seen: NDArray[np.float32]) -> None:
    if (blended := seen[seen != seen.round()]).size:
        raise InputError(
            f"reference.forest_values names classes, but {name} holds values such as {blended[0]:g}; "
            "resample classes by nearest neighbour, or remove forest_values for a map of cover"
        )
    if not np.isin(forest, seen).any():
        raise InputError(
            f"reference.forest_values is {list(forest)}, but around the region {name} holds only {_listed(seen)}; "
            "name the classes that are forest, or remove forest_values for a map of percent cover"
        )
    if np.count_nonzero(seen <= 100) > _MOST_CLASSES and len(forest) <= 2:
        raise InputError(
            f"reference.forest_values names classes, but {name} holds {_listed(seen)}, as percent cover does; "
            "remove forest_values and set forest_threshold. If they are classes, resample them by nearest neighbour"
        )


def _check_product(name: str, legend: Legend, seen: NDArray[np.float32]) -> None:
    if not _fits(legend, seen):
        raise InputError(
            f"reference.source {name} is taken for {legend.title}, but its values ({_listed(seen)}) do not fit that "
            'legend, or include no forest; name its classes in reference.forest_values, or set legend = "percent"'
        )


def _fits(legend: Legend, seen: NDArray[np.float32]) -> bool:
    values = set(seen.tolist())
    return len(values) <= _MOST_CLASSES and values <= legend.codes and not values.isdisjoint(legend.forest)


def _as_cover(
    reference: Reference, legend: Legend, settings: ReferenceSettings, values: NDArray[np.float32]
) -> Reference:
    """Check that a map without classes is cover, and find whether it runs to 1 or to 100."""
    name, threshold = reference.tiles[0].name, settings.forest_threshold
    land = values[~np.isnan(values) & ~np.isin(values, reference.water_values or (WATER,))]
    if not (seen := np.unique(land)).size:
        return reference
    is_whole = bool((seen == seen.round()).all())
    if not is_whole and seen[-1] <= _LARGEST_SHARE:
        return _warned(replace(reference, full_cover=1), f"{name} runs from 0 to 1, so 1 is read as 100 % cover.")
    is_trusted = settings.legend == "percent" or (legend is not legends.PERCENT and seen[-1] != 1)
    is_large = any(math.prod(layers.tile_header(tile).shape) >= _FEWEST_PIXELS for tile in reference.tiles)
    if not is_trusted and is_whole and is_large and _looks_like_classes(seen, threshold):
        likely = [key for key, known in legends.BY_SETTING.items() if _fits(known, seen) and len(seen) > 2]
        product = f'; or legend = "{likely[0]}" if it is {legends.BY_SETTING[likely[0]].title}' if likely else ""
        raise InputError(
            f"reference.source {name} holds {_listed(seen)}, which look like classes and not percent tree cover. "
            f'Set reference.forest_values and water_values{product}; or legend = "percent" if it is percent cover'
        )
    # Cover may have a fill or two of its own over 100.
    beyond, is_few = land[land > 100], is_large and 1 < len(seen) <= _MOST_CLASSES
    is_varied = len(np.unique(beyond)) > 2
    # Resampling blends MOD44B's water, 200, into its cover. Global Forest Change has nothing over 100.
    is_doubtful = (is_varied and legend is legends.GFC) if is_trusted else (is_varied or is_few)
    if is_doubtful and beyond.size > _TRACE * land.size:
        raise InputError(
            f"reference.source {name} holds {_listed(seen)}, so it is not percent tree cover. Rescale it to run from 0 "
            'to 100, or name its classes in reference.forest_values; legend = "percent" ignores what is over 100'
        )
    if not ((land >= threshold) & (land <= 100)).any():
        advice = "Lower reference.forest_threshold, or set forest_values if it holds classes."
        return _warned(reference, f"{name} has no cover of {threshold} % or more around the region. {advice}")
    return reference


def _looks_like_classes(seen: NDArray[np.float32], threshold: int) -> bool:
    if len(seen) == 1:
        return bool(seen[0] == 1)
    if seen[-1] <= _SMALL_CODES:
        return True
    # Cover takes most of the values in its range, and a legend leaves gaps.
    if len(seen) > min(_MOST_CLASSES, (seen[-1] - seen[0]) / 2):
        return False
    if seen[-1] < threshold:
        return True
    # MapBiomas's codes leave no gaps, so only its forest formation, 3, tells it apart.
    is_mapbiomas = 3 in seen and _fits(legends.MAPBIOMAS, seen)
    is_prodes = {legends.PRODES_FIRST_YEAR - 2000, legends.PRODES_WATER, legends.PRODES_NON_FOREST} & set(seen.tolist())
    is_esa = _fits(legends.WORLDCOVER, seen) or _fits(legends.ESA_CCI, seen)
    return len(seen) > 2 and bool(is_mapbiomas or is_esa or (is_prodes and _fits(legends.PRODES, seen)))


def _check_open_land(reference: Reference, threshold: int, values: NDArray[np.float32]) -> None:
    """A map that was masked to its forest has lost its open land, and its gaps cannot be told from a clipped edge."""
    percent, is_mapped = as_percent(values, reference), ~np.isnan(values)
    is_gap = ~is_mapped
    for axis in (0, 1):
        passed = is_mapped.cumsum(axis)
        is_gap &= (passed > 0) & (passed < is_mapped.sum(axis, keepdims=True))
    if np.mean(percent < threshold) <= _TRACE * np.mean(percent <= 100) and is_gap.mean() > _MOST_GAPS:
        raise InputError(
            f"reference.source {reference.tiles[0].name} has no open land, only gaps of no data within its forest, as "
            "after masking; save it again with open land as 0, which is unmask(0) in Earth Engine"
        )


def _with_zero_settled(reference: Reference, legend: Legend, threshold: int, values: NDArray[np.float32]) -> Reference:
    """Decide whether 0 is open land or no data. Tools tag real zeros as no data, and pad clipped maps with others."""
    name, zero = reference.tiles[0].name, values == 0
    is_named = 0 in (*reference.forest_values, *reference.water_values, *reference.unknown_values)
    if is_named or reference.mask_tiles:
        return reference
    is_tagged = any(layers.tile_header(tile).nodata == 0 for tile in reference.tiles if tile.keeps_zero)
    others = as_percent(values[values > 0], reference)
    has_other_open_land = np.count_nonzero(others < threshold) > _TRACE * others.size
    without_zero = replace(reference, unknown_values=(*reference.unknown_values, 0))
    if is_tagged and (not zero.any() or (has_other_open_land and reference.forest_values)):
        return without_zero if reference.forest_values else reference
    if has_other_open_land and zero.mean() > _TRACE and legend is not legends.PRODES and _only_surrounds(values):
        return _warned(without_zero, f"{name} has 0 only around its edges, as a clipped map has, so 0 is no data.")
    if not is_tagged:
        return reference
    advice = "If 0 does mark land that was not mapped, give that land another value, such as 255."
    return _warned(
        reference, f"{name} tags 0 as no data, which would hide its open land, so 0 is read as open. {advice}"
    )


def _only_surrounds(values: NDArray[np.float32]) -> bool:
    """Whether zeros lie around the mapped land, and hardly ever within it as clearings do."""
    from scipy.ndimage import binary_fill_holes

    zero = values == 0
    return bool((binary_fill_holes(values > 0) & zero).sum() < _TRACE * zero.sum())
