"""Days as the work store holds them, in int16."""

import datetime as dt

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery.observation import NO_DATA

DAY_ZERO = dt.date(2000, 1, 1)
# That day as the cube counts it, from 1970.
UNIX_DAY_ZERO = (DAY_ZERO - dt.date(1970, 1, 1)).days


def day_number(day: dt.date) -> int:
    return (day - DAY_ZERO).days


def year_of(days: NDArray[np.int16]) -> NDArray[np.int16]:
    """Return the calendar year of each day number, and 0 where there is none.

    Examples
    --------
    >>> year_of(np.array([-1, 366, NO_DATA], np.int16))
    array([1999, 2001,    0], dtype=int16)
    """
    years = np.zeros(days.shape, np.int16)
    known = days != NO_DATA
    years[known] = (np.datetime64(DAY_ZERO) + days[known]).astype("datetime64[Y]").astype(int) + 1970
    return years
