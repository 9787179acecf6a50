"""Telling a file's format from its content, as the reader does, and finding the tables in it."""

import io
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import PurePosixPath

from canopycube.io.editing.delimited import delimited_tables
from canopycube.io.editing.editable import Editable
from canopycube.io.editing.features import dbase_table, geojson_table, kml_table
from canopycube.io.editing.geopackage import geopackage_tables
from canopycube.io.editing.workbooks import workbook_tables
from canopycube.io.text import HeaderRank, exact_encoding
from canopycube.io.vector_files import GEOPACKAGE_MAGIC, ZIP_MAGIC, workbook_suffix

_WITH_TABLES = (".dbf", ".gpkg", ".geojson", ".kml", ".json", ".csv", ".xlsx", ".ods")


def editable_tables(name: str, content: bytes, rank: HeaderRank) -> Iterator[Editable]:
    if content.startswith(GEOPACKAGE_MAGIC):
        yield from geopackage_tables(content)
    elif content.startswith(ZIP_MAGIC):
        yield from _zipped(name, content, rank)
    elif name.lower().endswith(".dbf"):
        yield dbase_table(content)
    else:
        yield from _text(content, rank)


def _text(content: bytes, rank: HeaderRank) -> Iterator[Editable]:
    # Bytes of a code page pass through unchanged, whichever it is.
    codec = {"encoding": exact_encoding(content), "errors": "surrogateescape"}
    text = content.decode(**codec)
    start = text.lstrip("\ufeff \t\r\n")[:1]

    def encode(edited: str) -> bytes:
        return edited.encode(**codec)

    if start in "{[\x1e":
        yield geojson_table(text, encode)
    elif start == "<":
        yield kml_table(content)
    else:
        yield from delimited_tables(text, encode, rank)


def _zipped(name: str, content: bytes, rank: HeaderRank) -> Iterator[Editable]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries = archive.infolist()
        members = {entry.filename: archive.read(entry) for entry in entries}
    found = workbook_tables(members, rank) if workbook_suffix(content, name) else _datasets(members, rank)
    for member, (table, with_cell) in found:
        yield Editable(table, partial(_with_member, entries, members, member, with_cell))


def _datasets(members: dict[str, bytes], rank: HeaderRank) -> Iterator[tuple[str, Editable]]:
    for suffix in _WITH_TABLES:
        for member, content in members.items():
            if member.lower().endswith(suffix) and not PurePosixPath(member).name.startswith("."):
                yield from ((member, table) for table in editable_tables(member, content, rank))


def _with_member(
    entries: list[zipfile.ZipInfo],
    members: dict[str, bytes],
    member: str,
    with_cell: Callable[[int, int, str], bytes],
    line: int,
    column: int,
    value: str,
) -> bytes:
    edited, packed = members | {member: with_cell(line, column, value)}, io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for entry in entries:
            archive.writestr(entry, edited[entry.filename])
    return packed.getvalue()
