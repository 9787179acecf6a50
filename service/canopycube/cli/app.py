"""The table of commands, and the one place where errors become exit codes."""

import io
import sys
from typing import Any

import typer
from typer.core import TyperGroup

from canopycube.cli import (
    accuracy,
    alerts,
    comparison,
    export,
    inputs,
    objects,
    plots,
    running,
    service,
    stats,
    versions,
)
from canopycube.errors import CanopyCubeError, InputError
from canopycube.io.storage import without_secrets

# Each module lists its COMMANDS, and imports what they need inside them so that --help is quick.
_MODULES = (running, inputs, versions, stats, alerts, export, accuracy, comparison, objects, plots, service)

# What --help lists under each task.
TASKS = {
    "Make a map": ("demo", "scenes", "plan", "run"),
    "Look at it and count": ("view", "stats", "report", "export"),
    "Check it before you publish": ("sample", "label", "assess", "compare"),
    "Watch forest and farms": ("alerts", "plots"),
    "Keep its versions": ("log", "info", "diff", "clean"),
    "Map patches and objects": ("patches", "segment", "update", "tally", "trajectories"),
    "Run jobs as a service": ("serve", "submit", "status", "cancel", "retry"),
}


class _ByTask(TyperGroup):
    """Lists the commands by task. Each has its whole summary, which the parser would cut to one line."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for task, names in TASKS.items():
            summaries = [(self.commands[name].help or "").partition("\n\n")[0] for name in names]
            with formatter.section(task):
                formatter.write_dl([(name.ljust(width), summary) for name, summary in zip(names, summaries)])


def build_app() -> typer.Typer:
    app = typer.Typer(
        cls=_ByTask,
        help="Map tropical forest and its change from Landsat and Sentinel-2. To see it work, run: canopycube demo",
        epilog="COMMAND --help gives a command's options. Add --debug to any command to see tracebacks.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(lambda: None)
    for module in _MODULES:
        for command in module.COMMANDS:
            app.command()(command)
    return app


def run_command() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A file or pipe gets every name whole, whatever the locale. A terminal shows what it can.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    arguments = [argument for argument in sys.argv[1:] if argument != "--debug"]
    try:
        build_app()(arguments, prog_name="canopycube")
    except Exception as error:
        if "--debug" in sys.argv:
            raise
        known = isinstance(error, CanopyCubeError)
        message = str(error) if known else f"{type(error).__name__}: {error}. Add --debug to see where."
        print(f"Error: {without_secrets(message)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
