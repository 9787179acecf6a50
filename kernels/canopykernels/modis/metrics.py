"""The 34 metrics of Hansen et al. (2008, Table 2), from monthly composites."""

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery.observation import NIR, NO_DATA, RED, REFLECTANCE_UNITS, SWIR1
from canopykernels.modis.views import median

# MODIS's own numbers for the reflectance layers of a monthly composite. Temperature follows them.
BAND_NUMBERS = (3, 4, 1, 2, 6, 7, 5)
_BANDS = tuple(f"band{number}" for number in BAND_NUMBERS)
_LAYERS = (*_BANDS, "lst", "ndvi")
# Those that need no temperature come first.
PLAIN_METRICS = tuple(
    f"{kind}_{layer}"
    for kind, layers in (("ranked", (*_BANDS, "ndvi")), ("darkest", _BANDS), ("greenest", (*_BANDS, "ndvi")))
    for layer in layers
)
METRICS = (*PLAIN_METRICS, "ranked_lst", "greenest_lst", *(f"warmest_{layer}" for layer in _LAYERS))
_EXTREME_MONTHS = 3
_ROWS_AT_ONCE = 16


def annual_metrics(months: NDArray[np.int16]) -> NDArray[np.int16]:
    """Return the METRICS, shape (metric, y, x), of monthly composites of shape (month, layer, y, x).

    The layers are the bands of BAND_NUMBERS and temperature, with NO_DATA for a month that has none. A pixel with
    under three months averages those that it has. The ranked metrics are the median month's.
    """
    out = np.empty((len(METRICS), *months.shape[2:]), np.int16)
    for top in range(0, months.shape[2], _ROWS_AT_ONCE):
        found = _metrics(months[:, :, top : top + _ROWS_AT_ONCE])
        out[:, top : top + _ROWS_AT_ONCE] = [found[name] for name in METRICS]
    return out


def steady_metrics(spectra: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the METRICS of surfaces that look the same all year, shape (surface, metric), with NaN for temperature.

    `spectra` has the six bands of Landsat, shape (surface, band). MODIS's band 5 lies between NIR and SWIR1.
    """
    month = np.vstack([spectra.T, spectra[:, [NIR, SWIR1]].mean(axis=1), np.zeros(len(spectra))]).astype(np.int16)
    return np.where([name.endswith("lst") for name in METRICS], np.nan, annual_metrics(month[None, :, None])[:, 0].T)


def _metrics(months: NDArray[np.int16]) -> dict[str, NDArray[np.int16]]:
    series = dict(zip(_LAYERS, [*months.swapaxes(0, 1), _ndvi(months[:, RED], months[:, NIR])]))
    seen = series["ndvi"] != NO_DATA
    found = {f"ranked_{name}": median(values) for name, values in series.items()}
    for name in _BANDS:
        found[f"darkest_{name}"] = _mean_of(series[name], _highest(-series[name].astype(np.int32), seen))
    # A warm month that has no reflectance, or a green one that has no temperature, would leave a metric empty.
    both = seen & (series["lst"] != NO_DATA)
    greenest, warmest = _highest(series["ndvi"], seen), _highest(series["lst"], both)
    for name, values in series.items():
        found[f"greenest_{name}"] = _mean_of(values, _highest(series["ndvi"], both) if name == "lst" else greenest)
        found[f"warmest_{name}"] = _mean_of(values, warmest)
    return found


def _ndvi(red: NDArray[np.int16], nir: NDArray[np.int16]) -> NDArray[np.int16]:
    low, high = (band.clip(1).astype(np.int32) for band in (red, nir))
    return np.where(red == NO_DATA, NO_DATA, (high - low) * REFLECTANCE_UNITS // (high + low)).astype(np.int16)


def _highest(values: NDArray, present: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """The months of the three highest values, the earlier of equals first, and whether each is present."""
    count = len(values)
    ranks = np.where(present, -values.astype(np.int32), 2**15) * count + np.arange(count, dtype=np.int32)[:, None, None]
    which = np.sort(ranks, axis=0)[:_EXTREME_MONTHS] % count
    return which, np.take_along_axis(present, which, 0)


def _mean_of(values: NDArray[np.int16], months: tuple[NDArray[np.intp], NDArray[np.bool_]]) -> NDArray[np.int16]:
    which, present = months
    total, count = (np.take_along_axis(values, which, 0) * present).sum(axis=0), present.sum(axis=0)
    return np.where(count > 0, np.rint(total / np.maximum(count, 1)), NO_DATA).astype(np.int16)
