"""The commands that estimate accuracy and areas from a sample."""

from __future__ import annotations

import sys
from typing import Annotated, Any

import typer

from canopycube.cli.output import (
    CubeArgument,
    JsonOption,
    PortOption,
    SchedulerOption,
    VersionOption,
    print_json,
    print_table,
    printable,
    warn,
)
from canopycube.cli.scheduler import cluster_at
from canopycube.errors import InputError


def sample(
    cube: CubeArgument,
    out: Annotated[str, typer.Argument(metavar="OUT", help="A .gpkg or .csv file to make.")],
    period: Annotated[str | None, typer.Option(help="Check this period's change. The last by default.")] = None,
    epoch: Annotated[str | None, typer.Option(help="Check this epoch's cover instead.")] = None,
    target_error: Annotated[float, typer.Option(help="The standard error wanted for overall accuracy.")] = 0.01,
    size: Annotated[int | None, typer.Option(help="The number of points, in place of a target error.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed draws the same points.")] = 0,
    disagreement: Annotated[
        str | None, typer.Option(metavar="FILE", help="Add a stratum where this map from compare shows a difference.")
    ] = None,
    version: VersionOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Draw a stratified random sample of pixels to label, for assess."""
    from canopycube.analysis import open_cube
    from canopycube.analysis.accuracy import sampling
    from canopycube.analysis.accuracy.strata import Census, Theme

    dataset = open_cube(cube, version)
    theme = Theme.chosen(dataset, epoch=epoch, period=period).with_disagreement(dataset, disagreement)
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
    print(f"Run canopycube label, or fill in `reference` with {', '.join(theme.classes[1:])} or unknown.")
    print("Then run canopycube assess.")


def label(
    cube: CubeArgument,
    points: Annotated[str, typer.Argument(metavar="SAMPLE", help="A file from sample. Labels are saved into it.")],
    port: PortOption = 0,
    browser: Annotated[bool, typer.Option(help="Open the page in a browser, if run from a terminal.")] = True,
) -> None:
    """Label a sample's points from their images, in a web page."""
    from canopycube.server import labelling

    labelling.label(cube, points, port=port, browser=browser and sys.stdout.isatty())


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
    for warning in result["warnings"]:
        warn(warning)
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


COMMANDS = (sample, label, assess)
