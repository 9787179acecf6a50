"""Following each pixel through its views in date order, to find when it was forest, cleared and grown again.

Evidence of clearing is a cumulative sum (Page 1954) of how far each view lies above the pixel's own level. Open land
is green for half of the year, but forest never looks open in a clear view. So open views decide, and a clearing is
undone only by years without one.

Openness and evidence are in standard deviations of each day's forest.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.compiled import inlined, kernel
from canopykernels.forest.openness import MIXED_RANGE, OPEN, OPENNESS_UNITS
from canopykernels.imagery.observation import NO_DATA
from canopykernels.timeline.votes import (
    CLEAR,
    ENOUGH,
    FALLOW,
    HIDDEN,
    OPENNESS,
    VERDICT,
    WATER,
    WEIGHT,
    Days,
    likelihood_of,
)

NOT_FOREST, UNDISTURBED, REGROWTH = range(3)

# A view is evidence only beyond this much above the pixel's own level: three standard deviations.
_ALLOWANCE = 3.0
# A pixel that sheds its leaves is allowed this many of its own standard deviations, where that is more.
_OWN_SPREADS = 2.0
# The most that one clear view adds, so that no single cloud confirms a loss.
_STARK = 5.0
# Two stark views confirm a loss, as in GLAD's alerts, and faint ones need more, as in DIST-ALERT.
_CONFIRMED = 2 * _STARK
# One view that is nearly stark makes a loss provisional.
_PROVISIONAL = 4.0
# The least that a view adds when the trees call it open, and what it adds when it shows water.
_OPEN_BY_TREES, _FLOODED = 1.0, 2.0
# What a view of a mixed pixel adds or takes away, at most.
_MIXED = 2.0
# Darker than this, an open-looking view may be shade. It then neither adds evidence nor takes any away.
_SHADE = -1.0
# The pixel's level starts at the forest's, with the weight of half a view, and remembers about twenty views.
_FIRST_WEIGHT, _MEMORY = 0.5, 20.0
# How far the reference moves the boundary of forest at the start of the record.
_PRIOR_SHIFT = 1.0
# Until a year has shown how far a pixel's own seasons swing, the reference's forest is allowed this much more.
_LEAF_FALL = 2.0
# A level from n clear views is taken to be uncertain by this over √n.
_LEVEL_ERROR = 1.0
# Three clear views are enough to know a pixel by.
_WELL_KNOWN = 3.0
# A majority of views that a tie does not reach, as a mean forest likelihood.
_MAJORITY = 52.0
# Closed canopy lies within this of the forest.
_CLOSED = 2.0
_YEAR = 365
# Longer than any one season of cloud.
_LAPSE_DAYS = 270
# Rows of a pixel's table of usable views.
_WEIGHT, _OPENNESS, _LIKELIHOOD, _IS_WATER, _DAY, _IS_GREEN, _EPOCH, _IS_FALLOW = range(8)
_KIND, _SCORE, _LAST_FOREST, _FIRST_SEEN, _CONFIRMED_ON, _VIEWS, _IS_FAINT = range(7)


class Course(NamedTuple):
    """Each pixel's course: int16 layers of shape (epoch, y, x).

    Attributes
    ----------
    kind
        NOT_FOREST, UNDISTURBED or REGROWTH at the epoch's end. NO_DATA for a pixel without any usable view.
    score
        From 0 to 100, in the epoch in which a clearing was first seen; NO_DATA elsewhere, as the rest are. It is 50
        for a provisional clearing, and for one that is just confirmed. Under 50, the views alone do not decide.
    last_forest, first_seen, confirmed_on
        Days.
    views
        How many views have shown the clearing.
    is_faint
        1 where the few views before it do not surely show closed canopy, as with a fallow.
    """

    kind: NDArray[np.int16]
    score: NDArray[np.int16]
    last_forest: NDArray[np.int16]
    first_seen: NDArray[np.int16]
    confirmed_on: NDArray[np.int16]
    views: NDArray[np.int16]
    is_faint: NDArray[np.int16]


def follow(
    votes: NDArray[np.int8], days: Days, prior: NDArray, *, epochs: int, threshold: int = 50, regrowth_days: float
) -> NDArray[np.int16]:
    """Return the layers of a Course, stacked.

    Parameters
    ----------
    votes : ndarray of int8, shape (view, 3, y, x)
    prior : ndarray, shape (y, x)
        1 where the reference has forest, -1 where it has open land, and 0 where it does not say.
    threshold : int
        The score that confirms a loss.
    regrowth_days : float
        How long land must go without looking open before it is forest again.
    """
    out = np.full((len(Course._fields), epochs, prior.size), NO_DATA, np.int16)
    flat_votes = np.ascontiguousarray(votes).reshape(len(votes), 3, prior.size)
    limit = _CONFIRMED * threshold / 50
    _follow(flat_votes, *days, prior.astype(np.int8).reshape(-1), limit, float(regrowth_days), out)
    return out.reshape(len(out), epochs, *prior.shape)


@kernel
def _follow(
    votes: NDArray,
    day: NDArray,
    epoch: NDArray,
    is_green: NDArray,
    priors: NDArray,
    limit: float,
    regrowth_days: float,
    out: NDArray,
) -> None:
    views = np.empty((len(votes), 8))
    for pixel in range(len(priors)):
        count = 0
        is_plain_forest = True
        for view in range(len(votes)):
            if votes[view, WEIGHT, pixel] > HIDDEN:
                verdict = votes[view, VERDICT, pixel]
                views[count, _WEIGHT] = votes[view, WEIGHT, pixel] * (1 / CLEAR)
                views[count, _OPENNESS] = votes[view, OPENNESS, pixel] * (1 / OPENNESS_UNITS)
                views[count, _LIKELIHOOD] = likelihood_of(verdict)
                views[count, _IS_FALLOW] = verdict == FALLOW
                views[count, _IS_WATER] = verdict == WATER
                views[count, _DAY] = day[view]
                views[count, _IS_GREEN] = is_green[view]
                views[count, _EPOCH] = epoch[view]
                is_plain_forest &= (_MAJORITY < verdict <= 100) & (views[count, _OPENNESS] <= _CLOSED)
                count += 1
        # Most pixels never leave the forest's cluster, and need no following.
        if count and is_plain_forest:
            for step in range(out.shape[1]):
                out[_KIND, step, pixel] = UNDISTURBED
        elif count:
            _follow_pixel(views, count, priors[pixel], limit, regrowth_days, out, pixel)


@kernel
def _follow_pixel(
    views: NDArray, count: int, prior: int, limit: float, regrowth_days: float, out: NDArray, pixel: int
) -> None:
    """Alternate between a stretch of forest, which a clearing ends, and one of open land, which regrowth ends."""
    start, kind, since_epoch = 0, UNDISTURBED, 0
    while True:
        first, confirming, level, score = _next_clearing(views, start, count, prior, limit, regrowth_days)
        if start == 0 and not _began_as_forest(views, first, count, prior, regrowth_days):
            kind, first = NOT_FOREST, 0
        for step in range(since_epoch, out.shape[1]):
            out[_KIND, step, pixel] = kind
        if first == count:
            return
        start = _regrown_from(views, first, count, regrowth_days)
        if kind != NOT_FOREST:
            found_in = int(views[first, _EPOCH])
            for step in range(found_in, out.shape[1]):
                out[_KIND, step, pixel] = NOT_FOREST
            out[_SCORE, found_in, pixel] = score
            out[_LAST_FOREST, found_in, pixel] = views[_last_as_forest(views, first), _DAY]
            out[_FIRST_SEEN, found_in, pixel] = views[first, _DAY]
            if confirming < count:
                out[_CONFIRMED_ON, found_in, pixel] = views[confirming, _DAY]
            weight, openness, _, _ = _means(views, 0, first, True)
            is_closed = _at_most(openness, weight) <= _CLOSED
            out[_IS_FAINT, found_in, pixel] = weight < 2 and not is_closed
            shown = 0
            for view in range(first, min(start, count)):
                shown += _evidence(views, view, level, _ALLOWANCE) >= 0
            out[_VIEWS, found_in, pixel] = min(max(shown, 1), 254)
        if start > count:
            return
        kind, since_epoch = REGROWTH, int(views[start - 1, _EPOCH])


@inlined
def _evidence(views: NDArray, view: int, level: float, allowance: float) -> float:
    """What one view adds to the evidence of clearing. A view of forest takes some away."""
    excess = min(views[view, _OPENNESS] - max(level, _SHADE) - allowance, _STARK)
    if views[view, _IS_WATER]:
        excess = _FLOODED
    elif _is_mixed(views, view):
        excess = _MIXED * (50 - views[view, _LIKELIHOOD]) / MIXED_RANGE
    elif views[view, _LIKELIHOOD] < 50:
        excess = max(excess, _OPEN_BY_TREES if views[view, _OPENNESS] > _SHADE else 0.0)
    elif views[view, _OPENNESS] < OPEN:
        excess = min(excess, 0.0)
    return views[view, _WEIGHT] * excess


@inlined
def _is_mixed(views: NDArray, view: int) -> bool:
    return abs(views[view, _LIKELIHOOD] - 50) <= MIXED_RANGE and views[view, _OPENNESS] < OPEN


@inlined
def _next_clearing(
    views: NDArray, start: int, count: int, prior: int, limit: float, regrowth_days: float
) -> tuple[int, int, float, int]:
    """The view that first showed a clearing, the one that confirmed it, the level before it, and its score.

    Either view is `count` if there is none.
    """
    level, variance, known = 0.0, 1.0, _FIRST_WEIGHT
    total, run = 0.0, start
    for view in range(start, count):
        allowance = max(_ALLOWANCE, _OWN_SPREADS * np.sqrt(variance))
        if prior > 0 and views[view, _DAY] - views[0, _DAY] < _YEAR:
            allowance = max(allowance, _ALLOWANCE + _LEAF_FALL)
        total = max(total + _evidence(views, view, level, allowance), 0.0)
        looks_open = views[view, _LIKELIHOOD] < 50
        if total >= limit and view > run and not _was_cloud(views, run, view, count, level):
            first = _first_to_show(views, run, view, level, allowance)
            return first, max(view, first + 1), level, _score(views, view, count, level, allowance, total)
        has_lapsed = view < count - 1 and _lapses(views, run, view, total)
        # The trees' boundary moves with the reference, so their word alone raises no clearing.
        stands_out = views[view, _OPENNESS] >= _ALLOWANCE or views[view, _IS_WATER]
        is_open_end = looks_open and stands_out and not has_lapsed
        if is_open_end and not _is_followed_up(views, view, count, level, allowance, regrowth_days):
            is_provisional = total >= _PROVISIONAL and known >= _WELL_KNOWN
            score = 50 if is_provisional else int(50 * min(total, _STARK) / _CONFIRMED)
            return _first_to_show(views, run, view, level, allowance), count, level, score
        if (total >= limit and view > run) or has_lapsed:
            total, run = 0.0, view + 1
        elif total == 0 and not looks_open:
            for past in range(run, view + 1):
                weight, step = views[past, _WEIGHT], views[past, _OPENNESS] - level
                known = min(known + weight, _MEMORY)
                level += weight * min(max(step, -_ALLOWANCE), _ALLOWANCE) / known
                # It starts as firm as four views would make it, since a variance from fewer is mostly chance.
                variance += weight * (min((views[past, _OPENNESS] - level) ** 2, _STARK**2) - variance) / (known + 4)
            run = view + 1
    return count, count, level, 0


@inlined
def _is_followed_up(
    views: NDArray, view: int, count: int, level: float, allowance: float, regrowth_days: float
) -> bool:
    """Whether later views can confirm or refute this one. A suspect view cannot, nor forest that may have regrown."""
    weight = 0.0
    for later in range(view + 1, min(view + 4, count)):
        weight += views[later, _WEIGHT]
    if weight < ENOUGH / CLEAR:
        return False
    is_soon = views[view + 1, _DAY] - views[view, _DAY] < max(regrowth_days, _YEAR)
    return is_soon or _evidence(views, view + 1, level, allowance) > 0


@inlined
def _lapses(views: NDArray, run: int, last: int, total: float) -> bool:
    """Whether a run is a faint end to a season of forest, and no view follows for long. It then counts for nothing."""
    follows_forest = run > 0 and views[run, _DAY] - views[run - 1, _DAY] < _LAPSE_DAYS
    return total < _PROVISIONAL and follows_forest and views[last + 1, _DAY] - views[last, _DAY] >= _LAPSE_DAYS


@inlined
def _first_to_show(views: NDArray, run: int, last: int, level: float, allowance: float) -> int:
    """The first view of a run that lies halfway to the run's mean. Chance can start a run before the clearing does."""
    mean = 0.0
    for view in range(run, last + 1):
        mean += (allowance + _evidence(views, view, level, allowance) / views[view, _WEIGHT]) / (last + 1 - run)
    for view in range(run, last):
        excess = _evidence(views, view, level, allowance) / views[view, _WEIGHT]
        shows = excess > 0 or views[view, _LIKELIHOOD] < 50
        if shows and allowance + excess >= mean / 2 and views[view, _WEIGHT] >= ENOUGH / CLEAR:
            return view
    return last


