"""The routes that take a file of plots, map the land under them, and check them on a cube."""

import hashlib
import json
import re
import secrets
import shutil
import threading
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query
from fastapi import Path as InPath
from fastapi import Request as HttpRequest
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import FileResponse
from pydantic import BaseModel, ConfigDict, Field

from canopycube.analysis import open_cube
from canopycube.errors import InputError
from canopycube.io.vectors import describe_problems
from canopycube.plots import CUT_OFF, TOLERANCE_HA
from canopycube.plots.checking import FILES, write_results
from canopycube.plots.mapping import defaults_for, land_under, without_strays
from canopycube.plots.request import Request, read_request
from canopycube.plots.tables import as_records
from canopycube.server.errors import NotFoundError
from canopycube.server.intake import Intake
from canopycube.server.job_routes import FILE_BODY
from canopycube.server.library import Library
from canopycube.server.models import JobStatus, Submission
from canopycube.server.runner import Runner
from canopycube.server.turns import turn

Id = Annotated[str, InPath(pattern="^[0-9a-f]{24}$")]
_KEPT_UPLOADS, _KEPT_CHECKS = 200, 20


class PlotJob(BaseModel):
    """How to map the land under uploaded plots."""

    model_config = ConfigDict(extra="forbid")

    since: str = Field(CUT_OFF, description="The cut-off.")
    job: dict[str, Any] = Field(
        {}, description="Sources and settings, as the keys of a job file. Its region is unused."
    )


class PlotCheck(BaseModel):
    """What to check uploaded plots against."""

    model_config = ConfigDict(extra="forbid")

    cube: str = Field(description="The id of a finished cube.")
    version: str | None = None
    since: str = Field(CUT_OFF, description="The cut-off.")
    id_field: str | None = Field(None, description="The column that names the plots.")
    tolerance: float = Field(TOLERANCE_HA, description="In hectares.")


def plot_routes(folder: Path, intake: Intake, runner: Runner, library: Library, max_area_km2: float) -> APIRouter:
    routes, turns = APIRouter(tags=["plots"]), threading.Semaphore(1)
    uploads, checks = folder / "plots", folder / "plot-checks"

    def read(plots: str, *options: Any) -> Request:
        if (file := next((uploads / plots).glob("*"), None)) is None:
            raise NotFoundError(f"There are no plots {plots!r}, or they are no longer kept. Upload the file again.")
        try:
            request = read_request(file, *options)
        except InputError as error:
            raise InputError(str(error).replace(str(file), file.name)) from None
        if request.hectares().sum() > 100 * max_area_km2:
            raise InputError(f"The plots cover over this service's limit of {max_area_km2:,.0f} km². Split the file.")
        return request

    def keep(name: str, content: bytes) -> dict[str, Any]:
        plots = secrets.token_hex(12)
        (uploads / plots).mkdir(parents=True)
        try:
            (uploads / plots / (re.sub(r"[^\w.-]+", "_", name).strip(".")[-50:] or "plots")).write_bytes(content)
            request = read(plots)
        except BaseException:
            shutil.rmtree(uploads / plots)
            raise
        _keep_newest(uploads, _KEPT_UPLOADS)
        problems = describe_problems(request.plots) or None
        return {"id": plots, "name": request.name, "rows": len(request.plots), "problems": problems}

    @routes.post("/plots", status_code=201, openapi_extra={"requestBody": FILE_BODY})
    async def upload_plots(request: HttpRequest, name: Annotated[str, Query(max_length=255)] = "") -> dict[str, Any]:
        """Keep a spreadsheet or a vector file of plots, and say how many rows it has."""
        return await run_in_threadpool(keep, name, await request.body())

    @routes.post("/plots/{plots}/jobs", status_code=201)
    def map_plots(plots: Id, wanted: PlotJob) -> JobStatus:
        """Queue the job that maps the land under the plots. The same plots and settings go into the same cube."""
        request = without_strays(read(plots, wanted.since))
        region = land_under(request)
        job = {key: value for key, value in wanted.job.items() if key not in ("units", "work", "output", "name")}
        defaults = defaults_for("\n".join(["name", *job]), request.since)
        identity = hashlib.sha256(region.wkb + json.dumps([job, defaults], sort_keys=True).encode()).hexdigest()
        job |= {"name": f"Plots of {request.name}", "output": f"plots/{identity[:12]}"}
        status, _ = intake.submit(Submission(job=job, set=defaults, region=region.__geo_interface__), None)
        runner.wake()
        return status

    @routes.post("/plots/{plots}/checks", status_code=201)
    def check_plots(plots: Id, wanted: PlotCheck) -> dict[str, Any]:
        """What `canopycube plots --json` prints, with the `files` as addresses, and a point in each plot."""
        request = read(plots, wanted.since, wanted.id_field, wanted.tolerance)
        cube, check = open_cube(library.locate(wanted.cube), wanted.version), secrets.token_hex(12)
        with turn(turns):
            table = write_results(request, cube, str(checks / check))
            _keep_newest(checks, _KEPT_CHECKS)
        files = [f"plot-checks/{check}/{name}" for name in FILES]
        places = [None if plot.problem else plot.geometry.point_on_surface().coords[0] for plot in request.plots]
        terms = {"since": request.since, "tolerance_ha": request.tolerance_ha}
        return terms | table.attrs | {"files": files, "plots": as_records(table), "places": places}

    @routes.get("/plot-checks/{check}/{name}", response_class=FileResponse)
    def download_check(check: Id, name: Literal[FILES]) -> FileResponse:  # type: ignore[valid-type]
        if not (file := checks / check / name).is_file():
            raise NotFoundError(f"There is no check {check!r}, or it is no longer kept. Check the plots again.")
        return FileResponse(file, filename=name)

    return routes


def _keep_newest(folder: Path, count: int) -> None:
    for old in sorted(folder.iterdir(), key=lambda entry: entry.stat().st_mtime)[:-count]:
        shutil.rmtree(old, ignore_errors=True)
