"""Editing .xlsx and .ods. Only one row's XML is written again, so styles, formulas, charts and other sheets stay."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import islice
from xml.dom import minidom
from xml.dom.minidom import Element
from xml.etree import ElementTree

from canopycube.errors import InputError
from canopycube.io.editing.editable import Editable
from canopycube.io.editing.markup import add, children, descendants
from canopycube.io.text import HeaderRank, table_of

_STRINGS, _ODS_SHEETS = "xl/sharedStrings.xml", "content.xml"
_XLSX_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_ROW = re.compile(rb"<((?:\w+:)?(?:table-)?row)(?:\s[^>]*?)?(?:/>|>.*?</\1>)", re.DOTALL)
_PREFIX = re.compile(r"[<\s](?!xml)([A-Za-z]\w*):\w")
_REPEATED = "table:number-columns-repeated"
_REPEATED_IN_FULL = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}number-columns-repeated"
# A row's last cell is repeated to the sheet's far edge, for the style alone.
_MOST_REPEATS = 256
_FORMULA = "The cell holds a formula. Clear it, or replace the column's formulas with their values."


def workbook_tables(members: dict[str, bytes], rank: HeaderRank) -> Iterator[tuple[str, Editable]]:
    """Each sheet, with the name of the member that its edits replace."""
    if _ODS_SHEETS in members:
        earlier = 0
        for sheet in ElementTree.fromstring(members[_ODS_SHEETS]).iterfind(".//{*}table"):
            rows = list(map(_ods_texts, sheet.iterfind(".//{*}table-row")))
            with_cell = partial(_with_cell, members[_ODS_SHEETS], _set_ods_cell, earlier)
            yield _ODS_SHEETS, Editable(table_of(rows, rank), with_cell)
            earlier += len(rows)
        return
    strings = ["".join(item.itertext()) for item in ElementTree.fromstring(members.get(_STRINGS, b"<sst/>"))]
    for name in filter(_XLSX_SHEET.fullmatch, members):
        rows = [_xlsx_texts(row, strings) for row in ElementTree.fromstring(members[name]).iterfind("*/{*}row")]
        yield name, Editable(table_of(rows, rank), partial(_with_cell, members[name], _set_xlsx_cell, 0))


def _with_cell(
    xml: bytes, set_cell: Callable[[Element, int, str], None], earlier_rows: int, line: int, column: int, value: str
) -> bytes:
    (found,) = islice(_ROW.finditer(xml), earlier_rows + line - 1, earlier_rows + line)
    # The row's prefixes are declared at the top of its file. Any declaration will do while it stands alone.
    text = found[0].decode()
    declared = " ".join(f'xmlns:{prefix}="{prefix}"' for prefix in set(_PREFIX.findall(text)))
    (alone,) = descendants(minidom.parseString(f"<alone {declared}>{text}</alone>"), "alone")
    (row,) = children(alone)
    set_cell(row, column, value)
    return xml[: found.start()] + row.toxml().encode() + xml[found.end() :]


def _xlsx_columns(addresses: Iterable[str]) -> Iterator[int]:
    """Empty cells are left out of the file, and a cell with no address follows the one before."""
    column = -1
    for address in addresses:
        column = _column_of(address.rstrip("0123456789")) if address else column + 1
        yield column


@cache
def _column_of(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _column_letters(column: int) -> str:
    return (_column_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _xlsx_texts(row: ElementTree.Element, strings: list[str]) -> list[str]:
    texts: list[str] = []
    for column, cell in zip(_xlsx_columns(cell.get("r", "") for cell in row), row):
        # The value comes after any formula.
        stored = "".join(cell[-1].itertext()) if len(cell) and not cell[-1].tag.endswith("}f") else ""
        texts += [""] * (column - len(texts))
        texts.append((strings[int(stored)] if stored and cell.get("t") == "s" else stored).strip())
    return texts


def _set_xlsx_cell(row: Element, column: int, value: str) -> None:
    written = children(row, "c")
    cells = dict(zip(_xlsx_columns(cell.getAttribute("r") for cell in written), written))
    if (cell := cells.get(column)) is None:
        cell = add(row, "c", before=next((other for at, other in cells.items() if at > column), None))
        cell.setAttribute("r", _column_letters(column) + row.getAttribute("r"))
    if children(cell, "f"):
        raise InputError(_FORMULA)
    for child in children(cell):
        cell.removeChild(child)
    if value:
        cell.setAttribute("t", "inlineStr")
        add(add(cell, "is"), "t", value)
    elif cell.hasAttribute("t"):
        cell.removeAttribute("t")


def _ods_texts(row: ElementTree.Element) -> list[str]:
    texts: list[str] = []
    for cell in row:
        shown = "".join(text for part in cell if part.tag.endswith("}p") for text in part.itertext())
        texts += [shown.strip()] * min(int(cell.get(_REPEATED_IN_FULL, 1)), _MOST_REPEATS)
    return texts


def _ods_cells(row: Element) -> list[Element]:
    """One for each column. A cell that is written once for several columns is listed for each."""
    return [cell for cell in children(row) for _ in range(min(int(cell.getAttribute(_REPEATED) or 1), _MOST_REPEATS))]


def _set_ods_cell(row: Element, column: int, value: str) -> None:
    while len(cells := _ods_cells(row)) <= column:
        add(row, "table-cell")
    cell = cells[column]
    if cell.hasAttribute("table:formula"):
        raise InputError(_FORMULA)
    earlier = column - cells.index(cell)
    later = int(cell.getAttribute(_REPEATED) or 1) - earlier - 1
    following = next((other for other in cells[column:] if other is not cell), None)
    for count, place in ((earlier, cell), (later, following)):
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
