"""Editing one attribute of a GeoPackage, through SQLite."""

import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from canopycube.io.editing.editable import Editable
from canopycube.io.text import Table

# The spatial index's triggers name these, so SQLite wants them for any update. None runs unless a geometry changes.
_SPATIAL_FUNCTIONS = ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY")


class Attributes(NamedTuple):
    """A layer's name, and its table, whose lines are SQLite's row ids."""

    name: str
    table: Table

    def set_cell(self, file: Path, line: int, column: int, value: str) -> None:
        update = f"UPDATE {_quoted(self.name)} SET {_quoted(self.table.header[column])} = ? WHERE rowid = ?"
        with closing(sqlite3.connect(file)) as database, database:
            for function in _SPATIAL_FUNCTIONS:
                database.create_function(function, 1, _never)
            database.execute("PRAGMA synchronous = FULL")
            database.execute(update, (value, line))


def layers_of(file: Path) -> list[Attributes]:
    with closing(sqlite3.connect(file)) as database:
        query = "SELECT table_name FROM gpkg_contents JOIN sqlite_master ON name = table_name WHERE type = 'table'"
        return [Attributes(name, _table(database, name)) for (name,) in database.execute(query).fetchall()]


def geopackage_tables(content: bytes) -> Iterator[Editable]:
    with _on_disk(content) as file:
        layers = layers_of(file)
    return (Editable(layer.table, partial(_with_cell, content, layer)) for layer in layers)


def _with_cell(content: bytes, layer: Attributes, line: int, column: int, value: str) -> bytes:
    with _on_disk(content) as file:
        layer.set_cell(file, line, column, value)
        return file.read_bytes()


def _table(database: sqlite3.Connection, name: str) -> Table:
    header = [column for (column,) in database.execute("SELECT name FROM pragma_table_info(?)", [name])]
    lines = database.execute(f"SELECT rowid FROM {_quoted(name)} ORDER BY rowid")
    return Table(header, [(line, []) for (line,) in lines])


@contextmanager
def _on_disk(content: bytes) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "layer.gpkg")
        file.write_bytes(content)
        yield file


def _never(geometry: bytes) -> None:
    raise NotImplementedError("a geometry was changed")


def _quoted(name: str) -> str:
    return '"{}"'.format(name.replace('"', '""'))
