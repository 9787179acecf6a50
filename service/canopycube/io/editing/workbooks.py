"""Editing .xlsx and .ods. Only one cell's XML is replaced, so styles, formulas, charts and other sheets stay."""

import re
from collections.abc import Iterator
from functools import partial
from xml.dom import minidom
from xml.dom.minidom import Element

from canopycube.errors import InputError
from canopycube.io.editing.editable import Editable
from canopycube.io.editing.markup import add, children, descendants, document_bytes, text_of
from canopycube.io.text import HeaderRank, table_of

_STRINGS = "xl/sharedStrings.xml"
_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_REPEATED = "table:number-columns-repeated"
# A sheet's last cell is repeated to its far edge, for the style alone.
_MOST_REPEATS = 1024
_FORMULA = "The cell holds a formula. Clear it, or replace the column's formulas with their values."


def workbook_tables(members: dict[str, bytes], rank: HeaderRank) -> Iterator[tuple[str, Editable]]:
    """Each sheet, with the name of the member that its edits replace."""
    if "content.xml" in members:
        for sheet in descendants(minidom.parseString(members["content.xml"]), "table"):
            rows = descendants(sheet, "table-row")
            table = table_of([[_ods_text(cell) for cell in _ods_cells(row)] for row in rows], rank)
            yield "content.xml", Editable(table, partial(_with_ods_cell, rows))
        return
    strings = [text_of(item, "t") for item in descendants(minidom.parseString(members.get(_STRINGS, "<sst/>")), "si")]
    for name in filter(_SHEET.fullmatch, members):
        rows = [row for data in descendants(minidom.parseString(members[name]), "sheetData") for row in children(data)]
        table = table_of([_xlsx_texts(row, strings) for row in rows], rank)
        yield name, Editable(table, partial(_with_xlsx_cell, rows))


def _xlsx_cells(row: Element) -> dict[int, Element]:
    """By column. Empty cells are left out of the file, and a cell with no address follows the one before."""
    cells, column = {}, -1
    for cell in children(row, "c"):
        letters = cell.getAttribute("r").rstrip("0123456789")
        column = _column_of(letters) if letters else column + 1
        cells[column] = cell
    return cells


def _column_of(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _column_letters(column: int) -> str:
    return (_column_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _xlsx_texts(row: Element, strings: list[str]) -> list[str]:
    cells = _xlsx_cells(row)
    texts = [""] * (max(cells, default=-1) + 1)
    for column, cell in cells.items():
        stored = text_of(cell, "v") or text_of(cell, "t")
        texts[column] = (strings[int(stored)] if stored and cell.getAttribute("t") == "s" else stored).strip()
    return texts


def _with_xlsx_cell(rows: list[Element], line: int, column: int, value: str) -> bytes:
    row = rows[line - 1]
    cells = _xlsx_cells(row)
    if (cell := cells.get(column)) is None:
        cell = add(row, "c", before=next((cells[at] for at in sorted(cells) if at > column), None))
        cell.setAttribute("r", _column_letters(column) + (row.getAttribute("r") or str(line)))
    if children(cell, "f"):
        raise InputError(_FORMULA)
    for child in list(cell.childNodes):
        cell.removeChild(child)
    if value:
        cell.setAttribute("t", "inlineStr")
        add(add(cell, "is"), "t", value)
    elif cell.hasAttribute("t"):
        cell.removeAttribute("t")
    return document_bytes(row)


def _ods_cells(row: Element) -> list[Element]:
    """One for each column. A cell that is written once for several columns is listed for each."""
    return [cell for cell in children(row) for _ in range(min(int(cell.getAttribute(_REPEATED) or 1), _MOST_REPEATS))]


def _ods_text(cell: Element) -> str:
    return "".join(text_of(paragraph) for paragraph in children(cell, "p")).strip() or cell.getAttribute("office:value")


def _with_ods_cell(rows: list[Element], line: int, column: int, value: str) -> bytes:
    row = rows[line - 1]
    while len(cells := _ods_cells(row)) <= column:
        add(row, "table-cell")
    cell = cells[column]
    if cell.hasAttribute("table:formula"):
        raise InputError(_FORMULA)
    earlier = column - cells.index(cell)
    later = int(cell.getAttribute(_REPEATED) or 1) - earlier - 1
    for count, place in ((earlier, cell), (later, cell.nextSibling)):
        if count:
            twin = cell.cloneNode(True)
            assert twin is not None
            twin.setAttribute(_REPEATED, str(count))
            row.insertBefore(twin, place)
    for name in list(cell.attributes.keys()):
        if name == _REPEATED or name.endswith(("value", "value-type")):
            cell.removeAttribute(name)
    for paragraph in children(cell, "p"):
        cell.removeChild(paragraph)
    if value:
        cell.setAttribute("office:value-type", "string")
        add(cell, "text:p", value)
    return document_bytes(row)
