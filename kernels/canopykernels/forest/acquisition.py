"""Everything that is learned from one acquisition, and its use on any part of that acquisition."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels import trees
from canopykernels.distances import USUAL_METRES
from canopykernels.forest import features as forest
from canopykernels.forest.labels import CLUSTER, Reference, cleaned_training, reference_training
from canopykernels.forest.openness import (
    MIXED_RANGE,
    OPEN,
    Scale,
    beside_open_land,
    openness,
    scale_of_forest,
    scale_of_mode,
    settle_edges,
)
from canopykernels.imagery import clouds
from canopykernels.imagery.cloud_labels import fit_clouds
from canopykernels.imagery.mode import DISTANCE_UNITS, Mode, could_be_forest, find_mode, typical_forest
from canopykernels.imagery.normalization import (
    Normalization,
    fit_normalization,
    normalize,
    unchanged,
    without_path_radiance,
)
from canopykernels.imagery.observation import (
    CLOUD,
    DOUBTFUL,
    FLAGS,
    N_BANDS,
    NO_DATA,
    REFLECTANCE_UNITS,
    SHADOW,
    SWIR2,
    THERMAL,
    VALID,
)
from canopykernels.sampling import draw, rows_at

# Enough for a steady median and a six-band covariance.
MIN_FOREST_PIXELS = 500
_MODE_PIXELS = 8_000
_BAND_NAMES = ("blue", "green", "red", "nir", "swir1", "swir2")


class TooCloudyError(ValueError):
    """The sample shows too little of the ground to learn from."""


@dataclass(frozen=True)
class Method:
    normalization: str = "cross-track"
    min_celsius: float | None = None
    cloud_trees: int = 7
    buffer: int = 1
    clean_labels: bool = True
    trees: int = 30
    samples: int = 30_000
    engine: str = "numba"
    pixel_metres: float = USUAL_METRES


class Sample(NamedTuple):
    """Patches of an observation, one above the other. `core` leaves out the margins where patches meet.

    `is_blurred` says that resampling has spread every edge over more than a pixel.
    """

    observed: NDArray[np.int16]
    across_km: NDArray[np.float32]
    core: NDArray[np.bool_]
    reference: Reference
    has_qa: bool
    is_blurred: bool = False


class Model(NamedTuple):
    normalization: Normalization
    mode: Mode
    sky: clouds.CloudModel
    forest: trees.Ensemble
    scale: Scale


class View(NamedTuple):
    """What one acquisition shows of each pixel."""

    screening: clouds.Screening
    likelihood: NDArray[np.uint8]
    openness: NDArray[np.int8]
    is_fallow: NDArray[np.bool_]


def interpret(
    bands: NDArray[np.int16], flags: NDArray[np.int16], model: Model, *, buffer: int, pixel_metres: float = USUAL_METRES
) -> View:
    """Screen and classify normalized bands. Pixels under certain cloud or shadow are not classified."""
    screening = clouds.screen(bands, flags, model.sky, buffer=buffer, pixel_metres=pixel_metres)
    used = len(model.forest.deviance)
    is_paper = used == len(forest.PAPER_FEATURES)
    features = forest.forest_features(bands, model.mode, paper=is_paper, pixel_metres=pixel_metres)
    likelihood = trees.predict(model.forest, features[:used], (screening.quality > clouds.HIGH) & ~screening.water)
    hundredths = _of_usable(bands, screening, model.scale)
    is_canopy = (features[forest.DISTANCE] < CLUSTER) & (hundredths < 100 * OPEN)
    # The paper's trees have the last word, on edges too.
    own_openness = settle_edges(hundredths, likelihood.copy() if is_paper else likelihood, pixel_metres)
    return View(screening, likelihood, own_openness, is_canopy & (likelihood < 50 - MIXED_RANGE))


def _of_usable(bands: NDArray[np.int16], screening: clouds.Screening, scale: Scale) -> NDArray[np.int16]:
    """Openness, with none under cloud, which must not make its neighbours seem the fringe of a clearing."""
    return openness(bands, scale) * (screening.quality > clouds.HIGH)


def fit(sample: Sample, method: Method, seed: int) -> tuple[Model, dict[str, Any]]:
    """Return an acquisition's model and its diagnostics."""
    rng, flags = np.random.default_rng(seed), sample.observed[FLAGS]
    unflagged = sample.core & (flags & (VALID | CLOUD | SHADOW | DOUBTFUL) == VALID)
    if np.count_nonzero(unflagged) < MIN_FOREST_PIXELS:
        raise TooCloudyError(f"only {np.count_nonzero(unflagged)} sampled pixels are free of cloud")
    normalization, mode, scale, forest_pixels = _learn_forest(sample, unflagged, method, rng)
    bands = normalize(sample.observed, sample.across_km, normalization)
    sky, sky_features = fit_clouds(
        bands,
        flags,
        sample.core,
        has_qa=sample.has_qa,
        has_forest=forest_pixels > 0,
        trees=method.cloud_trees,
        rng=rng,
        pixel_metres=method.pixel_metres,
    )
    screening = clouds.screen(
        bands, flags, sky, buffer=method.buffer, pixel_metres=method.pixel_metres, features=sky_features
    )
    del sky_features
    clear = sample.core & (screening.quality == clouds.LOW)
    if np.count_nonzero(clear) < MIN_FOREST_PIXELS:
        raise TooCloudyError(f"only {np.count_nonzero(clear)} sampled pixels are free of cloud")
    clear &= ~screening.water
    features = forest.forest_features(bands, mode, paper=not method.clean_labels, pixel_metres=method.pixel_metres)
    if method.clean_labels:
        table, labels = cleaned_training(features, mode, sample.reference, clear, method.samples, rng)
    else:
        table, labels = reference_training(features, sample.reference, clear, method.samples, rng)
    ensemble = trees.train(table, labels, trees=method.trees, seed=seed, engine=method.engine)
    diagnostics = {
        "model": "own" if forest_pixels else "typical forest",
        "clear_share": round(float((screening.quality == clouds.LOW).sum() / np.count_nonzero(flags)), 3),
        "offsets": _by_band(normalization.offset, normalization),
        "slopes_per_100_km": _by_band(normalization.slope * 100, normalization),
        "samples": {"normalization": forest_pixels, "forest": int(labels.sum()), "non_forest": int((~labels).sum())},
        "contrast": _contrast(bands, scale, clear & sample.reference.open_interior),
        "importance": _importance(ensemble),
    }
    return Model(normalization, mode, sky, ensemble, scale), diagnostics | _agreement(
        ensemble, features, sample, clear, rng
    )


