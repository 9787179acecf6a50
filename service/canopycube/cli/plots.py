"""The command that checks farm plots."""

from __future__ import annotations

import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated

import typer

from canopycube.cli.output import (
    IdOption,
    JsonOption,
    SchedulerOption,
    SetOption,
    VersionOption,
    print_json,
    print_table,
    printable,
    warn,
)
from canopycube.cli.running import WorkersOption, print_plan, run_job
from canopycube.cli.scheduler import cluster_at
from canopycube.plots import CUT_OFF, PAGES, TOLERANCE_HA

if TYPE_CHECKING:
    import pandas as pd

_LISTED = 10


def plots(
    file: Annotated[str, typer.Argument(metavar="PLOTS", help="A spreadsheet or a vector file, with a row a plot.")],
    out: Annotated[str, typer.Argument(metavar="OUT_FOLDER", help="Where the results, the report and the cube go.")],
    since: Annotated[str, typer.Option(metavar="DAY", help="The cut-off.")] = CUT_OFF,
    job: Annotated[
        str | None, typer.Option("--job", metavar="JOB", help="A job file with other sources and settings.")
    ] = None,
    cube: Annotated[
        str | None, typer.Option("--cube", metavar="CUBE", help="A finished cube, in place of a run.")
    ] = None,
    id_field: IdOption = None,
    tolerance: Annotated[
        float, typer.Option(metavar="HECTARES", help="The loss and unseen land that a plot may have and still pass.")
    ] = TOLERANCE_HA,
    pages: Annotated[int, typer.Option(min=0, help="The most plots that get a page in the report.")] = PAGES,
    version: VersionOption = None,
    settings: SetOption = None,
    scheduler: SchedulerOption = None,
    workers: WorkersOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check farm plots for tree-cover loss since a day, with the evidence for each."""
    from canopycube.analysis import open_cube
    from canopycube.planning.estimates import describe
    from canopycube.planning.probing import measured_conditions
    from canopycube.plots.checking import results_folder, write_results
    from canopycube.plots.mapping import planned, plot_job, without_strays
    from canopycube.plots.request import read_request
    from canopycube.plots.tables import as_records

    request = read_request(file, since, id_field, tolerance)
    folder = results_folder(out, request, cube, is_job_given=bool(job or settings), version=version)
    if cube is None:
        request = without_strays(request)
        mapping, plan = planned(plot_job(request, folder, job, settings or ()))
        with redirect_stdout(sys.stderr if as_json else sys.stdout):
            print_plan(describe(plan, measured_conditions(plan, warn), workers))
            print(flush=True)
        mapped = run_job(mapping, scheduler, workers)
        cube, version, told = mapped.output, mapped.version, mapped.warnings
    else:
        told = []
    with cluster_at(scheduler):
        table = write_results(request, open_cube(cube, version), folder, pages)
    for warning in table.attrs["warnings"]:
        if warning not in told:
            warn(warning)
    if as_json:
        print_json({"since": request.since, "tolerance_ha": tolerance} | table.attrs | {"plots": as_records(table)})
    else:
        _print_results(table, f"after {request.since}, with a tolerance of {tolerance:g} ha")


def _print_results(table: pd.DataFrame, terms: str) -> None:
    from canopycube.plots.verdicts import NO_LOSS, by_urgency

    print(f"Tree-cover loss {terms}. This is evidence, not a legal verdict.\n")
    print_table(("result", "plots"), ((result, f"{count:,}") for result, count in table.attrs["counts"].items()))
    flagged = by_urgency(table[table["result"] != NO_LOSS])
    refused = table[table["eu_refusal"].notna()]
    for title, rows, columns in (
        ("Plots that need a look", flagged, ["id", "result", "reason"]),
        ("Plots that the EU's system would refuse", refused, ["id", "eu_refusal"]),
    ):
        if len(rows):
            print(f"\n{title}: {len(rows):,}" + (f". The first {_LISTED}:" if len(rows) > _LISTED else ""))
            print_table(columns, rows[columns][:_LISTED].itertuples(index=False))
    print("", *map(printable, table.attrs["files"]), sep="\n")


COMMANDS = (plots,)
