"""Hard imagery with a known answer: misplaced, shaded by relief, or logged. For tests and benchmarks."""

import datetime as dt

import numpy as np
import rasterio
from scipy import ndimage

import canopycube
from canopycube.cube.versions import read_record
from canopycube.demo.landscape import smooth_noise
from canopycube.demo.products import write_raster, write_tree_cover
from canopycube.pipelines.optical.registration.align import Alignment, find_warp
from canopycube.pipelines.optical.registration.chips import lattice_of
from canopycube.sources.scene import BANDS
from canopykernels.imagery import spectra

# Not the default endmember, which is twice as bright.
BARE_SOIL = spectra.OPEN_LAND[0] / 10_000
SUN = {"sun_azimuth": 60, "sun_elevation": 45}


def write_image(file, reflectance, grid):
    place = {"height": grid.height, "width": grid.width, "crs": str(grid.crs), "transform": grid.transform}
    with rasterio.open(file, "w", driver="GTiff", count=len(reflectance), dtype="int16", tiled=True, **place) as raster:
        raster.write(np.rint(reflectance * 10_000).astype("int16"))


class Table:
    """A folder of ready-made scenes, which are listed in its scenes.csv as they are added."""

    def __init__(self, folder, grid):
        self.folder, self.grid = folder, grid
        folder.mkdir(parents=True, exist_ok=True)
        self._rows, self._years = ["file,date,sensor,path,row,bands,scale,sun_azimuth,sun_elevation"], set()

    def add(self, name, year, reflectance, grid=None, sensor="LC08,232,66", bands=BANDS, sun=SUN):
        write_image(self.folder / f"{name}.tif", reflectance, grid or self.grid)
        day = dt.date(year, 6, 1) + dt.timedelta(len(self._rows))
        angles = ",".join(map(str, sun.values())) if sun else ","
        self._rows.append(f"{name}.tif,{day},{sensor},{' '.join(bands)},0.0001,{angles}")
        self._years.add(year)
        (self.folder / "scenes.csv").write_text("\n".join(self._rows))

    def run(self, client, *settings, progress=None):
        inner = self.grid[8:-8, 8:-8].geographic_extent.boundingbox
        text = f'region = {list(inner)}\nlandsat.source = "scenes.csv"\nreference.source = "tree-cover.tif"\n'
        text += f"grid.crs = {self.grid.crs.epsg}\n"
        for year in sorted(self._years):
            text += f'[[epochs]]\nname = "{year}"\nstart = {year}-01-01\nend = {year}-12-31\n'
        (self.folder / "job.toml").write_text(text)
        return canopycube.run(canopycube.load_job(self.folder / "job.toml", settings), client, progress=progress)


def table_of(folder, landscape, year=2019):
    table = Table(folder, landscape.grid)
    write_tree_cover(folder / "tree-cover.tif", landscape, year)
    return table


def scene_records(result):
    return {scene["id"]: scene for scene in read_record(result.output)["scenes"]}


def noisy(reflectance, seed):
    """With a sensor's noise, and a gain and haze of its own."""
    rng = np.random.default_rng(seed)
    gain, haze = rng.uniform(0.9, 1.1, (6, 1, 1)), rng.uniform(0, 0.015, (6, 1, 1))
    return reflectance * gain + haze + 0.002 * rng.standard_normal(reflectance.shape, np.float32)


def misplaced(image, down, right):
    """Each pixel shows the ground that lies this many pixels above it and to its left."""
    rows, cols = np.indices(image.shape[1:])
    return np.stack([ndimage.map_coordinates(band, [rows - down, cols - right], mode="nearest") for band in image])


def wave(rows, cols):
    """A smooth warp of up to four pixels, which no quadratic follows."""
    return 2 + 1.5 * np.sin(cols / 110), -1 + 2 * np.cos(rows / 130 + cols / 300)


def recovery(scene, base, grid, true_shift, *, local=True):
    """Align a scene that is `misplaced` by `true_shift(rows, cols)`. Return the note and the error in pixels."""
    note = find_warp(Alignment(lattice_of(grid), scene, base, 24, local))
    rows, cols = np.mgrid[48 : grid.height - 48 : 8, 48 : grid.width - 48 : 8]
    east, north = note["warp"].at(*(grid.transform * (cols + 0.5, rows + 0.5))) if "warp" in note else (0, 0)
    down, right = true_shift(rows - north / 30, cols + east / 30)
    return note, float(np.sqrt(np.mean((down + north / 30) ** 2 + (right - east / 30) ** 2)))


def write_relief(file, grid, seed=0):
    """Write hills with slopes of about 17°, and return the cosine of the sun's incidence on them."""
    metres = 1000 + 110 * ndimage.gaussian_filter(smooth_noise(np.random.default_rng(seed), grid.shape.yx, 20), 2)
    write_raster(file, metres, grid, -9999)
    south, east = np.gradient(metres, 30)
    slope, aspect = np.arctan(np.hypot(south, east)), np.arctan2(-east, south)
    azimuth, zenith = np.radians([SUN["sun_azimuth"], 90 - SUN["sun_elevation"]])
    return np.cos(zenith) * np.cos(slope) + np.sin(zenith) * np.sin(slope) * np.cos(azimuth - aspect)


def shaded(reflectance, incidence):
    """Direct light follows the incidence, and sky light, which is blue, does not."""
    sky = np.array([0.45, 0.35, 0.28, 0.18, 0.1, 0.08])[:, None, None]
    return reflectance * (sky + (1 - sky) * incidence.clip(0) / np.sin(np.radians(SUN["sun_elevation"])))


def logging_scars(forest, seed=0):
    """The soil fraction, 15 to 40 %, of decks of 2 × 2 and 3 × 3 pixels and their trails, inside a mask of forest."""
    rng, soil = np.random.default_rng(seed), np.zeros(forest.shape, np.float32)
    inner = ndimage.binary_erosion(forest, iterations=5)
    for row, col in rng.permutation(np.argwhere(inner))[: inner.sum() // 2500]:
        heading = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.15, 30))
        trail = (row + np.cumsum(np.sin(heading)), col + np.cumsum(np.cos(heading)))
        on_image = tuple(np.rint(axis).astype(int).clip(0, side - 1) for axis, side in zip(trail, forest.shape))
        soil[on_image] = rng.uniform(0.15, 0.25, 30)
        side = rng.integers(2, 4)
        soil[row : row + side, col : col + side] = rng.uniform(0.25, 0.4, (side, side))
    return soil * inner


def logged(reflectance, soil):
    return reflectance * (1 - soil) + BARE_SOIL[:, None, None] * soil


def on_grid(cube, grid):
    """A decoded cube in memory, cut or padded to a grid on its own lattice."""
    loaded = canopycube.open(cube).compute(scheduler="synchronous")
    return loaded.reindex({axis: grid.coords[axis].values for axis in "yx"})
