"""The HDF4 files that MODIS products come in."""

from __future__ import annotations

import re
import sys
import threading
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from affine import Affine

from canopycube.errors import InputError, SceneError

if TYPE_CHECKING:
    from numpy.typing import NDArray

_hdf_lock = threading.Lock()  # the HDF4 library is not safe across threads


def hdf_grid(path: str, dataset: str) -> tuple[Affine, tuple[int, int]]:
    """Return a dataset's transform and shape. They come from the file, since a subset keeps its tile's name."""
    with _hdf_dataset(path, dataset) as (file, data):
        structure, (height, width) = file.attributes().get("StructMetadata.0", ""), data.info()[2]
    corners = [re.search(rf"{key}=\((.+?),(.+?)\)", structure) for key in ("UpperLeftPointMtrs", "LowerRightMtrs")]
    if not all(corners) or "SNSOID" not in structure:
        raise SceneError(f"{Path(path).name} is not on the MODIS sinusoidal grid")
    left, top, right, bottom = (float(number) for corner in corners if corner for number in corner.groups())
    return Affine((right - left) / width, 0, left, 0, (bottom - top) / height, top), (height, width)


def hdf_datasets(path: str) -> list[str]:
    with _hdf_file(path) as file:
        return list(file.datasets())


def read_hdf(path: str, dataset: str, rows: slice = slice(None), cols: slice = slice(None)) -> NDArray[Any]:
    """Read the stored values of a dataset, or of a window of it."""
    with _hdf_dataset(path, dataset) as (_, data):
        return data[rows, cols]


@contextmanager
def _hdf_dataset(path: str, dataset: str) -> Iterator[tuple[Any, Any]]:
    with _hdf_file(path) as file:
        if dataset not in file.datasets():
            raise SceneError(f"{Path(path).name} has no dataset {dataset}")
        yield file, file.select(dataset)


@contextmanager
def _hdf_file(path: str) -> Iterator[Any]:
    try:
        from pyhdf.error import HDF4Error
        from pyhdf.SD import SD
    except ImportError:
        raise InputError(
            f"Cannot read {Path(path).name}: HDF4 files need pyhdf, which has no wheel for this system. Use GeoTIFFs "
            "of the product, as from AppEEARS or Planetary Computer, or install the HDF4 library and then run "
            "`pip install pyhdf`."
        ) from None

    with _hdf_lock:
        file = None
        try:
            file = _open(SD, path)
            yield file
        except (HDF4Error, ValueError) as error:
            raise SceneError(f"{path} is corrupt or not HDF4 ({error})") from None
        finally:
            if file:
                file.end()


def _open(opener: Any, path: str) -> Any:
    """On Windows the HDF4 library opens no path with an accent, so it is given the file's name alone."""
    if sys.platform != "win32" or path.isascii():
        return opener(path)
    with chdir(Path(path).parent):
        return opener(Path(path).name)
