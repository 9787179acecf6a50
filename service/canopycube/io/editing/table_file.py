"""A table on this machine whose cells are saved one at a time, while other programs may use it too."""

import logging
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TypeVar
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

from filelock import FileLock, Timeout

from canopycube.errors import BusyError, InputError
from canopycube.io.editing.editable import Editable
from canopycube.io.editing.formats import editable_tables
from canopycube.io.editing.geopackage import Attributes, layers_of
from canopycube.io.spreadsheets import read_rows
from canopycube.io.storage import as_location, is_url, move_over, real_location, resolve, without_secrets
from canopycube.io.text import Row, normal_key
from canopycube.io.vector_files import LOG_SUFFIX, Files, read_files

_LOCK_SECONDS = 60
_Sheet = TypeVar("_Sheet", Editable, Attributes)


class TableFile:
    """The table that `read_rows(location, required, rename)` reads. Use it only inside `with table.locked()`."""

    def __init__(self, location: str, required: Sequence[str], rename: Callable[[list[str]], list[str]]) -> None:
        location = resolve(location)
        if is_url(location):
            raise InputError(f"{without_secrets(location)} cannot be locked for saving. Copy it to this machine.")
        self._location, self._required, self._rename = real_location(location), required, rename
        self._files: Files = read_files(self._location)
        self._rows = read_rows(self._location, required, rename)
        self.path = _holder_of_cells(Path(self._location))
        self._lock = FileLock(self.path.with_name(f".{self.path.name}.lock"), timeout=_LOCK_SECONDS)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep out every other thread and process that uses this class."""
        try:
            self._lock.acquire()
        except Timeout:
            raise BusyError(f"Another canopycube has held {self.path.name} for a minute. Stop it.") from None
        except OSError as error:
            raise InputError(f"Cannot write in {self.path.parent} ({error.strerror}). Move the file.") from None
        try:
            yield
        finally:
            self._lock.release()

    def rows(self) -> list[Row]:
        """The rows as they are on disk now. It is the same list for as long as the file is the same."""
        if (files := read_files(self._location)) != self._files:
            self._files, self._rows = files, self._read(self._location)
        return self._rows

    def is_open_elsewhere(self) -> bool:
        """Whether Excel or LibreOffice has left the marker that it keeps beside an open file."""
        return any(self.path.with_name(name.format(self.path.name)).exists() for name in ("~${}", ".~lock.{}#"))

    def write(self, row: Row, column: str, value: str, *, as_trial: bool = False) -> None:
        """Set a cell of one of `rows()` to a plain word. On return it is on disk, unless `as_trial`.

        The edit is made in a copy and read back. The file changes only if that shows this cell changed, and no other.
        """
        index = next(at for at, other in enumerate(self._rows) if other is row)
        try:
            if not os.access(self.path, os.W_OK):
                raise InputError(f"{self.path.name} is read-only. Allow writing to it, or give a copy.")
            self._write(index, column, value, as_trial)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"Cannot save {self.path.name} ({error.strerror or error}). It is unchanged.") from None
        except sqlite3.OperationalError as error:
            raise InputError(f"Cannot save {self.path.name} ({error}). Close any program that has it open.") from None
        except (ValueError, LookupError, ExpatError, ParseError, sqlite3.Error) as error:
            raise self._cannot_hold(column, value) from error

    def _write(self, index: int, column: str, value: str, as_trial: bool) -> None:
        # A GeoPackage with a log is open in a GIS. To replace it would part it from that log, so SQLite edits it.
        has_log = Path(f"{self.path}{LOG_SUFFIX}").exists()
        content = _with_its_log(self.path) if has_log else self.path.read_bytes()
        sheet, line, at = self._find(editable_tables(self.path.name, content, self._rank), index, column)
        edited = sheet.with_cell(line, at, value)
        rows = self._read_back(edited)
        if rows != [*self._rows[:index], self._rows[index] | {column: value}, *self._rows[index + 1 :]]:
            self._refuse_if_changed()
            raise self._cannot_hold(column, value)
        if as_trial:
            return
        if has_log:
            layer, _, _ = self._find(iter(layers_of(self.path)), index, column)
            layer.set_cell(self.path, line, at, value)
            return
        self._replace(edited)
        self._files, self._rows = self._files_with(edited), rows

    def _replace(self, content: bytes) -> None:
        # Under the lock one name serves, so what a killed process leaves is written over by the next.
        made = self.path.with_name(f".{self.path.name}.partial")
        try:
            with made.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            # Some network drives and memory sticks have no permissions.
            with suppress(OSError):
                shutil.copymode(self.path, made)
            self._refuse_if_changed()
            move_over(made, self.path)
        except PermissionError:
            raise InputError(
                f"{self.path.name} cannot be replaced, as when Excel has it open. Close it there without saving, "
                "and try again. What was saved before is in the file."
            ) from None
        finally:
            made.unlink(missing_ok=True)
        _flush_folder(self.path.parent)

    def _refuse_if_changed(self) -> None:
        if read_files(self._location) != self._files:
            raise BusyError(f"Another program saved {self.path.name} at the same moment. Try again.")

    def _keys(self, header: list[str]) -> list[str]:
        return self._rename([normal_key(title) for title in header])

    def _rank(self, header: list[str]) -> int:
        return len(set(self._required) & set(self._keys(header)))

    def _find(self, sheets: Iterator[_Sheet], index: int, column: str) -> tuple[_Sheet, int, int]:
        """The sheet that the reader read, and a cell's line and column in it."""
        for sheet in sheets:
            if sheet.table.records and self._rank(sheet.table.header) == len(self._required):
                return sheet, sheet.table.records[index][0], self._keys(sheet.table.header).index(column)
        raise LookupError("no table has the required columns")

    def _files_with(self, content: bytes) -> Files:
        """The dataset's files, with `content` for the one that holds the cells."""
        name = self.path.stem + self.path.suffix.lower()
        return self._files | {name: content} if name.endswith(".dbf") else {name: content}

    def _read_back(self, content: bytes) -> list[Row]:
        with tempfile.TemporaryDirectory() as folder:
            for name, part in self._files_with(content).items():
                Path(folder, name).write_bytes(part)
            return self._read(as_location(Path(folder, self.path.stem + self.path.suffix.lower())))

    def _read(self, location: str) -> list[Row]:
        """The first reading has warned of the encoding already."""
        logger = logging.getLogger("canopycube.io.text")
        logger.addFilter(_drop)
        try:
            return read_rows(location, self._required, self._rename)
        finally:
            logger.removeFilter(_drop)

    def _cannot_hold(self, column: str, value: str) -> InputError:
        return InputError(
            f"The column `{column}` of {self.path.name} cannot be made to hold {value!r}, so the file is unchanged. "
            "Make it a column of text, or save the file as CSV or GeoPackage."
        )


def _drop(record: logging.LogRecord) -> bool:
    return False


def _holder_of_cells(path: Path) -> Path:
    """A shapefile keeps its attributes in its .dbf."""
    if not path.is_dir() and path.suffix.lower() != ".shp":
        return path
    nearby = path.iterdir() if path.is_dir() else (file for file in path.parent.iterdir() if file.stem == path.stem)
    tables = [file for file in nearby if file.suffix.lower() == ".dbf" and not file.name.startswith(".")]
    if len(tables) != 1:
        raise InputError(f"{path} holds {len(tables)} shapefiles. Give the one .shp file.")
    return tables[0]


def _with_its_log(geopackage: Path) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.gpkg")
        with closing(sqlite3.connect(geopackage)) as source, closing(sqlite3.connect(copy)) as target:
            source.backup(target)
        return copy.read_bytes()


def _flush_folder(folder: Path) -> None:
    """Make a renaming outlast a power cut. Windows cannot open a folder, and some network drives cannot flush one."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
