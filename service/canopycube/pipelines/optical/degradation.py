"""The layers of degradation. They follow from the composites, so asking for them reads no scene again."""

import numpy as np
from numpy.typing import NDArray

from canopycube.cube.degradation import FRACTIONS, MNDFI_UNITS
from canopycube.job.method import DegradationSettings
from canopycube.sources.scene import BANDS
from canopycube.work.store import Layers
from canopykernels.imagery import clouds
from canopykernels.imagery.observation import NO_DATA, REFLECTANCE_UNITS
from canopykernels.timeline.degradation import fractions, modified_ndfi


def endmembers_of(settings: DegradationSettings) -> NDArray[np.float64]:
    return np.array([settings.vegetation, settings.soil, settings.shade]) * REFLECTANCE_UNITS


def fraction_layers(composite: Layers, settings: DegradationSettings) -> Layers:
    """Cloud, its shadow and water are no mixtures of the endmembers, and get no data."""
    shares = fractions(np.stack([composite[band] for band in BANDS]), endmembers_of(settings))
    shares[:, (composite["quality"] <= clouds.HIGH) | (composite["water"] == 1)] = np.nan
    scaled = dict(zip(FRACTIONS, 100 * shares)) | {"mndfi": MNDFI_UNITS * modified_ndfi(shares)}
    return {name: np.nan_to_num(np.rint(values), nan=NO_DATA).astype(np.int16) for name, values in scaled.items()}
