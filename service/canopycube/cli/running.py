"""The commands that plan and run a job."""

from __future__ import annotations

import json
import shlex
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from canopycube.cli.output import (
    JobArgument,
    JsonOption,
    SchedulerOption,
    SetOption,
    in_brackets,
    print_json,
    print_table,
    printable,
    warn,
)

if TYPE_CHECKING:
    from canopycube.engine import Result
    from canopycube.job import Job

WorkersOption = Annotated[int | None, typer.Option(min=1, help="Local worker processes. One for each core by default.")]
_LISTED = 12
_SHOWN_FIRST = ("forest", "loss")


def demo(
    folder: Annotated[Path, typer.Argument(help="Where the scenes, the cube and the picture go.")] = Path(
        "canopycube-demo"
    ),
    output: Annotated[
        str | None, typer.Option(help="Put the cube here instead. On s3:// or az://, the scenes go beside it.")
    ] = None,
    scheduler: SchedulerOption = None,
    workers: WorkersOption = None,
) -> None:
    """Make simulated scenes, run the job on them, and show the result."""
    from canopycube.demo import draw_result, upload_demo, write_demo
    from canopycube.job import load_job

    job_file = str(write_demo(folder))
    print(f"Simulated scenes and their job are in {folder}. They show no real place.", flush=True)
    if output and output.startswith(("s3://", "az://", "abfs://")):
        job_file = upload_demo(folder, output)
        print(f"A copy that any worker can read is at {job_file.rpartition('/')[0]}.", flush=True)
    result = run_job(load_job(job_file, _output_override(output)), scheduler, workers)
    print_result(result)
    draw_result(result.output, folder / "result.png")
    cube = _quoted(output or str(folder / "cube"))
    print(f"Picture: {folder / 'result.png'}\n\nNext, try:")
    for command in (
        f"view {cube}",
        f"stats {cube}",
        f"report {cube} report.html",
        f"plan {_quoted(job_file)}",
    ):
        print(f"  canopycube {command}")


def plan(
    job: JobArgument,
    settings: SetOption = None,
    as_json: JsonOption = False,
    workers: Annotated[
        int | None, typer.Option(min=1, help="The workers to estimate the time for. One for each core by default.")
    ] = None,
    probe: Annotated[
        bool, typer.Option(help="Time this machine and its links, or assume one in the archive's own cloud region.")
    ] = True,
) -> None:
    """Show what a job will read, write and cost, and how long it will take. Reads only small samples."""
    from canopycube.job import load_job
    from canopycube.planning.estimates import describe, refuse_if_too_large
    from canopycube.planning.plan import make_plan
    from canopycube.planning.probing import measured_conditions

    planned = make_plan(load_job(job, settings or ()))
    refuse_if_too_large(planned)
    described = describe(planned, measured_conditions(planned, warn) if probe else None, workers)
    if as_json:
        print_json(described)
    else:
        print_plan(described)
    for scene in described["skipped_scenes"]:
        warn(f"Scene {scene['id']} will be skipped: {scene['reason']}")
    for warning in planned.reference_warnings:
        warn(warning)


