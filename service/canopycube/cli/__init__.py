"""The command line."""

import atexit
import gc
import sys
from contextlib import ExitStack

__all__ = ["main"]


def main() -> None:
    # Imports make many long-lived objects, and collecting among them slows the start and the end.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        with ExitStack() as stack:
            if _needs_local_workers(sys.argv[1:]):
                from canopycube.engine.template import worker_template

                stack.enter_context(worker_template())
            from canopycube.cli.app import run_command

            run_command()
    except KeyboardInterrupt:
        # Typer does the same for a command that has started.
        sys.exit(130)


def _needs_local_workers(arguments: list[str]) -> bool:
    """A guess, made before the parser is even imported. A wrong one costs only time."""
    options = {argument.partition("=")[0] for argument in arguments}
    return arguments[:1] in (["run"], ["demo"]) and not options & {"--scheduler", "--help"}
