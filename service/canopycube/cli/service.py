"""The commands that start the service or the map, and those that talk to a service."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from canopycube.cli.output import (
    CubeArgument,
    JobArgument,
    JsonOption,
    PortOption,
    SchedulerOption,
    SetOption,
    VersionOption,
    print_json,
    print_table,
    printable,
    warn,
)
from canopycube.cli.running import WorkersOption, print_result
from canopycube.errors import CanopyCubeError, InputError
from canopycube.io.storage import resolve
from canopycube.server import ServiceClient
from canopycube.server.settings import Settings, token_from_environment

if TYPE_CHECKING:
    from canopycube.server.client import Status

IdArgument = Annotated[str, typer.Argument(metavar="ID", help="A job's id.")]
ServerOption = Annotated[
    str | None, typer.Option(metavar="URL", help="The service. CANOPYCUBE_SERVER or http://127.0.0.1:8750 by default.")
]
WaitOption = Annotated[bool, typer.Option("--wait", help="Follow the job to its end.")]
BaseMapOption = Annotated[str | None, typer.Option(metavar="URL", help="XYZ tiles to draw under the map.")]
CreditOption = Annotated[str, typer.Option(help="The attribution that the base map asks for.")]


def serve(
    host: Annotated[str, typer.Option(help="Any but loopback needs a token in CANOPYCUBE_TOKEN.")] = Settings.host,
    port: PortOption = Settings.port,
    root: Annotated[
        list[str] | None,
        typer.Option(metavar="FOLDER_OR_URL", help="A place that jobs may use. The working folder by default."),
    ] = None,
    catalogue: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="One that jobs may read: planetary-computer, earth-search, usgs, nasa-cmr."),
    ] = None,
    scheduler: SchedulerOption = None,
    workers: WorkersOption = None,
    state: Annotated[str, typer.Option(metavar="FOLDER", help="Where the queue is kept.")] = Settings.state,
    max_running: Annotated[int, typer.Option(min=1, help="Jobs that run at once.")] = Settings.max_running,
    max_queued: Annotated[int, typer.Option(min=1, help="Jobs that may wait their turn.")] = Settings.max_queued,
    max_area: Annotated[float, typer.Option(min=0, help="The largest region, in km².")] = Settings.max_area_km2,
    base_map: BaseMapOption = None,
    base_map_credit: CreditOption = "",
) -> None:
    """Take jobs over HTTP, run them on one cluster, and show their cubes on a web map."""
    from canopycube.server import serving

    settings = Settings(
        host=host,
        port=port,
        token=token_from_environment(),
        roots=tuple(root or Settings.roots),
        catalogues=tuple(catalogue or ()),
        state=state,
        scheduler=scheduler,
        workers=workers,
        max_running=max_running,
        max_queued=max_queued,
        max_area_km2=max_area,
        base_map=base_map,
        base_map_credit=base_map_credit,
    )
    serving.serve(settings, lambda address: print(f"Serving at {address} (Ctrl-C stops it)", flush=True))


def view(
    cube: CubeArgument,
    version: VersionOption = None,
    port: PortOption = 0,
    browser: Annotated[bool, typer.Option(help="Open the map in a browser, if run from a terminal.")] = True,
    base_map: BaseMapOption = None,
    base_map_credit: CreditOption = "",
) -> None:
    """Show a cube on a web map, served to this machine alone."""
    from canopycube.cube.versions import read_version
    from canopycube.server import serving
    from canopycube.server.library import cube_id

    location = resolve(cube)
    tag = read_version(location, version)[0].tag

    def announce(address: str) -> None:
        page = f"{address}/#cube={cube_id(location)}&version={tag}"
        print(f"The map is at {page} (Ctrl-C stops it)", flush=True)
        if browser and sys.stdout.isatty():
            serving.open_in_browser(page)

    options: dict[str, Any] = {"base_map": base_map, "base_map_credit": base_map_credit, "max_area_km2": 1e9}
    serving.serve(Settings(port=port, token=token_from_environment(), **options), announce, location)


def submit(
    job: JobArgument,
    server: ServerOption = None,
    wait: WaitOption = False,
    settings: SetOption = None,
    folder: Annotated[str | None, typer.Option(help="The server's folder at which relative paths start.")] = None,
    key: Annotated[str | None, typer.Option(help="However often it is submitted with this key, it runs once.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Send a job to a service. The region goes with it; other paths are the server's."""
    with ServiceClient(server) as client:
        _report(client, client.submit(job, overrides=settings or (), folder=folder, key=key), wait, as_json)