def run(
    job: JobArgument,
    output: Annotated[
        str | None, typer.Option(help="The cube's folder, s3:// or az:// URL, in place of the job's.")
    ] = None,
    scheduler: SchedulerOption = None,
    workers: WorkersOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a job into the next version of its cube. Run it again to resume."""
    from canopycube.job import load_job

    result = run_job(load_job(job, [*(settings or ()), *_output_override(output)]), scheduler, workers)
    if as_json:
        print_json(asdict(result))
    else:
        print_result(result)


def print_hectares(hectares: dict[str, Any]) -> None:
    for kind, rows in hectares.items():
        if rows:
            first_row = next(iter(rows.values()))
            classes = sorted(first_row, key=lambda name: (name not in _SHOWN_FIRST, name))
            header = [kind.removesuffix("s"), *(f"{name.replace('_', '-')} ha" for name in classes)]
            print_table(header, ([step, *(float(areas[name]) for name in classes)] for step, areas in rows.items()))
            print()


def print_result(result: Result) -> None:
    print("\nMapped area")
    print_hectares(result.hectares)
    print(f"Tasks: {result.tasks_run} run, {result.tasks_reused} reused")
    if result.requests:
        print(
            f"Fetched: {_size(result.bytes_read)} of inputs in {result.requests:,} requests; "
            f"tasks waited {result.seconds_waiting:,.1f} s in all"
        )
    print(f"Cube: {result.output} ({result.version}{'' if result.is_new else ', unchanged'})")


def run_job(job: Job, scheduler: str | None, workers: int | None) -> Result:
    """Run a job with progress and warnings on standard error."""
    from canopycube.engine.template import loading_libraries

    with loading_libraries():
        from canopycube.cli.progress import TerminalProgress
        from canopycube.engine.running import run as run_on_dask

    try:
        with TerminalProgress() as progress:
            result = run_on_dask(job, scheduler=scheduler, workers=workers, progress=progress)
    except KeyboardInterrupt:
        print("Stopped. Finished work is kept, and the same command carries on from it.", file=sys.stderr)
        raise
    for scene in result.skipped_scenes:
        warn(f"Skipped scene {scene['id']}: {scene['reason']}")
    for warning in result.warnings:
        warn(warning)
    return result


def _quoted(argument: str) -> str:
    """Quote an argument for this system's shell."""
    return subprocess.list2cmdline([argument]) if sys.platform == "win32" else shlex.quote(argument)


def _output_override(output: str | None) -> list[str]:
    return [] if output is None else [f"output={json.dumps(output, ensure_ascii=False)}"]


def print_plan(plan: dict[str, Any]) -> None:
    height, width = plan["shape"]
    print(f"{printable(plan['name'])}: {plan['area_km2']:,.0f} km²")
    print(
        f"Grid: {plan['crs']}, {plan['resolution']:g} m, {width:,} × {height:,} pixels, {plan['tiles']:,} output tiles"
    )
    print(f"WRS-2 path/rows: {_some(plan['path_rows'], ' ', 10 * _LISTED)}")
    if plan["scene_tiles"]:
        print(f"Tiles of scenes: {_some(plan['scene_tiles'], ' ', 10 * _LISTED)}")
    print(f"MODIS tiles: {' '.join(plan['modis_tiles'])}")
    for epoch in plan["epochs"]:
        granules = [f"{count:,} {name} granules" for name, count in epoch["reference"].get("granules", {}).items()]
        scenes = [f"{len(epoch['scenes']):,} scenes{in_brackets(epoch['sensors'])}"] if epoch["scenes"] else []
        print(f"\nEpoch {printable(epoch['name'])}: {', '.join(scenes + granules)}")
        if scenes:
            print("  " + _some([printable(scene) for scene in epoch["scenes"]], "\n  ", _LISTED))
        if "files" in epoch["reference"]:
            _print_reference(epoch["reference"])
    _print_estimates(plan)


def _print_estimates(plan: dict[str, Any]) -> None:
    conditions = plan["conditions"]
    basis = "measured" if conditions["is_measured"] else "assumed"
    work = f"{plan['tasks']:,} tasks, {plan['core_hours']:,.3g} core-hours"
    lines = {"Time": f"{_duration(plan['wall_seconds'])} on {plan['workers']:,} workers ({work})"}
    lines["Memory"] = f"{_size(plan['worker_memory_bytes'])} for each worker"
    lines["Read"] = _size(plan["bytes_read"])
    if plan["requests"]:
        link = f"{conditions['latency_seconds'] * 1000:,.0f} ms and {_size(conditions['bytes_per_second'])} a second"
        lines["Read"] += f" in {plan['requests']:,} requests, at {link} ({basis})"
    lines["Work store"] = (
        f"{_size(plan['bytes_staged_peak'])} at most; {_size(plan['bytes_kept'])} of views, models and composites "
        "stay for the next version"
    )
    lines["Cube"] = _size(plan["bytes_stored"])
    if latency := conditions["store_latency_seconds"]:
        requests = f"{plan['store_reads']:,} reads and {plan['store_writes']:,} writes"
        lines["Bucket"] = f"{requests}, at {latency * 1000:,.0f} ms ({basis})"
    print("\nEstimates for a run from scratch")
    for label, line in lines.items():
        print(f"  {label + ':':<12}{line}")


def _size(count: float) -> str:
    """Return bytes in a fitting unit.

    >>> _size(262e6), _size(6.54e12)
    ('262 MB', '6.5 TB')
    """
    if count < 1e9:
        decimals = 0 if count >= 1e7 else 1
        return f"{count / 1e6:,.{decimals}f} MB"
    return f"{count / 1e9:,.1f} GB" if count < 1e12 else f"{count / 1e12:,.1f} TB"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.1f} hours"


def _print_reference(reference: dict[str, Any]) -> None:
    meaning = reference["kind"]
    if "forest_values" in reference:
        meaning += f" (forest {reference['forest_values']}, water {reference['water_values']})"
    facts = reference["product"], meaning, f"year {reference['year'] or 'not known'}"
    print(f"  Reference: {', '.join(filter(None, facts))}")
    print(f"    files: {printable(_some(reference['files'], ', ', 3))}")
    print(f"    bands: {printable(_some(reference['bands'], ', ', 3))}")
    if reference["shares"]:
        print(f"    in the region: {', '.join(f'{share:.0%} {name}' for name, share in reference['shares'].items())}")


def _some(items: list[str], separator: str, limit: int) -> str:
    """Join the first `limit` items, and count the rest."""
    more = [f"and {len(items) - limit:,} more (--json lists all)"] if len(items) > limit else []
    return separator.join([*items[:limit], *more])


COMMANDS = (demo, plan, run)
