"""Whole chunks of a cube's arrays as bytes, through Zarr's store interface.

Writing them by indexing an array takes over twice the processor time, and gives the same arrays.
"""

import asyncio
from collections.abc import Awaitable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from zarr.abc.store import ByteRequest, Store
from zarr.buffer import default_buffer_prototype

T = TypeVar("T")


def read_chunks(store: Store, keys: Iterable[str], part: ByteRequest | None = None) -> list[bytes | None]:
    """Return the bytes under each key, or None for a chunk that holds only its array's fill value."""
    return _together(_read(store, key, part) for key in keys)


def write_chunks(store: Store, chunks: Mapping[str, bytes | None]) -> list[str]:
    """Store chunks, or delete them for None, and return the keys that got new bytes.

    A chunk that already holds its bytes is left alone, and so stays shared with earlier versions.
    """
    written = _together(_write(store, key, chunk) for key, chunk in chunks.items())
    return [key for key, is_written in zip(chunks, written) if is_written]


async def _read(store: Store, key: str, part: ByteRequest | None = None) -> bytes | None:
    stored = await store.get(key, default_buffer_prototype(), part)
    return None if stored is None else stored.to_bytes()


async def _write(store: Store, key: str, chunk: bytes | None) -> bool:
    if chunk == await _read(store, key):
        return False
    if chunk is None:
        await store.delete(key)
    else:
        await store.set(key, default_buffer_prototype().buffer.from_bytes(chunk))
    return chunk is not None


def _together(calls: Iterable[Awaitable[T]]) -> list[T]:
    async def gather() -> list[T]:
        return await asyncio.gather(*calls)

    # On a thread of its own, as a notebook's thread already runs a loop.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, gather()).result()
