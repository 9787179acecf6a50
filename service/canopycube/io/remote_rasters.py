"""GDAL as a decoder of remote files that it does not fetch itself.

Its own client makes one request after another, and reports a failed request as it does a damaged file, or not at all.
"""

import contextvars
import copy
import io
import queue
import tarfile
import threading
import uuid
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from typing import Any, Self

import rasterio
from rasterio.errors import RasterioIOError
from rasterio.windows import Window

from canopycube.io.ranges import RemoteFile, Span

# GDAL puts each block of a Cloud-Optimized GeoTIFF between a leader and a trailer of this size, and may check them.
_GUARD_BYTES = 4


class RemoteRaster:
    """Stands in for rasterio's dataset of the bytes `extent` of a file. A call raises what a request raised."""

    def __init__(self, file: RemoteFile, extent: Span, **options: Any) -> None:
        self._file = file
        self._start = extent[0]
        self._failures: list[BaseException] = []
        self._blocks: dict[tuple[int, int, int], Span | None] = {}
        prefix, context = _mount()
        # rasterio keeps its open files in context variables, and crashes if they are used without them.
        self._context = context.copy()
        name = uuid.uuid4().hex
        _openable[name] = partial(copy.copy, Stream(file, extent, self._failures))
        opened: list[Any] = []
        self.close = weakref.finalize(self, _close, self._context, name, opened)
        try:
            self._call(lambda: opened.append(rasterio.open(prefix + name, **options)))
        except BaseException:
            self.close()
            raise
        self._dataset = opened[0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getattr__(self, name: str) -> Any:
        value = self._call(getattr, self._dataset, name)
        return partial(self._call, value) if callable(value) else value

    def read(self, indexes: Any = None, *, window: Window | None = None, **options: Any) -> Any:
        """As the dataset's `read`, with the window's blocks fetched at once."""
        if "out_shape" not in options:
            bands = self._dataset.indexes if indexes is None else [indexes] if isinstance(indexes, int) else indexes
            whole = Window(0, 0, self._dataset.width, self._dataset.height)
            self._file.request(self.spans(bands, window or whole), is_urgent=True)
        return self._call(self._dataset.read, indexes, window=window, **options)

    def request(self, bands: list[int], windows: Iterable[Window]) -> None:
        """Start fetching the blocks of these windows."""
        self._file.request(span for window in windows for span in self.spans(bands, window))

    def spans(self, bands: Iterable[int], window: Window) -> list[Span]:
        """Return where the file stores a window. Only GeoTIFF tells."""
        if self._dataset.driver != "GTiff":
            return []
        if isinstance(window, tuple):
            window = Window.from_slices(*window)
        rows, cols = (
            range(max(int(first), 0) // side, (min(int(last), length) - 1) // side + 1)
            for (first, last), side, length in zip(
                window.toranges(), self._dataset.block_shapes[0], self._dataset.shape
            )
        )
        return self._call(lambda: [span for block in product(bands, rows, cols) if (span := self._span(*block))])

    def _span(self, band: int, row: int, col: int) -> Span | None:
        if (band, row, col) not in self._blocks:
            offset, size = (
                int(self._dataset.get_tag_item(f"BLOCK_{part}_{col}_{row}", "TIFF", band) or 0)
                for part in ("OFFSET", "SIZE")
            )
            start = self._start + offset
            self._blocks[band, row, col] = (start - _GUARD_BYTES, start + size + _GUARD_BYTES) if offset else None
        return self._blocks[band, row, col]

    def _call(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        try:
            return self._context.run(function, *arguments, **options)
        except Exception:
            if not self._failures:
                self._file.forget()
            raise
        finally:
            # GDAL may have gone on without the bytes, so the dataset is of no further use.
            if self._failures:
                raise self._failures[0] from None


class Stream:
    """The bytes `extent` of a remote file, as an open file.

    No error can pass through GDAL. Given a list of `failures`, a read puts its error there and returns nothing.
    """

    def __init__(self, file: RemoteFile, extent: Span, failures: list[BaseException] | None = None) -> None:
        self._file = file
        self._start, self._stop = extent
        self._failures = failures
        self._at = self._start
        self._identity = file.identity()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """The file belongs to whoever opened the stream."""

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = (self._start, self._at, self._stop)[whence] + offset
        return self.tell()

    def tell(self) -> int:
        return self._at - self._start

    def read(self, size: int = -1) -> bytes:
        if self._failures or self._at < self._start:
            return b""
        try:
            content = self._file.read(self._at, self._stop if size < 0 else min(self._at + size, self._stop))
            if self._file.identity() != self._identity:
                raise ConnectionError("the file changed while it was read")
        except BaseException as error:
            if self._failures is None:
                raise
            self._failures.append(error)
            return b""
        self._at += len(content)
        return content


_members: weakref.WeakKeyDictionary[RemoteFile, tuple[object, dict[str, Span | None]]] = weakref.WeakKeyDictionary()


def member_extent(archive: RemoteFile, member: str) -> Span | None:
    """Return where a remote archive stores a member; None if it is compressed, and so cannot be read in place."""
    if archive.location.partition("?")[0].lower().endswith("gz"):
        return None
    identity = archive.identity()
    known_for, extents = _members.get(archive, (None, {}))
    if known_for != identity or member not in extents:
        stream = Stream(archive, (0, identity.size))
        try:
            is_zip = archive.read(0, 2) == b"PK"
            extents = extents if known_for == identity else {}
            extents |= _zip_extent(stream, member) if is_zip else _tar_extents(stream)
        except (tarfile.TarError, zipfile.BadZipFile, zlib.error, EOFError, KeyError) as error:
            archive.forget()
            raise RasterioIOError(f"its archive cannot be read: {error}") from None
        _members[archive] = identity, extents
    if member not in extents:
        raise RasterioIOError("it is not in its archive")
    return extents[member]


def _tar_extents(stream: Any) -> dict[str, Span | None]:
    with tarfile.open(fileobj=stream, mode="r:") as members:
        return {item.name.removeprefix("./"): (item.offset_data, item.offset_data + item.size) for item in members}


def _zip_extent(stream: Any, member: str) -> dict[str, Span | None]:
    with zipfile.ZipFile(stream) as members:
        item = members.getinfo(member)
        if item.compress_type != zipfile.ZIP_STORED:
            return {member: None}
        # Opening a member reads its local header, after which its bytes begin.
        with members.open(item):
            return {member: (stream.tell(), stream.tell() + item.file_size)}


_openable: dict[str, Callable[[], Stream]] = {}
_mounted: list[tuple[str, contextvars.Context]] = []
_mounting = threading.Lock()


def _mount() -> tuple[str, contextvars.Context]:
    """Return the prefix under which GDAL finds `_openable`, and the context in which rasterio knows of it.

    `rasterio.open(opener=...)` would add a file system to GDAL for each dataset, which is not safe among threads.
    """
    from rasterio._vsiopener import _opener_registration

    def open_stream(name: str, mode: str = "rb") -> Stream:
        if name not in _openable:
            raise FileNotFoundError(name)
        return _openable[name]()

    def stay_mounted() -> None:
        with _opener_registration("file", open_stream) as path:
            answer.put((path.removesuffix("file"), contextvars.copy_context()))
            threading.Event().wait()

    with _mounting:
        if not _mounted:
            answer: queue.Queue[tuple[str, contextvars.Context]] = queue.Queue()
            # A daemon thread is never unwound, so the file system outlasts every dataset, at exit too.
            threading.Thread(target=stay_mounted, name="canopycube-mount", daemon=True).start()
            _mounted.append(answer.get(timeout=60))
    return _mounted[0]


def _close(context: contextvars.Context, name: str, opened: list[Any]) -> None:
    for dataset in opened:
        context.run(dataset.close)
    del _openable[name]
