"""Unbiased areas and accuracies from a stratified sample (Olofsson et al. 2014; Stehman 2014)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Z_95 = 1.96


@dataclass(frozen=True)
class StratifiedSample:
    """Labelled units, with one entry in `stratum`, `mapped`, `reference`, `count` and `hectares` for each kind.

    Attributes
    ----------
    stratum : ndarray of int
        An index into `sizes`.
    mapped, reference : ndarray of str
        The class on the map and on the ground. A `mapped` class that is not assessed marks a gap in the map.
    count : ndarray of int
        How many units are of this kind.
    hectares : ndarray of float
        The area of such a unit.
    sizes : ndarray of float
        The number of units in each stratum.
    finite : bool
        Whether the units were drawn without replacement, so that a stratum sampled in full has no variance.
    """

    stratum: NDArray[np.int64]
    mapped: NDArray[np.str_]
    reference: NDArray[np.str_]
    count: NDArray[np.int64]
    hectares: NDArray[np.float64]
    sizes: NDArray[np.float64]
    finite: bool

    def ratio(self, part: NDArray[np.bool_], whole: NDArray[np.bool_], scale: float = 1) -> dict[str, float | None]:
        """Estimate the area of `part` over the area of `whole`, with the half-width of its 95 % interval."""
        total = self.total(whole)
        if total == 0:
            return {"value": None, "ci95": None}
        value = self.total(part) / total
        residual = self.hectares * (part - value * whole)
        drawn = self._sum(1)
        squares = self._sum((residual - (self._sum(residual) / drawn)[self.stratum]) ** 2)
        unsampled = 1 - drawn / self.sizes if self.finite else 1
        variance = (self.sizes**2 * unsampled * squares / np.maximum(drawn - 1, 1) / drawn).sum() / total**2
        return {"value": value * scale, "ci95": Z_95 * float(np.sqrt(variance)) * scale}

    def total(self, part: NDArray[np.bool_]) -> float:
        return float((self.sizes * self._sum(self.hectares * part) / self._sum(1)).sum())

    def _sum(self, values: NDArray | int) -> NDArray:
        return np.bincount(self.stratum, self.count * values, minlength=len(self.sizes))


def estimate(sample: StratifiedSample, classes: Sequence[str], total_ha: float) -> dict[str, Any]:
    """Return overall accuracy, each class's area and accuracies, and the error matrix by map and reference class.

    Areas are for the whole region. Accuracies are for the part that the map classifies.
    """
    everywhere, classified = np.ones(len(sample.count), bool), np.isin(sample.mapped, classes)
    mapped = {name: sample.mapped == name for name in dict.fromkeys([*classes, *sample.mapped.tolist()])}
    actual = {name: sample.reference == name for name in classes}
    by_class = {
        name: {
            "area_ha": sample.ratio(actual[name], everywhere, total_ha),
            "users_accuracy": sample.ratio(mapped[name] & actual[name], mapped[name]),
            "producers_accuracy": sample.ratio(mapped[name] & actual[name], actual[name] & classified),
        }
        for name in classes
    }
    cells = {row: {column: mapped[row] & actual[column] for column in classes} for row in mapped}
    region = sample.total(everywhere)
    return {
        "overall": sample.ratio(sample.mapped == sample.reference, classified),
        "classes": by_class,
        "error_matrix": {
            "counts": {r: {c: int(sample.count[cell].sum()) for c, cell in row.items()} for r, row in cells.items()},
            "area_shares": {r: {c: sample.total(cell) / region for c, cell in row.items()} for r, row in cells.items()},
        },
    }


def sample_size(shares: NDArray[np.float64], accuracies: NDArray[np.float64], standard_error: float) -> int:
    """The units needed for this standard error of overall accuracy, given each stratum's share and user's accuracy.

    Examples
    --------
    >>> sample_size(np.array([0.02, 0.015, 0.32, 0.645]), np.array([0.7, 0.6, 0.9, 0.95]), 0.01)
    641
    """
    return int(np.ceil((shares @ np.sqrt(accuracies * (1 - accuracies)) / standard_error) ** 2))
