"""The figures that degradation adds to a cube's statistics."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from canopycube.analysis.windows import Window
from canopycube.cube.degradation import FRACTIONS, Degradation
from canopycube.cube.schema import Change

MEAN_VARIABLES = (*FRACTIONS, "mndfi")
DEGRADATION_COLUMNS = ("degraded_ha", "degraded_and_lost_ha", "regenerated_ha", "degradation_unobserved_ha")


def degradation_areas(window: Window, period: str, change: NDArray, hectares: NDArray) -> dict[str, NDArray]:
    """The DEGRADATION_COLUMNS of a period.

    A gap in the canopy can be bare enough to count as loss too. It has a column, so that no sum holds it twice.
    """
    classes = window.read("degradation", period)
    degraded = classes == Degradation.DEGRADED.value
    return {
        "degraded_ha": hectares * degraded,
        "degraded_and_lost_ha": hectares * (degraded & (change == Change.LOSS.value)),
        "regenerated_ha": hectares * (classes == Degradation.REGENERATED.value),
        "degradation_unobserved_ha": hectares * (classes == Degradation.UNOBSERVED.value),
    }


def forest_sums(window: Window, epoch: str, forest_hectares: NDArray) -> Iterator[tuple[str, NDArray]]:
    """For each of MEAN_VARIABLES, the two sums whose ratio is its mean over the forest."""
    for name in MEAN_VARIABLES:
        values = window.read(name, epoch)
        yield f"{name}_sum", forest_hectares * np.nan_to_num(values)
        yield f"{name}_ha", forest_hectares * ~np.isnan(values)
