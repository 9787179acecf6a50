"""Zarr arrays as bytes: their metadata, and whole chunks straight through their codec.

Indexing a Zarr array would copy each chunk several times, and ask a bucket one question after another.
"""

import json
from typing import Any

import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

# LZ4 is several times as quick, but half as large again on imagery, and views are kept for years.
_CODEC = "zstd"

# Dask supplies the parallelism.
blosc.use_threads = False
# A quarter quicker than Blosc's own choice at level 1.
_BLOSC_BLOCK_BYTES = 2**18


def encode(values: NDArray) -> bytes:
    return blosc.compress(np.ascontiguousarray(values), _CODEC.encode(), 1, blosc.SHUFFLE, _BLOSC_BLOCK_BYTES)


def decode(encoded: bytes, shape: tuple[int, ...], dtype: str) -> NDArray:
    # Blosc trusts the sizes in its header, so a file cut short must not reach it.
    values = np.empty(shape, dtype)
    sizes = int.from_bytes(encoded[4:8], "little"), int.from_bytes(encoded[12:16], "little")
    if sizes != (values.nbytes, len(encoded)):
        raise ValueError("incomplete chunk")
    blosc.decompress(encoded, values)
    return values


def chunk_name(position: int, ndim: int) -> str:
    """Return the name of `array[position]`, in an array that is chunked along its first axis alone.

    Examples
    --------
    >>> chunk_name(2, 4)
    'c/2/0/0/0'
    """
    return f"c/{position}{'/0' * (ndim - 1)}"


def array_metadata(shape: tuple[int, ...], chunks: tuple[int, ...], dtype: str, **attrs: Any) -> bytes:
    """Return the zarr.json of an array whose chunks come from `encode`."""
    settings = {"cname": _CODEC, "clevel": 1, "shuffle": "shuffle", "blocksize": _BLOSC_BLOCK_BYTES}
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": {"name": "default"},
        "fill_value": 0,
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "blosc", "configuration": settings | {"typesize": np.dtype(dtype).itemsize}},
        ],
        "attributes": attrs,
    }
    return json.dumps(metadata).encode()
