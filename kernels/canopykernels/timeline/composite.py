"""One epoch from its acquisitions: the state of each pixel, and the observation that stands for it."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.compiled import kernel
from canopykernels.forest.acquisition import View
from canopykernels.imagery import clouds, spectra
from canopykernels.imagery.mode import DISTANCE_UNITS
from canopykernels.imagery.observation import NO_DATA

# What an observation counts for. A suspect one is heard only when there is nothing better, or it is repeated.
CLEAR, NEAR_CLOUD, SUSPECT, HIDDEN, ABSENT = 40, 20, 7, 0, -1
# Change is mapped only on this much evidence.
ENOUGH = NEAR_CLOUD
WATER, SHADED = 101, 102
# A clearing inside an epoch must take a pixel from the forest's cluster to well outside it.
_CLEARING_STEP = 5 * DISTANCE_UNITS


class Vote(NamedTuple):
    """An acquisition's say. `verdict` is the forest likelihood, WATER, or SHADED for water flagged as shadow."""

    weight: NDArray[np.int8]
    verdict: NDArray[np.uint8]
    rank: NDArray[np.int16]


class Tally(NamedTuple):
    """Layers of int16, NO_DATA where unknown. `chosen` and the last three are positions among the acquisitions."""

    chosen: NDArray[np.int16]
    likelihood: NDArray[np.int16]
    evidence: NDArray[np.int16]
    clear_count: NDArray[np.int16]
    water: NDArray[np.int16]
    always_shaded: NDArray[np.int16]
    last_forest: NDArray[np.int16]
    first_open: NDArray[np.int16]
    cleared_after: NDArray[np.int16]


def cast_vote(view: View, rank: NDArray[np.int16] | None = None) -> Vote:
    """`rank` orders equally clear observations; it is the distance from forest unless given."""
    weight, verdict = np.empty(view.likelihood.shape, np.int8), np.empty_like(view.likelihood)
    _weigh(*(layer.reshape(-1) for layer in (*view.screening, view.likelihood, weight, verdict)))
    return Vote(weight, verdict, view.distance if rank is None else rank)


def abstention(shape_yx: tuple[int, int]) -> Vote:
    return Vote(np.full(shape_yx, ABSENT, np.int8), np.zeros(shape_yx, np.uint8), np.zeros(shape_yx, np.int16))


def count_once(votes: list[Vote]) -> None:
    """Leave only the weightiest of each pixel's votes from one overpass, in place.

    Neighbouring rows repeat about 20 km of the same pixels, and one view of smoke must not pass for two of a clearing.
    """
    for earlier, later in combinations(votes, 2):
        replaces = later.weight > earlier.weight
        for vote, dropped in ((earlier, replaces), (later, ~replaces)):
            np.putmask(vote.weight, dropped, ABSENT)
            np.putmask(vote.verdict, dropped, 0)


def counts_from_forest(bands: NDArray[np.int16]) -> NDArray[np.int16]:
    """The paper's rank: how far the infrared bands lie from the forest's 100, in tenths of a TM count."""
    counts = sum(np.abs(bands[band] - spectra.FOREST[band]) / units for band, units in spectra.UNITS_PER_COUNT.items())
    return np.minimum(10 * counts, 32000).astype(np.int16)


def tally(votes: list[Vote], *, closest: bool = False) -> Tally:
    """Combine votes given in date order.

    The state is the weighted mean of all usable observations or, after a clearing that was seen twice, of those
    since. The chosen observation has the median rank among the clearest that agree with the state. With `closest`,
    as in the paper, the clearest observation of lowest rank decides alone.
    """
    shape = votes[0].weight.shape
    out = np.full((len(Tally._fields), *shape), NO_DATA, np.int16)
    for y in range(0, shape[0], 48):
        rows = [np.stack([layer[y : y + 48].reshape(-1) for layer in layers], axis=1) for layers in zip(*votes)]
        _tally(*rows, closest, out.reshape(len(out), -1), y * shape[1])
    return Tally(*out)


@kernel
def _weigh(
    quality: NDArray,
    cloud: NDArray,
    shadow: NDArray,
    water: NDArray,
    likelihood: NDArray,
    weight: NDArray,
    verdict: NDArray,
) -> None:
    for i in range(len(weight)):
        usable = (
            SUSPECT if max(cloud[i], shadow[i]) >= clouds.SUSPECT else CLEAR if quality[i] == clouds.LOW else NEAR_CLOUD
        )
        weight[i] = ABSENT if quality[i] == 0 else HIDDEN if quality[i] == clouds.HIGH else usable
        shaded = (quality[i] == clouds.HIGH) & (shadow[i] >= clouds.CERTAIN) & water[i]
        verdict[i] = SHADED if shaded else WATER if water[i] else likelihood[i]


