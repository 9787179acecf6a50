"""The command that compares a cube with another map."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from canopycube.cli.output import (
    CubeArgument,
    IdOption,
    JsonOption,
    SchedulerOption,
    VersionOption,
    ZonesOption,
    print_json,
    print_table,
    printable,
    warn,
)
from canopycube.cli.scheduler import cluster_at

_COLUMNS = {"both_ha": "in both ha", "only_cube_ha": "only cube ha", "only_map_ha": "only map ha"}


def compare(
    cube: CubeArgument,
    other: Annotated[str, typer.Argument(metavar="MAP", help="A GeoTIFF or a folder of them, polygons, or a cube.")],
    legend: Annotated[
        str | None, typer.Option(help="gfc, prodes, year, or pairs such as 3=loss,0=nodata. By default, from the name.")
    ] = None,
    zones: ZonesOption = None,
    id_field: IdOption = None,
    years: Annotated[
        str | None, typer.Option(metavar="FIRST-LAST", help="Compare only these years of the map.")
    ] = None,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="Write where they differ, as a GeoTIFF.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file if it exists.")] = False,
    version: VersionOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure how far a cube's loss agrees with another map's."""
    from canopycube.analysis import open_cube

    dataset = open_cube(cube, version)
    with cluster_at(scheduler):
        result = dataset.canopy.compare(
            other, legend=legend, zones=zones, id_field=id_field, years=years, out=out, overwrite=overwrite
        )
    for warning in result["warnings"]:
        warn(warning)
    if as_json:
        print_json(result)
    else:
        _print_comparison(result)


def _print_comparison(result: dict[str, Any]) -> None:
    years = f", for {' to '.join(map(str, dict.fromkeys(result['map_years'])))}" if result["map_years"] else ""
    print(printable(f"Loss in {result['title']}, {result['version']}, against {result['map']}{years}."))
    print(f"Both cover {result['compared_ha']:,.0f} ha from {result['first_day']} to {result['last_day']}", end="")
    print(f"; {result['not_compared_ha']:,.0f} ha of the region are not compared.\n")
    rows = [*result["years"], result | {"year": "all"}]
    print_table(("year", *_COLUMNS.values()), ([row[key] for key in ("year", *_COLUMNS)] for row in rows))
    if "zones" in result:
        print()
        keys = ("zone", "status", *_COLUMNS)
        print_table(("zone", "status", *_COLUMNS.values()), ([zone[key] for key in keys] for zone in result["zones"]))
    if result["agreement"] is not None:
        print(f"\nAgreement: {result['agreement']:.0%} of the loss in either map is in both.")
    print("Either map may be the wrong one. To find out, label a sample: see --out, and sample --disagreement.")
    if result["file"]:
        print(printable(f"Wrote {result['file']}"))


COMMANDS = (compare,)
