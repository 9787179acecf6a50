"""A remote file as the ranges of it that have been asked for, which are fetched at once and kept for a while."""

import threading
from bisect import bisect_right
from collections.abc import Iterable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from canopycube.io import traffic, transfer
from canopycube.io.hosts import host_of

# The first byte, and the one after the last.
Span = tuple[int, int]

# Holds the header and the tables of blocks of a whole Landsat or Sentinel-2 band.
HEAD_BYTES = 32 * 2**10
# A gap this small costs less to fetch than another request does.
_GAP_BYTES = 16 * 2**10
# A longer run is split, so that it comes over several connections.
_REQUEST_BYTES = 2 * 2**20
_DEFAULT_ALLOWANCE = 32 * 2**20
# What a process keeps of the files that it has closed.
_SHELF_BYTES = 48 * 2**20


@dataclass
class _Piece:
    start: int
    stop: int
    content: Future[bytes]
    was_read: bool = False

    @property
    def has_failed(self) -> bool:
        return self.content.done() and (self.content.cancelled() or self.content.exception() is not None)


class RemoteFile:
    """Holds about `allowance` bytes at most, or one request's spans if they are more. Threads may share it.

    Nothing is retried here. Reading raises as `transfer.fetch` does, and the next attempt fetches what failed.
    """

    def __init__(self, location: str, access: str = "", head_bytes: int = HEAD_BYTES) -> None:
        self.location = location
        self.access = access
        self.allowance = _DEFAULT_ALLOWANCE
        self._head_bytes = head_bytes
        self._lock = threading.RLock()
        self._pieces: list[_Piece] = []
        self._identity: transfer.Identity | None = None
        self._position = 0
        self._stride = HEAD_BYTES

    @property
    def held(self) -> int:
        """The bytes that are in memory or on their way."""
        with self._lock:
            return sum(piece.stop - piece.start for piece in self._pieces)

    def request_head(self) -> None:
        """Start fetching the beginning of the file, with which its size comes."""
        self.request([(0, self._head_bytes)], is_urgent=True)

    def identity(self) -> transfer.Identity:
        """Wait for the file's size and version."""
        while (identity := self._identity) is None:
            self.request_head()
            self.read(0, 1)
        return identity

    def request(self, spans: Iterable[Span], *, is_urgent: bool = False) -> int:
        """Start fetching what is lacking of `spans`, in few requests. Return how many bytes that is."""
        with self._lock:
            self._pieces = [piece for piece in self._pieces if not piece.has_failed]
            wanted = _merged(spans)
            lacking = [part for span in wanted for part in self._lacking(*span)]
            if not lacking:
                return 0
            host = host_of(self.location)
            for first, last in lacking:
                for start in range(first, last, _REQUEST_BYTES):
                    stop = min(start + _REQUEST_BYTES, last)
                    content = host.submit(partial(self._fetch, start, stop), is_urgent=is_urgent)
                    self._pieces.append(_Piece(start, stop, content))
            self._pieces.sort(key=lambda piece: piece.start)
            self._make_room(wanted)
            return sum(last - first for first, last in lacking)

    def read(self, start: int, stop: int) -> bytes:
        """Return a span, which is shorter only at the end of the file."""
        parts = []
        while start < min(stop, self._identity.size if self._identity else stop):
            piece = self._piece_at(start, stop)
            with suppress(CancelledError), traffic.waiting():
                parts.append(piece.content.result()[start - piece.start : stop - piece.start])
                start = piece.stop
        return b"".join(parts)

    def forget(self) -> None:
        """Drop all that was fetched, because it may be wrong."""
        with self._lock:
            self.settle(0)
            self._identity = None

    def settle(self, keep_below: float) -> None:
        """Fetch no more, and keep only the pieces that have come and start below an offset."""
        with self._lock:
            for piece in self._pieces:
                piece.content.cancel()
            arrived = (piece for piece in self._pieces if piece.content.done() and not piece.has_failed)
            self._pieces = [piece for piece in arrived if piece.start < keep_below]

    def _fetch(self, start: int, stop: int) -> bytes:
        content, identity = transfer.fetch(self.location, self.access, start, stop)
        with self._lock:
            if self._identity not in (None, identity):
                self.forget()
                raise ConnectionError("the file changed while it was read")
            self._identity = identity
        return content

    def _piece_at(self, start: int, stop: int) -> _Piece:
        with self._lock:
            piece = self._holding(start)
            if piece is None or piece.has_failed:
                # Nobody announced this read. One that goes on from the last is likely to go on further.
                follows = 0 <= start - self._position <= _GAP_BYTES
                self._stride = min(2 * self._stride, _REQUEST_BYTES) if follows else HEAD_BYTES
                self.request([(start, max(stop, start + self._stride))], is_urgent=True)
                piece = self._holding(start)
            assert piece is not None
            piece.was_read = True
            self._position = min(stop, piece.stop)
            return piece

    def _holding(self, offset: int) -> _Piece | None:
        index = bisect_right(self._pieces, offset, key=lambda piece: piece.start) - 1
        return self._pieces[index] if index >= 0 and offset < self._pieces[index].stop else None

    def _lacking(self, start: int, stop: int) -> list[Span]:
        if self._identity:
            stop = min(stop, self._identity.size)
        gaps = []
        for piece in self._pieces:
            if piece.start < stop and piece.stop > start:
                gaps.append((start, piece.start))
                start = piece.stop
        gaps.append((start, stop))
        return [(first, last) for first, last in gaps if first < last]

    def _make_room(self, wanted: list[Span]) -> None:
        """Files are read from top to bottom, so what was read and lies furthest behind goes first."""
        excess = self.held - self.allowance
        if excess <= 0:
            return

        def worth(piece: _Piece) -> tuple[bool, bool, int]:
            is_ahead = piece.stop > self._position
            return not piece.was_read, is_ahead, -piece.start if is_ahead else piece.start

        for piece in sorted(self._pieces, key=worth):
            is_wanted = any(start < piece.stop and piece.start < stop for start, stop in wanted)
            if excess > 0 and piece.start > 0 and not is_wanted:
                piece.content.cancel()
                self._pieces.remove(piece)
                excess -= piece.stop - piece.start


def _merged(spans: Iterable[Span]) -> list[Span]:
    """Join the spans that overlap or nearly touch.

    >>> _merged([(900_000, 900_010), (0, 10), (500, 600)])
    [(0, 600), (900000, 900010)]
    """
    merged: list[Span] = []
    for start, stop in sorted(spans):
        if merged and start - merged[-1][1] <= _GAP_BYTES:
            merged[-1] = merged[-1][0], max(merged[-1][1], stop)
        else:
            merged.append((start, stop))
    return merged


_shelf: dict[tuple[str, str, str], tuple[RemoteFile, int]] = {}
_shelf_lock = threading.Lock()


def borrow(location: str, access: str, version: str, head_bytes: int = HEAD_BYTES) -> RemoteFile:
    """Return a file with what this process still has of that `version`."""
    with _shelf_lock:
        shelved = _shelf.pop((location, access, version), None)
    return shelved[0] if shelved else RemoteFile(location, access, head_bytes)


def shelve(file: RemoteFile, version: str) -> None:
    """Keep a file for the next `borrow`, at the cost of those that were closed longest ago."""
    with _shelf_lock:
        _shelf[file.location, file.access, version] = file, max(file.held, HEAD_BYTES)
        excess = sum(size for _, size in _shelf.values()) - _SHELF_BYTES
        while excess > 0:
            excess -= _shelf.pop(next(iter(_shelf)))[1]
