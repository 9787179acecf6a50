"""Forest fraction by unmixing, masks, clusters and calibration (Lu et al. 2011, Figure 2).

Spectra are float32 with NaN for no data. Models learn from patches of shape (band, patch, y, x).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery.observation import NIR, NO_DATA, RED, REFLECTANCE_UNITS, SWIR1
from canopykernels.imagery.spectra import is_water
from canopykernels.modis import context, drift, shores
from canopykernels.modis.calibration import IDENTITY, calibrated, fit_line, window_errors
from canopykernels.modis.endmembers import SHADE, SOIL, complete, find_endmembers
from canopykernels.modis.isodata import isodata, nearest
from canopykernels.modis.labels import require_both_classes
from canopykernels.trees.ensemble import constant
from canopykernels.unmixing import unmix

NAMES = ("vegetation", "shade", "soil")
_LEAST_CLUSTER_DISTANCE = 100
_LEAST_LABELLED = 5
# Forest in a cluster that is ruled out is lost to the total, so only clusters that are nearly all open are.
_LEAST_FOREST_IN_CLUSTER = 0.2
# Without Landsat: halfway from closed forest to green pasture in SWIR, and an NDVI of 0.5.
_BRIGHTEST_FOREST, _LEAST_NIR_OVER_RED = 2000, 3
_NO_TREES = context.Regression(constant(0, 0))


class Settings(NamedTuple):
    """`endmembers` is None to find them."""

    endmembers: NDArray[np.float64] | None
    soil_limit: float
    shade_limit: float
    clusters: int


class Model(NamedTuple):
    """`limits` are those of soil and shade, `is_forest` goes by cluster, and `line` is slope and intercept.

    If `regression` has context, it takes the place of all three, and `fresh` serves land cleared in later years.
    """

    endmembers: NDArray[np.float64]
    limits: NDArray[np.float64]
    centres: NDArray[np.float64]
    is_forest: NDArray[np.bool_]
    line: NDArray[np.float64]
    regression: context.Regression = _NO_TREES
    fresh: context.Regression = _NO_TREES


class Fractions(NamedTuple):
    """From 0 to 1, with NaN for no data. `mixture` holds those of NAMES."""

    forest: NDArray[np.float32]
    mixture: NDArray[np.float32]
    water: NDArray[np.bool_]


def fit(patches: NDArray[np.float32], settings: Settings) -> tuple[Model, dict[str, Any]]:
    """Return an uncalibrated model, whose clusters are assigned by their spectra, and diagnostics."""
    endmembers, origins = settings.endmembers, ["given"] * len(NAMES)
    if endmembers is None:
        endmembers, found = find_endmembers(patches)
        origins = ["found" if in_data else "typical" for in_data in found]
    pixels, limits = complete(patches), np.array([settings.soil_limit, settings.shade_limit])
    mixture = unmix(pixels, endmembers)
    vegetated = _vegetated(mixture.fractions, limits)
    centres = isodata(pixels[:, vegetated] if vegetated.any() else pixels, settings.clusters, _LEAST_CLUSTER_DISTANCE)
    is_forest = (centres[:, SWIR1] < _BRIGHTEST_FOREST) & (centres[:, NIR] > _LEAST_NIR_OVER_RED * centres[:, RED])
    diagnostics = {
        "endmembers": {
            name: {"origin": origin, "reflectance": (spectrum / 10_000).round(4).tolist()}
            for name, origin, spectrum in zip(NAMES, origins, endmembers)
        },
        "median_misfit": round(float(np.median(mixture.rmse)) / 10_000, 4),
        "clusters": len(centres),
        "calibrated": False,
    }
    return Model(endmembers, limits, centres, is_forest, IDENTITY), diagnostics


def calibrate(
    model: Model,
    patches: NDArray[np.float32],
    truth: NDArray[np.float32],
    aside: NDArray[np.bool_],
    *,
    bagged: bool = False,
    seed: int = 0,
) -> tuple[Model, dict[str, Any]]:
    """Assign the clusters and fit the regression from Landsat's forest fraction, shape (patch, y, x).

    The errors are measured on the patches that are set `aside`, with a model that did not see them. With `bagged`,
    trees replace the line if they lessen those errors. The model that is returned has seen all the patches.
    Raises TooLittleTrainingError.
    """
    known = np.isfinite(truth + patches[0])
    require_both_classes(truth[known], np.broadcast_to(aside[:, None, None], truth.shape)[known])
    truth = np.where(known, truth, np.nan)

    def errors_of(version: Model) -> dict[str, Any]:
        return window_errors(apply(version, patches[:, aside]).forest, truth[aside])

    trial, final = _trained(model, patches[:, ~aside], truth[~aside]), _trained(model, patches, truth)
    errors = {"before": errors_of(trial._replace(line=IDENTITY)), "after": errors_of(trial)}
    notes = {"calibrated": True, "training_pixels": int(known.sum()), "set_aside_errors": errors}
    if bagged:
        with_trees = errors_of(_with_trees(trial, patches[:, ~aside], truth[~aside], seed))
        if _summed_rmse(with_trees) < _summed_rmse(errors["after"]):
            errors["after"], final = with_trees, _with_trees(final, patches, truth, seed)
            both, cover = drift.with_faint_copy(_whole(patches), truth, apply(final, patches).water)
            fresh = context.fit(_unmixed(model, both), cover, seed)
            return final._replace(fresh=fresh), notes | {"regression": "bagged"}
    return final, notes | {"regression": "paper"} | dict(zip(("slope", "intercept"), final.line.round(4).tolist()))


def apply(model: Model, spectra: NDArray[np.float32], training_year: NDArray[np.float32] | None = None) -> Fractions:
    """Map spectra of shape (band, ..., y, x): 1 - soil inside the forest class, calibrated, and 0 elsewhere.

    Trees estimate all land, as fragments of forest lie in pixels outside that class. In another year,
    `training_year` holds the same pixels in the year that the model learnt from.
    """
    mixture = unmix(spectra, model.endmembers).fractions
    water = mixture[SHADE] > model.limits[1]
    if model.regression.has_context:
        water |= is_water(_whole(spectra)) & np.isfinite(spectra[0])  # a muddy river has little shade
        layers, unit = _layers(spectra, mixture), np.where(np.isnan(spectra[0]), np.nan, 0.01)
        share = unit * context.predict(model.regression, layers, ~water)
        if training_year is not None:
            faint = unit * context.predict(model.fresh, layers, ~water)
            share = drift.blended(share, faint, apply(model, training_year).forest)
    else:
        forest = _vegetated(mixture, model.limits)
        forest[forest] = model.is_forest[nearest(spectra[:, forest], model.centres)]
        share = calibrated((1 - mixture[SOIL]) * forest, model.line)
    return Fractions(share.astype(np.float32), mixture, water)


def _vegetated(mixture: NDArray[np.float32], limits: NDArray[np.float64]) -> NDArray[np.bool_]:
    return (mixture[SOIL] <= limits[0]) & (mixture[SHADE] <= limits[1])


def _trained(model: Model, patches: NDArray[np.float32], truth: NDArray[np.float32]) -> Model:
    used = _vegetated(unmix(patches, model.endmembers).fractions, model.limits) & np.isfinite(truth)
    member, clusters = nearest(patches[:, used], model.centres), len(model.centres)
    counts, forest = np.bincount(member, minlength=clusters), np.bincount(member, truth[used], clusters)
    if (labelled := counts >= _LEAST_LABELLED).any():
        # A cluster that Landsat hardly saw follows the nearest one that it did.
        verdicts = (forest >= _LEAST_FOREST_IN_CLUSTER * counts)[labelled]
        model = model._replace(is_forest=verdicts[nearest(model.centres.T, model.centres[labelled])])
    return model._replace(line=fit_line(apply(model._replace(line=IDENTITY), patches).forest, truth))


def _with_trees(model: Model, patches: NDArray[np.float32], truth: NDArray[np.float32], seed: int) -> Model:
    painted, cover = shores.with_shores(_whole(patches), truth, shores.WATERS, seed)
    return model._replace(regression=context.fit(_unmixed(model, painted), cover, seed, indexed=len(truth)))


def _unmixed(model: Model, bands: NDArray[np.int16]) -> NDArray[np.int16]:
    spectra = np.where(bands == NO_DATA, np.float32(np.nan), bands)
    return _layers(spectra, unmix(spectra, model.endmembers).fractions)


def _layers(spectra: NDArray[np.float32], mixture: NDArray[np.float32]) -> NDArray[np.int16]:
    return _whole(np.concatenate([spectra, REFLECTANCE_UNITS * mixture]))


def _whole(values: NDArray[np.float32]) -> NDArray[np.int16]:
    return np.nan_to_num(values, nan=NO_DATA).round().astype(np.int16)


def _summed_rmse(errors: dict[str, Any]) -> float:
    return sum(window["rmse"] or 0 for window in errors.values())
