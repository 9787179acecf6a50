"""Finding the rains from the imagery, so that nobody has to know the local dry season."""

import numpy as np
from numpy.typing import NDArray

# Open land hides on a day that shows under this share of what the place's best day shows.
_GREEN_SHARE = 0.85
# Days this near in the year are of the same season. Their contrast differs for other reasons, such as haze.
_SAME_SEASON_DAYS = 45
_YEAR = 365.25


def green_days(days: NDArray[np.int64], contrast: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Return which acquisitions of one place were taken while much of its open land looked like forest.

    Parameters
    ----------
    contrast : ndarray, shape (acquisition,)
        The share of the reference's open land that looked open; NaN where too little of it was seen.

    Examples
    --------
    >>> green_days(np.array([20, 110, 200, 230, 290]), np.array([0.5, 0.9, 0.95, 0.7, np.nan]))
    array([ True, False, False, False, False])
    """
    if np.isnan(contrast).all():
        return np.zeros(len(days), bool)
    best = np.nanargmax(contrast)
    apart = np.abs((days - days[best] + _YEAR / 2) % _YEAR - _YEAR / 2)
    return (contrast < _GREEN_SHARE * contrast[best]) & (apart > _SAME_SEASON_DAYS)
