"""Editing delimited text. Every byte outside the cell stays: the encoding, the quotation marks and the line ends."""

import re
from collections.abc import Callable, Iterator
from functools import partial

from canopycube.io.editing.editable import Editable
from canopycube.io.text import SEPARATORS, HeaderRank, clean_cell, is_comment, table_of

_Span = tuple[int, int]
_LINE_END = r"\r*\n|\r|\Z"


def delimited_tables(text: str, encode: Callable[[str], bytes], rank: HeaderRank) -> Iterator[Editable]:
    """The text as split by each separator, those that occur most coming first."""
    for separator in sorted(SEPARATORS, key=text.count, reverse=True):
        spans = list(_records(text, separator))
        rows = [[_unquoted(text[start:end]) for start, end in record] for record in spans]
        table = table_of([[] if is_comment(cells) else cells for cells in rows], rank)
        yield Editable(table, partial(_with_cell, text, encode, separator, spans))


def _records(text: str, separator: str) -> Iterator[list[_Span]]:
    mark = re.escape(separator)
    cell = re.compile(rf'\ufeff? *((?:"(?:[^"]++|"")*+")?[^{mark}\r\n]*)(?:({mark})|{_LINE_END})')
    record: list[_Span] = []
    for found in cell.finditer(text):
        record.append(found.span(1))
        if not found[2]:
            yield record
            record = []


def _unquoted(written: str) -> str:
    return clean_cell(written.replace('"', "") if written.startswith('"') else written)


def _with_cell(
    text: str,
    encode: Callable[[str], bytes],
    separator: str,
    spans: list[list[_Span]],
    line: int,
    column: int,
    value: str,
) -> bytes:
    record = spans[line - 1]
    if column < len(record):
        start, end = record[column]
        written = f'"{value}"' if text.startswith('"', start) else value
    else:
        start = end = record[-1][1]
        written = separator * (column + 1 - len(record)) + value
    return encode(text[:start] + written + text[end:])
