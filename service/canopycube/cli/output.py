"""Options and printing that the commands share. Results go to standard output, all else to standard error."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import typer

CubeArgument = Annotated[
    str, typer.Argument(metavar="CUBE", help="A cube's folder, s3://bucket/prefix or az://container/prefix.")
]
JobArgument = Annotated[str, typer.Argument(metavar="JOB", help="A job file.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON alone.")]
VersionOption = Annotated[str | None, typer.Option(help="A tag such as v2, or a date. The latest by default.")]
PortOption = Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free port.")]
SchedulerOption = Annotated[str | None, typer.Option(help="The address of a dask scheduler to run on.")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a job key, as in compute.tile=512.")
]
ZonesOption = Annotated[str | None, typer.Option(metavar="FILE", help="A vector file. Each feature is a zone.")]
IdOption = Annotated[str | None, typer.Option("--id", metavar="FIELD", help="The attribute that names the zones.")]
SinceOption = Annotated[
    str | None, typer.Option(metavar="DATE", help="Split loss into before this day, after it, and undetermined.")
]
MinAreaOption = Annotated[float, typer.Option(metavar="HECTARES", help="Leave out patches of loss smaller than this.")]
MinWidthOption = Annotated[float, typer.Option(metavar="METRES", help="Leave out patches that are nowhere this wide.")]


def print_json(result: Any) -> None:
    print(json.dumps(result, indent=2, default=str))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print aligned columns. Cells are plain text, so a name is never read as markup or a terminal command."""
    cells = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip())


def warn(message: str) -> None:
    print(f"Warning: {printable(message)}", file=sys.stderr)


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:,.1f}" if isinstance(value, float) else printable(str(value))


def in_brackets(counts: dict[str, int]) -> str:
    """Counts to follow their total, as in " (12 Landsat, 40 Sentinel-2)"; nothing for fewer than two."""
    return printable(f" ({', '.join(f'{count:,} {name}' for name, count in counts.items())})") * (len(counts) > 1)
