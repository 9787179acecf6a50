"""From tie points to a smooth field of shifts: a coarse polynomial, then a fine local correction.

These are the two registrations of Hirschmugl et al. (2008, 3.2). Each added freedom must predict tie points that it
was not fitted on, so a scene that is only shifted is only shifted back.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MIN_TIES = 5
_TERMS = (1, 3, 6)
_TIES_PER_TERM = 5
_NEIGHBOURS = 6
# In pixels: how far a tie point may stray from its neighbours, and the gain in accuracy that is worth more freedom.
_STRAY, _WORTHWHILE = 1.0, 0.03
_LENGTHS, _NUGGETS = (1.5, 3.0, 6.0), (0.01, 0.2)


class Field(NamedTuple):
    """`shifts` has shape (place, 2). `error` is the root mean square miss on tie points left out, in pixels."""

    shifts: NDArray[np.float64]
    model: str
    ties: int
    error: float


def fit_field(
    places: NDArray[np.float64], shifts: NDArray[np.float64], wanted: NDArray[np.float64], *, local: bool
) -> Field | None:
    """Return the field at the `wanted` places, or None if too few tie points bear each other out.

    All three have shape (n, 2). Places are in units of the tie points' spacing; shifts are in pixels, NaN for none.
    Beyond the box around the tie points, the field keeps the value of its edge.
    """
    found = ~np.isnan(shifts[:, 0])
    if found.sum() < MIN_TIES:
        return None
    kept = _borne_out(places[found], shifts[found])
    if kept.sum() < max(MIN_TIES, len(kept) / 2):
        return None
    places, shifts = places[found][kept], shifts[found][kept]
    middle = places.mean(axis=0)
    wanted, places = wanted.clip(places.min(axis=0), places.max(axis=0)) - middle, places - middle
    terms, error = _best_polynomial(places, shifts)
    coefficients = np.linalg.lstsq(_design(places, terms), shifts)[0]
    field, model = _design(wanted, terms) @ coefficients, ("shift", "affine", "quadratic")[_TERMS.index(terms)]
    if local and len(places) >= 4 * MIN_TIES:
        residuals = shifts - _design(places, terms) @ coefficients
        tried = (_kriged(places, residuals, length, nugget) for length in _LENGTHS for nugget in _NUGGETS)
        local_error, length, weights = min(tried, key=lambda fit: fit[0])
        if local_error < error - _WORTHWHILE:
            field, model, error = field + _bell(wanted, places, length) @ weights, "local", local_error
    return Field(field, model, len(places), error)


def _borne_out(places: NDArray, shifts: NDArray) -> NDArray[np.bool_]:
    nearest = np.argsort(_squared_distances(places, places), axis=1, kind="stable")[:, 1 : _NEIGHBOURS + 1]
    strays = np.linalg.norm(shifts - np.median(shifts[nearest], axis=1), axis=1)
    return strays < np.clip(4 * np.median(strays), _STRAY, 2 * _STRAY)


def _best_polynomial(places: NDArray, shifts: NDArray) -> tuple[int, float]:
    best = 1, np.inf
    for terms in _TERMS:
        if len(places) >= _TIES_PER_TERM * terms:
            design = _design(places, terms)
            hat = design @ np.linalg.pinv(design)
            error = _root_mean_square((shifts - hat @ shifts) / np.maximum(1 - np.diag(hat), 1e-3)[:, None])
            if error < best[1] - _WORTHWHILE:
                best = terms, error
    return best


def _kriged(places: NDArray, residuals: NDArray, length: float, nugget: float) -> tuple[float, float, NDArray]:
    """The leave-one-out error, the length and the weights of a Gaussian process."""
    inverse = np.linalg.inv(_bell(places, places, length) + nugget * np.eye(len(places)))
    weights = inverse @ residuals
    return _root_mean_square(weights / np.diag(inverse)[:, None]), length, weights


def _design(places: NDArray, terms: int) -> NDArray:
    y, x = places.T
    return np.stack([np.ones_like(y), y, x, y * y, y * x, x * x][:terms], axis=1)


def _bell(first: NDArray, second: NDArray, length: float) -> NDArray:
    return np.exp(-_squared_distances(first, second) / (2 * length**2))


def _squared_distances(first: NDArray, second: NDArray) -> NDArray:
    return np.square(first[:, None] - second).sum(axis=2)


def _root_mean_square(vectors: NDArray) -> float:
    return float(np.sqrt(np.square(vectors).sum(axis=1).mean()))
