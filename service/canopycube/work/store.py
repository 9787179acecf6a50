"""The work store: intermediate results under keys that hash everything they depend on.

A key is `kind/hash`. Its result is finished once `done/kind/hash` exists, which is written last.
"""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypeVar, get_type_hints

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec
from zarr.errors import ContainsArrayError
from zarr.storage import FsspecStore, LocalStore

from canopycube.errors import CanopyCubeError
from canopycube.io.files import in_parallel
from canopycube.io.storage import filesystem, fsspec_options, is_url, write_whole

_QUICK_CODEC = BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")
# No stored chunk is all of this value, so a chunk that has vanished cannot pass for an empty one.
_ABSENT = -32767
Record = TypeVar("Record", bound=NamedTuple)
Layers = dict[str, NDArray[np.int16]]


class WorkMissingError(CanopyCubeError):
    """A result that was marked as finished is gone, or does not decode. The argument is its key."""

    def __str__(self) -> str:
        return f"{self.args[0]} keeps vanishing from the work store. Check that nothing else deletes there."


@dataclass(frozen=True)
class WorkStore:
    location: str

    def finished(self) -> set[str]:
        fs, done = filesystem(f"{self.location}/done")
        return {"/".join(path.rsplit("/", 2)[1:]) for path in fs.find(done) if not path.endswith(".partial")}

    def finish(self, key: str, note: Any = None) -> None:
        self.write_bytes(f"done/{key}", json.dumps(note).encode())

    def notes(self, keys: Iterable[str]) -> dict[str, Any]:
        def read(key: str) -> tuple[str, Any]:
            with _decoding(key):
                return key, json.loads(self.read_bytes(f"done/{key}"))

        return dict(in_parallel(read, keys, is_url(self.location)))

    def discard(self, key: str) -> None:
        for location in (f"{self.location}/done/{key}", f"{self.location}/{key}"):
            fs, path = filesystem(location)
            try:
                fs.rm(path, recursive=True)
            except FileNotFoundError:
                continue

    def create(self, key: str, shape: tuple[int, ...], chunks: tuple[int, ...], **attrs: Any) -> zarr.Array:
        """An int16 Zarr array. One that an earlier attempt left is reused, as it may be in use."""
        try:
            return zarr.create_array(
                self._store(),
                name=key,
                shape=shape,
                chunks=chunks,
                dtype="int16",
                fill_value=_ABSENT,
                compressors=_QUICK_CODEC,
                attributes=attrs,
                config={"write_empty_chunks": True},
            )
        except ContainsArrayError:
            with _decoding(key):
                return zarr.open_array(self._store(), path=key, mode="r+", zarr_format=3)
        except json.JSONDecodeError:
            raise WorkMissingError(key) from None

    def open(self, key: str) -> zarr.Array:
        with _decoding(key):
            return zarr.open_array(self._store(), path=key, mode="r", zarr_format=3)

    def write_layers(self, key: str, layers: Mapping[str, NDArray], **attrs: Any) -> None:
        stack = np.stack(list(layers.values()), dtype=np.int16, casting="unsafe")
        self.create(key, stack.shape, stack.shape, layers=list(layers), **attrs)[:] = stack

    def read_layers(self, key: str) -> Layers:
        array = self.open(key)
        names: Any = array.attrs["layers"]
        return dict(zip(names, read_chunk(array, ...)))

    def write_record(self, key: str, record: NamedTuple) -> None:
        """Store nested named tuples of arrays, such as a model, without pickling."""
        # Not as .npz: numpy parses its headers with `ast`, which in Python 3.11 fails at random on threaded workers.
        arrays = {name: np.asarray(value) for name, value in _flattened(record).items()}
        header = json.dumps([(name, array.dtype.str, array.shape) for name, array in arrays.items()])
        self.write_bytes(key, b"".join([header.encode(), b"\n", *(array.tobytes() for array in arrays.values())]))

    def read_record(self, key: str, kind: type[Record]) -> Record:
        header, _, content = self.read_bytes(key).partition(b"\n")
        arrays, start = {}, 0
        with _decoding(key):
            for name, dtype, shape in json.loads(header):
                arrays[name] = np.frombuffer(content, dtype, math.prod(shape), start).reshape(shape).copy()
                start += arrays[name].nbytes
            return _rebuilt(kind, arrays)

    def read_bytes(self, key: str) -> bytes:
        fs, path = filesystem(f"{self.location}/{key}")
        try:
            return fs.cat_file(path)
        except FileNotFoundError:
            raise WorkMissingError(key.removeprefix("done/")) from None

    def write_bytes(self, key: str, content: bytes) -> None:
        write_whole(f"{self.location}/{key}", content)

    def _store(self) -> LocalStore | FsspecStore:
        return _remote_store(self.location) if is_url(self.location) else LocalStore(self.location)


def read_chunk(array: zarr.Array, selection: Any) -> NDArray[np.int16]:
    with _decoding(array.path):
        chunk = np.asarray(array[selection])
    if chunk.flat[-1] == _ABSENT and (chunk == _ABSENT).all():
        raise WorkMissingError(array.path)
    return chunk


@contextmanager
def _decoding(key: str) -> Iterator[None]:
    """A machine that loses power can leave a file cut short beside its done-mark."""
    try:
        yield
    except (FileNotFoundError, ValueError, RuntimeError, EOFError) as error:
        raise WorkMissingError(key) from error


@cache
def _remote_store(location: str) -> FsspecStore:
    return FsspecStore.from_url(location, storage_options=fsspec_options(location))


def _flattened(record: Any, prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in record._asdict().items():
        flat |= _flattened(value, f"{prefix}{name}.") if hasattr(value, "_fields") else {prefix + name: value}
    return flat


def _rebuilt(kind: Any, arrays: Mapping[str, NDArray], prefix: str = "") -> Any:
    return kind(
        *(
            _rebuilt(hint, arrays, f"{prefix}{name}.") if hasattr(hint, "_fields") else arrays[prefix + name]
            for name, hint in _field_types(kind).items()
        )
    )


_field_types = cache(get_type_hints)
