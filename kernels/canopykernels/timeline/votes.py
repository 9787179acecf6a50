"""What one acquisition says of each pixel, in three bytes: how clear, which class, and how open."""

from itertools import combinations, groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.compiled import inlined, kernel
from canopykernels.forest.acquisition import View
from canopykernels.imagery import clouds

# The layers of a vote, which is an int8 array of shape (3, y, x).
WEIGHT, VERDICT, OPENNESS = range(3)
# What a view weighs. A suspect one is heard only when there is nothing better, or it is repeated.
CLEAR, NEAR_CLOUD, SUSPECT, HIDDEN, ABSENT = 40, 20, 7, 0, -1
# Change is mapped only on this much evidence.
ENOUGH = NEAR_CLOUD
# A verdict is the forest likelihood, or one of these. SHADED is water that was flagged as shadow. FALLOW is a canopy
# by the image alone, which the trees call open because the reference has such land open.
WATER, SHADED, FALLOW = 101, 102, 103


class Days(NamedTuple):
    """The acquisitions behind a stack of votes, in date order.

    `is_green` marks the days of the rains, when much open land looks like forest.
    """

    number: NDArray[np.int64]
    epoch: NDArray[np.int64]
    is_green: NDArray[np.bool_]


def cast_vote(view: View) -> NDArray[np.int8]:
    vote = np.empty((3, *view.likelihood.shape), np.int8)
    layers = *view.screening, view.likelihood, view.openness, view.is_fallow
    _weigh(*(layer.reshape(-1) for layer in layers), vote.reshape(3, -1))
    return vote


def abstention(shape_yx: tuple[int, int]) -> NDArray[np.int8]:
    """Return the vote of an acquisition that does not reach these pixels."""
    vote = np.zeros((3, *shape_yx), np.int8)
    vote[WEIGHT] = ABSENT
    return vote


def count_once(votes: NDArray[np.int8], days: NDArray[np.int64]) -> None:
    """Leave only the weightiest of each pixel's votes of one day, in a stack of shape (view, 3, y, x).

    Neighbouring rows and tiles repeat the same pixels, and two satellites see the same smoke. One view of it must not
    pass for two of a clearing.
    """
    for _, positions in groupby(range(len(days)), days.__getitem__):
        for earlier, later in combinations(positions, 2):
            replaces = votes[later, WEIGHT] > votes[earlier, WEIGHT]
            for position, dropped in ((earlier, replaces), (later, ~replaces)):
                np.putmask(votes[position, WEIGHT], dropped, ABSENT)
                np.putmask(votes[position, VERDICT], dropped, 0)


@inlined
def likelihood_of(verdict: int) -> int:
    """Return the forest likelihood that a usable view's verdict stands for."""
    return 100 if verdict == FALLOW else 0 if verdict == WATER else verdict


@kernel
def _weigh(
    quality: NDArray,
    cloud: NDArray,
    shadow: NDArray,
    water: NDArray,
    likelihood: NDArray,
    openness: NDArray,
    is_fallow: NDArray,
    vote: NDArray,
) -> None:
    weights, verdicts, opennesses = vote[WEIGHT], vote[VERDICT], vote[OPENNESS]
    for i in range(len(quality)):
        is_suspect = max(cloud[i], shadow[i]) >= clouds.SUSPECT
        usable = SUSPECT if is_suspect else CLEAR if quality[i] == clouds.LOW else NEAR_CLOUD
        weights[i] = ABSENT if quality[i] == 0 else HIDDEN if quality[i] == clouds.HIGH else usable
        is_shaded = (quality[i] == clouds.HIGH) & (shadow[i] >= clouds.CERTAIN) & water[i]
        on_land = FALLOW if is_fallow[i] else np.int64(likelihood[i])
        verdicts[i] = SHADED if is_shaded else WATER if water[i] else on_land
        opennesses[i] = openness[i] if quality[i] > clouds.HIGH else 0
