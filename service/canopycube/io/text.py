"""Text and tables as people save them: any usual encoding, separator, date spelling or decimal mark."""

from __future__ import annotations

import codecs
import csv
import datetime as dt
import io
import logging
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from canopycube.errors import InputError, UnreachableError
from canopycube.io.confinement import permit
from canopycube.io.storage import filesystem, is_url, without_secrets

MAX_TEXT_BYTES = 64 * 2**20
TOTALS = ("total", "totals", "row_total", "column_total", "grand_total", "sum")
SEPARATORS = "\t;|,"
_HEADER_WITHIN = 30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(r"[t ,]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?\s*(z|utc|[+-]\d\d(:?\d\d)?)?$")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ](\d\d?)[-/. ](\d\d?)|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[,. '])\d{3}((?P=group)\d{3})*(?P<decimals>(?!(?P=group))[.,]\d+)?")
_ONE_MARK_BEFORE_THREE = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL_MARKS = {".", ","}

logger = logging.getLogger(__name__)
# How much a row's cells look like the header that is wanted.
HeaderRank = Callable[[list[str]], int]
_Record = tuple[int, list[str]]


class Row(dict[str, str]):
    """A table's row: trimmed cells by normalised column name, and the `line` of the file on which it ends."""

    line: int


@dataclass(frozen=True)
class Table:
    """A header as it is written, and the cells of each row under it, with the line on which the row ends.

    `above` is the row right over the header, if there is one.
    """

    header: list[str]
    records: list[_Record]
    above: Sequence[str] = ()

    def rows(self, required: Sequence[str], name: str) -> list[Row]:
        """The rows by normalised column name. `name` is the file's, for messages."""
        keys = [normal_key(title) for title in self.header]
        if not keys:
            raise InputError(f"{name} is empty; it needs a header row with {', '.join(required) or 'column names'}")
        if missing := [column for column in required if column not in keys]:
            raise InputError(f"{name} has no column {missing[0]!r}; its header row needs {', '.join(required)}")
        if repeated := [column for column in keys if column and keys.count(column) > 1]:
            raise InputError(f"{name} has two columns named {repeated[0]!r}; remove or rename one")
        return [_row(keys, cells, line, name) for line, cells in self.records]

    def without_total(self) -> Table:
        """Leave out a last row that is named as the sum of the others."""
        is_total = bool(self.records) and normal_key(next(filter(None, self.records[-1][1]), "")) in TOTALS
        return replace(self, records=self.records[:-1]) if is_total else self

    def by_title(self) -> list[dict[str, str]]:
        """The rows under their own titles. A column whose title is missing or taken gets its number."""
        titles: dict[str, int] = {}
        for at, title in enumerate(self.header):
            if title or any(cells[at] for _, cells in self.records if at < len(cells)):
                titles[title if title and title not in titles else f"{title or 'column'} {at + 1}"] = at
        return [
            {title: cells[at] if at < len(cells) else "" for title, at in titles.items()} for _, cells in self.records
        ]


def read_bytes(location: str, limit: int = MAX_TEXT_BYTES) -> bytes:
    """Read a whole file, and refuse one that is missing or holds more than `limit` bytes."""
    permit(location)
    shown = without_secrets(location)
    try:
        with _open(location) as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{shown} does not exist; check the path") from None
    except (IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {shown} ({error.strerror or error}); give a readable file") from None
    except OSError as error:
        raise UnreachableError(f"cannot read {shown}: {without_secrets(str(error))}") from None
    if len(content) > limit:
        raise InputError(f"{shown} is larger than the limit of {limit / 2**20:g} MB; split or simplify it")
    return content


def _open(location: str) -> io.BufferedIOBase:
    if not is_url(location):
        return open(location, "rb")  # noqa: PTH123
    files, path = filesystem(location)
    return files.open(path, "rb", **({"block_size": 0} if location.startswith("http") else {}))


def read_text(location: str, limit: int = MAX_TEXT_BYTES) -> str:
    """Read a text file in any usual encoding. Lines end in a plain newline."""
    return decode(read_bytes(location, limit), without_secrets(location))


def decode(content: bytes, name: str) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. Bytes that are none of these are read as Windows-1252, with a warning."""
    try:
        text = content.decode(exact_encoding(content))
    except UnicodeDecodeError:
        text = re.sub("[\udc80-\udcff]", _from_code_page, content.decode("utf-8", errors="surrogateescape"))
        if "\0" not in text.rstrip("\0"):
            logger.warning("%s is not UTF-8, so it is read as Windows-1252; save it as UTF-8 if names look wrong", name)
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file; save it as plain text (a spreadsheet as CSV) in UTF-8")
    return re.sub(r"\r+\n|\r", "\n", text)


def _from_code_page(stray: re.Match[str]) -> str:
    return bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", errors="replace")


def exact_encoding(content: bytes) -> str:
    """The Unicode encoding with its byte order, so that a byte-order mark is decoded like any character."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    if content[1:4:2] == b"\0\0" != content[0:4:2]:
        return "utf-16-le"
    return "utf-16-be" if content[0:4:2] == b"\0\0" != content[1:4:2] else "utf-8"


def normal_key(name: str) -> str:
    """Spell a key or column name in lower case, with underscores between words."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def read_table(location: str, required: Sequence[str] = ()) -> list[Row]:
    """Read a delimited table whose header, perhaps under a title, has the `required` columns.

    Empty rows, comment lines and repeats of the header are left out. Short rows are filled with empty cells.
    """
    name, keys = without_secrets(location), [normal_key(column) for column in required]
    table = parse_table(read_text(location), name, lambda cells: len(set(keys) & set(map(normal_key, cells))))
    return table.rows(keys, name)


def parse_table(text: str, name: str, rank: HeaderRank) -> Table:
    """Split delimited text by the separator that gives the best header. A comma loses ties, as titles hold some."""
    start = "\n".join(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN])
    try:
        scores = {
            separator: max((_score(record, rank) for record in _records(start, separator)), default=())
            for separator in SEPARATORS
        }
        # A quotation that is never closed swallows every later row, and this last line with them.
        *records, (_, last) = _records(f"{text}\n\0", max(scores, key=scores.__getitem__))
        if last != ["\0"]:
            raise csv.Error("a quotation is never closed")
    except csv.Error as error:
        raise InputError(f"{name} is not a readable table ({error}); check its quotation marks") from None
    return _under_header(records, rank)


def table_of(sheet: Sequence[list[str]], rank: HeaderRank) -> Table:
    """Find the header among the rows of a sheet."""
    return _under_header([(line, cells) for line, cells in enumerate(sheet, 1) if any(cells)], rank)


def _records(text: str, separator: str) -> Iterator[_Record]:
    # A boundary in WKT is one cell, and may be longer than the module's default limit.
    csv.field_size_limit(MAX_TEXT_BYTES)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for record in reader:
        cells = list(map(clean_cell, record))
        if any(cells) and not is_comment(cells):
            yield reader.line_num, cells


def clean_cell(cell: str) -> str:
    return cell.strip().strip("\u200b\ufeff")


def is_comment(cells: list[str]) -> bool:
    return bool(cells) and cells[0].startswith("#") and not any(cells[1:])


def _score(record: _Record, rank: HeaderRank) -> tuple[int, ...]:
    """The header is the first row that has the highest rank, then the most columns."""
    line, cells = record
    return rank(cells), sum(map(bool, cells)), -line


def _under_header(records: list[_Record], rank: HeaderRank) -> Table:
    start, header = max(records[:_HEADER_WITHIN], key=lambda record: _score(record, rank), default=(0, []))
    keys = [normal_key(title) for title in header]
    body = [(line, cells) for line, cells in records if line > start and not _repeats(cells, keys)]
    return Table(header, body, dict(records[:_HEADER_WITHIN]).get(start - 1, ()))


def _repeats(cells: list[str], header: list[str]) -> bool:
    return all(normal_key(cell) == column for cell, column in zip(cells, header)) and len(cells) == len(header)


def _row(header: list[str], cells: list[str], line: int, name: str) -> Row:
    if any(cells[len(header) :]):
        raise InputError(f"{name}, line {line}, has more cells than the header; quote cells that hold the separator")
    row = Row((column, cell) for column, cell in zip(header, cells + [""] * len(header)) if column)
    row.line = line
    return row


def parse_date(text: str, day_first: bool | None = None) -> dt.date:
    """Read a date in any usual spelling. One such as 01/02/2020 is refused unless `day_first` settles it.

    Examples
    --------
    >>> parse_date("27 July 2019") == parse_date("2019/07/27") == parse_date("7/27/2019")
    True
    """
    plain = _without_time(text)
    try:
        if found := _YEAR_FIRST.fullmatch(plain):
            return dt.date(*(int(part) for part in found.groups() if part))
        if not (found := _YEAR_LAST.fullmatch(plain)):
            return _with_month_name(plain)
        first, second, year = int(found[1]), int(found[3]), int(found[4])
        if found[2] == "." or first == second:
            day_first = True
        elif day_first is None and max(first, second) > 12:
            day_first = first > 12
        if day_first is not None:
            return dt.date(year, second, first) if day_first else dt.date(year, first, second)
    except ValueError:
        raise InputError(f"{text!r} is not a date; write year-month-day, as in 2019-07-27") from None
    raise InputError(f"{text!r} could have the day or the month first; write year-month-day, as in 2019-07-27")


def day_comes_first(dates: Iterable[str]) -> bool | None:
    """Tell the order of day and month from the dates of a column that allow only one; None if they do not agree."""
    pairs = [(int(found[1]), int(found[3])) for text in dates if (found := _YEAR_LAST.fullmatch(_without_time(text)))]
    orders = {first > 12 for first, second in pairs if max(first, second) > 12}
    return orders.pop() if len(orders) == 1 else None


def _without_time(text: str) -> str:
    return _TIME.sub("", unicodedata.normalize("NFKC", text).strip().lstrip("'").lower().replace("–", "-"))


def _with_month_name(text: str) -> dt.date:
    months = [_MONTHS.index(word[:3]) + 1 for word in re.findall(r"[a-z]{3,}", text) if word[:3] in _MONTHS]
    (month,), (day, year) = months, sorted(re.findall(r"\d+", text), key=len)
    if len(year) == 2:
        return dt.datetime.strptime(f"{day} {month} {year}", "%d %m %y").date()
    return dt.datetime.strptime(f"{day} {month} {year}", "%d %m %Y").date()


def parse_number(text: str, decimal_comma: bool = False) -> float:
    """Read a number with a decimal point or comma. One such as 1,234 is refused unless `decimal_comma` settles it.

    Examples
    --------
    >>> parse_number("0,0001"), parse_number("1,234.5")
    (0.0001, 1234.5)
    """
    plain = unicodedata.normalize("NFKC", text).strip().lstrip("'").replace("−", "-").replace("–", "-")
    if grouped := _GROUPED.fullmatch(plain):
        mark = grouped["group"]
        if grouped["decimals"] or plain.count(mark) > 1 or mark in " '":
            plain = plain.replace(mark, "")
        elif mark == "," and not decimal_comma:
            raise InputError(f"{text!r} could have a decimal or a thousands comma; write it without a comma")
    plain = plain.replace(",", ".")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
        raise InputError(f"{text!r} is not a number; write it as in 0.25")
    return float(plain)


def decimal_marks(cell: str, *, whole: bool = False) -> set[str]:
    """The decimal mark that a number shows, if any: its last mark, or the other one if that groups thousands."""
    cell = _bare(cell)
    last = set(re.findall("[.,]", cell)[-1:])
    if _ONE_MARK_BEFORE_THREE.fullmatch(cell):
        return _DECIMAL_MARKS - last if whole and not cell.endswith("000") else set()
    return _DECIMAL_MARKS - last if any(cell.count(mark) > 1 for mark in last) else last


def parse_amount(cell: str, marks: set[str]) -> float:
    """Read a number. Whether 13.500 is thousands or decimals is told from the decimal `marks` of the others."""
    if not _ONE_MARK_BEFORE_THREE.fullmatch(text := _bare(cell)):
        return parse_number(text)
    units, mark, digits = text[:-4], text[-4], text[-3:]
    decimal = f"{units}.{digits}"
    if len(marks) != 1:
        plain = units if digits == "000" else f"{decimal}0"
        raise InputError(
            f"{text!r} could be thousands or decimals, and the other numbers do not tell which. "
            f"Write {units}{digits} or {plain}"
        )
    return float(decimal if mark in marks else units + digits)


def _bare(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).lstrip("'+ ")
