"""The command that measures mapped hectares."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from canopycube.cli.output import (
    CubeArgument,
    IdOption,
    JsonOption,
    MinAreaOption,
    MinWidthOption,
    SchedulerOption,
    SinceOption,
    VersionOption,
    ZonesOption,
    print_json,
    print_table,
    printable,
    warn,
)
from canopycube.cli.scheduler import cluster_at
from canopycube.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def stats(
    cube: CubeArgument,
    zones: ZonesOption = None,
    id_field: IdOption = None,
    since: SinceOption = None,
    min_area: MinAreaOption = 0,
    min_width: MinWidthOption = 0,
    by: Annotated[str | None, typer.Option(metavar="TABLE", help="One table: zone, epoch, period or year.")] = None,
    csv: Annotated[str | None, typer.Option(metavar="FILE", help="Write the table as CSV; - prints it.")] = None,
    version: VersionOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Mapped hectares of forest, loss and gain, for a cube or for each zone."""
    from canopycube.analysis import open_cube
    from canopycube.analysis.stats.areas import TABLES, summarize
    from canopycube.io.spreadsheets import statistics_destination, to_csv, write_csv

    if by not in (None, *TABLES):
        raise InputError(f"There is no table by {by!r}. Choose from {', '.join(TABLES)}.")
    if as_json and csv == "-":
        raise InputError("--json and --csv - both print the result. Give one, or a file for --csv.")
    dataset = open_cube(cube, version)
    target = statistics_destination(csv, dataset.encoding["source"]) if csv and csv != "-" else None
    with cluster_at(scheduler):
        result = summarize(dataset, zones, id_field=id_field, since=since, min_area=min_area, min_width=min_width)
    about = {key: dataset.attrs.get(key) for key in ("title", "version", "forest_definition")}
    about |= {"min_area": min_area, "min_width": min_width}
    warnings = [*dataset.attrs.get("warnings", []), *result.warnings]
    for warning in warnings:
        warn(warning)
    if target:
        write_csv(result.table(by or "zone"), target)
        print(f"Wrote {target}", file=sys.stderr)
    if as_json:
        print_json(
            about | {"quantity": "mapped area", "since": result.since, "zones": result.by_zone(), "warnings": warnings}
        )
    elif csv == "-":
        print(to_csv(result.table(by or "zone")), end="")
    elif not csv:
        print(printable(f"Mapped area of {about['title']}, {about['version']}. For estimates, use sample and assess."))
        for name in [by] if by else ["zone"] if zones else list(result.tables):
            _print_statistics(result.table(name), name, whole_cube=not zones)


def _print_statistics(table: pd.DataFrame, name: str, *, whole_cube: bool) -> None:
    if whole_cube:
        table = table.drop(columns=["zone", "status", "overlap_ha"], errors="ignore")
    rows = [list(table), *([_readable(value) for value in row] for row in table.itertuples(index=False))]
    if whole_cube and name in ("zone", "period"):
        rows = [list(column) for column in zip(*rows)]
    print()
    print_table(rows[0], rows[1:])


def _readable(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return None if value != value else f"{value:.1g}" if 0 < abs(value) < 0.01 else f"{value:,.2f}"


COMMANDS = (stats,)