def _learn_forest(
    sample: Sample, unflagged: NDArray[np.bool_], method: Method, rng: np.random.Generator
) -> tuple[Normalization, Mode, Scale, int]:
    """The normalization, the mode and scale of normalized forest, and how many pixels they rest on."""
    seen = rows_at(sample.observed, draw(unflagged, _MODE_PIXELS, rng))
    missing = (seen[:N_BANDS] == NO_DATA).all(axis=1)
    temperatures = seen[THERMAL, seen[THERMAL] != NO_DATA]
    as_observed = unchanged(missing, float(np.median(temperatures)) if len(temperatures) else 0)
    rows = _intact_forest(sample, unflagged, missing, method, rng)
    if len(rows) < MIN_FOREST_PIXELS:
        on_map = sample.core & sample.reference.forest & (sample.observed[FLAGS] > 0)
        if (on_map & unflagged).sum() < min(MIN_FOREST_PIXELS, int(on_map.sum()) // 10):
            raise TooCloudyError("cloud hides nearly all of its forest")
        return without_path_radiance(seen, as_observed), typical_forest(), scale_of_mode(typical_forest()), 0
    pixels, across = rows_at(sample.observed, rows), sample.across_km.ravel()[rows]
    member = np.ones(len(rows), bool)
    if method.clean_labels:
        _, member = find_mode(np.where(missing[:, None], 0, pixels[:N_BANDS]))
    fitted = fit_normalization(pixels[:, member], across[member], missing, tilt=method.normalization == "cross-track")
    normalization = as_observed if method.normalization == "none" else fitted
    normalized = normalize(pixels[:, None], across[None], normalization)[:N_BANDS, 0]
    mode, member = find_mode(normalized, member)
    return normalization, mode, scale_of_forest(normalized[:, member]), int(member.sum())


def _intact_forest(
    sample: Sample, unflagged: NDArray[np.bool_], missing: NDArray[np.bool_], method: Method, rng: np.random.Generator
) -> NDArray[np.int64]:
    observed = sample.observed
    usable = unflagged & could_be_forest(observed, not missing[SWIR2]) if method.clean_labels else unflagged
    if method.min_celsius is not None:
        usable = usable & ((observed[THERMAL] >= 100 * method.min_celsius) | (observed[THERMAL] == NO_DATA))
    if sample.is_blurred and method.clean_labels and (on_map := usable & sample.reference.forest).any():
        # Mixed pixels are a bridge, over which the forest's cluster would grow into the clearings.
        clear = observed[FLAGS] & (VALID | CLOUD) == VALID
        pure = on_map & ~beside_open_land(observed, clear, on_map, method.pixel_metres)
        usable = pure if np.count_nonzero(pure) >= MIN_FOREST_PIXELS else usable
    rows = draw(usable & sample.reference.forest_interior, _MODE_PIXELS, rng)
    # Where forest is only strips and islands, erosion leaves none.
    return rows if len(rows) >= 4 * MIN_FOREST_PIXELS else draw(usable & sample.reference.forest, _MODE_PIXELS, rng)


def _agreement(
    ensemble: trees.Ensemble, features: NDArray, sample: Sample, clear: NDArray[np.bool_], rng: np.random.Generator
) -> dict[str, Any]:
    """How often the trees agree with the reference's interiors (the paper's Table 4), and how far those lie apart."""
    agreement: dict[str, float | None] = {}
    separation = None
    for name, interior in (
        ("forest", sample.reference.forest_interior),
        ("non_forest", sample.reference.open_interior),
    ):
        table = rows_at(features, draw(clear & interior, 4096, rng))
        agreement[name] = None
        if table.shape[1] >= MIN_FOREST_PIXELS:
            mapped_forest = trees.predict(ensemble, table[: len(ensemble.deviance)]) >= 50
            agreement[name] = round(float(np.mean(mapped_forest == (name == "forest"))), 3)
            if name == "non_forest":
                separation = round(float(np.percentile(table[forest.DISTANCE], 75)) / DISTANCE_UNITS, 1)
    return {"agreement": agreement, "separation": separation}


def _contrast(bands: NDArray[np.int16], scale: Scale, open_land: NDArray[np.bool_]) -> float | None:
    """The share of the reference's open land that looks open, which falls in the rains."""
    if np.count_nonzero(open_land) < MIN_FOREST_PIXELS:
        return None
    return round(float(np.mean(openness(bands, scale)[open_land] > 100 * OPEN)), 3)


def _by_band(values: NDArray[np.float64], normalization: Normalization) -> dict[str, float]:
    present = zip(_BAND_NAMES, values / REFLECTANCE_UNITS, normalization.missing)
    return {name: round(float(value), 5) for name, value, missing in present if not missing}


def _importance(ensemble: trees.Ensemble) -> dict[str, float]:
    shares = ensemble.deviance / max(ensemble.deviance.sum(), 1e-9)
    return {name: round(float(share), 3) for name, share in zip(forest.FEATURES, shares) if share >= 0.0005}
