"""Simulated MODIS: a 30 m ground made coarser, blurred, shifted, noisy, cloudy and seasonal, in real HDF4 files."""

import datetime as dt
import shutil
from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest
from affine import Affine
from odc.geo.geobox import GeoBox
from rasterio.warp import Resampling, reproject
from scipy import ndimage

from canopycube.demo import Landscape
from canopycube.demo.landscape import smooth_noise
from canopycube.geo import sinusoidal
from canopycube.geo.geometry import transformer
from canopycube.geo.modis_tiles import modis_position

FILL, LAND, CLOUD, SHADOW, NEXT_TO_CLOUD = -28672, 8, 1 | 1024, 4, 8192
BANDS = tuple(f"sur_refl_b0{number}" for number in (3, 4, 1, 2, 6, 7, 5))
_WET_PASTURE = np.array([0.03, 0.06, 0.04, 0.38, 0.21, 0.09])[:, None, None]
_WHITE = np.array([0.5, 0.5, 0.5, 0.53, 0.43, 0.32, 0.5])[:, None, None]
# The sensor's blur, as a standard deviation in 30 m pixels, by the product's step. A bare box would have 2.2 × step.
_BLUR = {1: 3.3, 2: 6.6, 4: 13}
_STANDING_SHIFT_METRES, _DAILY_SHIFT_METRES = 40, 50


class CornerLandscape(Landscape):
    """The demo's landscape, moved to where the tiles h11v09, h12v09, h11v10 and h12v10 meet."""

    @property
    def grid(self):
        return GeoBox(self.shape_yx, Affine(30, 0, 715_815, 0, -30, -1_095_615), "EPSG:32620")


def write_hdf(path, datasets, top, left, step):
    """Write datasets of one shape, whose first pixel is at `top` and `left` of the 231.66 m grid."""
    height, width = next(iter(datasets.values())).shape
    box = sinusoidal.window_geobox(top, left, height * step, width * step).boundingbox
    path.parent.mkdir(parents=True, exist_ok=True)
    hdf = pytest.importorskip("pyhdf.SD")
    file = hdf.SD(str(path), hdf.SDC.WRITE | hdf.SDC.CREATE | hdf.SDC.TRUNC)
    corners = f"UpperLeftPointMtrs=({box.left:f},{box.top:f})\nLowerRightMtrs=({box.right:f},{box.bottom:f})"
    file.attr("StructMetadata.0").set(
        hdf.SDC.CHAR8, f"XDim={width}\nYDim={height}\n{corners}\nProjection=GCTP_SNSOID\n"
    )
    for name, values in datasets.items():
        dataset = file.create(name, getattr(hdf.SDC, values.dtype.name.upper()), values.shape)
        dataset.setcompress(hdf.SDC.COMP_DEFLATE, 1)
        dataset[:] = np.ascontiguousarray(values)
        dataset.endaccess()
    file.end()
    return path


def eight_days(start, end, every=1):
    """The first days of MODIS's 8-day periods between two dates."""
    days = (dt.date(year, 1, 1) + dt.timedelta(8 * n) for year in range(start.year, end.year + 1) for n in range(46))
    return [day for day in days if start <= day <= end][::every]


def averaged(values, grid, target):
    """A 30 m layer's mean in each pixel of `target`, by GDAL. NaN is left out."""
    fine = np.full([8 * side for side in target.shape.yx], np.nan, np.float32)
    places = {"src_transform": grid.transform, "dst_transform": target.transform * Affine.scale(1 / 8)}
    places |= {"src_crs": str(grid.crs), "dst_crs": sinusoidal.SINUSOIDAL, "src_nodata": np.nan, "dst_nodata": np.nan}
    reproject(values.astype(np.float32), fine, resampling=Resampling.nearest, **places)
    points = np.ma.masked_invalid(fine).reshape(target.height, 8, target.width, 8)
    return np.where(points.count(axis=(1, 3)) >= 48, points.mean(axis=(1, 3)).filled(np.nan), np.nan)


