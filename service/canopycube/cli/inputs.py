"""Commands that look at inputs."""

from typing import Annotated

import typer

from canopycube.cli.output import JsonOption, print_json, print_table, warn
from canopycube.errors import InputError

_COLUMNS = ("id", "sensor", "path", "row", "tile", "date", "cloud_cover")


def scenes(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A folder, an archive, a scenes.csv or a STAC file.")],
    json: JsonOption = False,
) -> None:
    """List the scenes in a folder or file, and say why anything is passed over."""
    from canopycube.sources import list_scenes

    listing = list_scenes(source)
    for item in listing.passed_over:
        warn(f"passed over {item.id}: {item.reason}")
    if not listing.scenes and not listing.passed_over:
        raise InputError(f"{source} holds no scenes; give a folder of products, a scenes.csv or a STAC file")
    rows = [
        {column: getattr(scene, column) for column in _COLUMNS}
        | {"bands": list(scene.bands), "thermal": scene.thermal is not None, "quality": scene.qa is not None}
        for scene in listing.scenes
    ]
    if json:
        print_json(rows)
    else:
        print_table((*_COLUMNS, "bands"), ([*(row[column] for column in _COLUMNS), _bands(row)] for row in rows))


def _bands(row: dict) -> str:
    return " ".join([*row["bands"], *(extra for extra in ("thermal", "quality") if row[extra])])


COMMANDS = [scenes]