@inlined
def _last_as_forest(views: NDArray, first: int) -> int:
    """The last view before `first` that shows forest. A suspect or open-looking one cannot vouch for its day."""
    view = first - 1
    while view > 0 and (views[view, _WEIGHT] < ENOUGH / CLEAR or views[view, _LIKELIHOOD] < 50):
        view -= 1
    return view


@inlined
def _score(views: NDArray, confirming: int, count: int, level: float, allowance: float, total: float) -> int:
    """A confirmed clearing's score, from the height that its evidence reaches before it is spent."""
    peak = total
    for view in range(confirming + 1, count):
        total += _evidence(views, view, level, allowance)
        peak = max(peak, total)
        if total <= 0 or peak >= 2 * _CONFIRMED:
            break
    return int(min(50 * peak / _CONFIRMED, 100))


@inlined
def _was_cloud(views: NDArray, run: int, last: int, count: int, level: float) -> bool:
    """Whether a run lay wholly in the rains, when unflagged cloud is common, and the next dry season shows forest."""
    for view in range(run, last + 1):
        if not views[view, _IS_GREEN]:
            return False
    weight = height = 0.0
    for view in range(last + 1, count):
        if views[view, _DAY] - views[last, _DAY] < _YEAR and not views[view, _IS_GREEN]:
            weight += views[view, _WEIGHT]
            height += views[view, _WEIGHT] * (views[view, _OPENNESS] - level)
    return weight >= 2 and height < _CLOSED * weight