@dataclass
class Sensor:
    """Watches one ground: `reflectance` of shape (band, y, x) in the dry season, and where the land is open."""

    grid: GeoBox
    reflectance: np.ndarray
    is_open: np.ndarray
    seed: int = 0

    def __post_init__(self):
        corners = self.grid.transform * np.meshgrid([0, self.grid.width], [0, self.grid.height])
        rows, cols = modis_position(*transformer(str(self.grid.crs), sinusoidal.SINUSOIDAL).transform(*corners))
        self.top, self.left = int(rows.min()) // 4 * 4, int(cols.min()) // 4 * 4
        self.shape = (int(rows.max()) - self.top) // 4 * 4 + 4, (int(cols.max()) - self.left) // 4 * 4 + 4
        greening = self.is_open * (_WET_PASTURE - self.reflectance)
        layers = np.concatenate([self.reflectance, greening, self.is_open[None]], dtype=np.float32)
        self._blurred = {
            step: ndimage.gaussian_filter(layers[-1:] if step == 4 else layers, (0, blur, blur), truncate=3)
            for step, blur in _BLUR.items()
        }
        self._centres = {step: self._positions(step) for step in _BLUR}

    def write(self, folder, days, products=("09A1", "09Q1", "11A2")):
        """Write each day's granules, one for each tile that the ground touches."""
        for day in days:
            rng = np.random.default_rng([self.seed, day.toordinal()])
            for name, (step, datasets) in self._observe(day, rng).items():
                if name in products:
                    self._write_tiles(folder, f"MOD{name}.A{day:%Y%j}", step, datasets)
        return folder

    def _positions(self, step):
        place = sinusoidal.window_geobox(self.top, self.left, *self.shape)
        centres = place.transform * (step * (np.indices([side // step for side in self.shape])[::-1] + 0.5))
        cols, rows = ~self.grid.transform * transformer(sinusoidal.SINUSOIDAL, str(self.grid.crs)).transform(*centres)
        return np.stack([rows, cols]) - 0.5

    def _ground(self, step, shift):
        at = self._centres[step] + shift[:, None, None] / 30
        return np.stack([ndimage.map_coordinates(layer, at, order=1, cval=np.nan) for layer in self._blurred[step]])

    def _observe(self, day, rng):
        wet = 0.5 + 0.5 * np.cos(2 * np.pi * (day.timetuple().tm_yday - 45) / 365)
        cloudy = 1 if day.month in (1, 2) else np.clip(rng.normal(0.15 + 0.55 * wet, 0.15), 0.02, 0.97)
        field = smooth_noise(rng, self.shape, 16) + 0.4 * smooth_noise(rng, self.shape, 4)
        opacity = np.clip((field - np.quantile(field, 1 - cloudy)) / 0.5 + (cloudy == 1), 0, 1)
        zenith = rng.uniform(0, 55)
        # The view's angle and the air change every band's gain, and haze lifts the short wavelengths.
        gain = (1 + 0.003 * zenith * rng.choice([-1, 1])) * rng.normal(1, 0.02, (7, 1, 1))
        haze = rng.exponential(0.004) * np.array([1, 0.8, 0.65, 0.3, 0.15, 0.1, 0.2])[:, None, None]
        shift = rng.normal(0, _DAILY_SHIFT_METRES, 2) + np.array([0, _STANDING_SHIFT_METRES])
        seen = {}
        for step in (1, 2):
            ground, veil = self._ground(step, shift), _coarser(opacity, step)
            bands = ground[:6] + 0.7 * wet * ground[6:12]
            bands[3] *= 1 - 0.1 * wet
            bands = np.concatenate([bands, [0.7 * bands[3] + 0.65 * bands[4]]])
            shade = np.roll(veil, (4 // step, -6 // step), (0, 1))
            bands = (bands * gain + haze) * (1 - 0.6 * shade) + rng.normal(0, 0.004, bands.shape)
            counts = np.nan_to_num(10_000 * (bands + veil * (_WHITE - bands)).clip(-0.01), nan=FILL).astype(np.int16)
            seen[step] = dict(zip(BANDS, counts)), np.where(counts[0] == FILL, np.uint16(65535), _state(veil, shade))
        (sharp, sharp_state), (coarse, state) = seen.values()
        angles = np.full(state.shape, 100 * zenith, np.int16)
        kelvin = 299 + (9 - 6 * wet) * self._ground(4, shift)[0]
        kelvin += rng.normal(0, 1.5) + rng.normal(0, 0.7, kelvin.shape)
        hidden = np.isnan(kelvin) | (_coarser(opacity, 4) > 0.2)
        warmth = np.where(hidden, 0, kelvin / 0.02).astype(np.uint16)
        return {
            "09A1": (2, coarse | {"sur_refl_vzen": angles, "sur_refl_state_500m": state}),
            "09Q1": (1, {name: sharp[name] for name in BANDS[2:4]} | {"sur_refl_state_250m": sharp_state}),
            "11A2": (4, {"LST_Day_1km": warmth, "QC_Day": (2 * hidden).astype(np.uint8)}),
        }

    def _write_tiles(self, folder, stem, step, datasets):
        def pieces(start, length):
            for tile in range(start // sinusoidal.TILE_PIXELS, (start + length - 1) // sinusoidal.TILE_PIXELS + 1):
                first = max(start, tile * sinusoidal.TILE_PIXELS)
                yield tile, first, slice((first - start) // step, ((tile + 1) * sinusoidal.TILE_PIXELS - start) // step)

        for (v, top, rows), (h, left, cols) in product(*map(pieces, (self.top, self.left), self.shape)):
            part = {name: values[rows, cols] for name, values in datasets.items()}
            write_hdf(folder / f"{stem}.h{h:02}v{v:02}.061.2024001000000.hdf", part, top, left, step)


def sensor_of(landscape, year):
    return Sensor(landscape.grid, landscape.reflectance(year), ~landscape.forest(year) & ~landscape.water)


def copied(source, folder, pattern="*"):
    """A folder with some of another's granules."""
    folder.mkdir(exist_ok=True)
    for file in source.glob(pattern):
        shutil.copy2(file, folder)
    return folder


def _coarser(values, step):
    return values.reshape(len(values) // step, step, -1, step).mean(axis=(1, 3))


def _state(veil, shade):
    """As in the product, thin edges of cloud and of shadow go unflagged."""
    cloud = veil > 0.15
    beside = ndimage.binary_dilation(cloud) & ~cloud
    return (LAND | CLOUD * cloud | SHADOW * (shade > 0.4) | NEXT_TO_CLOUD * beside).astype(np.uint16)
