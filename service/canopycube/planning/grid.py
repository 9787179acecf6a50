"""Choosing the cube's grid."""

import math

import numpy as np
import pyproj
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox

from canopycube.errors import InputError
from canopycube.geo import CHUNK
from canopycube.geo.geometry import project
from canopycube.job.method import GridSettings

# A zone is 6° wide. Up to this width, scale stays within 0.4 % wherever the region lies in it.
_UTM_DEGREES = 7.0
# In UTM, pixels of 30 m are centred on multiples of their size. Finer ones have their edges there.
_USUAL_METRES = 30
_MAX_BLOCKS = 1_000_000
_EQUAL_AREA_AT_180 = "+proj=cea +lat_ts=30 +lon_0=180 +datum=WGS84 +units=m"


def choose_grid(region: shapely.Geometry, settings: GridSettings, finest_metres: float = _USUAL_METRES) -> GeoBox:
    """The smallest grid that holds every pixel whose centre is in the region.

    In UTM it lies on the lattice of the scenes, whose finest pixels are of `finest_metres`.
    """
    crs = _default_crs(region) if settings.crs is None else _given_crs(settings.crs)
    bounds = project(region, crs).bounds
    if not np.isfinite(bounds).all():
        raise InputError(f"The region lies outside grid.crs = {settings.crs!r}. Leave grid.crs out, or choose another.")
    size = settings.resolution
    edge_x = _USUAL_METRES // 2 if crs.utm_zone and max(size, finest_metres) >= _USUAL_METRES else 0
    edge_y = edge_x + (10_000_000 if (crs.utm_zone or "").endswith("S") else 0)
    left, right = (round((x - edge_x) / size) for x in bounds[::2])
    bottom, top = (round((y - edge_y) / size) for y in bounds[1::2])
    shape = max(top - bottom, 2), max(right - left, 2)
    if math.prod(shape) > _MAX_BLOCKS * CHUNK**2:
        raise InputError(
            f"The grid would be {shape[1]:,} × {shape[0]:,} pixels, past the limit of {_MAX_BLOCKS * CHUNK**2:.1e}. "
            "Raise grid.resolution, or split the region into several jobs."
        )
    # As text, because keys hold it: odc-geo spells an object as it last saw an equal one, as in an opened cube.
    return GeoBox(shape, Affine(size, 0, edge_x + left * size, 0, -size, edge_y + top * size), crs.srs)


def _default_crs(region: shapely.Geometry) -> pyproj.CRS:
    lon = shapely.get_coordinates(region)[:, 0]
    across_180 = np.ptp(lon % 360) < np.ptp(lon) - 1e-6
    lon = lon % 360 if across_180 else lon
    if np.ptp(lon) > _UTM_DEGREES:
        return pyproj.CRS(_EQUAL_AREA_AT_180 if across_180 else "EPSG:6933")
    # Landsat keeps southern scenes in the northern zones.
    return pyproj.CRS(32601 + int(((lon.min() + lon.max()) / 2 + 180) % 360 // 6))


def _given_crs(given: str | int) -> pyproj.CRS:
    try:
        crs = pyproj.CRS(given)
    except pyproj.exceptions.CRSError:
        raise InputError(f'grid.crs = {given!r} is not a known CRS. Give a code such as "EPSG:6933".') from None
    if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
        raise InputError(f'grid.crs = {given!r} is not in metres. Give a projected CRS such as "EPSG:6933".')
    return crs
