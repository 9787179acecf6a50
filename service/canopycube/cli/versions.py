"""The commands that describe a cube's versions, and free what its runs left."""

import json
from dataclasses import asdict
from typing import Annotated, Any

import typer

from canopycube.cli.output import (
    CubeArgument,
    JsonOption,
    VersionOption,
    in_brackets,
    print_json,
    print_table,
    printable,
    warn,
)
from canopycube.cli.running import print_hectares

_LISTED = 20


def info(
    cube: CubeArgument,
    version: VersionOption = None,
    job_only: Annotated[bool, typer.Option("--job", help="Print the job alone, ready to save and run.")] = False,
    region_only: Annotated[bool, typer.Option("--region", help="Print the mapped region alone, as GeoJSON.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Describe a version, and print the job that reproduces it. --json adds each scene's diagnostics."""
    import tomli_w

    from canopycube.cube.versions import read_document, read_record, read_version
    from canopycube.sources.family import count_by_family

    if region_only:
        print(json.dumps(read_document(read_version(cube, version)[1], "outline")))
        return
    record = read_record(cube, version)
    if as_json:
        print_json(record["job"] if job_only else record)
        return
    if job_only:
        print(tomli_w.dumps(record["job"]), end="")
        return
    grid = record["grid"]
    written = f"written {record['written_at'][:16].replace('T', ' ')} UTC by {record['software']}"
    print(printable(f"{record['name']} {record['version']}, {written}"))
    print(f"Grid: {grid['crs']}, {grid['transform'][0]:g} m, {grid['shape'][1]:,} × {grid['shape'][0]:,} pixels")
    by_family = in_brackets(count_by_family(scene["sensor"] for scene in record["scenes"]))
    print(f"Scenes: {record['scene_count']:,}{by_family}, and {len(record['skipped_scenes'])} skipped\n\nMapped area")
    print_hectares(record["hectares"])
    print(f"# The job\n{tomli_w.dumps(record['job'])}", end="")
    for warning in record["warnings"]:
        warn(warning)


def log(cube: CubeArgument, as_json: JsonOption = False) -> None:
    """List a cube's versions, newest first."""
    from canopycube.cube.versions import list_versions

    versions = list_versions(cube)[::-1]
    if as_json:
        print_json([version.summary | {"written_at": version.written_at.isoformat()} for version in versions])
        return
    print_table(
        ("version", "written (UTC)", "epochs", "scenes", "loss ha", "warnings"),
        (
            (
                version.tag,
                f"{version.written_at:%Y-%m-%d %H:%M}",
                " ".join(version.summary["epochs"]),
                version.summary["scene_count"],
                sum(float(areas["loss"]) for areas in version.summary["hectares"]["periods"].values()) or None,
                len(version.summary["warnings"]),
            )
            for version in versions
        ),
    )


def diff(
    cube: CubeArgument,
    before: Annotated[str, typer.Argument(metavar="V1", help="A tag such as v1, or a date.")],
    after: Annotated[str, typer.Argument(metavar="V2", help="The version to compare it with.")],
    as_json: JsonOption = False,
) -> None:
    """Tell what changed between two versions: settings, scenes and mapped hectares."""
    from canopycube.cube.differences import compare_versions

    found = compare_versions(cube, before, after)
    if as_json:
        print_json(found)
        return
    tags = found["before"], found["after"]
    if found["method_changed"]:
        print("The method changed between these versions, so areas can differ where the land did not.\n")
    for kind in ("settings", "software", "references"):
        if found[kind]:
            print_table(
                (kind, *tags), ((row["key"], _shown(row["before"]), _shown(row["after"])) for row in found[kind])
            )
            print()
    for kind, scenes in found["scenes"].items():
        if scenes:
            more = [f"and {len(scenes) - _LISTED:,} more (--json lists all)"] * (len(scenes) > _LISTED)
            print(f"Scenes {kind}: {len(scenes):,}", *map(printable, scenes[:_LISTED] + more), sep="\n  ", end="\n\n")
    _print_differing_hectares(found["hectares"], tags)


def clean(
    cube: CubeArgument,
    work: Annotated[str | None, typer.Option(help="The job's `work`, if no finished version names it.")] = None,
    keep_results: Annotated[
        bool,
        typer.Option("--keep-results", help="Keep views, models and composites, which the next version builds on."),
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only tell how much would be freed.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Free a cube's work data and what abandoned runs wrote. Every version stays.

    Without --keep-results the views go too, so the next version reads its old scenes again.
    """
    from canopycube.cli.progress import TerminalProgress
    from canopycube.engine import housekeeping

    freed = housekeeping.clean(cube, work, keep_results=keep_results, dry_run=dry_run, progress=TerminalProgress())
    if as_json:
        print_json(asdict(freed))
        return
    print(
        f"{'Would free' if dry_run else 'Freed'} {freed.work_bytes / 1e6:,.1f} MB of work data, "
        f"and {freed.abandoned_bytes / 1e6:,.1f} MB that abandoned runs wrote to the cube."
    )
    for store in freed.work:
        print(f"Work store: {printable(store)}")
    if freed.work_bytes and not keep_results:
        print("Without its stored views, the next version reads its old scenes again, and costs as much as the first.")


def _shown(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _print_differing_hectares(rows: list[dict[str, Any]], tags: tuple[str, str]) -> None:
    cells = [
        [
            f"{row['kind']} {row['name']}",
            row["class"].replace("_", "-"),
            *(None if row[side] is None else float(row[side]) for side in ("before", "after")),
            row["difference"] and f"{row['difference']:+,.1f}",
        ]
        for row in rows
        if (row["before"] or 0) != (row["after"] or 0)
    ]
    if cells:
        print_table(("mapped area", "class", *(f"{tag} ha" for tag in tags), "difference"), cells)
    else:
        print("Mapped areas are the same.")


COMMANDS = (info, log, diff, clean)
