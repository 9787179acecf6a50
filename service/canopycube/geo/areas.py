"""True areas of pixels, in any projection."""

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.geo.geometry import LONLAT, transformer

_WGS84_RADIUS = 6378137.0
_WGS84_ECCENTRICITY_SQUARED = 0.00669437999014
# The distance between the pixels whose area is measured.
_KNOT_METRES = 4000
_SQUARE_METRES_A_HECTARE = 10_000


def pixel_hectares(grid: GeoBox) -> NDArray[np.float64]:
    """Return each pixel's area on the WGS 84 ellipsoid, shape (y, x).

    It is measured every few kilometres and interpolated, which is right to about one part in ten million.
    """
    step = max(1, int(_KNOT_METRES / abs(grid.transform.a)))
    rows = _knots(grid.height, step)
    cols = _knots(grid.width, step)
    col, row = np.meshgrid(cols + 0.5, rows + 0.5)
    to_degrees = transformer(str(grid.crs), LONLAT)

    def on_ellipsoid(right: float, down: float) -> NDArray[np.float64]:
        """The position in space of a point that is offset from each knot's centre, in metres."""
        lon, lat = np.radians(to_degrees.transform(*(grid.transform * (col + right, row + down))))
        normal = _WGS84_RADIUS / np.sqrt(1 - _WGS84_ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
        axes = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), (1 - _WGS84_ECCENTRICITY_SQUARED) * np.sin(lat)
        return np.stack(axes, axis=-1) * normal[..., None]

    across = on_ellipsoid(0.5, 0) - on_ellipsoid(-0.5, 0)
    down = on_ellipsoid(0, 0.5) - on_ellipsoid(0, -0.5)
    at_knots = np.nan_to_num(np.linalg.norm(np.cross(across, down), axis=-1)) / _SQUARE_METRES_A_HECTARE
    return _interpolation(rows) @ at_knots @ _interpolation(cols).T


def _knots(pixels: int, step: int) -> NDArray[np.int64]:
    """Every `step`-th position, and the last."""
    return np.unique(np.r_[np.arange(0, pixels, step), pixels - 1])


def _interpolation(knots: NDArray[np.int64]) -> NDArray[np.float64]:
    """The matrix that turns values at the knots into values at every position."""
    return np.stack([np.interp(np.arange(knots[-1] + 1), knots, unit) for unit in np.eye(len(knots))], axis=1)