@kernel
def _tally(weights: NDArray, verdicts: NDArray, ranks: NDArray, closest: bool, out: NDArray, first: int) -> None:
    count = weights.shape[1]
    usable, order = np.empty(count, np.int64), np.empty(count, np.int64)
    for pixel in range(len(weights)):
        at, n, clear, shaded, last_present = first + pixel, 0, 0, 0, NO_DATA
        for view in range(count):
            usable[n] = view
            n += weights[pixel, view] > HIDDEN
            clear += weights[pixel, view] == CLEAR
            shaded += verdicts[pixel, view] == SHADED
            last_present = view if weights[pixel, view] != ABSENT else last_present
        out[0, at], out[2, at], out[3, at] = last_present, 0, min(clear, 254)
        out[5, at] = shaded if n == 0 else 0
        if n == 0:
            continue
        start = 0
        if closest:
            for position in range(n):
                view, best = usable[position], usable[start]
                if (weights[pixel, view], -ranks[pixel, view]) > (weights[pixel, best], -ranks[pixel, best]):
                    start = position
            n = start + 1
        elif n >= 3 and 50 <= verdicts[pixel, usable[0]] <= 100 and not 50 <= verdicts[pixel, usable[n - 1]] <= 100:
            start = _clearing(weights[pixel], verdicts[pixel], ranks[pixel], usable[:n])
            if start:
                out[8, at] = usable[start - 1]
        total = forest = wet = 0
        for position in range(start, n):
            weight, verdict = weights[pixel, usable[position]], verdicts[pixel, usable[position]]
            total += weight
            forest += weight * verdict * (verdict != WATER)
            wet += weight * (verdict == WATER)
        likelihood = 0 if 2 * wet > total else np.int64(np.float32(forest) / np.float32(total) + np.float32(0.5))
        out[1, at], out[2, at], out[4, at] = likelihood, min(total, 30000), 2 * wet > total
        agreeing = best_weight = 0
        for position in range(start, n):
            view = usable[position]
            weight = weights[pixel, view]
            if (50 <= verdicts[pixel, view] <= 100) != (likelihood >= 50):
                continue
            if likelihood >= 50:
                out[6, at] = view
            elif out[7, at] == NO_DATA:
                out[7, at] = view
            if weight > best_weight:
                agreeing, best_weight = 0, weight
            if weight == best_weight:
                slot = agreeing
                while slot and ranks[pixel, order[slot - 1]] > ranks[pixel, view]:
                    order[slot] = order[slot - 1]
                    slot -= 1
                order[slot] = view
                agreeing += 1
        out[0, at] = order[(agreeing - 1) // 2] if agreeing else usable[n - 1]
        if out[6 if likelihood >= 50 else 7, at] == NO_DATA:
            out[6 if likelihood >= 50 else 7, at] = out[0, at]


@kernel
def _clearing(weights: NDArray, verdicts: NDArray, ranks: NDArray, usable: NDArray) -> int:
    """How many of the usable observations came before a clearing that was then seen twice; 0 if there was none."""
    start, after, nearest = len(usable), 0, 32767
    while not 50 <= verdicts[usable[start - 1]] <= 100:
        start -= 1
        after += weights[usable[start]]
        nearest = min(nearest, ranks[usable[start]])
    before = total = distance = 0
    for view in usable[:start]:
        total += weights[view]
        if 50 <= verdicts[view] <= 100:
            before += weights[view]
            distance += weights[view] * ranks[view]
    is_step = before >= CLEAR and before >= 0.75 * total and after >= CLEAR + NEAR_CLOUD
    return start if is_step and nearest > max(distance / before + _CLEARING_STEP, 3 * distance / before) else 0


@kernel
def copy_where(target: NDArray, source: NDArray, mask: NDArray, top: int, left: int) -> None:
    """Copy `source` into `target` at (top, left). Numpy's `copyto` is ten times slower under a speckled mask."""
    for y in range(source.shape[0]):
        kept, new, chosen = target[top + y, left:], source[y], mask[top + y, left:]
        for x in range(len(new)):
            replacement, old = np.int16(new[x]), kept[x]
            kept[x] = replacement if chosen[x] else old
