"""A block's history, from each pixel's course through its views, the change trees, and its neighbours."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from canopykernels.distances import USUAL_METRES, in_pixels
from canopykernels.forest.openness import MIXED_METRES
from canopykernels.imagery.observation import NIR, NO_DATA
from canopykernels.neighbourhood import local_count, local_max
from canopykernels.timeline import change
from canopykernels.timeline.change import FIRST_OPEN, LIKELIHOOD, WATER, WeightedModels, is_dark_lake
from canopykernels.timeline.following import NOT_FOREST, REGROWTH, UNDISTURBED, Course
from canopykernels.timeline.ledger import Clearing, Layer, Ledger, Mask, slivers

_PATCH_METRES, _PATCH_SHARE = 90, 0.75
_CLOUD_EDGE_METRES = 90


def book_course(
    course: Course,
    state_of: Callable[[int], NDArray[np.int16]],
    models: list[WeightedModels],
    *,
    threshold: int,
    drop_slivers: bool = True,
    pixel_metres: float = USUAL_METRES,
) -> dict[str, Layer]:
    """Return the layers of a Ledger.

    A clearing is booked in the period that first saw it, and one inside the first epoch in the first period. Where
    the views alone do not decide, as with one view in each epoch, the change trees do. A clearing that is refused stays
    owed, and is booked later if it grows or a later epoch bears it out.

    Parameters
    ----------
    state_of : callable
        Returns an epoch's state, shape (layer, y, x). States are asked for one at a time, to bound memory.
    models : list
        For each period, the change models that reach this block, with weights that sum to one.
    drop_slivers : bool
        Leave out change that only moves an edge by 30 m.
    """
    anchor = state_of(0).copy()
    ledger = Ledger(anchor.shape[1:])
    known = change.is_seen(anchor)
    score = course.score[0].copy()
    clearing = Clearing(*(layer[0].copy() for layer in course[2:-1]))
    is_faint = course.is_faint[0].copy()
    forest = (course.kind[0] == UNDISTURBED) | (score != NO_DATA)
    was_open = course.kind[0] == REGROWTH
    ledger.book_cover(0, _cover(anchor, forest & (score < threshold)), was_open)
    for period, weighted in enumerate(models):
        epoch = period + 1
        now = state_of(epoch)
        seen = change.is_seen(now)
        if period:
            _postpone(clearing, score != NO_DATA, now)
        is_new = course.score[epoch] != NO_DATA
        for carried, layer in zip((score, *clearing, is_faint), course[1:]):
            np.putmask(carried, is_new, layer[epoch])
        stands = course.kind[epoch] > NOT_FOREST
        forest &= ~(seen & is_dark_lake(anchor, now) & ~stands)
        at_stake = forest & seen & (score != NO_DATA)
        likelihood = np.maximum(score, _by_trees(anchor, now, weighted, at_stake & known)) * at_stake
        loss = likelihood >= threshold
        # One view cannot tell thin forest from a fallow, so its loss must be part of a patch.
        speck = loss & (is_faint == 1) & ~_in_patch(loss, pixel_metres)
        np.putmask(likelihood, speck, threshold - 1)
        loss &= ~speck
        # Thin cloud reaches past any mask. Until another view comes, what it seems to have cleared was not seen.
        veiled = _at_cloud_edge(loss, now, pixel_metres) & (clearing.confirmed_on == NO_DATA)
        loss &= ~veiled
        seen &= ~veiled
        wet = (now[WATER] == 1) | is_dark_lake(now, anchor)
        gain = seen & ~forest & stands & ~wet
        if drop_slivers:
            # The last trees of a field that was cleared bit by bit are no edge of the forest.
            by_forest = local_max((forest | ~known) & ~loss, in_pixels(MIXED_METRES, pixel_metres))
            is_last_trees = ~by_forest & (score == 100)
            sliver = slivers(loss, known & ~forest, pixel_metres) & ~is_last_trees
            np.putmask(likelihood, sliver, threshold - 1)
            loss &= ~sliver
            gain &= ~slivers(gain, forest, pixel_metres)
        forest = (forest & ~loss) | gain
        compared = (seen & known) | loss
        ledger.book_period(
            period, compared=compared, forest=forest, wet=wet, loss=loss, gain=gain, likelihood=likelihood
        )
        ledger.book_loss(period, loss, clearing)
        np.putmask(score, loss | stands, NO_DATA)
        was_open |= gain
        cover = _cover(now, np.where(seen & known, forest, stands))
        np.putmask(cover, veiled, NO_DATA)
        ledger.book_cover(epoch, cover, was_open)
        if epoch < len(models):
            agrees = ((now[LIKELIHOOD] >= 50) == forest) & (score == NO_DATA)
            np.copyto(anchor, now, where=seen & (agrees | ~known))
        known |= seen
    return ledger.layers


def _by_trees(before: NDArray[np.int16], after: NDArray[np.int16], weighted: WeightedModels, where: Mask) -> NDArray:
    if not where.any():
        return np.zeros(where.shape, np.uint8)
    likelihood, _ = change.score(before, after, weighted, where)
    return np.where(change.is_flooded(before, after) & where, np.uint8(100), likelihood)


def _in_patch(loss: Mask, pixel_metres: float) -> Mask:
    """Where loss fills three quarters of a square of 90 m."""
    radius = in_pixels(_PATCH_METRES, pixel_metres) // 2
    return local_max(local_count(loss, radius) > int(_PATCH_SHARE * (2 * radius + 1) ** 2), radius)


def _at_cloud_edge(loss: Mask, state: NDArray[np.int16], pixel_metres: float) -> Mask:
    """The loss beside an epoch's cloud or shadow that does not go on into the clear."""
    reach = in_pixels(_CLOUD_EDGE_METRES, pixel_metres)
    # A gap in a scene has no reflectance, and no thin edge.
    near = local_max(~change.is_seen(state) & (state[NIR] != NO_DATA), reach)
    return loss & near & ~local_max(loss & ~near, reach)


def _postpone(clearing: Clearing, owed: Mask, now: NDArray[np.int16]) -> None:
    """Date the clearings that earlier periods did not book by this epoch, so that a loss lies in its own period."""
    moved = owed & (now[FIRST_OPEN] != NO_DATA)
    np.putmask(clearing.first_seen, moved, now[FIRST_OPEN])
    is_confirmed = clearing.confirmed_on != NO_DATA
    np.putmask(clearing.confirmed_on, moved & is_confirmed, np.maximum(clearing.confirmed_on, clearing.first_seen))


def _cover(state: NDArray[np.int16], forest: Mask) -> Layer:
    """An epoch's own likelihood, moved to the side of 50 that the whole record shows."""
    own = state[LIKELIHOOD]
    # Mirrored, so that a green field has a likelihood as low as that of a brown one.
    settled = np.where(forest, np.maximum(own, 100 - own), np.minimum(np.minimum(own, 100 - own), 49))
    return np.where((own == NO_DATA) | (state[WATER] == 1), own, settled)
