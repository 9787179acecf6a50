"""The ground track of a satellite in a sun-synchronous orbit."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

KM_PER_DEGREE = 111.2
# One minus the squared eccentricity of WGS 84, which turns the tangent of a geodetic latitude into a geocentric one.
_GEODETIC = 1 - 0.00669438
# The heading is measured over this much of a revolution, about 1.6 km.
_STEP_RADIANS = 2 * np.pi / 24_800


@dataclass(frozen=True, slots=True)
class Orbit:
    """An orbit that repeats after `revolutions` in `days`, and crosses the tropics at `hour` of local solar time."""

    inclination_degrees: float
    revolutions: int
    days: int
    hour: float

    def ground_track(self, angle: ArrayLike) -> tuple[NDArray, NDArray]:
        """Degrees east of the daytime equator crossing, and latitude, at `angle` radians after that crossing."""
        angle = np.asarray(angle)
        inclination = np.radians(self.inclination_degrees)
        lat = np.arctan(np.tan(np.arcsin(-np.sin(angle) * np.sin(inclination))) / _GEODETIC)
        earth_turned = angle * self.days / self.revolutions
        lon = np.arctan2(np.sin(angle) * np.cos(inclination), np.cos(angle)) - earth_turned
        return np.degrees(lon), np.degrees(lat)

    def heading(self, lat: ArrayLike) -> NDArray:
        """The daytime ground track's direction at a latitude, as a unit vector (east, north)."""
        geocentric = np.arctan(np.tan(np.radians(lat)) * _GEODETIC)
        angle = np.arcsin(np.clip(-np.sin(geocentric) / np.sin(np.radians(self.inclination_degrees)), -0.99, 0.99))
        lon0, lat0 = self.ground_track(angle)
        lon1, lat1 = self.ground_track(angle + _STEP_RADIANS)
        step = np.stack([(lon1 - lon0) * np.cos(np.radians(lat0)), lat1 - lat0])
        return step / np.hypot(*step)