@inlined
def _began_as_forest(views: NDArray, first: int, count: int, prior: int, regrowth_days: float) -> bool:
    """Whether the views before the `first` of a clearing, or all if there is none, begin with forest."""
    stop, known = 0, 0.0
    # The first year; or, where it has few views, as many more as come too soon to be regrowth.
    while stop < first:
        age = views[stop, _DAY] - views[0, _DAY]
        may_have_regrown = age >= regrowth_days and known >= ENOUGH / CLEAR and views[0, _LIKELIHOOD] < 50
        if age >= _YEAR and (known >= _WELL_KNOWN or may_have_regrown):
            break
        known += views[stop, _WEIGHT]
        stop += 1
    if stop == 0:
        return False
    # Whether a canopy that was cleared is a loss goes by the images, and not by the reference's idea of a fallow.
    weight, openness, likelihood, is_all_green = _means(views, 0, stop, first < count)
    if first == count and likelihood < _MAJORITY <= _means(views, 0, stop, True)[2]:
        # A canopy that never changes, and that only the reference doubts, goes by all of its views.
        likelihood = _means(views, 0, count, False)[2]
    shift = max(prior, 0) if first < count and weight < 2 else prior
    wins_tie = stop == 1 or (prior > 0 and views[0, _LIKELIHOOD] > 50)
    if likelihood < (50 if wins_tie else _MAJORITY) or openness >= OPEN + _PRIOR_SHIFT * shift:
        return False
    if first == count:
        return True
    # A loss is a stronger claim than forest is. The level must be surely low, and not just a field in the rains.
    weight, openness, likelihood, is_all_green = _means(views, 0, first, True)
    is_established = weight >= _WELL_KNOWN and views[first - 1, _DAY] - views[0, _DAY] >= _YEAR
    is_low = _at_most(openness, weight) < OPEN + _PRIOR_SHIFT
    return (is_established or is_low) and not (is_all_green and prior <= 0)


