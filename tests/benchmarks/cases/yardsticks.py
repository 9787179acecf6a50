"""Two label-free detectors that run straight on a set of histories: a short rule, and pyxccd's COLD.

Neither sees a neighbourhood, so they show what the time axis alone holds. Each returns whether a pixel ends as
forest, and the day of its loss.
"""

from importlib.util import find_spec

import numpy as np

from tests.benchmarks.cases.histories import FILL, NO_DAY
from tests.benchmarks.cases.mosaics import FIRST_YEAR, MISPLACED
from tests.benchmarks.cases.score import against_histories

# The rule's constants were chosen while looking at rondonia-decade and bolivia-dry. These are in forest spreads.
_OPEN_AT_FIRST, _OPEN_AT_LAST = 4, 3
_ALLOWANCE, _LARGEST_STEP, _LIMIT = 2.5, 7, 8
_FEWEST_FOREST_PIXELS = 20
# COLD needs some years to fit its first model.
_COLD_SHORTEST = np.timedelta64(2000, "D")
_COLD_CLOUD = 4
# pyxccd counts days from here, and is given no blue band.
DAY_ZERO = np.datetime64("0000-12-31")
_GREEN, SWIR1 = 0, 3


def score_yardsticks(histories):
    """The figures of each detector that can run on this set, by its name."""
    found = {"rule": _rule(_series(histories), histories.dates, histories.truth)}
    if np.ptp(histories.dates) > _COLD_SHORTEST and find_spec("pyxccd"):
        found["COLD"] = _cold(histories)
    return {
        name: against_histories(histories.truth, histories.cleared, ~np.isnat(loss_by), loss_by, forest)
        for name, (forest, loss_by) in found.items()
    }


def _series(histories):
    counts = histories.reflectance
    return np.where(((counts == FILL) | (counts > 10_000)).any(axis=2, keepdims=True), np.nan, counts)


def _rule(series, dates, truth):
    """Its idea of where the forest is has the same faults as the mosaic's tree cover."""
    recent = dates >= np.datetime64(f"{FIRST_YEAR}-01-01")
    misplaced = (np.random.default_rng(0).random(len(truth)) < MISPLACED) & (truth == "open").any()
    openness = np.stack([_openness(view, (truth != "open") ^ misplaced) for view in series[:, recent].swapaxes(0, 1)])
    forest, loss_by = zip(*(_follow(history, dates[recent]) for history in openness.T))
    return np.array(forest), np.array(loss_by)


def _openness(view, said_forest):
    """How far each pixel lies on the open side of that day's forest, in the forest's spreads. NaN where hidden."""
    blue, _, red, nir, swir1, swir2 = view.T
    clear = blue < 1400
    if np.sum(clear & said_forest) >= _FEWEST_FOREST_PIXELS:
        is_hazy = blue - red / 2 >= np.percentile(blue[clear & said_forest], 20) + 150
        clear &= ~is_hazy
    forest = clear & said_forest
    if forest.sum() < _FEWEST_FOREST_PIXELS:
        return np.full(len(view), np.nan)
    is_lit = (nir > 0.6 * np.median(nir[forest])) | (swir1 > 0.7 * np.median(swir1[forest]))
    index = swir1 + swir2 + 1.5 * red - 0.3 * nir - 1.5 * blue
    # Clearings swell the upper half. These two percentiles of a normal distribution are 0.92 spreads apart.
    low, middle = np.percentile(index[forest & is_lit], [12, 40])
    return np.where(clear & is_lit, (index - middle) / max((middle - low) / 0.92, 60), np.nan)


def _follow(openness, dates):
    """A cumulative sum against the pixel's own level."""
    seen = np.isfinite(openness)
    if seen.sum() < 2 or (first := np.median(openness[seen][:2])) > _OPEN_AT_FIRST:
        return False, NO_DAY
    level = np.clip(first, -2, 2) / 2
    weight, total, began = 2, 0, NO_DAY
    for value, day in zip(openness[seen], dates[seen]):
        step = value - level
        total = max(0, total + min(step, _LARGEST_STEP) - _ALLOWANCE)
        if total == 0:
            began = NO_DAY
            weight = min(weight + 1, 20)
            level += np.clip(step, -3, 3) / weight
        elif np.isnat(began):
            began = day
        if total >= _LIMIT:
            return False, began
    return level < _OPEN_AT_LAST, NO_DAY


def pyxccd_inputs(histories):
    """Each pixel's days, bands from green on, and quality; and the options that pyxccd advises for Landsat."""
    ordinals = (histories.dates - DAY_ZERO).astype("int64")
    options = {"lam": 20, "tmask_b1_index": _GREEN + 1, "tmask_b2_index": SWIR1 + 1}
    for bands in _series(histories)[..., 1:]:
        quality = np.where((bands > 0).all(axis=1), 0, _COLD_CLOUD)
        yield (ordinals, np.nan_to_num(bands).astype("int64"), quality), options


def _cold(histories):
    """With its defaults, and three more years to start on. A loss is the first sure break that brightens SWIR1."""
    from pyxccd import cold_detect_flex

    earliest, loss_by = np.datetime64(f"{FIRST_YEAR + 1}-01-01"), []
    for arguments, options in pyxccd_inputs(histories):
        parts = cold_detect_flex(*arguments, **options)
        breaks = (part for part in parts if part["change_prob"] == 100 and part["magnitude"][SWIR1] > 0)
        days = (DAY_ZERO + int(part["t_break"]) for part in breaks)
        loss_by.append(next((day for day in days if day >= earliest), NO_DAY))
    return np.isnat(np.array(loss_by)), np.array(loss_by)
