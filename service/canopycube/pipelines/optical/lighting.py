"""The sun's position for a scene, and the slopes that it shines on."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.geo.geometry import LONLAT, transformer
from canopycube.geo.orbits import KM_PER_DEGREE
from canopycube.sources import Scene
from canopycube.sources.maps.elevation import Dem, read_elevation


class Sun(NamedTuple):
    """In degrees; the azimuth runs clockwise from north."""

    azimuth: float
    elevation: float
    is_estimated: bool


def sun_of(scene: Scene) -> Sun:
    """The scene's own angles or, without them, those of its usual overpass at its latitude and date."""
    if scene.sun_azimuth is not None and scene.sun_elevation is not None:
        return Sun(scene.sun_azimuth, scene.sun_elevation, is_estimated=False)
    latitude = math.radians(scene.footprint.centroid.y)
    hour = math.radians(15 * (scene.instrument.orbit.hour - 12))
    declination = math.radians(23.44) * math.sin(2 * math.pi * (scene.date.timetuple().tm_yday - 81) / 365.25)
    east, outward = -math.cos(declination) * math.sin(hour), math.cos(declination) * math.cos(hour)
    north = math.cos(latitude) * math.sin(declination) - math.sin(latitude) * outward
    up = math.sin(latitude) * math.sin(declination) + math.cos(latitude) * outward
    return Sun(math.degrees(math.atan2(east, north)) % 360, math.degrees(math.asin(up)), is_estimated=True)


def ground_gradient(dem: Dem, place: GeoBox) -> NDArray[np.float32]:
    """The rise per metre to true east and north, shape (2, y, x). A projection may stretch and turn its pixels."""
    cols, rows = place.width / 2 + np.array([0, 1, 0]), place.height / 2 + np.array([0, 0, 1])
    lon, lat = transformer(str(place.crs), LONLAT).transform(*(place.transform * (cols, rows)))
    east = ((lon[1:] - lon[0] + 180) % 360 - 180) * math.cos(math.radians(lat[0]))
    metres_a_pixel = np.column_stack([east, lat[1:] - lat[0]]) * KM_PER_DEGREE * 1000
    down, right = np.gradient(read_elevation(dem, place))
    return np.stack([a * right + b * down for a, b in np.linalg.inv(metres_a_pixel).tolist()])
