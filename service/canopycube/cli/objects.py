"""Commands that find change as objects and trajectories in a finished cube."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from canopycube.cli.output import (
    JsonOption,
    SchedulerOption,
    SetOption,
    VersionOption,
    print_json,
    print_table,
    printable,
    warn,
)
from canopycube.cli.scheduler import cluster_at

if TYPE_CHECKING:
    from canopycube.analysis.objects.study import Study

Source = Annotated[
    str, typer.Argument(metavar="JOB|CUBE", help="A job that has run, or a cube, which takes the default settings.")
]
VectorOut = Annotated[str, typer.Argument(metavar="OUT", help="A .gpkg or .geojson file to make.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]
Result = dict[str, Any]


def _command(
    name: str, summary: str, out_type: Any, work: Callable[[Study, str, bool], Result], show: Callable[[Result], None]
) -> Callable[..., None]:
    """The methods differ only in what they write and print."""

    def command(
        source: Source,
        out: str,
        settings: SetOption = None,
        overwrite: Overwrite = False,
        version: VersionOption = None,
        scheduler: SchedulerOption = None,
        as_json: JsonOption = False,
    ) -> None:
        study = _open(source, settings, version)
        with cluster_at(scheduler):
            _present(work(study, out, overwrite), show, as_json)

    command.__name__, command.__doc__, command.__annotations__["out"] = name, summary, out_type
    return command


def tally(
    source: Source,
    objects: Annotated[str, typer.Argument(metavar="OBJECTS", help="An object map, corrected or not.")],
    settings: SetOption = None,
    version: VersionOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Add up a corrected object map: its hectares, the sample's estimate, and the agreement tables."""
    from canopycube.analysis.objects.review import review

    study = _open(source, settings, version)
    with cluster_at(scheduler):
        _present(review(study, objects), _print_objects, as_json)


def _open(source: str, settings: list[str] | None, version: str | None) -> Study:
    from canopycube.analysis.objects.study import Study

    return Study.opened(source, settings or (), version)


def _present(result: Result, show: Callable[[Result], None], as_json: bool) -> None:
    for warning in result.get("warnings", ()):
        warn(warning)
    (print_json if as_json else show)(result)


def _patches(study: Study, out: str, overwrite: bool) -> Result:
    from canopycube.analysis.objects.patches import write_patches

    return write_patches(study, out, overwrite=overwrite)


def _segment(study: Study, out: str, overwrite: bool) -> Result:
    from canopycube.analysis.objects.segments import write_segments

    return write_segments(study, out, overwrite=overwrite)


def _update(study: Study, out: str, overwrite: bool) -> Result:
    from canopycube.analysis.objects.updating import write_update

    return write_update(study, out, overwrite=overwrite)


def _trajectories(study: Study, out: str, overwrite: bool) -> Result:
    from canopycube.analysis.objects.trajectories import write_trajectories

    return write_trajectories(study, out, overwrite=overwrite)


def _print_patches(result: Result) -> None:
    print_table(("period", "patches", "loss ha"), ((name, *row.values()) for name, row in result["periods"].items()))
    print(printable(f"Wrote the patches of {result['min_area']:g} ha or more to {result['file']}"))


def _print_objects(result: Result) -> None:
    sizes = f", of {result['mean_area_ha']:,.1f} ha on average" if "mean_area_ha" in result else ""
    print(printable(f"{result['file']} has {result['objects']:,} objects{sizes}.") + "\n\nMapped hectares")
    epochs = {
        name: {"forest_ha": row["forest_ha"]} | {k: area for k, area in row["classes_ha"].items() if k != "forest"}
        for name, row in result["epochs"].items()
    }
    _print_steps({"epochs": epochs, "periods": result["periods"]}, float)
    if estimate := result.get("estimate"):
        print(f"Estimated hectares in {estimate['region_ha']:,.0f}, from {estimate['units']:,} units, ± 95 % interval")
        _print_steps(estimate, _interval)
    for title, table in result.get("agreement", {}).items():
        print(f"Agreement on {title.replace('_', ' ')}: {_percent(table['overall']) or 'no objects'}")
        rows = [(name, *row.values(), _percent(table["commission"][name])) for name, row in table["counts"].items()]
        omission = ("omission", *map(_percent, table["omission"].values()), "")
        print_table(("automatic \\ corrected", *table["counts"], "commission"), [*rows, omission])
        print()


def _print_steps(figures: Result, cell: Callable[[Any], Any]) -> None:
    for kind in ("epoch", "period"):
        if rows := figures[f"{kind}s"]:
            header = [kind, *(name.removesuffix("_ha") for name in next(iter(rows.values())))]
            print_table(header, ((name, *map(cell, row.values())) for name, row in rows.items()))
            print()


def _interval(estimate: Result) -> str:
    return " ± ".join("unknown" if number is None else f"{number:,.0f}" for number in estimate.values())


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{100 * share:.1f} %"


def _print_trajectories(result: Result) -> None:
    scenes = f" ({', '.join(result['scenes'])})" if result["scenes"] else ""
    fusion = "without fusion" if result["fusion_correlation"] is None else "fused"
    print(printable(f"{result['before']} against {result['after']}{scenes} at {result['resolution']:g} m, {fusion}"))
    print_table(("trajectory", "mapped ha"), ((name.replace("_", " "), ha) for name, ha in result["hectares"].items()))
    print("\n".join(["", *map(printable, result["files"])]))


COMMANDS = (
    _command("patches", "Write each period's loss as polygons.", VectorOut, _patches, _print_patches),
    _command("segment", "Segment several epochs at once, and class each segment.", VectorOut, _segment, _print_objects),
    _command(
        "update",
        "Carry an object map forward to a new epoch.",
        Annotated[str, typer.Argument(metavar="OUT.gpkg", help="The GeoPackage to make.")],
        _update,
        _print_objects,
    ),
    tally,
    _command(
        "trajectories",
        "Map degradation and seven other trajectories, with a sharper image or without.",
        Annotated[str, typer.Argument(metavar="OUT", help="A folder for the GeoTIFFs.")],
        _trajectories,
        _print_trajectories,
    ),
)
