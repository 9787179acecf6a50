"""One set of six bands for every sensor."""

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery import spectra
from canopykernels.imagery.observation import REFLECTANCE_UNITS


def with_stand_ins(bands: NDArray, seen: NDArray[np.bool_]) -> NDArray:
    """Fill in the bands that a sensor lacks, in reflectance of shape (band, ...). All are NaN where not `seen`."""
    counts = np.rint(np.nan_to_num(bands) * REFLECTANCE_UNITS).astype(np.int16)
    spectra.fill_missing_bands(counts, np.isnan(bands))
    return np.where(seen, counts.astype(bands.dtype) / REFLECTANCE_UNITS, np.nan)
