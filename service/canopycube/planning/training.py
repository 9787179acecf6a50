"""The finer map that a MODIS method learns from: a raster, a cube or Landsat scenes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import shapely
import zarr
from affine import Affine

from canopycube.cube.repository import find_repository
from canopycube.cube.versions import read_document, read_version
from canopycube.errors import InputError
from canopycube.io.files import fingerprint
from canopycube.io.storage import without_secrets
from canopycube.job import Job
from canopycube.job.epochs import Epoch
from canopycube.job.inputs import ReferenceSettings
from canopycube.sources import Scene, headers, list_scenes
from canopycube.sources.maps import layers
from canopycube.sources.scene import BANDS

MAX_SCENES = 100
_FIRST_MODIS_YEAR = 2000


@dataclass(frozen=True, eq=False)
class Training:
    """`year` is None if it is not known. `identity` changes whenever the labels may have."""

    source: str
    year: int | None
    footprint: shapely.Geometry = field(repr=False)
    identity: str

    def describe(self) -> dict[str, Any]:
        return {"source": without_secrets(self.source), "year": self.year, "fingerprint": self.identity}


@dataclass(frozen=True, eq=False)
class RasterTraining(Training):
    """Percent cover, or classes if `forest_values` names some."""

    tiles: tuple[layers.Tile, ...]
    forest_values: tuple[int, ...]
    water_values: tuple[int, ...]
    rural_values: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class CubeTraining(Training):
    """One epoch, by its position, of one version."""

    version: str
    epoch: int
    header: headers.Header

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"version": self.version}


@dataclass(frozen=True, eq=False)
class SceneTraining(Training):
    scenes: tuple[Scene, ...]

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"scenes": [scene.id for scene in self.scenes]}


def find_training(job: Job, region: shapely.Geometry) -> dict[str, Training | None]:
    """Return each epoch's training: of several years, reference.year or else the nearest. No pixel is read."""
    by_year, asked = _by_year(job, region), job.reference.year
    if asked and asked not in by_year:
        listed = ", ".join(map(str, sorted(filter(None, by_year))))
        raise InputError(f"reference.year is {asked}, but the training has only {listed}; choose one of them")
    if None in by_year:
        return {epoch.name: by_year[None] for epoch in job.epochs}
    years = [asked] if asked else sorted(filter(None, by_year))
    years = [year for year in years if year >= _FIRST_MODIS_YEAR] or years
    return {e.name: by_year[min(years, key=lambda year: abs(year - e.middle.year))] for e in job.epochs}


def _by_year(job: Job, region: shapely.Geometry) -> Mapping[Any, Training | None]:
    if job.reference.training_scenes:
        return _scenes(job.reference.training_scenes, region)
    if not (location := job.reference.training):
        return {job.reference.year: None}
    if location.rstrip("/") == job.output.rstrip("/"):
        raise InputError("reference.training is this job's own output; give the job another `output`")
    is_file = location.startswith("http") or location.lower().endswith((".tif", ".tiff", ".hdf"))
    return _rasters(location, job.reference) if is_file or not find_repository(location) else _cube(location)


def _rasters(location: str, settings: ReferenceSettings) -> dict[int | None, RasterTraining]:
    tiles = layers.stored_tiles(location, "reference.training")
    years = {tile.year for tile in tiles}
    if None in years and len(years) > 1:
        raise InputError("reference.training holds maps with and without a year in their names; name all, or none")
    legend, found = (settings.forest_values, settings.water_values, settings.rural_values), {}
    for named in years:
        own = tuple(tile for tile in tiles if tile.year == named)
        year = settings.year if settings.year and len(years) == 1 else named
        footprint = shapely.union_all([tile.footprint for tile in own])
        found[year] = RasterTraining(location, year, footprint, layers.tiles_fingerprint(own, legend), own, *legend)
    return found


def _cube(location: str) -> dict[int, CubeTraining]:
    version, store = read_version(location)
    group, grid = zarr.open_group(store, mode="r"), version.summary["grid"]
    if "forest_likelihood" not in group:
        raise InputError(f"reference.training {location} is a MODIS cube; give a cube made from Landsat, or a raster")
    header = headers.Header(str(group["spatial_ref"].attrs["crs_wkt"]), Affine(*grid["transform"]), (*grid["shape"],))
    years = [Epoch(**epoch).middle.year for epoch in read_document(store, "inputs")["job"]["epochs"]]
    footprint, key = headers.footprint(header), version.summary["key"]
    return {
        year: CubeTraining(location, year, footprint, fingerprint(key, position), version.tag, position, header)
        for position, year in enumerate(years)
    }


def _scenes(location: str, region: shapely.Geometry) -> dict[int, SceneTraining]:
    listed = list_scenes(location).scenes
    scenes = [scene for scene in listed if scene.footprint.intersects(region) and scene.bands.keys() >= set(BANDS)]
    if not scenes:
        raise InputError(
            f"reference.training_scenes {without_secrets(location)} has no scene over the region with all of "
            f"{', '.join(BANDS)}; `canopycube scenes` lists what it holds"
        )
    if len(scenes) > MAX_SCENES:
        raise InputError(f"reference.training_scenes has over {MAX_SCENES} scenes of the region; keep a few clear ones")
    found = {}
    for year in {scene.date.year for scene in scenes}:
        own = tuple(scene for scene in scenes if scene.date.year == year)
        identity = fingerprint([(scene.id, scene.fingerprint) for scene in own])
        found[year] = SceneTraining(location, year, shapely.union_all([s.footprint for s in own]), identity, own)
    return found
