"""Fitting a method's one model, from samples of the staged chunks."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from canopycube.errors import InputError
from canopycube.pipelines.modis.margins import Around, own_key, padded, read_series, read_with_margin
from canopycube.pipelines.modis.training import read_labels
from canopycube.planning.modis import Chunk
from canopycube.work.keys import seed_from
from canopycube.work.store import WorkStore
from canopykernels.imagery.observation import NO_DATA, REFLECTANCE_UNITS
from canopykernels.modis import drift as carrying
from canopykernels.modis import fraction, tree_cover
from canopykernels.modis.calibration import PATCH
from canopykernels.modis.context import REACH
from canopykernels.modis.labels import Labels, TooLittleTrainingError
from canopykernels.sampling import draw

_MAX_PATCHES = 1000  # up to 225,000 pixels
_LEAST_CLEAR_PIXELS = 50
# Pixels that share a temperature go to the same half, or pruning would reward what the tree had learnt by heart.
_CELL = 4
# Closed forest has this share of the densest cover, which counts as no less than the usual limit of forest.
_CLOSED, _LEAST_DENSEST = 0.9, 0.6


class TrainingSet(NamedTuple):
    """The keys of a chunk's staged series and, if it has any, of its labels."""

    chunk: Chunk
    series: Around
    labels: str | None


def fit_tree_cover(work: WorkStore, key: str, training_sets: list[TrainingSet], settings: Mapping[str, Any]) -> None:
    metrics, labels, grows = [], [], []
    for _, around, labels_key in training_sets:
        assert labels_key is not None
        (values, count), own = read_with_margin(work, around), np.stack(read_labels(work, labels_key))
        drawn = _drawn((count > 0) & np.isfinite(own[0]), len(training_sets))
        metrics.append(_with_margins(values, drawn))
        labels.append(_in_margins(own, drawn, np.nan))
        grows.append(_in_margins(_chessboard(count.shape), drawn, False))
    with _enough_training():
        model, diagnostics = tree_cover.fit(
            np.hstack(metrics), Labels(*np.hstack(labels)), np.vstack(grows), **_regression(settings)
        )
    work.write_record(key, model)
    work.finish(key, diagnostics)


def fit_fraction(work: WorkStore, key: str, training_sets: list[TrainingSet], settings: Mapping[str, Any]) -> None:
    patches = np.concatenate(
        [_sampled(work, own_key(training_set.series), len(training_sets)) for training_set in training_sets], axis=1
    )
    if (clear := np.isfinite(patches[0]).sum()) < _LEAST_CLEAR_PIXELS:
        raise InputError(
            f"MODIS has only {clear} pixels in clear view in the epoch that unmixing learns from, and "
            f"{_LEAST_CLEAR_PIXELS} are needed. Widen its dates, or choose the dry season."
        )
    given = settings["endmembers"]
    endmembers = np.array([given[name] for name in fraction.NAMES]) * REFLECTANCE_UNITS if given else None
    chosen = fraction.Settings(endmembers, settings["soil_limit"], settings["shade_limit"], settings["clusters"])
    model, diagnostics = fraction.fit(patches, chosen)
    if labelled := [training_set for training_set in training_sets if training_set.labels]:
        spectra, truth, aside = zip(*(_labelled(work, training_set, len(labelled)) for training_set in labelled))
        with _enough_training():
            model, calibration = fraction.calibrate(
                model, np.hstack(spectra), np.vstack(truth), np.hstack(aside), **_regression(settings)
            )
        diagnostics |= calibration
    work.write_record(key, model)
    work.finish(key, diagnostics)


def fit_drift(work: WorkStore, key: str, method: str, model_key: str, pairs: list[tuple[Around, Around]]) -> None:
    """Note how much brighter forest is in the second series of each pair than in the first, and how much changed."""
    if not pairs:
        work.finish(key, {"drift": None})
        return
    samples = []
    for pair in pairs:
        (training_year, seen), (other, seen_too) = (read_with_margin(work, series) for series in pair)
        drawn = _drawn((seen > 0) & (seen_too > 0), len(pairs))
        samples.append([_with_margins(layers, drawn) for layers in (training_year, other)])
    training_year, other = (np.hstack(year) for year in zip(*samples))
    before = _cover(work, method, model_key, training_year)
    # Measured against the densest cover there is, as percent tree cover seldom reaches 100.
    closed = before > _CLOSED * np.nanmax(before, initial=_LEAST_DENSEST)
    found = carrying.drift(with_nan(training_year[:, closed]), with_nan(other[:, closed]))
    drift = None if found is None else (found / REFLECTANCE_UNITS).round(4).tolist()
    changed = carrying.changed_share(before, _cover(work, method, model_key, without_drift(other, drift)))
    work.finish(key, {"drift": drift, "changed": round(changed, 3)})


