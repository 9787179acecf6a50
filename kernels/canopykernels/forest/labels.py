"""Training pixels for the forest trees, from a reference that is coarse, old and partly wrong."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.forest.features import DISTANCE, FEATURES, NEAREST, OPEN_SHARE, PAPER_FEATURES, forest_features
from canopykernels.imagery import spectra
from canopykernels.imagery.mode import DISTANCE_UNITS, Mode
from canopykernels.imagery.observation import N_BANDS, RED, SWIR1, SWIR2
from canopykernels.sampling import draw, labelled, rows_at

# 99 % of a normal cluster in six bands lies within this distance. A brighter pixel beyond it is open, whatever the
# reference says: that is how clearings younger than the reference get their label.
CLUSTER = 4.0 * DISTANCE_UNITS
# In thousandths. Just under a half, because the farthest of nine neighbours overstates the typical open one.
HALF_OPEN = 450
# Clearing brightens these bands. A canopy that differs in other ways is another kind of forest.
_BRIGHTENED = {"red": RED, "swir1": SWIR1, "swir2": SWIR2}
_BRIGHTER_SPREADS = 2.5
_POOL = 120_000
# The reference moves the boundary into the cluster only if it tells the classes apart at all,
# and takes no more than this share of its own forest.
_MIN_CONTRAST, _MAX_FOREST_GIVEN_UP = 0.5, 0.1
_MIN_PIXELS = 500


class Reference(NamedTuple):
    """What the coarse tree cover says of each pixel. The interiors are the classes after erosion."""

    forest: NDArray[np.bool_]
    open: NDArray[np.bool_]
    forest_interior: NDArray[np.bool_]
    open_interior: NDArray[np.bool_]


def reference_training(
    features: NDArray[np.int16], reference: Reference, clear: NDArray[np.bool_], count: int, rng: np.random.Generator
) -> tuple[NDArray[np.int16], NDArray[np.bool_]]:
    """The paper's sample: both interiors as they are, in proportion to their area."""
    rows = draw(clear & (reference.forest_interior | reference.open_interior), count, rng)
    return rows_at(features[: len(PAPER_FEATURES)], rows), reference.forest_interior.ravel()[rows]


def cleaned_training(
    features: NDArray[np.int16],
    mode: Mode,
    reference: Reference,
    clear: NDArray[np.bool_],
    count: int,
    rng: np.random.Generator,
) -> tuple[NDArray[np.int16], NDArray[np.bool_]]:
    """A balanced sample of the labels that the image bears out, and of pixels that need no label.

    Edges and other doubtful pixels get a fixed part of it, because that is where the boundary is decided.
    """
    rows = draw(clear, _POOL, rng)
    table, said = rows_at(features, rows), Reference(*(mask.ravel()[rows] for mask in reference))
    away, by_forest = table[DISTANCE], table[NEAREST] < CLUSTER
    other_canopy = said.forest & ~_is_brighter(table, mode) & (table[FEATURES.index("nir")] > spectra.LEAFY_NIR)
    mostly_forest = by_forest & (table[OPEN_SHARE] < HALF_OPEN)
    wooded_fields = _past_reference_boundary(table, said)
    forest = ((said.forest & (away < CLUSTER)) | other_canopy | mostly_forest) & ~wooded_fields
    open_land = ((away > CLUSTER) | wooded_fields) & ~forest
    doubtful = (away > 0.75 * CLUSTER) & (by_forest | (away < 2 * CLUSTER))

    def pick(mask: NDArray[np.bool_]) -> list[NDArray[np.int16]]:
        parts = (mask & ~doubtful, 0.3), (mask & doubtful, 0.2)
        return [rows_at(table, draw(part, int(count * share), rng)) for part, share in parts]

    simulated_forest, simulated_open = _simulated(mode, rng)
    return labelled([*pick(forest), simulated_forest], [*pick(open_land), simulated_open])


def _is_brighter(table: NDArray[np.int16], mode: Mode) -> NDArray[np.bool_]:
    limits = mode.centre + _BRIGHTER_SPREADS * mode.spread
    return np.any([table[FEATURES.index(name)] > limits[band] for name, band in _BRIGHTENED.items()], axis=0)


def _past_reference_boundary(table: NDArray[np.int16], said: Reference) -> NDArray[np.bool_]:
    """Pixels near the forest's cluster that the reference, taken as a whole, shows to be open.

    On slopes the cluster is wide, and takes in fallow and fields with trees. As brightness rises,
    the share of open labels climbs from its level in deep forest to its level on plainly open
    land. Wrong labels lift and lower those levels, but the boundary stays halfway between them.
    """
    interior, far = said.forest_interior | said.open_interior, table[DISTANCE] > 2 * CLUSTER
    near = interior & ~far
    is_open, nothing = said.open_interior[near], np.zeros(len(far), bool)
    if min(is_open.sum(), (~is_open).sum(), (interior & far).sum()) < _MIN_PIXELS:
        return nothing
    score = table[FEATURES.index("brightness")]
    order = np.argsort(-score[near], kind="stable")
    ranked = is_open[order]
    in_forest, in_open = ranked[len(ranked) // 2 :].mean(), said.open_interior[interior & far].mean()
    if in_open - in_forest < _MIN_CONTRAST:
        return nothing
    affordable = np.cumsum(~ranked) <= _MAX_FOREST_GIVEN_UP * (~ranked).sum()
    best = np.argmax(np.cumsum(ranked - (in_forest + in_open) / 2) * affordable)
    # Where the classes meet at a sharp edge, the reference is too coarse to say which side a pixel is on.
    sharp_edge = table[DISTANCE] * 1000.0 > 4 * CLUSTER * table[OPEN_SHARE]
    return (score > score[near][order[best]]) & ~sharp_edge


def _simulated(mode: Mode, rng: np.random.Generator) -> tuple[NDArray[np.int16], NDArray[np.int16]]:
    """Features of a small made-up image of forest and fields.

    A sample may hold one class alone. Trees that had never seen the other would miss a scene's first clearing.
    """
    count, side = 24, 6
    texture = np.linalg.solve(mode.whitening, 0.7 * rng.standard_normal((N_BANDS, 2 * count * side * side)))
    fields = spectra.OPEN_LAND[np.arange(count) % len(spectra.OPEN_LAND)] * rng.uniform(0.95, 1.3, (count, 1))
    alternating = np.stack([np.broadcast_to(mode.centre, fields.shape), fields], axis=1).reshape(-1, N_BANDS)
    image = spectra.squares(alternating, side) + texture.reshape(N_BANDS, -1, side)
    features = forest_features(np.ascontiguousarray(image, np.int16), mode)
    by_class = features.reshape(len(FEATURES), count, 2, side, side)[:, 1:-1, :, :, 2:4]
    forest, open_land = (by_class[:, :, kind].reshape(len(FEATURES), -1) for kind in (0, 1))
    return forest[:, forest[DISTANCE] < CLUSTER], open_land[:, open_land[DISTANCE] > CLUSTER]
