"""A block's history from pairs of composites, as in the paper. It serves the paper's rule and the user's own labels."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from canopykernels.distances import USUAL_METRES
from canopykernels.imagery.observation import NO_DATA
from canopykernels.timeline import change
from canopykernels.timeline.change import (
    CLEARED_AFTER,
    EVIDENCE,
    FIRST_OPEN,
    LAST_FOREST,
    LIKELIHOOD,
    WATER,
    WeightedModels,
    is_dark_lake,
)
from canopykernels.timeline.ledger import Clearing, Layer, Ledger, slivers
from canopykernels.timeline.votes import CLEAR


def compare_epochs(
    state_of: Callable[[int], NDArray[np.int16]],
    models: list[WeightedModels],
    epoch_days: list[int],
    *,
    threshold: int,
    regrowth_days: float,
    drop_slivers: bool = True,
    pixel_metres: float = USUAL_METRES,
) -> dict[str, Layer]:
    """Return the layers of a Ledger.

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
        Leave out change that only moves an edge by 30 m. It is booked later, if it grows.
    """
    looks = [_look(state_of(epoch)) for epoch in range(len(epoch_days))]
    doubted = _undone_soon(looks, epoch_days, regrowth_days)
    anchor = state_of(0).copy()
    ledger = Ledger(anchor.shape[1:])
    known = change.is_seen(anchor)
    # With no earlier epoch to book it against, a clearing inside the first one belongs to the first period.
    owed = known & (anchor[CLEARED_AFTER] != NO_DATA)
    forest = owed | (known & (anchor[LIKELIHOOD] >= 50))
    last_forest = np.where(owed, anchor[CLEARED_AFTER], anchor[LAST_FOREST])
    was_open = np.zeros_like(known)
    ledger.book_cover(0, anchor[LIKELIHOOD].copy(), was_open)
    for period, weighted in enumerate(models):
        now = state_of(period + 1)
        seen = change.is_seen(now)
        looks_forest = now[LIKELIHOOD] >= 50
        trusted = seen & ~doubted[period + 1]
        cleared_inside = now[CLEARED_AFTER] != NO_DATA
        forest &= ~(trusted & is_dark_lake(anchor, now))
        was_open |= known & ~forest
        wet = (now[WATER] == 1) | is_dark_lake(now, anchor)
        at_risk = forest | (known & ~ledger.was_lost) if any(model.overrule for model, _ in weighted) else forest
        likelihood, gained = change.score(anchor, now, weighted, seen & at_risk)
        certain = ~looks_forest & (owed | change.is_flooded(anchor, now) | cleared_inside)
        likelihood[certain & (forest | ~known)] = 100
        loss = trusted & (at_risk | (~known & cleared_inside)) & (likelihood >= threshold)
        gain = trusted & known & ~forest & ~loss & gained & ~wet
        if drop_slivers:
            sliver = slivers(loss, known & ~forest & ~loss, pixel_metres)
            np.putmask(likelihood, sliver, threshold - 1)
            loss &= ~sliver
            gain &= ~slivers(gain, forest, pixel_metres)
        compared = (seen & known) | loss
        forest = np.where(known, (forest & ~loss) | gain, trusted & looks_forest)
        likelihood *= trusted & (loss | at_risk)
        ledger.book_period(
            period, compared=compared, forest=forest, wet=wet, loss=loss, gain=gain, likelihood=likelihood
        )
        ledger.book_loss(period, loss, _clearing(now, last_forest, looks[period + 2 :], epoch_days[period + 2 :]))
        ledger.book_cover(period + 1, now[LIKELIHOOD].copy(), was_open)
        known |= trusted
        owed &= ~trusted
        if period + 1 < len(models):
            confirms = trusted & ((looks_forest == forest) | loss)
            np.copyto(anchor, now, where=confirms)
            np.copyto(last_forest, now[LAST_FOREST], where=confirms & forest)
    return ledger.layers


def _look(state: NDArray[np.int16]) -> NDArray[np.int8]:
    """1 for forest, 0 for open land, and -1 where the epoch saw too little."""
    return np.where(change.is_seen(state), (state[LIKELIHOOD] >= 50).view(np.int8), np.int8(-1))


def _clearing(now: NDArray[np.int16], last_forest: Layer, later: list[NDArray], later_days: list[int]) -> Clearing:
    """A loss that this epoch finds is confirmed by a second clear view in it, or by a later epoch that is open too."""
    first_seen = np.where(now[LIKELIHOOD] >= 50, now[LAST_FOREST], now[FIRST_OPEN])
    views = np.clip(now[EVIDENCE] // CLEAR, 1, 254)
    confirmed_on = np.where(views > 1, first_seen, np.int16(NO_DATA))
    for look, day in zip(later, later_days):
        np.putmask(confirmed_on, (confirmed_on == NO_DATA) & (look == 0), day)
    after = np.where(now[CLEARED_AFTER] != NO_DATA, now[CLEARED_AFTER], last_forest)
    return Clearing(after, first_seen, confirmed_on, views)


def _undone_soon(looks: list[NDArray[np.int8]], epoch_days: list[int], within_days: float) -> list[NDArray[np.bool_]]:
    """For each epoch, the pixels that differ from the views before and after it, which agree with each other."""
    doubted, previous = [], np.full_like(looks[0], -1)
    for epoch, look in enumerate(looks):
        following = np.full_like(look, -1)
        for later in reversed(range(epoch + 1, len(looks))):
            if epoch_days[later] - epoch_days[epoch] < within_days:
                np.copyto(following, looks[later], where=looks[later] >= 0)
        doubted.append((previous >= 0) & (previous == following) & (look == 1 - previous))
        np.copyto(previous, look, where=(look >= 0) & ~doubted[-1])
    return doubted
