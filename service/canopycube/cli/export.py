"""The commands that write a cube out: as rasters, Zarr or polygons, and as a report."""

from __future__ import annotations

from typing import Annotated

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
)
from canopycube.cli.scheduler import cluster_at
from canopycube.errors import InputError


def export(
    cube: CubeArgument,
    out: Annotated[str, typer.Argument(metavar="OUT", help="A folder, the Zarr store, or a .gpkg or .geojson file.")],
    format: Annotated[
        str,
        typer.Option(metavar="cog|zarr|patches", help="GeoTIFFs with a STAC item, plain Zarr, or polygons of loss."),
    ] = "cog",
    min_area: MinAreaOption = 0,
    min_width: MinWidthOption = 0,
    region: Annotated[str | None, typer.Option(metavar="FILE|W,S,E,N", help="Only this part of the cube.")] = None,
    variable: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only these variables.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier export.")] = False,
    version: VersionOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write a cube as Cloud-Optimized GeoTIFFs or as plain Zarr, or its loss as polygons."""
    from canopycube.analysis.export.formats import export as write

    names = [name for listed in variable or [] for name in listed.replace(",", " ").split()]
    part = _box_or_file(region) if region else None
    unit = {"min_area": min_area, "min_width": min_width}
    files = write(cube, out, format=format, version=version, region=part, variables=names, overwrite=overwrite, **unit)
    if as_json:
        print_json({"files": files})
    else:
        print("\n".join(files))


def _box_or_file(region: str) -> list[float] | str:
    try:
        box = [float(side) for side in region.strip("[] ").replace(",", " ").split()]
    except ValueError:
        return region
    if len(box) != 4:
        raise InputError(
            f"--region has {len(box)} numbers. Give west,south,east,north in degrees, with decimal points."
        )
    return box


def report(
    cube: CubeArgument,
    out: Annotated[str, typer.Argument(metavar="OUT.html", help="The page to write.")],
    zones: ZonesOption = None,
    id_field: IdOption = None,
    since: SinceOption = None,
    sample: Annotated[str | None, typer.Option(metavar="FILE", help="A labelled sample, for estimates.")] = None,
    version: VersionOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write one self-contained web page with a cube's maps, figures, gaps and method."""
    from canopycube.analysis.export.report import write_report

    with cluster_at(scheduler):
        file = write_report(cube, out, version=version, zones=zones, id_field=id_field, since=since, sample=sample)
    if as_json:
        print_json({"file": file})
    else:
        print(file)


COMMANDS = (export, report)