@inlined
def _regrown_from(views: NDArray, cleared: int, count: int, regrowth_days: float) -> int:
    """The number of views up to the end of the first epoch of regrowth; more than `count` if there is none."""
    last_open, total = cleared, 0.0
    for view in range(cleared + 1, count):
        total = min(max(total + _evidence(views, view, 0.0, _ALLOWANCE), 0.0), _STARK)
        if total >= _OPEN_BY_TREES and _evidence(views, view, 0.0, _ALLOWANCE) > 0:
            last_open = view
        ends_epoch = view == count - 1 or views[view + 1, _EPOCH] != views[view, _EPOCH]
        if ends_epoch and view > last_open and views[view, _DAY] - views[last_open, _DAY] >= regrowth_days:
            weight, openness, likelihood, is_all_green = _means(views, last_open + 1, view + 1, False)
            if weight >= ENOUGH / CLEAR and openness < _CLOSED and likelihood >= _MAJORITY and not is_all_green:
                return view + 1
    return count + 1


@inlined
def _at_most(openness: float, weight: float) -> float:
    """The highest level that views of this mean openness and weight leave likely."""
    return openness + _LEVEL_ERROR / np.sqrt(max(weight, 1.0))


@inlined
def _means(views: NDArray, start: int, stop: int, fallow_is_forest: bool) -> tuple[float, float, float, bool]:
    """The weight, openness and forest likelihood of some views, and whether all were in the rains.

    Views in the rains are left out where there are others.
    """
    is_all_green = True
    for view in range(start, stop):
        is_all_green &= views[view, _IS_GREEN] > 0 or views[view, _WEIGHT] < ENOUGH / CLEAR
    has_green = False
    weight = openness = likelihood = 0.0
    for view in range(start, stop):
        has_green |= views[view, _IS_GREEN] > 0
        if is_all_green or not views[view, _IS_GREEN]:
            weight += views[view, _WEIGHT]
            # A mixed pixel goes by the majority of its likelihoods, if there is one, and so counts here as canopy.
            goes_by_majority = stop - start > 1 and _is_mixed(views, view)
            most = _CLOSED - _LEVEL_ERROR / 2 if goes_by_majority else _ALLOWANCE + _STARK
            openness += views[view, _WEIGHT] * min(max(views[view, _OPENNESS], _SHADE), most)
            if fallow_is_forest or not views[view, _IS_FALLOW]:
                likelihood += views[view, _WEIGHT] * views[view, _LIKELIHOOD]
    return weight, openness / weight, likelihood / weight, is_all_green and has_green
