"""Change trees for a pair of composites (Hansen et al. 2008, 4.8), with automatic labels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels import trees
from canopykernels.imagery import spectra
from canopykernels.imagery.mode import DISTANCE_UNITS, Mode, distance, find_mode, mode_from
from canopykernels.imagery.observation import N_BANDS, NIR, NO_DATA, RED, SWIR1, SWIR2
from canopykernels.neighbourhood import fill_edges, local_mean
from canopykernels.sampling import draw, labelled, rows_at
from canopykernels.timeline.votes import ENOUGH

# A state is the six normalized bands of a composite, followed by these.
LIKELIHOOD, EVIDENCE, WATER, LAST_FOREST, FIRST_OPEN, CLEARED_AFTER = range(N_BANDS, N_BANDS + 6)
_COMPARED = {"likelihood": LIKELIHOOD, "red": RED, "nir": NIR, "swir1": SWIR1, "swir2": SWIR2}
FEATURES = (*(f"{name}_{kind}" for kind in ("before", "after", "step", "mean_step") for name in _COMPARED), "magnitude")
_BEFORE, _AFTER, _SWIR2_STEP, MAGNITUDE = (
    FEATURES.index(name) for name in ("likelihood_before", "likelihood_after", "swir2_step", "magnitude")
)
# 99 % of a normal cluster in six bands lies within 4 standard deviations, and most of it within 3.
CHANGED = 4.0 * DISTANCE_UNITS
UNCHANGED = 3.0 * DISTANCE_UNITS
# The points of forest likelihood that a loss must drop by, and a gain rise by: half of the scale.
DROP = 50
_SURE_FOREST = 75
_MIN_PIXELS = 200


class ChangeModel(NamedTuple):
    """`stable` is the cluster of band differences over forest that stayed forest.

    Trees that `overrule` were taught by the user, and may find loss where the earlier epoch shows no forest.
    """

    stable: Mode
    loss: trees.Ensemble
    overrule: NDArray[np.bool_]


# The models that reach a block, each with its weight.
WeightedModels = list[tuple[ChangeModel, NDArray[np.float32] | float]]


def is_seen(state: NDArray[np.int16]) -> NDArray[np.bool_]:
    return state[EVIDENCE] >= ENOUGH


def compare(before: NDArray[np.int16], after: NDArray[np.int16]) -> tuple[NDArray[np.int16], NDArray[np.int16]]:
    """Return the FEATURES, with `magnitude` still to be filled, and the differences of all six bands."""
    known = (before[LIKELIHOOD] != NO_DATA) & (after[LIKELIHOOD] != NO_DATA)
    first, second = before[: LIKELIHOOD + 1] * known, after[: LIKELIHOOD + 1] * known
    # Where either epoch lacks a band, both use its stand-in, so a change of sensor is not a change of land.
    missing = (first[:N_BANDS] == NO_DATA) | (second[:N_BANDS] == NO_DATA)
    for state in (first, second):
        spectra.fill_missing_bands(state, missing)
    steps = second - first
    if not known.all():
        fill_edges(steps, known)
    features = np.empty((len(FEATURES), *known.shape), np.int16)
    for position, layer in enumerate(_COMPARED.values()):
        for kind, values in enumerate((first[layer], second[layer], steps[layer], local_mean(steps[layer]))):
            features[kind * len(_COMPARED) + position] = values
    return features, steps[:N_BANDS]


def magnitude(steps: NDArray[np.int16], stable: Mode) -> NDArray[np.int16]:
    """How unusual each pixel's band differences would be for unchanged forest, in DISTANCE_UNITS."""
    return distance(steps, stable)


def loss_likelihood(features: NDArray[np.int16], model: ChangeModel, where: NDArray[np.bool_]) -> NDArray[np.uint8]:
    if len(model.loss.roots) == 1 and len(model.loss.feature) == 1:
        return (is_loss(features) & where) * np.uint8(100)
    return trees.predict(model.loss, features, where)


def is_loss(features: NDArray[np.int16]) -> NDArray[np.bool_]:
    crossed = (features[_BEFORE] >= 50) & (features[_AFTER] < 50) & (features[_BEFORE] - features[_AFTER] >= DROP)
    return crossed & (features[MAGNITUDE] > CHANGED) & (features[_SWIR2_STEP] > 0)


