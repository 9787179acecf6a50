"""Landsat's Worldwide Reference System 2, from the geometry of its orbit."""

import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray
from shapely.affinity import translate

PATHS, ROWS, EQUATOR_ROW, LAST_DAYTIME_ROW = 233, 248, 60, 122
_INCLINATION = np.radians(98.2)
_GEODETIC = 1 - 0.00669438
KM_PER_DEGREE = 111.2
_HALF_SWATH_KM, _HALF_LENGTH_KM = 92.5, 90.0


def scene_centre(path: ArrayLike, row: ArrayLike) -> tuple[NDArray, NDArray]:
    """Longitude and latitude in degrees. The row may be fractional.

    Examples
    --------
    >>> [round(float(degrees), 2) for degrees in scene_centre(232, 66)]
    [-63.36, -8.68]
    """
    angle = 2 * np.pi * (np.asarray(row) - EQUATOR_ROW) / ROWS
    lat = np.arctan(np.tan(np.arcsin(-np.sin(angle) * np.sin(_INCLINATION))) / _GEODETIC)
    drift = np.arctan2(np.sin(angle) * np.cos(_INCLINATION), np.cos(angle)) - angle * 16 / PATHS
    lon = -64.6 - (np.asarray(path) - 1) * 360 / PATHS + np.degrees(drift)
    return (lon + 180) % 360 - 180, np.degrees(lat)


def heading(lat: ArrayLike) -> NDArray:
    """The daytime ground track's direction at a latitude, as a unit vector (east, north)."""
    sine = np.clip(-np.sin(np.arctan(np.tan(np.radians(lat)) * _GEODETIC)) / np.sin(_INCLINATION), -0.99, 0.99)
    row = EQUATOR_ROW + np.arcsin(sine) * ROWS / (2 * np.pi)
    (lon0, lat0), (lon1, lat1) = scene_centre(1, row), scene_centre(1, row + 0.01)
    step = np.stack([((lon1 - lon0 + 180) % 360 - 180) * np.cos(np.radians(lat0)), lat1 - lat0])
    return step / np.hypot(*step)


def footprints(path: NDArray, row: NDArray) -> NDArray:
    """The nominal polygons of scenes. Their longitudes may run a little past 180."""
    lon, lat = scene_centre(path, row)
    east, north = heading(lat)[:, :, None]
    along, across = np.array([1, 1, -1, -1]) * _HALF_LENGTH_KM, np.array([1, -1, -1, 1]) * _HALF_SWATH_KM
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
