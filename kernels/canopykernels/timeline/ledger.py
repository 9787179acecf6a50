"""Booking loss and gain period by period, into the layers of a block's history."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.distances import in_pixels
from canopykernels.imagery.observation import NO_DATA
from canopykernels.neighbourhood import local_max
from canopykernels.timeline.following import REGROWTH, UNDISTURBED

UNOBSERVED, STABLE_FOREST, STABLE_OPEN, LOSS, GAIN, OPEN_WATER = range(6)
PROVISIONAL, CONFIRMED = 1, 2
_SLIVER_METRES = 30
Mask = NDArray[np.bool_]
Layer = NDArray[np.int16]


class Clearing(NamedTuple):
    """What is known of each pixel's clearing: three days, NO_DATA if unconfirmed, and how many views showed it."""

    last_forest: Layer
    first_seen: Layer
    confirmed_on: Layer
    views: Layer


class Ledger:
    """A block's history so far.

    `layers` go by the names of the cube's variables, with `@` and the position for an epoch or a period. They are
    int16, with NO_DATA where unknown.
    """

    def __init__(self, shape_yx: tuple[int, ...]) -> None:
        self._has_regrown = np.zeros(shape_yx, bool)
        days = "loss_after", "loss_by", "alert_last_forest", "alert_first_seen", "alert_confirmed"
        self.layers: dict[str, Layer] = {name: np.full(shape_yx, NO_DATA, np.int16) for name in days}
        self.layers |= {name: np.zeros(shape_yx, np.int16) for name in ("alert_status", "alert_views")}

    @property
    def was_lost(self) -> Mask:
        return self.layers["loss_by"] != NO_DATA

    def book_cover(self, epoch: int, likelihood: Layer, was_open: Mask) -> None:
        """Set an epoch's forest likelihood. Its forest is regrowth where the land `was_open` before."""
        kind = np.where(was_open, np.int16(REGROWTH), np.int16(UNDISTURBED)) * (likelihood >= 50)
        self.layers[f"forest_likelihood@{epoch}"] = likelihood
        self.layers[f"forest_kind@{epoch}"] = np.where(likelihood == NO_DATA, np.int16(NO_DATA), kind)

    def book_period(
        self, period: int, *, compared: Mask, forest: Mask, wet: Mask, loss: Mask, gain: Mask, likelihood: NDArray
    ) -> None:
        """Set a period's classes. `forest` is the state at its end; what was not `compared` is unobserved."""
        classes = np.full(forest.shape, STABLE_OPEN, np.int16)
        for mask, code in ((wet, OPEN_WATER), (forest, STABLE_FOREST), (gain, GAIN), (loss, LOSS)):
            np.putmask(classes, mask, code)
        self.layers[f"change@{period}"] = classes * compared
        self.layers[f"loss_likelihood@{period}"] = np.where(compared, likelihood.astype(np.int16), np.int16(NO_DATA))
        self.layers[f"lost_forest@{period}"] = loss * (self._has_regrown + np.int16(UNDISTURBED))
        self._has_regrown |= gain

    def book_loss(self, period: int, loss: Mask, clearing: Clearing) -> None:
        """Set the dates of a period's loss. A pixel keeps those of its first loss, and of its latest."""
        status = loss * ((clearing.confirmed_on != NO_DATA) + np.int16(PROVISIONAL))
        self.layers[f"loss_status@{period}"] = status
        is_first = loss & ~self.was_lost
        np.putmask(self.layers["loss_after"], is_first, clearing.last_forest)
        np.putmask(self.layers["loss_by"], is_first, clearing.first_seen)
        for name, values in zip(("last_forest", "first_seen", "confirmed", "views", "status"), (*clearing, status)):
            np.putmask(self.layers[f"alert_{name}"], loss, values)


def slivers(changed: Mask, already: Mask, pixel_metres: float) -> Mask:
    """Return the change that is no wider than 30 m, along land that was `already` in the new state.

    Scenes agree to a fraction of that, so the mixed pixels of every edge flicker. From one year to the next, that
    would add a tenth to the loss.
    """
    width = in_pixels(_SLIVER_METRES, pixel_metres)
    firm = (changed & ~local_max(already, width)) | _in_squares(changed, width + 1)
    return changed & ~local_max(firm, width)


def _in_squares(mask: Mask, side: int) -> Mask:
    """The pixels of every square of this side that the mask fills."""
    corners = mask
    for _ in range(side - 1):
        corners = corners[:-1, :-1] & corners[:-1, 1:] & corners[1:, :-1] & corners[1:, 1:]
    filled = np.zeros_like(mask)
    for top, left in np.ndindex(side, side):
        filled[top : top + corners.shape[0], left : left + corners.shape[1]] |= corners
    return filled
