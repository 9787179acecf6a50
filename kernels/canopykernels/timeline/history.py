"""Each pixel's course through the epochs: loss, gain and their dates."""

from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery.observation import NIR, NO_DATA, SWIR2
from canopykernels.imagery.spectra import LEAFY_NIR
from canopykernels.neighbourhood import local_max
from canopykernels.timeline import change
from canopykernels.timeline.change import CLEARED_AFTER, FIRST_OPEN, LAST_FOREST, LIKELIHOOD, WATER, ChangeModel

UNOBSERVED, STABLE_FOREST, STABLE_OPEN, LOSS, GAIN, OPEN_WATER = range(6)
WeightedModels = list[tuple[ChangeModel, NDArray[np.float32] | float]]
GAIN_RISE = 50


class History(NamedTuple):
    """int16 layers, NO_DATA where unknown. The first two have shape (period, y, x); days are as in the states."""

    change: NDArray[np.int16]
    loss_likelihood: NDArray[np.int16]
    loss_after: NDArray[np.int16]
    loss_by: NDArray[np.int16]


def trace(
    state_of: Callable[[int], NDArray[np.int16]],
    models: list[WeightedModels],
    epoch_days: list[int],
    *,
    threshold: int,
    regrowth_days: float,
    drop_slivers: bool = True,
) -> History:
    """Follow a block through its epochs.

    Each epoch is compared with the last one that showed the pixel's current state, so loss behind cloud, and loss
    that comes by degrees, is booked once.

    Parameters
    ----------
    state_of : callable
        Returns an epoch's state, shape (layer, y, x). States are asked for one at a time, to bound memory.
    models : list
        For each period, the change models that reach this block, with weights that sum to one.
    epoch_days : list of int
        The middle of each epoch.
    regrowth_days : float
        Forest cannot grow back faster than this, so a state that the next view undoes sooner was an error.
    drop_slivers : bool
        Leave out change that only moves an edge by a pixel. It is booked later, if it grows.
    """
    doubted = _undone_soon(map(state_of, range(len(epoch_days))), epoch_days, regrowth_days)
    anchor = state_of(0).copy()
    known = change.is_seen(anchor)
    # With no earlier epoch to book it against, a clearing inside the first one belongs to the first period.
    owed = known & (anchor[CLEARED_AFTER] != NO_DATA)
    forest = owed | (known & (anchor[LIKELIHOOD] >= 50))
    last_forest = np.where(owed, anchor[CLEARED_AFTER], anchor[LAST_FOREST])
    classes = np.zeros((len(models), *known.shape), np.int16)
    likelihoods = np.full_like(classes, NO_DATA)
    loss_after, loss_by = np.full((2, *known.shape), NO_DATA, np.int16)
    for period, weighted in enumerate(models):
        now = state_of(period + 1)
        seen, looks_forest = change.is_seen(now), now[LIKELIHOOD] >= 50
        trusted, cleared_inside = seen & ~doubted[period + 1], now[CLEARED_AFTER] != NO_DATA
        forest &= ~(trusted & _is_dark_lake(anchor, now))
        wet = (now[WATER] == 1) | _is_dark_lake(now, anchor)
        at_risk = forest | (known & (loss_by == NO_DATA)) if any(model.overrule for model, _ in weighted) else forest
        likelihood, gained = _score(anchor, now, weighted, seen & at_risk)
        certain = ~looks_forest & (owed | (now[WATER] == 1) & (anchor[LIKELIHOOD] >= 75) | cleared_inside)
        likelihood[certain & (forest | ~known)] = 100
        loss = trusted & (at_risk | (~known & cleared_inside)) & (likelihood >= threshold)
        gain = trusted & known & ~forest & ~loss & gained & ~wet
        if drop_slivers:
            sliver = _slivers(loss, known & ~forest & ~loss)
            np.putmask(likelihood, sliver, threshold - 1)
            loss, gain = loss & ~sliver, gain & ~_slivers(gain, forest)
        first_loss = loss & (loss_by == NO_DATA)
        np.copyto(loss_after, np.where(cleared_inside, now[CLEARED_AFTER], last_forest), where=first_loss)
        np.copyto(loss_by, np.where(looks_forest, now[LAST_FOREST], now[FIRST_OPEN]), where=first_loss)
        compared = (seen & known) | loss
        forest = np.where(known, (forest & ~loss) | gain, trusted & looks_forest)
        stable = np.where(forest, STABLE_FOREST, np.where(wet, OPEN_WATER, STABLE_OPEN)).astype(np.int16)
        classes[period] = np.where(loss, LOSS, np.where(gain, GAIN, stable)) * compared
        np.copyto(likelihoods[period], likelihood * (trusted & (loss | at_risk)), where=compared)
        known, owed = known | trusted, owed & ~trusted
        if period + 1 < len(models):
            confirms = trusted & ((looks_forest == forest) | loss)
            np.copyto(anchor, now, where=confirms)
            np.copyto(last_forest, now[LAST_FOREST], where=confirms & forest)
    return History(classes, likelihoods, loss_after, loss_by)


