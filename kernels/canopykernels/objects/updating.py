"""Which objects changed, and into what (Beuchle et al. 2012, sections 3.2 and 3.3).

Spectra are each object's mean reflectance from 0 to 1, shape (object, 6).
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery import spectra
from canopykernels.imagery.observation import NIR, RED, REFLECTANCE_UNITS, SWIR1

# Brightness and greenness for reflectance (Crist 1985).
TASSELED_CAP = np.array(
    [[0.2043, 0.4158, 0.5524, 0.5741, 0.3124, 0.2303], [-0.1603, -0.2819, -0.4934, 0.7940, -0.0002, -0.1446]]
)
# A class with fewer objects than this has no statistics of its own.
_MIN_OBJECTS = 8
# What normalization leaves between two views of the same ground.
_NOISE = 0.005
# The default distance, as a share of the way from tree cover to other land.
_DISTANCE_SHARE = 0.15
_DISTANCE_BANDS = [RED, NIR, SWIR1]


class Cover(IntEnum):
    """Tree cover, its mosaic, other wooded land, other land, water, cloud or shadow, and no data."""

    TC = 1
    TCM = 2
    OWL = 3
    OL = 4
    WA = 5
    CS = 6
    ND = 7


class Signature(NamedTuple):
    """A class's mean spectrum, the covariance of its brightness and greenness, and its number of objects."""

    spectrum: NDArray[np.float64]
    covariance: NDArray[np.float64]
    objects: int

    @property
    def centre(self) -> NDArray[np.float64]:
        return TASSELED_CAP @ self.spectrum


def cover_from_shares(tree: NDArray, water: NDArray) -> NDArray[np.int64]:
    """The legend's class for each object's shares of tree cover and water, from 0 to 1. NaN is cloud."""
    tests = [np.isnan(tree), tree > 0.7, water > 0.5, tree >= 0.3]
    return np.select(tests, [Cover.CS, Cover.TC, Cover.WA, Cover.TCM], Cover.OL)


def signatures(before: NDArray, classes: NDArray) -> dict[int, Signature]:
    """Describe each class from the earlier image.

    Forest can be cleared where there was no open land to learn from, so typical spectra stand in for rare classes.
    """
    found = {}
    for kind in range(Cover.TC, Cover.CS):
        members = before[(classes == kind) & np.isfinite(before).all(axis=1)]
        count = len(members)
        if count < _MIN_OBJECTS:
            members = _typical(kind) / REFLECTANCE_UNITS
        if len(members):
            covariance = np.cov(TASSELED_CAP @ members.T) + _NOISE**2 * np.eye(2)
            found[kind] = Signature(members.mean(axis=0), covariance, max(count, 1))
    return found


def _typical(kind: int) -> NDArray[np.float64]:
    examples = {
        Cover.TC: spectra.FOREST + np.outer([-0.5, 0, 0.5], spectra.FOREST_SPREAD),
        Cover.TCM: (spectra.FOREST + spectra.OPEN_LAND) / 2,
        Cover.OL: spectra.OPEN_LAND,
        Cover.WA: np.array([[200, 300, 200, 150, 60, 40], [500, 800, 900, 500, 120, 60]], float),
    }
    return examples.get(Cover(kind), np.empty((0, 6)))


def unchanged_by(
    before: NDArray,
    after: NDArray,
    classes: NDArray,
    known: dict[int, Signature],
    *,
    difference: float,
    spread: float,
    distance: float | None,
) -> NDArray[np.int64]:
    """Return the first of the three tests, 1 to 3, that finds each object unchanged, or 0 if none does.

    1. Brightness and greenness moved by at most `difference` standard deviations of the object's class.
    2. Both now lie within `spread` standard deviations of the class's earlier mean.
    3. Red, NIR and SWIR1 moved by at most `distance`.
    """
    centre, deviation = np.full((2, len(classes), 2), np.nan)
    for kind, signature in known.items():
        centre[classes == kind], deviation[classes == kind] = signature.centre, np.sqrt(signature.covariance.diagonal())
    if distance is None:
        contrast = known[Cover.OL].spectrum - known[Cover.TC].spectrum
        distance = _DISTANCE_SHARE * float(np.linalg.norm(contrast[_DISTANCE_BANDS]))
    tests = [
        (np.abs((after - before) @ TASSELED_CAP.T) <= difference * deviation).all(axis=1),
        (np.abs(after @ TASSELED_CAP.T - centre) <= spread * deviation).all(axis=1),
        np.linalg.norm((after - before)[:, _DISTANCE_BANDS], axis=1) <= distance,
    ]
    return np.select(tests, [1, 2, 3], 0)


def likeliest_class(before: NDArray, after: NDArray, classes: NDArray, known: dict[int, Signature]) -> NDArray:
    """Return the class whose change vector, from the object's own class, best explains the object's.

    The vector between two classes is normal, with the sum of their covariances, so length and direction both count.
    An object with no earlier class or spectrum is classed by its new spectrum alone.
    """
    moved, unsure = after @ TASSELED_CAP.T, np.zeros((len(classes), 2, 2))
    for kind, signature in known.items():
        own = (classes == kind) & np.isfinite(before).all(axis=1)
        moved[own] += signature.centre - before[own] @ TASSELED_CAP.T
        unsure[own] = signature.covariance
    scores = []
    for signature in known.values():
        covariance, miss = unsure + signature.covariance, moved - signature.centre
        squared = np.einsum("ni,nij,nj->n", miss, np.linalg.inv(covariance), miss)
        scores.append(2 * np.log(signature.objects) - squared - np.log(np.linalg.det(covariance)))
    return np.array(list(known))[np.argmax(scores, axis=0)]
