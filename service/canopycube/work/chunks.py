"""Whole chunks of the work store's Zarr arrays, straight through their codec.

Staged pixels are the bulk of a run's traffic. Indexing a Zarr array would copy each chunk several times on the way;
the result is the same array.
"""

import json
from typing import Any

import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

from canopycube.work.store import WorkMissingError, WorkStore

# Dask supplies the parallelism.
blosc.use_threads = False
# A quarter quicker than Blosc's own choice at level 1.
_BLOSC_BLOCK_BYTES = 2**18


def encode(values: NDArray, codec: str) -> bytes:
    return blosc.compress(np.ascontiguousarray(values), codec.encode(), 1, blosc.SHUFFLE, _BLOSC_BLOCK_BYTES)


def decode(encoded: bytes, shape: tuple[int, ...], dtype: str) -> NDArray:
    values = np.empty(shape, dtype)
    blosc.decompress(encoded, values)
    return values


def put_chunk(work: WorkStore, key: str, position: int, values: NDArray[np.int16]) -> None:
    """Write `array[position]` of an array that is chunked along its first axis alone."""
    work.write_bytes(_chunk_key(key, position, values.ndim), encode(values, "lz4"))


def get_chunk(work: WorkStore, key: str, position: int, shape: tuple[int, ...]) -> NDArray[np.int16]:
    try:
        encoded = work.read_bytes(_chunk_key(key, position, len(shape)))
        # Blosc trusts the length in its header, so a file cut short must not reach it.
        if int.from_bytes(encoded[12:16], "little") != len(encoded) or not encoded:
            raise ValueError("incomplete chunk")
        return decode(encoded, shape, "int16")
    except (WorkMissingError, RuntimeError, ValueError) as error:
        raise WorkMissingError(key) from error


def read_note(work: WorkStore, key: str) -> Any:
    try:
        return json.loads(work.read_bytes(f"done/{key}"))
    except ValueError as error:
        raise WorkMissingError(key) from error


def _chunk_key(key: str, position: int, ndim: int) -> str:
    return f"{key}/c/{position}{'/0' * ndim}"
