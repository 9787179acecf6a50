"""The sample that an acquisition is fitted on: patches of its pixels, with the reference's labels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.errors import InputError
from canopycube.geo.geometry import LONLAT, transformer
from canopycube.geo.orbits import KM_PER_DEGREE, Orbit
from canopycube.pipelines.optical.reference import FOREST, FOREST_INTERIOR, OPEN, OPEN_INTERIOR, Labels, StagedReference
from canopycube.pipelines.optical.sample_patches import choose_patches
from canopycube.pipelines.optical.windows import halo_of, metres_of, patch_of, patch_window
from canopycube.sources import Scene
from canopycube.sources.reading import SceneReader
from canopycube.work.store import WorkStore
from canopykernels.distances import USUAL_METRES
from canopykernels.forest.acquisition import Sample
from canopykernels.forest.labels import Reference as Masks
from canopykernels.imagery.observation import FLAGS, N_BANDS, NIR, REFLECTANCE_UNITS


@dataclass(frozen=True)
class Sampling:
    """`with_elevation` is where terrain can be corrected, and so where the correction must be fitted."""

    reference: StagedReference
    forest_threshold: int
    erosion: int
    seed: int
    with_elevation: shapely.Geometry | None = None


class Track(NamedTuple):
    """Kilometres across the satellite's track are gradient · (position - centre), both as (x, y) in the grid's CRS."""

    centre: NDArray[np.float64]
    gradient: NDArray[np.float64]

    def across_km(self, grid: GeoBox) -> NDArray[np.float32]:
        height, width = grid.shape.yx
        x = grid.transform.c + grid.transform.a * (np.arange(width) + 0.5) - self.centre[0]
        y = grid.transform.f + grid.transform.e * (np.arange(height) + 0.5) - self.centre[1]
        return (self.gradient[1] * y).astype(np.float32)[:, None] + (self.gradient[0] * x).astype(np.float32)


class SceneSample(NamedTuple):
    """`corners` holds each patch's upper-left pixel in the cube's grid."""

    pixels: Sample
    corners: list[tuple[int, int]]
    track: Track


def draw_sample(
    work: WorkStore, reader: SceneReader, scene: Scene, grid: GeoBox, sampling: Sampling, then: list[GeoBox]
) -> SceneSample:
    """Read a scene's sample. The windows that will be read `then` are fetched while it is fitted."""
    labels = Labels(work, sampling.reference, sampling.forest_threshold, sampling.erosion)
    corners = choose_patches(reader.grid, grid, labels, sampling.seed, sampling.with_elevation, scene.footprint)
    windows = {corner: patch_window(grid, corner) for corner in corners}
    reader.prefetch([*windows.values(), *then])
    patches = {corner: reader.read(place) for corner, place in windows.items()}
    kept = [corner for corner in corners if patches[corner][FLAGS].any()] or corners[:1]
    observed = np.concatenate([patches[corner] for corner in kept], axis=1)
    _refuse_implausible(scene, observed[NIR, ::4, ::4][observed[FLAGS, ::4, ::4] > 0])
    bits = np.concatenate([labels.on(windows[corner]) for corner in kept])
    masks = Masks(*(bits & bit > 0 for bit in (FOREST, OPEN, FOREST_INTERIOR, OPEN_INTERIOR)))
    track = _track(scene.instrument.orbit, reader.grid, grid)
    across = np.concatenate([track.across_km(windows[corner]) for corner in kept])
    core = np.tile(np.pad(np.ones((patch_of(grid),) * 2, bool), halo_of(grid)), (len(kept), 1))
    # The tiles of Sentinel-2 and HLS lie off Landsat's lattice, and a finer grid interpolates some bands of any sensor.
    is_blurred = (bool(scene.tile) or metres_of(grid) < USUAL_METRES) and len(scene.bands) == N_BANDS
    return SceneSample(Sample(observed, across, core, masks, scene.qa is not None, is_blurred), kept, track)


def _refuse_implausible(scene: Scene, nir: NDArray[np.int16]) -> None:
    """A missed or doubled scale would otherwise give a map, and a wrong one."""
    if len(nir) < 100:
        return
    low, high = np.percentile(nir, [10, 99]) / REFLECTANCE_UNITS
    if low > 1.2 or high < 0.002:
        raise InputError(
            f"Scene {scene.id} has near-infrared reflectance of {low:.4g} to {high:.4g}, where 0 to 1 is expected. "
            "Correct its scale and offset: value × scale + offset must be reflectance."
        )


def _track(orbit: Orbit, raster: GeoBox, grid: GeoBox) -> Track:
    """The track is tilted against the image's columns by about 12°, and by more away from the equator."""
    assert raster.crs is not None and grid.crs is not None
    lon, lat = transformer(raster.crs.wkt, LONLAT).transform(
        *(raster.transform * (raster.width / 2, raster.height / 2))
    )
    east, north = orbit.heading(lat) / KM_PER_DEGREE
    stretch = 1 / np.cos(np.radians(lat))
    points = lon + np.array([0, -north, east]) * stretch, lat + np.array([0, east, north])
    centre, across, along = np.transpose(transformer(LONLAT, grid.crs.wkt).transform(*points))
    return Track(centre, np.linalg.solve([across - centre, along - centre], [1.0, 0.0]))
