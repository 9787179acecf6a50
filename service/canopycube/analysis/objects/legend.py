"""The classes of objects, their names in files, and what a change between two of them means."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from canopycube.io.text import normal_key
from canopykernels.objects.updating import Cover

CODES = np.array(["", *(kind.name for kind in Cover)], object)
PLAIN = np.array(["", "forest", "", "", "non_forest", "water", "unobserved", ""], object)
# The share of each class that counts as forest. A mosaic is 30 to 70 % tree cover, so it counts by half.
FOREST_SHARE = np.array([np.nan, 1, 0.5, 0, 0, 0, np.nan, np.nan])
_LONG_NAMES = (
    "tree cover",
    "tree cover mosaic",
    "other wooded land",
    "other land",
    "water",
    "cloud and shadow",
    "no data",
)
_SPELLINGS = {
    normal_key(spelling): kind
    for kind, long_name in zip(Cover, _LONG_NAMES)
    for spelling in (kind.name, str(kind.value), f"{kind.value}.0", long_name, PLAIN[kind])
    if spelling
} | {"nonforest": Cover.OL, "cloud": Cover.CS}


def parse_class(value: Any) -> int:
    """A class from its code, name or number, or 0 if it is none."""
    return _SPELLINGS.get(normal_key(str(value)), 0)


def forest_steps(classes: NDArray[np.int64]) -> NDArray[np.float64]:
    """The change in forest share over each period, for classes of shape (object, epoch). NaN where it is unknown.

    As in the cube, each epoch is compared with the last one that was observed.
    """
    shares = FOREST_SHARE[classes]
    last = shares.copy()
    for epoch in range(1, shares.shape[1]):
        last[:, epoch] = np.where(np.isnan(shares[:, epoch]), last[:, epoch - 1], shares[:, epoch])
    return shares[:, 1:] - last[:, :-1]


def class_columns(epochs: list[str], classes: NDArray[np.int64], names: NDArray[np.object_]) -> dict[str, NDArray]:
    """Each epoch's `class_` column and each period's `change_` column."""
    columns = {f"class_{epoch}": names[classes[:, step]] for step, epoch in enumerate(epochs)}
    for step, change in enumerate(forest_steps(classes).T):
        tests = [np.isnan(change), change < 0, change > 0]
        words = np.select(tests, ["unobserved", "deforestation", "reforestation"], "unchanged")
        columns[f"change_{epochs[step]}_{epochs[step + 1]}"] = words.astype(object)
    return columns