def status(
    job: Annotated[str | None, typer.Argument(metavar="[ID]", help="A job's id. The latest jobs by default.")] = None,
    server: ServerOption = None,
    wait: WaitOption = False,
    as_json: JsonOption = False,
) -> None:
    """Show a service's jobs, or one job's progress."""
    with ServiceClient(server) as client:
        if job is not None:
            _report(client, client.status(job), wait, as_json)
        elif wait:
            raise InputError("--wait follows one job. Give its id.")
        elif as_json:
            print_json(client.jobs())
        else:
            print_table(("id", "name", "submitted (UTC)", "state", "progress"), map(_row, client.jobs()))


def cancel(job: IdArgument, server: ServerOption = None, wait: WaitOption = False, as_json: JsonOption = False) -> None:
    """Stop a job on a service. Its finished work is kept."""
    with ServiceClient(server) as client:
        asked = client.cancel(job)
        (print_json if as_json else _print_status)(client.wait(job) if wait else asked)


def retry(job: IdArgument, server: ServerOption = None, wait: WaitOption = False, as_json: JsonOption = False) -> None:
    """Queue a failed or cancelled job again."""
    with ServiceClient(server) as client:
        _report(client, client.retry(job), wait, as_json)


def _report(client: ServiceClient, job: Status, wait: bool, as_json: bool) -> None:
    if wait:
        job = _follow(client, job["id"])
    (print_json if as_json else _print_status)(job)
    if wait and job["state"] != "succeeded":
        raise CanopyCubeError(printable(job["message"] or f"Job {job['id']} was cancelled."))


def _follow(client: ServiceClient, job_id: str) -> Status:
    """Print a line whenever the state, the message or the tenth of the work changes."""
    seen: list[Any] = [None]

    def show(job: Status) -> None:
        done, total = _tasks(job)
        if (now := (job["state"], job["message"], 10 * done // (total or 1))) != seen[0] and not job["finished_at"]:
            print(printable(f"{job['id']} {_state(job)} {_progress(job)}".rstrip()), file=sys.stderr)
            seen[0] = now

    try:
        return client.wait(job_id, watch=show)
    except KeyboardInterrupt:
        print(f"\nThe job carries on. `canopycube cancel {job_id}` stops it.", file=sys.stderr)
        raise


def _print_status(job: Status) -> None:
    print(printable(f"Job {job['id']} ({job['name']}): {_state(job)}"))
    if job["result"]:
        from canopycube.engine.result import Result

        print_result(Result(**job["result"]))
    else:
        print(printable(f"Cube: {job['output']}"))
        if progress := _progress(job):
            print(printable(progress))
        if job["stages"]:
            columns = ("name", "done", "total", "reused")
            print_table(("stage", *columns[1:]), ([stage[name] for name in columns] for stage in job["stages"]))
    for warning in job["warnings"]:
        warn(warning)


def _row(job: Status) -> list[str]:
    return [job["id"], job["name"], job["submitted_at"][:16].replace("T", " "), _state(job), _progress(job)[:80]]


def _state(job: Status) -> str:
    return "cancelling" if job["cancel_requested"] and not job["finished_at"] else job["state"]


def _tasks(job: Status) -> tuple[int, int]:
    return sum(stage["done"] for stage in job["stages"]), sum(stage["total"] for stage in job["stages"])


def _progress(job: Status) -> str:
    if job["message"] or job["version"] or not job["stages"]:
        return job["message"] or job["version"] or ""
    seconds = job["seconds_left"]
    left = (
        ""
        if not seconds
        else f", about {seconds:.0f} s left"
        if seconds < 90
        else f", about {seconds / 60:.0f} min left"
    )
    return "{} of {} tasks".format(*_tasks(job)) + left


COMMANDS = (serve, view, submit, status, cancel, retry)
