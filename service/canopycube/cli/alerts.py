"""The command that tells what was cleared since an earlier run."""

from typing import Annotated, Any

import typer

from canopycube.cli.output import (
    CubeArgument,
    IdOption,
    JsonOption,
    MinAreaOption,
    SchedulerOption,
    VersionOption,
    ZonesOption,
    print_json,
    print_table,
    printable,
    warn,
)
from canopycube.cli.scheduler import cluster_at

_LISTED_ZONES = 50


def alerts(
    cube: CubeArgument,
    out: Annotated[str, typer.Argument(metavar="OUT", help="A .gpkg, .geojson, .csv or .kml file to make.")],
    since: Annotated[
        str | None,
        typer.Option(metavar="VERSION|DAY", help="A tag such as v2, or a day. The previous version by default."),
    ] = None,
    zones: ZonesOption = None,
    id_field: IdOption = None,
    min_area: MinAreaOption = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier file.")] = False,
    version: VersionOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write the patches of loss that are new, confirmed or withdrawn, and tell how much land went unseen."""
    from canopycube.analysis import open_cube
    from canopycube.analysis.alerts.files import SUFFIXES, write_alerts
    from canopycube.analysis.alerts.finding import find_alerts
    from canopycube.analysis.objects.polygons import vector_destination
    from canopycube.analysis.windows import grid_of
    from canopycube.io.spreadsheets import as_records

    dataset = open_cube(cube, version)
    target = vector_destination(out, dataset.encoding["source"], overwrite, SUFFIXES)
    with cluster_at(scheduler):
        found = find_alerts(dataset, since, zones, id_field=id_field, min_area=min_area)
    write_alerts(found, target, grid_of(dataset))
    for warning in found.warnings:
        warn(warning)
    if as_json:
        print_json({"file": target} | found.about() | {"alerts": as_records(found.table.drop(columns="geometry"))})
    else:
        _print_alerts(found.about(), target)


def _print_alerts(about: dict[str, Any], target: str) -> None:
    print(f"Alerts of {about['version']} since {about['since']}\n")
    print_table(("status", "alerts", "ha"), ((status, *row.values()) for status, row in about["totals"].items()))
    unseen = f"ha unseen after {about['unseen_after']}" if about["unseen_after"] else "ha never seen"
    zones = sorted(about["zones"], key=lambda zone: (-(zone["new_ha"] or 0), -(zone["unseen_percent"] or 0)))
    print()
    print_table(("zone", "ha", "ha of new loss", unseen, "% unseen"), (zone.values() for zone in zones[:_LISTED_ZONES]))
    if len(zones) > _LISTED_ZONES:
        print(f"and {len(zones) - _LISTED_ZONES:,} more zones (--json lists all)")
    print("\n" + printable(f"Wrote {target}"))


COMMANDS = (alerts,)