def with_nan(layers: NDArray[np.int16]) -> NDArray[np.float32]:
    return np.where(layers == NO_DATA, np.float32(np.nan), layers)


def without_drift(layers: NDArray[np.int16], drift: Sequence[float] | None) -> NDArray[np.int16]:
    """Layers of shape (layer, ...), as they would be in the year that the model learnt from."""
    if drift is None:
        return layers
    moved = (layers.T - np.rint(REFLECTANCE_UNITS * np.array(drift)).astype(np.int32)).T
    return np.where(layers == NO_DATA, layers, moved.clip(NO_DATA + 1, -NO_DATA - 1).astype(np.int16))


@contextmanager
def _enough_training() -> Iterator[None]:
    try:
        yield
    except TooLittleTrainingError as lack:
        raise InputError(
            f"There is too little training: {lack}. Give a map of a larger part of the region. If it holds classes "
            "rather than percent cover, name those of forest in reference.forest_values."
        ) from None


def _regression(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {"bagged": settings["regression"] == "bagged", "seed": seed_from(settings["seed"])}


def _cover(work: WorkStore, method: str, model_key: str, layers: NDArray[np.int16]) -> NDArray:
    """From 0 to 1, with NaN for no data."""
    if method == "unmixing":
        return fraction.apply(work.read_record(model_key, fraction.Model), with_nan(layers)).forest
    percent = tree_cover.apply(work.read_record(model_key, tree_cover.Model), layers).percent
    return np.where(layers[0] == NO_DATA, np.nan, percent / 100)


def _sampled(work: WorkStore, key: str, chunks: int) -> NDArray[np.float32]:
    spectra, count = read_series(work, key)
    return with_nan(_patches(spectra)[:, _drawn(count > 0, chunks)])


def _labelled(work: WorkStore, training_set: TrainingSet, chunks: int) -> tuple[NDArray, NDArray, NDArray[np.bool_]]:
    """Patches of spectra and of Landsat's forest, and which are set aside: the dark squares of a chessboard."""
    assert training_set.labels is not None
    (spectra, count), truth = read_with_margin(work, training_set.series), read_labels(work, training_set.labels).cover
    drawn = _drawn((count > 0) & np.isfinite(truth), chunks)
    aside = np.sum(np.divmod(drawn, count.shape[1] // PATCH), axis=0) % 2 == 1
    return with_nan(_with_margins(spectra, drawn)), _in_margins(truth, drawn, np.nan), aside


def _drawn(usable: NDArray[np.bool_], chunks: int) -> NDArray[np.int64]:
    """The numbers of a chunk's share of patches, among those with a usable pixel."""
    return draw(np.asarray(_patches(usable).any(axis=(1, 2))), -(-_MAX_PATCHES // chunks), np.random.default_rng(0))


def _patches(layers: NDArray) -> NDArray:
    """Cut (..., y, x) into (..., patch, PATCH, PATCH)."""
    *leading, height, width = layers.shape
    squares = layers.reshape(*leading, height // PATCH, PATCH, width // PATCH, PATCH).swapaxes(-3, -2)
    return squares.reshape(*leading, -1, PATCH, PATCH)


def _with_margins(layers: NDArray, drawn: NDArray[np.int64]) -> NDArray:
    """The drawn patches of a chunk that has its margin, each with the surroundings that the trees look at."""
    squares = sliding_window_view(layers, (len(layers), PATCH + 2 * REACH, PATCH + 2 * REACH))[0, ::PATCH, ::PATCH]
    return squares[np.divmod(drawn, squares.shape[1])].swapaxes(0, 1)


def _in_margins(labels: NDArray, drawn: NDArray[np.int64], fill: float) -> NDArray:
    """The drawn patches in blank margins. Margins overlap other patches, whose labels must count once."""
    return padded(_patches(labels)[..., drawn, :, :], fill)


def _chessboard(shape: tuple[int, ...]) -> NDArray[np.bool_]:
    return (np.indices(shape) // _CELL).sum(axis=0) % 2 == 0
