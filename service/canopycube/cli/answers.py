"""Commands that turn a cube into an answer: stats, export, sample, assess and report."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from canopycube.cli.output import (
    CubeArgument,
    JsonOption,
    SchedulerOption,
    VersionOption,
    print_json,
    print_table,
    printable,
    warn,
)
from canopycube.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

ZonesOption = Annotated[str | None, typer.Option(metavar="FILE", help="A vector file. Each feature is a zone.")]
IdOption = Annotated[str | None, typer.Option("--id", metavar="FIELD", help="The attribute that names the zones.")]
SinceOption = Annotated[
    str | None, typer.Option(metavar="DATE", help="Split loss into before this day, after it, and undetermined.")
]
MinAreaOption = Annotated[float, typer.Option(metavar="HECTARES", help="Leave out patches of loss smaller than this.")]
MinWidthOption = Annotated[float, typer.Option(metavar="METRES", help="Leave out patches that are nowhere this wide.")]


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
    warnings = _warn_of([*dataset.attrs.get("warnings", []), *result.warnings])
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


def sample(
    cube: CubeArgument,
    out: Annotated[str, typer.Argument(metavar="OUT", help="A .gpkg or .csv file to make.")],
    period: Annotated[str | None, typer.Option(help="Check this period's change. The last by default.")] = None,
    epoch: Annotated[str | None, typer.Option(help="Check this epoch's cover instead.")] = None,
    target_error: Annotated[float, typer.Option(help="The standard error wanted for overall accuracy.")] = 0.01,
    size: Annotated[int | None, typer.Option(help="The number of points, in place of a target error.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed draws the same points.")] = 0,
    version: VersionOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Draw a stratified random sample of pixels to label, for assess."""
    from canopycube.analysis import open_cube
    from canopycube.analysis.accuracy import sampling
    from canopycube.analysis.accuracy.strata import Census, Theme

    dataset = open_cube(cube, version)
    theme = Theme.chosen(dataset, epoch=epoch, period=period)
    target = sampling.sample_destination(out, dataset.encoding["source"])
    with cluster_at(scheduler):
        census = Census.taken(dataset, theme)
        counts = sampling.allocate(census, target_error=target_error, size=size)
        points = sampling.draw(census, counts, seed)
    sampling.write_sample(points, target)
    strata = list(zip(theme.strata, census.sizes.tolist(), counts.tolist()))
    if as_json:
        about = {"file": target, "layer": str(theme), "version": dataset.attrs["version"], "points": len(points)}
        print_json(about | {"strata": {name: {"pixels": pixels, "points": count} for name, pixels, count in strata}})
        return
    print_table(("stratum", "pixels", "points"), strata)
    print(printable(f"Wrote {len(points):,} points of {theme}, {dataset.attrs['version']}, to {target}"))
    print(f"Fill in `reference` with {', '.join(theme.classes[1:])} or unknown. Then run canopycube assess.")


def assess(
    cube: Annotated[str | None, typer.Argument(metavar="CUBE", help="The cube that the sample is from.")] = None,
    labelled: Annotated[str | None, typer.Argument(metavar="SAMPLE", help="The labelled sample.")] = None,
    counts: Annotated[
        str | None, typer.Option(metavar="FILE", help="A table of map, mapped_ha and a column for each class.")
    ] = None,
    version: Annotated[str | None, typer.Option(help="The version to assess. The sample's own by default.")] = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate accuracy and areas, with 95 % intervals, from a labelled sample or a table of counts."""
    from canopycube.analysis.accuracy.assessment import assess_counts, assess_sample

    if counts and not cube:
        result = assess_counts(counts)
    elif cube and labelled and not counts:
        with cluster_at(scheduler):
            result = assess_sample(cube, labelled, version)
    else:
        raise InputError("Give either a cube and its labelled sample, or --counts FILE.")
    _warn_of(result["warnings"])
    if as_json:
        print_json(result)
    else:
        _print_assessment(result)


def _print_assessment(result: dict[str, Any]) -> None:
    def interval(estimate: dict[str, Any], style: str) -> str | None:
        return None if estimate["value"] is None else f"{estimate['value']:{style}} ± {estimate['ci95']:{style}}"

    subject = f" of {result['layer']}, {result['version']}" if "layer" in result else ""
    print(printable(f"Estimates from {result['points']:,} points{subject}, with 95 % intervals."), end="\n\n")
    columns = {"area_ha": ",.1f", "users_accuracy": ".3f", "producers_accuracy": ".3f"}
    print_table(
        ("class", "mapped ha", "estimated ha", "user's accuracy", "producer's accuracy"),
        (
            (name, figures["mapped_ha"], *(interval(figures[key], style) for key, style in columns.items()))
            for name, figures in result["classes"].items()
        ),
    )
    print(f"\nOverall accuracy {interval(result['overall'], '.3f')}\n")
    matrix = result["error_matrix"]["counts"]
    print_table(("map \\ reference", *result["classes"]), ((name, *row.values()) for name, row in matrix.items()))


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


@contextmanager
def cluster_at(scheduler: str | None) -> Iterator[None]:
    """Make the cluster at `scheduler` the place where dask computes."""
    if scheduler is None:
        yield
        return
    import dask

    from canopycube.engine.cluster import connect

    with connect(None, scheduler, None, 0) as client, dask.config.set(scheduler=client):
        yield


def _warn_of(warnings: list[str]) -> list[str]:
    for warning in warnings:
        warn(warning)
    return warnings


COMMANDS = (stats, export, sample, assess, report)
