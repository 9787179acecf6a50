"""Percent tree cover, water and the rural complex from the metrics (Hansen et al. 2008, 4.2)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery import spectra
from canopykernels.imagery.observation import N_BANDS, NO_DATA
from canopykernels.modis import context, drift, shores
from canopykernels.modis.labels import Labels, TooLittleTrainingError, require_both_classes
from canopykernels.modis.metrics import METRICS, PLAIN_METRICS, steady_metrics
from canopykernels.modis.pruning import pruned_tree
from canopykernels.trees.ensemble import LEAF, Ensemble, constant
from canopykernels.trees.inference import predict

# A class tree needs this many pixels of its class in each half of the training data.
_LEAST_OF_A_CLASS = 15
_LISTED_METRICS = 5


class Trees(NamedTuple):
    """`fresh` gives the cover of land that was cleared after the training."""

    cover: context.Regression
    fresh: context.Regression
    water: Ensemble
    rural: Ensemble


class Model(NamedTuple):
    """`full` reads every metric, if `has_temperature`; `plain` serves the pixels that have no temperature."""

    plain: Trees
    full: Trees
    has_temperature: NDArray[np.bool_]


class Cover(NamedTuple):
    """`percent` is 0 on water."""

    percent: NDArray[np.uint8]
    water: NDArray[np.bool_]
    rural: NDArray[np.bool_]


def fit(
    metrics: NDArray[np.int16], labels: Labels, grows: NDArray[np.bool_], seed: int, *, bagged: bool = False
) -> tuple[Model, dict]:
    """Return the trees of training pixels with metrics of shape (metric, ...), and diagnostics.

    `grows` marks the half that grows the trees. With `bagged`, the shape is (metric, patch, y, x), and bagged trees
    with context replace the paper's tree of cover if they beat it on the other half. Raises TooLittleTrainingError.
    """
    known = np.isfinite(labels.cover) & (metrics[0] != NO_DATA)
    plain, diagnostics = _fit_trees(metrics[: len(PLAIN_METRICS)], labels, known, grows, seed, bagged)
    warm = known & (metrics[-1] != NO_DATA)
    # Trees that saw only a corner of the training data would do worse than those that lack temperature.
    if warm.sum() > known.sum() / 2:
        try:
            full, diagnostics = _fit_trees(metrics, labels, warm, grows, seed, bagged)
        except TooLittleTrainingError:
            pass
        else:
            return Model(plain, full, np.array(True)), diagnostics
    return Model(plain, plain, np.array(False)), diagnostics


def apply(model: Model, metrics: NDArray[np.int16], training_year: NDArray[np.int16] | None = None) -> Cover:
    """Classify metrics of shape (metric, ..., y, x). The result means nothing where they are NO_DATA.

    In another year, `training_year` holds the same pixels in the year that the model learnt from.
    """
    warm = (metrics[-1] != NO_DATA) & model.has_temperature
    before = None
    if training_year is not None:
        before = apply(model, training_year).percent / 100 * (training_year[0] != NO_DATA)
    votes = _votes(model.plain, metrics[: len(PLAIN_METRICS)], ~warm, before)
    if warm.any():
        votes += _votes(model.full, metrics, warm, before)
    # Without labels for water, the cover tree would take a dark lake for forest.
    untrained = np.where(warm, _is_stump(model.full.water), _is_stump(model.plain.water))
    water = np.where(untrained, spectra.is_water(metrics[:N_BANDS]), votes[1] >= 50)
    return Cover(votes[0] * ~water, water, (votes[2] >= 50) & ~water)


def _votes(
    trees: Trees, metrics: NDArray[np.int16], where: NDArray[np.bool_], before: NDArray | None
) -> NDArray[np.uint8]:
    percent = context.predict(trees.cover, metrics, where)
    if before is not None:
        faint = context.predict(trees.fresh, metrics, where)
        percent = np.rint(100 * drift.blended(percent / 100, faint / 100, before)).astype(np.uint8)
    return np.stack([percent, *(predict(tree, metrics, where) for tree in (trees.water, trees.rural))])


def _fit_trees(
    metrics: NDArray[np.int16], labels: Labels, known: NDArray[np.bool_], grows: NDArray, seed: int, bagged: bool
) -> tuple[Trees, dict]:
    water = labels.water > 0.5
    land = known & ~water
    require_both_classes(labels.cover[land], grows[land])
    truth = np.where(land, labels.cover, np.nan)
    cover, errors = _cover_trees(metrics, truth, grows, seed, bagged)
    trees = Trees(
        cover,
        context.fit(*drift.with_faint_copy(metrics, truth, labels.water > 0), seed) if cover.has_context else cover,
        _class_tree(metrics[:, known], water[known], grows[known], seed),
        _class_tree(metrics[:, land], labels.rural[land] > 0.5, grows[land], seed),
    )
    names = (*METRICS[: len(metrics)], *context.FEATURES)
    counted = {"cover": cover.trees, "water": trees.water, "rural": trees.rural}
    diagnostics: dict[str, Any] = {
        "training_pixels": int(known.sum()),
        "metrics": len(metrics),
        "regression": "bagged" if cover.has_context else "paper",
        "leaves": {name: int((tree.feature == LEAF).sum()) for name, tree in counted.items()},
        "set_aside_rmse": round(float(np.sqrt(np.mean(errors**2))), 2),
        "set_aside_systematic_error": round(float(errors.mean()), 2),
        "leading_metrics": [names[index] for index in np.argsort(-cover.trees.deviance)[:_LISTED_METRICS]],
    }
    return trees, diagnostics


def _cover_trees(
    metrics: NDArray[np.int16], cover: NDArray[np.float32], grows: NDArray[np.bool_], seed: int, bagged: bool
) -> tuple[context.Regression, NDArray[np.float64]]:
    """The trees, and their errors in points on the half that was set aside. A bag then learns from both halves."""
    known = np.isfinite(cover)
    aside = known & ~grows

    def errors_of(trees: context.Regression) -> NDArray[np.float64]:
        return context.predict(trees, metrics, aside)[aside] - 100 * cover[aside].astype(np.float64)

    def bag(targets: NDArray[np.float32]) -> context.Regression:
        waters = steady_metrics(shores.WATERS)[:, : len(metrics)]
        return context.fit(*shores.with_shores(metrics, targets, waters, seed), seed, indexed=len(targets))

    single = context.Regression(pruned_tree(metrics[:, known], cover[known], grows[known], seed))
    errors = errors_of(single)
    if bagged:
        trial = errors_of(bag(np.where(grows, cover, np.nan)))
        if np.mean(trial**2) < np.mean(errors**2):
            return bag(cover), trial
    return single, errors


def _class_tree(metrics: NDArray[np.int16], member: NDArray[np.bool_], grows: NDArray[np.bool_], seed: int) -> Ensemble:
    if min(member[grows].sum(), member[~grows].sum()) < _LEAST_OF_A_CLASS:
        return constant(0, len(metrics))
    return pruned_tree(metrics, member, grows, seed)


def _is_stump(tree: Ensemble) -> bool:
    return len(tree.feature) == 1
