"""The job that maps the land under some plots."""

import datetime as dt
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import shapely
from shapely.geometry import shape

from canopycube.analysis.stored import open_marked
from canopycube.analysis.windows import grid_of
from canopycube.cube.repository import find_repository
from canopycube.cube.versions import latest_version, read_document, read_version
from canopycube.errors import InputError
from canopycube.io.outputs import delivered
from canopycube.io.storage import is_url, resolve
from canopycube.io.text import read_text
from canopycube.job import Job, parse_job_text
from canopycube.job.loading import MAX_JOB_BYTES
from canopycube.job.region import read_region
from canopycube.job.settings import IMAGERY_TABLES
from canopycube.planning.grid import choose_grid
from canopycube.planning.plan import Plan, make_plan
from canopycube.plots.request import Request
from canopycube.sources import find_scenes

# The images of a plot show its surroundings, so one to two such steps, of 330 m, are mapped around it.
_MARGIN_DEGREES = 0.003
# A cube has one grid and one search for scenes, so a mistyped plot on another continent would spoil both.
_FARTHEST_DEGREES = 25
_SWAPPED_NEARER_BY = 5
_TROPICS_DEGREES = 35
_DEFAULT_SOURCE = "planetary-computer"
_ANY_REGION = "region=[0, 0, 1, 1]"


def without_strays(request: Request) -> Request:
    """Give a problem to each plot that lies too far from the others to be mapped with them."""
    usable = np.flatnonzero([not plot.problem for plot in request.plots])
    places = shapely.get_coordinates(shapely.point_on_surface(request.shapes[usable]))
    # The plot nearest to the median, since the median of two groups may lie between them.
    centre = places[_degrees_apart(places, np.median(places, axis=0)).argmin()]
    if abs(centre[1]) > _TROPICS_DEGREES >= abs(centre[0]):
        raise InputError(
            f"The plots lie at latitude {centre[1]:.0f}, and fit the tropics only when longitude and latitude are "
            "swapped. Put longitude first. If they do lie there, run a job of your own and give --cube."
        )
    plots = list(request.plots)
    for at, far, swapped in zip(usable, _degrees_apart(places, centre), _degrees_apart(places[:, ::-1], centre)):
        if far > _SWAPPED_NEARER_BY * max(swapped, 1):
            plots[at] = replace(plots[at], problem="it fits the other plots when longitude and latitude are swapped")
        elif far > _FARTHEST_DEGREES:
            advice = "correct its coordinates, or check it in a file of its own"
            plots[at] = replace(plots[at], problem=f"it lies {far:.0f}° from most of the plots; {advice}")
    return replace(request, plots=plots)


def _degrees_apart(places: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.hypot(*((places - centre + 180) % 360 - 180).T)


def land_under(request: Request) -> shapely.Geometry:
    """Boxes around the plots. They lie on a lattice, so that neighbours merge into plain outlines."""
    parts = shapely.get_parts(request.shapes[[not plot.problem for plot in request.plots]])
    steps = np.unique(np.floor(shapely.bounds(parts) / _MARGIN_DEGREES) + np.array([-1, -1, 2, 2]), axis=0)
    boxes = shapely.box(*(steps * _MARGIN_DEGREES).round(6).clip(-180, 180).T)
    return shapely.union_all(boxes).simplify(0)


def defaults_for(job_text: str, since: dt.date) -> list[str]:
    """Overrides that give a job what it leaves out: a name, a source, and the years around the cut-off."""

    def lacks(keys: str) -> bool:
        return not re.search(rf"(?im)^[\s\[]*({keys})\b", job_text)

    wanted = {
        "name=plots": lacks("name"),
        f"landsat.source={_DEFAULT_SOURCE}": lacks("|".join(IMAGERY_TABLES)),
        # A whole year before that of the cut-off, so that cloud in one year does not hide the forest of the day.
        f"yearly.first={since.year - 1}": lacks("epochs|yearly"),
    }
    return [override for override, is_wanted in wanted.items() if is_wanted]


def plot_job(
    request: Request, folder: str, job: Job | str | os.PathLike[str] | None = None, settings: Sequence[str] = ()
) -> Job:
    """`job`, or the default one, with the plots for its region and its cube in `folder`."""
    job = job if isinstance(job, Job) else _load(job, request.since, settings)
    if len(job.epochs) < 2:
        raise InputError("Loss is found between epochs, and the job has one. Add another, or leave them all out.")
    output, region = _choose_cube(f"{folder}/cube", land_under(request), job)
    file = f"{output}.region.geojson"
    with delivered(file) as path:
        path.write_text(shapely.to_geojson(region), encoding="utf-8")
    return job.model_copy(update={"region": file, "region_filter": None, "units": None, "output": output, "work": None})


def planned(job: Job) -> tuple[Job, Plan]:
    """The job and its plan. A year with no scene over the plots is left out, since nobody may have asked for it."""
    try:
        return job, make_plan(job)
    except InputError:
        if job.yearly is None:
            raise
        days = {scene.date for scene in find_scenes(job, read_region(job)).scenes}
        epochs = [epoch for epoch in job.epochs if any(epoch.start <= day <= epoch.end for day in days)]
        if not 2 <= len(epochs) < len(job.epochs):
            raise
    job = job.model_copy(update={"epochs": epochs, "yearly": None})
    return job, make_plan(job)


def _load(path: str | os.PathLike[str] | None, since: dt.date, settings: Sequence[str]) -> Job:
    text, base = "", "."
    if path is not None:
        location = resolve(path)
        text = read_text(location, MAX_JOB_BYTES)
        base = location.rpartition("/")[0] if is_url(location) else str(Path(location).parent)
    defaults = defaults_for("\n".join([text, *settings]), since)
    return parse_job_text(text, base, [*defaults, *settings, _ANY_REGION])


def _choose_cube(first: str, region: shapely.Geometry, job: Job) -> tuple[str, shapely.Geometry]:
    """The cube to map into, and its region. A cube's grid never changes, so plots beyond it start `cube-2`."""
    for number in count(1):
        output = first if number == 1 else f"{first}-{number}"
        repository = find_repository(output)
        if repository is None or latest_version(repository) is None:
            break
        earlier = shape(read_document(read_version(output)[1], "outline"))
        joined = earlier if earlier.covers(region) else earlier.union(region)
        grid, stored = choose_grid(joined, job.grid), grid_of(open_marked(output, None))
        if grid.crs == stored.crs and grid.shape == stored.shape and grid.transform.almost_equals(stored.transform):
            return output, joined
    return output, region
