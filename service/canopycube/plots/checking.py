"""A whole check, from a file of plots to a folder of results."""

import datetime as dt
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext
from pathlib import Path

import dask
import pandas as pd
import shapely
import xarray as xr
from distributed import Client

from canopycube import engine
from canopycube.analysis import open_cube
from canopycube.analysis.stats.areas import check_measurable
from canopycube.cube.versions import VersionChoice
from canopycube.errors import InputError
from canopycube.io.outputs import delivered, destination
from canopycube.io.spreadsheets import to_csv
from canopycube.io.storage import resolve
from canopycube.io.vectors import NO_AREA
from canopycube.job import Job
from canopycube.plots import CUT_OFF, PAGES, TOLERANCE_HA, eu
from canopycube.plots.mapping import planned, plot_job, without_strays
from canopycube.plots.measuring import scene_days
from canopycube.plots.report import describe_check, write_report
from canopycube.plots.request import Request, read_request
from canopycube.plots.tables import with_own_columns, write_geopackage, write_workbook
from canopycube.plots.verdicts import IN_WATER, RESULTS, judge, missing_side

FILES = ("report.html", "results.xlsx", "results.csv", "results.gpkg", "eu-plots.geojson")
# The third decimal of a degree is 110 m, which is the radius of a plot of 4 ha.
_COARSE_DECIMALS = 3
_OUT_OF_DATE = dt.timedelta(365)


def check_plots(
    plots: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    since: str | dt.date = CUT_OFF,
    job: Job | str | os.PathLike[str] | None = None,
    cube: str | os.PathLike[str] | None = None,
    version: VersionChoice = None,
    id_field: str | None = None,
    tolerance: float = TOLERANCE_HA,
    pages: int = PAGES,
    client: Client | None = None,
) -> pd.DataFrame:
    """Check each plot of a file for tree-cover loss since a day, and write the results and a report to `out`.

    Parameters
    ----------
    job : Job or path of a job file, optional
        The sources and settings with which the land under the plots is mapped, into a cube in `out`.
    cube : path or URL, optional
        A finished cube to read, in its `version`, in place of a run.
    tolerance : float
        The hectares of loss and of unseen land that a plot may have and still be `no loss seen`.
    pages : int
        The most plots that get a page in the report.

    Returns
    -------
    DataFrame
        A row for each of the file's, in its order. `attrs` holds the `counts`, `files` and `warnings`.
    """
    request = read_request(plots, since, id_field, tolerance)
    folder = results_folder(out, request, cube, is_job_given=job is not None, version=version)
    if cube is None:
        request = without_strays(request)
        mapped = engine.run(planned(plot_job(request, folder, job))[0], client)
        cube, version = mapped.output, mapped.version
    with nullcontext() if client is None else dask.config.set(scheduler=client):
        return write_results(request, open_cube(cube, version), folder, pages)


def results_folder(
    out: str | os.PathLike[str],
    request: Request,
    cube: str | os.PathLike[str] | None,
    *,
    is_job_given: bool,
    version: VersionChoice,
) -> str:
    """Resolve the folder, and refuse what would otherwise fail only after the run."""
    if cube is not None and is_job_given:
        raise InputError("A finished cube is read as it is, with no job or settings. Give either the cube or those.")
    if cube is None and version is not None:
        raise InputError("A version is one of a finished cube. Give the cube too.")
    folder = destination(out, resolve(cube or f"{out}/cube"))
    if request.source in (resolve(f"{folder}/{name}") for name in FILES):
        raise InputError(f"The results would replace the plots, {request.name}. Choose another folder.")
    return folder


def write_results(request: Request, cube: xr.Dataset, folder: str, pages: int = PAGES) -> pd.DataFrame:
    """Judge the plots on a cube. No file of an earlier check is replaced until all the new ones are made."""
    check_measurable(cube, with_change=True)
    for_eu = eu.EuPlots(request)
    results = judge(request, cube).assign(eu_refusal=for_eu.refusals)
    table, about = with_own_columns(results, request), describe_check(request, cube)
    files = [f"{folder}/{name}" for name in FILES]
    with ExitStack() as stack:
        report, workbook, csv, geopackage, geojson = (stack.enter_context(delivered(file)) for file in files)
        for_eu.write(geojson, results["result"].tolist())
        warnings = [*cube.attrs.get("warnings", []), *_warnings(request, results, cube, geojson)]
        # Without the byte-order mark, Excel garbles accents.
        csv.write_text(to_csv(table), encoding="utf-8-sig")
        write_workbook(table, about | {f"Warning {at}": text for at, text in enumerate(warnings, 1)}, workbook)
        write_geopackage(table, request, geopackage)
        write_report(report, request, results, cube, warnings, max(pages, 0))
    counts = {result: int((results["result"] == result).sum()) for result in RESULTS}
    table.attrs = {"counts": counts, "files": files, "warnings": warnings, "version": cube.attrs["version"]}
    return table


def _warnings(request: Request, results: pd.DataFrame, cube: xr.Dataset, geojson: Path) -> Iterator[str]:
    if gap := missing_side(cube, request):
        yield f"No plot can be cleared: {gap}. Check the cut-off and the job's epochs."
    if (newest := scene_days(cube)[-1]) < dt.date.today() - _OUT_OF_DATE:
        yield f"The newest scene is of {newest}. No result says anything of the time since then."
    if repeated := [name for name, count in Counter(request.ids).items() if count > 1]:
        yield (
            f"Ids that stand on several rows: {len(repeated):,}, such as {repeated[0]!r}. Each row is checked as a "
            "plot of its own. If the rows are the corners of one boundary, number them in a column `vertex`."
        )
    if count := sum(NO_AREA in (plot.note or "") for plot in request.plots):
        yield f"Points with no area, checked as circles of 4 ha: {count:,}. Give theirs in a column `area_ha`."
    if wet := [name for name, note in zip(request.ids, results["note"]) if IN_WATER in str(note)]:
        yield f"Plots that lie mostly in open water: {len(wet):,}, such as {wet[0]!r}. Check their coordinates."
    points = shapely.get_coordinates([plot.point for plot in request.plots])
    if count := int((points == points.round(_COARSE_DECIMALS)).all(axis=1).sum()):
        yield f"Points with {_COARSE_DECIMALS} decimals or fewer, whose circles may miss the plot: {count:,}. Give six."
    if (size := geojson.stat().st_size) > eu.MAX_BYTES:
        yield f"{geojson.name} has {size / 1e6:.0f} MB, and the EU's system takes {eu.MAX_BYTES / 1e6:.0f}. Split it."
