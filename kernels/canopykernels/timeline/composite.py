"""One epoch from its acquisitions: how well each pixel was seen, and the view that stands for it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.compiled import kernel
from canopykernels.imagery import spectra
from canopykernels.imagery.observation import NO_DATA
from canopykernels.timeline.following import NOT_FOREST, Course, follow
from canopykernels.timeline.votes import (
    ABSENT,
    CLEAR,
    FALLOW,
    HIDDEN,
    OPENNESS,
    SHADED,
    VERDICT,
    WATER,
    WEIGHT,
    Days,
    likelihood_of,
)


class Tally(NamedTuple):
    """An epoch's int16 layers, NO_DATA where unknown.

    Attributes
    ----------
    chosen
        The position of the view that stands for the pixel.
    evidence
        The weight of the usable views or, by the paper's rule, of the one that decides.
    always_shaded
        How often a pixel that was never usable showed water flagged as shadow.
    last_forest, first_open, cleared_after, last_seen
        Days. `cleared_after` is the last day as forest of a pixel that was cleared inside the epoch.
    """

    chosen: NDArray[np.int16]
    likelihood: NDArray[np.int16]
    evidence: NDArray[np.int16]
    clear_count: NDArray[np.int16]
    water: NDArray[np.int16]
    always_shaded: NDArray[np.int16]
    last_forest: NDArray[np.int16]
    first_open: NDArray[np.int16]
    cleared_after: NDArray[np.int16]
    last_seen: NDArray[np.int16]


_CHOSEN, _LIKELIHOOD, _EVIDENCE, _CLEAR_COUNT, _WATER, _SHADED, _LAST_FOREST, _FIRST_OPEN, _CLEARED, _SEEN = range(10)
_MOST_EVIDENCE = 30_000


def counts_from_forest(bands: NDArray[np.int16]) -> NDArray[np.int16]:
    """Return the paper's rank: how far the infrared bands lie from the forest's 100, in tenths of a TM count."""
    counts = sum(np.abs(bands[band] - spectra.FOREST[band]) / units for band, units in spectra.UNITS_PER_COUNT.items())
    return np.minimum(10 * counts, 32000).astype(np.int16)


def tally(votes: NDArray[np.int8], days: Days, prior: NDArray) -> NDArray[np.int16]:
    """Return the layers of a Tally, stacked, for an epoch's votes of shape (view, 3, y, x).

    A pixel is followed through the epoch, and takes its state at the end. Its likelihood is the weighted mean of the
    views since any clearing. Of the clearest views that agree with the state, the one of median openness is chosen.
    """
    # The change trees must see a canopy as the images show it, whatever the reference says of fallows. The whole
    # record settles its cover.
    votes = votes.copy()
    np.putmask(votes[:, VERDICT], votes[:, VERDICT] == FALLOW, 100)
    prior = np.maximum(prior, 0)
    course = Course(*follow(votes, days._replace(epoch=0 * days.epoch), prior, epochs=1, regrowth_days=np.inf))
    is_cleared = course.score[0] >= 50
    is_forest = (course.kind[0] > NOT_FOREST) | ((course.score[0] != NO_DATA) & ~is_cleared)
    since = np.where(is_cleared, course.first_seen[0], np.int16(NO_DATA))
    out = _counted(votes, days)
    out[_CLEARED] = np.where(is_cleared, course.last_forest[0], NO_DATA)
    _settle(_flat(votes), days.number, is_forest.reshape(-1), since.reshape(-1), _flat(out))
    return out


def tally_closest(votes: NDArray[np.int8], days: Days, ranks: NDArray[np.int16]) -> NDArray[np.int16]:
    """Return the layers of a Tally by the paper's rule: the clearest view of lowest rank decides alone."""
    out = _counted(votes, days)
    weights = votes[:, WEIGHT]
    best = np.argmin(ranks + (CLEAR - weights).astype(np.int32) * 2**16, axis=0)
    weight, verdict, _ = np.take_along_axis(votes, best[None, None], axis=0)[0]
    likelihood = np.where(verdict > 100, 0, verdict)
    day = days.number[best]
    decided = {_CHOSEN: best, _LIKELIHOOD: likelihood, _EVIDENCE: weight, _WATER: verdict == WATER}
    decided[_LAST_FOREST] = np.where(likelihood >= 50, day, NO_DATA)
    decided[_FIRST_OPEN] = np.where(likelihood >= 50, NO_DATA, day)
    for layer, values in decided.items():
        np.copyto(out[layer], values, where=weight > HIDDEN, casting="unsafe")
    return out