def _score(
    before: NDArray[np.int16], after: NDArray[np.int16], weighted: WeightedModels, where: NDArray[np.bool_]
) -> tuple[NDArray[np.uint8], NDArray[np.bool_]]:
    """The blended loss likelihood, and whether the pixel's change is that of a gain."""
    features, steps = change.compare(before, after)
    likelihood, size = np.zeros((2, *where.shape), np.float32)
    for model, weight in weighted:
        features[change.MAGNITUDE] = change.magnitude(steps, model.stable)
        likelihood += weight * change.loss_likelihood(features, model, where)
        size += weight * features[change.MAGNITUDE]
    rose = (after[LIKELIHOOD] >= 50) & (after[LIKELIHOOD] - before[LIKELIHOOD] >= GAIN_RISE)
    darkened = (steps[SWIR2] < 0) | (before[WATER] == 1)
    return np.rint(likelihood).astype(np.uint8), rose & darkened & (size > change.CHANGED)


def _is_dark_lake(state: NDArray[np.int16], other: NDArray[np.int16]) -> NDArray[np.bool_]:
    """Where `state` shows dark forest, and `other` shows that it is water.

    Haze scatters the light of the banks over a narrow lake, which then looks just like a canopy in shade.
    """
    return (state[LIKELIHOOD] >= 50) & (state[NIR] < LEAFY_NIR) & (other[WATER] == 1)


def _slivers(changed: NDArray[np.bool_], already: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Change one pixel wide, along land that was `already` in the new state.

    Scenes agree to a fraction of a pixel, so the mixed pixels of every edge flicker. From one year to the next, that
    would add a tenth to the loss.
    """
    firm = changed & ~local_max(already)
    square = changed[:-1, :-1] & changed[:-1, 1:] & changed[1:, :-1] & changed[1:, 1:]
    for rows, cols in product((np.s_[:-1], np.s_[1:]), repeat=2):
        firm[rows, cols] |= square
    return changed & ~local_max(firm)


def _undone_soon(
    states: Iterable[NDArray[np.int16]], epoch_days: list[int], within_days: float
) -> list[NDArray[np.bool_]]:
    """For each epoch, the pixels that differ from the views before and after it, which agree with each other."""
    looks = [np.where(change.is_seen(state), (state[LIKELIHOOD] >= 50).view(np.int8), np.int8(-1)) for state in states]
    doubted, previous = [], np.full_like(looks[0], -1)
    for epoch, look in enumerate(looks):
        following = np.full_like(look, -1)
        for later in reversed(range(epoch + 1, len(looks))):
            if epoch_days[later] - epoch_days[epoch] < within_days:
                np.copyto(following, looks[later], where=looks[later] >= 0)
        doubted.append((previous >= 0) & (previous == following) & (look == 1 - previous))
        np.copyto(previous, look, where=(look >= 0) & ~doubted[-1])
    return doubted