def score(
    before: NDArray[np.int16], after: NDArray[np.int16], weighted: WeightedModels, where: NDArray[np.bool_]
) -> tuple[NDArray[np.uint8], NDArray[np.bool_]]:
    """Return the blended loss likelihood, and whether the pixel's change is that of a gain."""
    features, steps = compare(before, after)
    likelihood, size = np.zeros((2, *where.shape), np.float32)
    for model, weight in weighted:
        features[MAGNITUDE] = magnitude(steps, model.stable)
        likelihood += weight * loss_likelihood(features, model, where)
        size += weight * features[MAGNITUDE]
    rose = (after[LIKELIHOOD] >= 50) & (after[LIKELIHOOD] - before[LIKELIHOOD] >= DROP)
    darkened = (steps[SWIR2] < 0) | (before[WATER] == 1)
    return np.rint(likelihood).astype(np.uint8), rose & darkened & (size > CHANGED)


def is_dark_lake(state: NDArray[np.int16], other: NDArray[np.int16]) -> NDArray[np.bool_]:
    """Return where `state` shows dark forest, and `other` shows that it is water.

    Haze scatters the light of the banks over a narrow lake, which then looks just like a canopy in shade.
    """
    return (state[LIKELIHOOD] >= 50) & (state[NIR] < spectra.LEAFY_NIR) & (other[WATER] == 1)


def is_flooded(before: NDArray[np.int16], after: NDArray[np.int16]) -> NDArray[np.bool_]:
    """Return where sure forest became water. The trees never see that, as it darkens SWIR."""
    return (after[WATER] == 1) & (before[LIKELIHOOD] >= _SURE_FOREST)


class Examples(NamedTuple):
    """Pixels of shape (feature + band, n), by what their forest likelihood did."""

    stayed_forest: NDArray[np.int16]
    fell: NDArray[np.int16]
    other: NDArray[np.int16]


def draw_examples(
    before: NDArray[np.int16], after: NDArray[np.int16], core: NDArray[np.bool_], count: int, rng: np.random.Generator
) -> Examples:
    """Thin one block to a table, keeping its rare falls in likelihood apart."""
    table = np.concatenate(compare(before, after))
    usable = core & is_seen(before) & is_seen(after) & (before[WATER] != 1) & (after[WATER] != 1)
    was_forest, is_forest = before[LIKELIHOOD] >= 50, after[LIKELIHOOD] >= 50
    groups = (was_forest & is_forest, was_forest & ~is_forest, ~was_forest)
    return Examples(*(rows_at(table, draw(usable & group, count, rng)) for group in groups))


def fit_change(
    examples: Examples,
    *,
    n_trees: int,
    samples: int,
    engine: str,
    seed: int,
    given: tuple[NDArray[np.int16], NDArray[np.bool_]] | None = None,
) -> tuple[ChangeModel, dict[str, int]]:
    """Train on automatic labels or, if `given` as a table like the examples and its labels, on the user's."""
    rng = np.random.default_rng(seed)
    stable = _stable_mode(examples.stayed_forest[len(FEATURES) :], rng)

    def measured(table: NDArray[np.int16]) -> NDArray[np.int16]:
        features = table[: len(FEATURES)].copy()
        features[MAGNITUDE] = magnitude(np.ascontiguousarray(table[len(FEATURES) :]), stable)
        return features

    def pick(table: NDArray[np.int16], mask: NDArray[np.bool_] | bool, share: float) -> NDArray[np.int16]:
        return table[:, draw(np.broadcast_to(mask, table.shape[1:]), int(samples * share), rng)]

    if given is None:
        stayed, fell, other = map(measured, examples)
        flicker = (fell[MAGNITUDE] < UNCHANGED) | (fell[_BEFORE] - fell[_AFTER] < DROP)
        # One loss to three unchanged, as in the paper.
        features, labels = labelled(
            [pick(fell, is_loss(fell), 0.25)],
            [pick(stayed, True, 0.35), pick(fell, flicker, 0.15), pick(other, True, 0.25)],
        )
        if min(labels.sum(), (~labels).sum()) < _MIN_PIXELS:
            features, labels = features[:, :0], labels[:0]
    else:
        features, labels = measured(given[0]), given[1]
    ensemble = trees.train(features, labels, trees=n_trees, seed=seed, engine=engine)
    return ChangeModel(stable, ensemble, np.array(given is not None and labels.any() and not labels.all())), {
        "loss": int(labels.sum()),
        "unchanged": int((~labels).sum()),
    }


def _stable_mode(steps: NDArray[np.int16], rng: np.random.Generator) -> Mode:
    if steps.shape[1] < _MIN_PIXELS:
        return mode_from(np.zeros(N_BANDS), np.diag(spectra.FOREST_SPREAD**2))
    return find_mode(steps[:, draw(np.ones(steps.shape[1], bool), 12_000, rng)])[0]
