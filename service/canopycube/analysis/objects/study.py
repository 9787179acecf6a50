"""A cube together with the settings of the methods that are run on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import shapely
import tomli_w
import xarray as xr

from canopycube.analysis.stored import open_marked, recorded_job
from canopycube.analysis.windows import epoch_days, grid_of, steps
from canopycube.analysis.zones import place
from canopycube.cube.versions import VersionChoice
from canopycube.errors import InputError
from canopycube.geo.boxes import Box
from canopycube.geo.geometry import to_lonlat
from canopycube.io.storage import filesystem, is_url, resolve, without_secrets
from canopycube.job import Job, load_job, parse_job, parse_job_text
from canopycube.job.units import find_units, unit_name

_REGION_KEYS = ("region", "region_filter", "units")


@dataclass(frozen=True)
class Study:
    """The epochs, region and units of `job` are always those that the cube was made with."""

    cube: xr.Dataset
    job: Job

    @classmethod
    def opened(cls, job_or_cube: str, overrides: Sequence[str] = (), version: VersionChoice = None) -> Self:
        """Open a job's cube with the job's settings, or a cube with the defaults."""
        location = resolve(job_or_cube)
        files, path = filesystem(location)
        if location.lower().endswith(".toml") or files.isfile(path):
            job = load_job(location, overrides)
            cube = open_marked(job.output, version)
        else:
            cube = open_marked(location, version)
            job = parse_job_text(tomli_w.dumps(_bare_job(cube)), str(Path.cwd()), overrides)
        made = parse_job(_bare_job(cube), ".")
        fixed = {key: getattr(made, key) for key in ("epochs", *_REGION_KEYS)}
        if _leads_to(job.region, made.region):
            del fixed["region"]
        return cls(cube, job.model_copy(update=fixed))

    @classmethod
    def of(cls, cube: xr.Dataset, table: str, settings: Mapping[str, Any]) -> Self:
        return cls(cube, parse_job(_bare_job(cube) | {table: settings}, str(Path.cwd())))

    @property
    def source(self) -> str:
        return self.cube.encoding.get("source", "memory://")

    def about(self) -> dict[str, Any]:
        return {key: self.cube.attrs.get(key) for key in ("title", "version")}

    def extents(self) -> dict[str | None, Box]:
        """The box of each sample unit by its name, or of the whole cube."""
        grid = grid_of(self.cube)
        if self.job.units is None:
            return {None: Box.whole(grid.shape.yx)}
        boxes: dict[str | None, Box] = {}
        for unit in find_units(_outline(self.cube), self.job.units):
            if spans := place([unit.geometry], grid).spans:
                boxes[unit_name(unit.lon, unit.lat)] = spans.box
        return boxes


def _leads_to(region: object, recorded: object) -> bool:
    """Whether a job still names the recorded file, which has since moved or was recorded without its secrets."""
    if not (isinstance(region, str) and isinstance(recorded, str)):
        return False
    if is_url(recorded):
        return without_secrets(region) == recorded
    return Path(region).name == Path(recorded).name and not Path(recorded).exists()


def _outline(cube: xr.Dataset) -> shapely.Geometry:
    grid = grid_of(cube)
    return to_lonlat(grid.extent.geom, str(grid.crs))


def _bare_job(cube: xr.Dataset) -> dict[str, Any]:
    """The cube's region and epochs alone. A job can be edited after its run, so its other tables may be out of date."""
    if not steps(cube, "epoch"):
        raise InputError("This cube has no epochs of imagery. Give the cube of a job that has [landsat] or the like.")
    days = zip(steps(cube, "epoch"), *(epoch_days(cube, side).tolist() for side in ("start", "end")))
    job = {"region": list(_outline(cube).bounds), "epochs": [dict(zip(("name", "start", "end"), e)) for e in days]}
    return job | {key: value for key, value in recorded_job(cube).items() if key in _REGION_KEYS}