def _flat(layers: NDArray) -> NDArray:
    return np.ascontiguousarray(layers).reshape(*layers.shape[:-2], -1)


def _counted(votes: NDArray[np.int8], days: Days) -> NDArray[np.int16]:
    """The layers that no rule decides. A pixel without a usable view shows the last that reached it."""
    out = np.full((len(Tally._fields), *votes.shape[2:]), NO_DATA, np.int16)
    out[[_EVIDENCE, _CLEAR_COUNT, _SHADED]] = 0
    for position, (vote, day) in enumerate(zip(votes, days.number)):
        _count(_flat(vote), position, day, _flat(out))
    out[_SHADED] *= out[_SEEN] == NO_DATA
    np.minimum(out[_CLEAR_COUNT], 254, out=out[_CLEAR_COUNT])
    return out


@kernel
def _count(vote: NDArray, position: int, day: int, out: NDArray) -> None:
    weight, verdict = vote[WEIGHT], vote[VERDICT]
    chosen, clear, shaded, seen = out[_CHOSEN], out[_CLEAR_COUNT], out[_SHADED], out[_SEEN]
    for i in range(len(weight)):
        chosen[i] = np.int16(position) if weight[i] != ABSENT else chosen[i]
        seen[i] = np.int16(day) if weight[i] > HIDDEN else seen[i]
    evidence = out[_EVIDENCE]
    for i in range(len(weight)):
        evidence[i] = min(evidence[i] + max(weight[i], 0), _MOST_EVIDENCE)
        clear[i] += weight[i] == CLEAR
        shaded[i] += verdict[i] == SHADED


@kernel
def _settle(votes: NDArray, day: NDArray, is_forest: NDArray, since: NDArray, out: NDArray) -> None:
    usable = np.empty(len(votes), np.int64)
    candidates = np.empty(len(votes), np.int64)
    for pixel in range(len(since)):
        count = total = forest = wet = 0
        for view in range(len(votes)):
            weight, verdict = votes[view, WEIGHT, pixel], votes[view, VERDICT, pixel]
            if weight > HIDDEN and day[view] >= since[pixel]:
                usable[count] = view
                count += 1
                total += weight
                forest += weight * likelihood_of(verdict)
                wet += weight * (verdict == WATER)
        if count == 0:
            continue
        is_water = 2 * wet > total
        likelihood = 0 if is_water else (2 * forest + total) // (2 * total)
        if likelihood >= 50 and not is_forest[pixel]:
            # Mirrored, so that a field that is mostly green has a likelihood as low as a brown one.
            likelihood = min(100 - likelihood, 49)
        out[_LIKELIHOOD, pixel] = likelihood
        out[_WATER, pixel] = is_water
        # The best views in order of openness. Agreeing with the state counts for more than any weight.
        best = kept = 0
        dated = -1
        for position in range(count):
            view = usable[position]
            agrees = (likelihood_of(votes[view, VERDICT, pixel]) >= 50) == (likelihood >= 50)
            if agrees and (likelihood >= 50 or dated < 0):
                dated = view
            merit = votes[view, WEIGHT, pixel] + CLEAR * agrees
            if merit > best:
                best, kept = merit, 0
            if merit == best:
                slot = kept
                while slot and votes[candidates[slot - 1], OPENNESS, pixel] > votes[view, OPENNESS, pixel]:
                    candidates[slot] = candidates[slot - 1]
                    slot -= 1
                candidates[slot] = view
                kept += 1
        chosen = candidates[(kept - 1) // 2]
        out[_CHOSEN, pixel] = chosen
        out[_LAST_FOREST if likelihood >= 50 else _FIRST_OPEN, pixel] = day[dated if dated >= 0 else chosen]


@kernel
def take_chosen(target: NDArray, source: NDArray, chosen: NDArray, position: int) -> None:
    """Copy the pixels of layers of shape (layer, pixel) for which this view was chosen.

    Numpy's `copyto` is ten times slower under a speckled mask.
    """
    for layer in range(len(target)):
        kept, new = target[layer], source[layer]
        for i in range(len(chosen)):
            replacement, old = new[i], kept[i]
            kept[i] = replacement if chosen[i] == position else old
