"""Bagged regression trees that see a pixel's surroundings.

Alone, a green clearing looks like a mixture of forest and pasture. Its neighbours tell them apart: a mixture lies
on a slope between the two, and a clearing is the floor of a hollow.

Layers are int16 of shape (layer, ..., y, x) with NO_DATA, and cover is from 0 to 1 with NaN where it is not known.
"""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels import trees
from canopykernels.imagery.observation import NO_DATA
from canopykernels.modis.pruning import bagged_trees

# The index reads a pixel and two rings of eight. The outer one gets past bands that were enlarged from coarser pixels.
_RINGS = (1, 3)
_STEPS = [step for step in product((-1, 0, 1), repeat=2) if any(step)]
_OFFSETS = ((0, 0), *((ring * down, ring * right) for ring in _RINGS for down, right in _STEPS))
# The sides of the squares in which a pixel's index is compared with the others'.
_SIDES = (3, 5)
# How far away a pixel can matter.
REACH = max(_SIDES) // 2 + max(_RINGS)
FEATURES = ("index", *(f"index_less_{kind}_{side}x{side}" for side in _SIDES for kind in ("min", "max", "mean")))
_INDEX_UNITS = 5000  # full cover, which leaves int16 room for an index that overshoots
# The ridge counts as this many pixels that show no relation. It steadies small training, and large training swamps it.
_RIDGE = 10
_PATCHES_AT_ONCE = 50


class Regression(NamedTuple):
    """`weights`, by neighbour and layer, and `intercept` give the index. Without them, trees read the layers alone."""

    trees: trees.Ensemble
    weights: NDArray[np.float32] = np.zeros(0, np.float32)
    intercept: NDArray[np.float32] = np.zeros((), np.float32)

    @property
    def has_context(self) -> bool:
        return self.weights.size > 0


def fit(patches: NDArray[np.int16], cover: NDArray[np.float32], seed: int, *, indexed: int | None = None) -> Regression:
    """Learn from patches of shape (layer, patch, y, x). Cover must be NaN wherever a pixel lacks a layer.

    The index learns from the first `indexed` patches, or from all. Painted rivers would bend it for all other land.
    """
    weights, intercept = _fit_index(patches[:, :indexed], cover[:indexed])
    known = np.isfinite(cover)
    table = _features(patches, weights, intercept)[:, known]
    return Regression(bagged_trees(table, cover[known], seed), weights, intercept)


def predict(model: Regression, layers: NDArray[np.int16], where: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """Return percent cover, and 0 outside `where`."""
    features = _features(layers, model.weights, model.intercept) if model.has_context else layers
    return trees.predict(model.trees, features, where)


def _fit_index(patches: NDArray[np.int16], cover: NDArray[np.float32]) -> tuple[NDArray, NDArray]:
    """Regress cover on every layer of a pixel's neighbours, which also learns the sensor's blur and shift."""
    size = len(_OFFSETS) * len(patches)
    moments = np.zeros((size + 2, size + 2))
    for start in range(0, len(cover), _PATCHES_AT_ONCE):
        batch = slice(start, start + _PATCHES_AT_ONCE)
        known = np.isfinite(cover[batch])
        target = np.rint(_INDEX_UNITS * cover[batch][known])
        # Whole numbers, so the sums are exact in whatever order BLAS takes them.
        neighbours = (near[:, known] for near in _around(patches[:, batch], _OFFSETS))
        rows = np.vstack([*neighbours, target, np.ones(len(target))])
        moments += rows @ rows.T
    count, means = moments[-1, -1], moments[-1, :-1] / moments[-1, -1]
    scatter = moments[:-1, :-1] - count * np.outer(means, means)
    ridge = np.diag(_RIDGE * scatter.diagonal()[:size] / count + 1)  # the 1 serves a layer that never varies
    weights = np.linalg.solve(scatter[:size, :size] + ridge, scatter[:size, size])
    intercept = means[size] - weights @ means[:size]
    return weights.reshape(len(_OFFSETS), -1).astype(np.float32), np.array(intercept, np.float32)


def _features(layers: NDArray[np.int16], weights: NDArray, intercept: NDArray) -> NDArray[np.int16]:
    total = np.full(layers.shape[1:], intercept, np.float32)
    for layer, own in zip(layers, weights.T):
        for near, weight in zip(_around(layer, _OFFSETS), own):
            total += weight * near
    limited = total.clip(-2 * _INDEX_UNITS, 3 * _INDEX_UNITS).astype(np.int16)
    index = np.where((layers == NO_DATA).any(axis=0), np.int16(NO_DATA), limited)
    found = [index]
    for side in _SIDES:
        square = np.stack(list(_around(index, product(range(-(side // 2), side // 2 + 1), repeat=2))))
        found += [index - square.min(axis=0), index - square.max(axis=0), index - square.sum(axis=0) // side**2]
    return np.concatenate([layers, np.array(found, np.int16)])


def _around(values: NDArray[np.int16], offsets: Iterable[tuple[int, ...]]) -> Iterator[NDArray[np.int16]]:
    """The neighbour at each offset. A pixel stands in for one that has no data or lies past the edge."""
    height, width = values.shape[-2:]
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(REACH, REACH)] * 2, constant_values=NO_DATA)
    for down, right in offsets:
        near = padded[..., REACH + down : REACH + down + height, REACH + right : REACH + right + width]
        yield np.where(near == NO_DATA, values, near)
