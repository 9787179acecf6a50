"""Landsat's Worldwide Reference System 2, from the geometry of its orbit."""

import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray
from shapely.affinity import translate

from canopycube.geo.orbits import KM_PER_DEGREE, Orbit

PATHS, ROWS = 233, 248
EQUATOR_ROW = 60
LAST_DAYTIME_ROW = 122
# Where path 1 crosses the equator by day.
_FIRST_PATH_LON = -64.6
ORBIT = Orbit(inclination_degrees=98.2, revolutions=PATHS, days=16, hour=10.0)
_HALF_SWATH_KM, _HALF_LENGTH_KM = 92.5, 90.0


def scene_centre(path: ArrayLike, row: ArrayLike) -> tuple[NDArray, NDArray]:
    """Return the longitude and latitude of a scene's centre, in degrees. The row may be fractional.

    Examples
    --------
    >>> [round(float(degrees), 2) for degrees in scene_centre(232, 66)]
    [-63.36, -8.68]
    """
    drift, lat = ORBIT.ground_track(2 * np.pi * (np.asarray(row) - EQUATOR_ROW) / ROWS)
    lon = _FIRST_PATH_LON - (np.asarray(path) - 1) * 360 / PATHS + drift
    return (lon + 180) % 360 - 180, lat


def footprints(path: NDArray, row: NDArray) -> NDArray:
    """The nominal polygons of scenes. Their longitudes may run a little past 180."""
    lon, lat = scene_centre(path, row)
    east, north = ORBIT.heading(lat)[:, :, None]
    along = np.array([1, 1, -1, -1]) * _HALF_LENGTH_KM
    across = np.array([1, -1, -1, 1]) * _HALF_SWATH_KM
    corner_lat = lat[:, None] + (along * north + across * east) / KM_PER_DEGREE
    corner_lon = lon[:, None] + (along * east - across * north) / KM_PER_DEGREE / np.cos(np.radians(corner_lat))
    return shapely.polygons(np.stack([corner_lon, corner_lat], axis=-1))


def path_rows(region: shapely.Geometry) -> list[tuple[int, int]]:
    """The daytime scenes whose nominal footprint touches a region in longitude and latitude."""
    path, row = np.mgrid[1 : PATHS + 1, 1 : LAST_DAYTIME_ROW + 1].reshape(2, -1)
    lat = scene_centre(path, row)[1]
    near = (lat > region.bounds[1] - 1.5) & (lat < region.bounds[3] + 1.5)
    path, row = path[near], row[near]
    tree = shapely.STRtree(footprints(path, row))
    touched = np.unique(tree.query([translate(region, turn) for turn in (-360, 0, 360)], "intersects")[1])
    return list(zip(path[touched].tolist(), row[touched].tolist()))
