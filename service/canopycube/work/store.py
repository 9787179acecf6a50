"""The work store: intermediate results under keys that hash everything they depend on.

A key is `kind/hash`. Its result is finished once `done/kind/hash` exists, which is written last.
"""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypeVar, get_type_hints

import numpy as np
from numpy.typing import NDArray

from canopycube.errors import CanopyCubeError
from canopycube.io.failures import http_status
from canopycube.io.files import in_parallel
from canopycube.io.storage import filesystem, is_url, write_whole
from canopycube.work.chunks import array_metadata, chunk_name, decode, encode

Record = TypeVar("Record", bound=NamedTuple)
Item = TypeVar("Item")
Result = TypeVar("Result")
Layers = dict[str, NDArray[np.int16]]

# Each holds up to about 120 MB.
_BLOCKS_AT_ONCE = 3


class WorkMissingError(CanopyCubeError):
    """A result that was marked as finished is gone, or does not decode. The argument is its key."""

    def __str__(self) -> str:
        return f"{self.args[0]} keeps vanishing from the work store. Check that nothing else deletes there."


@dataclass(frozen=True)
class WorkStore:
    location: str

    @property
    def is_remote(self) -> bool:
        return is_url(self.location)

    def finished(self) -> set[str]:
        fs, done = filesystem(f"{self.location}/done")
        return {"/".join(path.rsplit("/", 2)[1:]) for path in fs.find(done) if not path.endswith(".partial")}

    def finish(self, key: str, note: Any = None) -> None:
        self.write_bytes(f"done/{key}", json.dumps(note).encode())

    def note(self, key: str) -> Any:
        return self.notes([key])[key]

    def notes(self, keys: Iterable[str]) -> dict[str, Any]:
        wanted, notes = list(keys), {}
        for key, content in zip(wanted, self.read_files(f"done/{key}" for key in wanted)):
            with decoding(key):
                notes[key] = json.loads(content)
        return notes

    def discard(self, key: str) -> None:
        for location in (f"{self.location}/done/{key}", f"{self.location}/{key}"):
            fs, path = filesystem(location)
            try:
                fs.rm(path, recursive=True)
            except FileNotFoundError:
                continue

    def write_layers(self, key: str, layers: Mapping[str, NDArray]) -> None:
        """Store images of one shape as an int16 Zarr array of one chunk."""
        stack = np.stack(list(layers.values()), dtype=np.int16, casting="unsafe")
        metadata = array_metadata(stack.shape, stack.shape, "int16", layers=list(layers))
        self.write_files({f"{key}/zarr.json": metadata, f"{key}/{chunk_name(0, stack.ndim)}": encode(stack)})

    def read_layers(self, key: str) -> Layers:
        described, chunk = self.read_files([f"{key}/zarr.json", f"{key}/{chunk_name(0, 3)}"])
        with decoding(key):
            metadata = json.loads(described)
            return dict(zip(metadata["attributes"]["layers"], decode(chunk, metadata["shape"], "int16")))

    def write_record(self, key: str, record: NamedTuple) -> None:
        """Store nested named tuples of arrays, such as a model, without pickling."""
        # Not as .npz: numpy parses its headers with `ast`, which in Python 3.11 fails at random on threaded workers.
        arrays = {name: np.asarray(value) for name, value in _flattened(record).items()}
        header = json.dumps([(name, array.dtype.str, array.shape) for name, array in arrays.items()])
        self.write_bytes(key, b"".join([header.encode(), b"\n", *(array.tobytes() for array in arrays.values())]))

    def read_record(self, key: str, kind: type[Record]) -> Record:
        header, _, content = self.read_bytes(key).partition(b"\n")
        arrays, start = {}, 0
        with decoding(key):
            for name, dtype, shape in json.loads(header):
                arrays[name] = np.frombuffer(content, dtype, math.prod(shape), start).reshape(shape).copy()
                start += arrays[name].nbytes
            return _rebuilt(kind, arrays)

    def read_bytes(self, key: str) -> bytes:
        fs, path = filesystem(f"{self.location}/{key}")
        try:
            # Without a start, s3fs first asks for the size.
            return fs.cat_file(path, start=0)
        except FileNotFoundError:
            raise WorkMissingError("/".join(key.removeprefix("done/").split("/")[:2])) from None
        except Exception as error:
            # A bucket refuses every range of an empty file.
            if 416 not in (http_status(error), http_status(error.__cause__ or error)):
                raise
            return b""

    def write_bytes(self, key: str, content: bytes) -> None:
        write_whole(f"{self.location}/{key}", content)

    def read_files(self, names: Iterable[str]) -> list[bytes]:
        """Read several files, which a bucket is asked for all at once."""
        return in_parallel(self.read_bytes, names, self.is_remote)

    def write_files(self, files: Mapping[str, bytes]) -> None:
        in_parallel(lambda name: self.write_bytes(name, files[name]), files, self.is_remote)

    def for_each(self, function: Callable[[Item], Result], blocks: Iterable[Item]) -> list[Result]:
        """Work on a task's blocks. With a bucket a few go at once, so that one computes while the others wait."""
        return in_parallel(function, blocks, self.is_remote, _BLOCKS_AT_ONCE)


@contextmanager
def decoding(key: str) -> Iterator[None]:
    """Take a result that does not decode for missing. A machine that loses power can leave a file cut short."""
    try:
        yield
    except (FileNotFoundError, ValueError, RuntimeError, EOFError) as error:
        raise WorkMissingError(key) from error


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
