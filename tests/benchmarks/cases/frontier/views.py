"""What Landsat sees of a frontier: footprints, cloud, shadow, haze, sensor gains and the quality band."""

from typing import NamedTuple

import numpy as np
from pyproj import Transformer
from scipy import ndimage

from tests.benchmarks.cases.frontier.land import noise

# Landsat keeps southern scenes in the northern zone, with negative northings.
UTM = "EPSG:32620"
TO_UTM = Transformer.from_crs(4326, UTM, always_xy=True)
SUN_AZIMUTH, SUN_ELEVATION = 55.0, 54.0
_HALF_SWATH, _HALF_LENGTH = 92_500, 90_000
# Values of Collection 2's QA_PIXEL.
_QA_LAND, _QA_WATER, _QA_SHADOW, _QA_NEAR_CLOUD, _QA_CLOUD = 21824, 21952, 23888, 21762, 22280
# For each band, from blue to SWIR2.
_HAZINESS = (1, 0.8, 0.65, 0.4, 0.2, 0.12)
_DARKENING = (0.35, 0.5, 0.55, 0.68, 0.75, 0.75)
_WHITENESS = (1, 1, 1, 1.05, 0.85, 0.65)


class Footprint(NamedTuple):
    """A path/row's `window` of the frontier, and each pixel's metres across and along the track."""

    path: int
    row: int
    window: tuple
    across: np.ndarray
    along: np.ndarray
    inside: np.ndarray

    def between_gaps(self, rng):
        """Where Landsat 7 has data. Its scan-line gaps are widest at the swath's edge."""
        scan_metres = 960
        gap_metres = 420 * abs(self.across) / _HALF_SWATH - 50
        return self.inside & ((self.along + rng.uniform(0, scan_metres)) % scan_metres > gap_metres)


class View(NamedTuple):
    reflectance: np.ndarray
    kelvin: np.ndarray
    quality: np.ndarray
    shows_ground: np.ndarray


def scene_centre(path, row):
    """The UTM position of a WRS-2 scene's centre, worked out from the orbit and not by the product."""
    angle, tilt = np.radians((row - 60) * 360 / 248), np.radians(98.2)
    lat = np.degrees(np.arctan(np.tan(-np.arcsin(np.sin(angle) * np.sin(tilt))) / 0.993306))
    lon = -64.6 - (path - 1) * 360 / 233 + 360
    lon += np.degrees(np.arctan(np.tan(angle) * np.cos(tilt)) - angle * 16 / 233)
    return np.array(TO_UTM.transform(lon, lat))


def footprints(transform, size):
    x = (transform.c + 30 * (np.arange(size) + 0.5))[None]
    y = (transform.f - 30 * (np.arange(size) + 0.5))[:, None]
    for path in range(230, 234):
        for row in range(64, 70):
            centre = scene_centre(path, row)
            heading = scene_centre(path, row + 0.01) - centre
            east, north = (heading / np.hypot(*heading)).astype("float32")
            dx, dy = (x - centre[0]).astype("float32"), (y - centre[1]).astype("float32")
            across = dy * east - dx * north
            along = dx * east + dy * north
            inside = (abs(across) < _HALF_SWATH) & (abs(along) < _HALF_LENGTH)
            if inside.sum() > 10_000:
                window = ndimage.find_objects(inside.astype("uint8"))[0]
                yield Footprint(path, row, window, across[window], along[window], inside[window])


def observe(rng, land, footprint, shift_yx):
    """One acquisition, misplaced by `shift_yx` pixels and a little more."""
    window, shape = footprint.window, footprint.inside.shape
    cloud_cover = rng.uniform(0.08, 0.45)
    offset = rng.uniform(-0.25, 0.25, 2) + shift_yx
    bands = np.stack([ndimage.shift(band[window], offset, order=1, mode="nearest") for band in land.reflectance])
    opacity, shade = _clouds(rng, shape, cloud_cover)
    haze = np.clip(noise(rng, shape, 512, 2), 0, None) * np.float32(rng.uniform(0, 0.012))
    cloud_top = 0.5 + 0.07 * noise(rng, shape, 16, 2)
    gradient = rng.uniform(0.02, 0.09) * footprint.across / _HALF_SWATH
    for band, haziness, darkening, whiteness in zip(bands, _HAZINESS, _DARKENING, _WHITENESS):
        band *= rng.uniform(0.9, 1.1) * (1 + gradient) * (1 - darkening * shade)
        band += haziness * haze + rng.uniform(-0.004, 0.008) + 0.002 * rng.standard_normal(shape, "float32")
        band += opacity * (cloud_top * whiteness - band)
    open_share = ndimage.uniform_filter((~land.forest & ~land.water)[window].astype("float32"), 4)
    kelvin = rng.uniform(295, 299) + 5 * open_share - 1.5 * shade - opacity * rng.uniform(9, 22)
    quality = _quality(rng, opacity, shade, land.water[window])
    return View(bands, kelvin, quality, (opacity < 0.02) & (shade < 0.02))


def _clouds(rng, shape, cover):
    """Their opacity and their shadows', from 0 to 1."""
    field = noise(rng, shape, 96, 6)
    edge = np.quantile(field[::4, ::4], 1 - cover)
    opacity = np.clip((field - edge + 0.1) / 0.45, 0, 1)
    azimuth = np.radians(SUN_AZIMUTH)
    cast_yx = np.round(rng.uniform(18, 45) * np.array([np.cos(azimuth), -np.sin(azimuth)]))
    return opacity, np.roll(opacity, cast_yx.astype(int), (0, 1))


def _quality(rng, opacity, shade, water):
    """As in real products, thin edges and a share of the shadows go unflagged."""
    cloud = opacity > 0.3
    shadow = (shade > 0.35) & (noise(rng, shade.shape, 64, 1) > -0.6) & ~cloud
    quality = np.where(water, _QA_WATER, _QA_LAND).astype("uint16")
    quality[shadow] = _QA_SHADOW
    quality[ndimage.binary_dilation(cloud, iterations=2)] = _QA_NEAR_CLOUD
    quality[cloud] = _QA_CLOUD
    return quality
