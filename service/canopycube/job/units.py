"""Sample units: squares on a lattice of degrees, as in Beuchle et al. (2012)."""

import math
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import Geod

from canopycube.errors import InputError
from canopycube.geo.geometry import wrapped
from canopycube.job.objects import UnitSettings

MAX_UNITS = 20_000
_MAX_CONFLUENCES = 1_000_000
# Units stay this far apart, so that the box of pixels around one never holds another's.
_MAX_SHARE_OF_SPACING = 0.8


class Unit(NamedTuple):
    """A confluence, and the part of its square that is in the region."""

    lon: float
    lat: float
    geometry: shapely.Geometry


def find_units(region: shapely.Geometry, settings: UnitSettings) -> list[Unit]:
    """Every unit that overlaps the region, from south to north."""
    step = settings.spacing_degrees
    west, south, east, north = region.bounds
    lons = _multiples(west, east, step)
    lats = _multiples(south, north, step)
    if len(lons) * len(lats) > _MAX_CONFLUENCES:
        raise InputError(f"the region spans over {_MAX_CONFLUENCES:,} confluences; raise units.spacing_degrees")
    lon, lat = (axis.ravel() for axis in np.meshgrid(np.unique(_on_map(lons)), lats[np.abs(lats) < 85]))
    half_width, half_height = _half_sides(lat, settings.side_km)
    if (2 * np.maximum(half_width, half_height) > _MAX_SHARE_OF_SPACING * step).any():
        raise InputError(
            f"units of {settings.side_km:g} km every {step:g}° nearly fill the region; lower units.side_km, raise "
            "units.spacing_degrees, or remove [units] to map all of it"
        )
    squares = shapely.box(lon - half_width, lat - half_height, lon + half_width, lat + half_height)
    for index in np.flatnonzero(np.abs(lon) + half_width > 180):
        squares[index] = wrapped(squares[index])
    shapely.prepare(region)
    touching = np.flatnonzero(shapely.intersects(region, squares))
    if len(touching) > MAX_UNITS:
        raise InputError(f"the region has {len(touching):,} units, over {MAX_UNITS:,}; raise units.spacing_degrees")
    units = [Unit(float(lon[i]), float(lat[i]), _inside(squares[i], region)) for i in touching]
    units = [unit for unit in units if not unit.geometry.is_empty]
    if not units:
        raise InputError("no sample unit reaches the region; lower units.spacing_degrees, or remove [units]")
    return units


def unit_name(lon: float, lat: float) -> str:
    """Name a unit after its confluence.

    Examples
    --------
    >>> unit_name(-58, -10)
    'S10_W58'
    """
    return f"{'S' if lat < 0 else 'N'}{abs(lat):g}_{'W' if lon < 0 else 'E'}{abs(lon):g}"


def _multiples(low: float, high: float, step: float) -> NDArray:
    return (np.arange(math.floor(low / step), math.ceil(high / step) + 1) * step).round(6)


def _on_map(lon: NDArray) -> NDArray[np.float64]:
    return ((lon.round(6) + 180) % 360 - 180).round(6)


def _half_sides(lat: NDArray, side_km: float) -> tuple[NDArray, NDArray]:
    """Half of a square's width and height in degrees, on the ellipsoid."""
    zero = np.zeros_like(lat)
    metres = np.full_like(lat, 1000 * side_km / 2)
    walk = Geod(ellps="WGS84").fwd
    lon_to_the_east = walk(zero, lat, zero + 90, metres)[0]
    lat_to_the_north = walk(zero, lat, zero, metres)[1]
    return lon_to_the_east, lat_to_the_north - lat


def _inside(square: shapely.Geometry, region: shapely.Geometry) -> shapely.Geometry:
    if region.contains(square):
        return square
    return shapely.union_all([part for part in shapely.get_parts(square.intersection(region)) if part.area > 0])
