"""Walking over a cube one window at a time, in bounded memory, on the cluster if there is one."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from typing import Any, TypeVar

import dask
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from odc.geo.xr import ODCExtensionDs

from canopycube.analysis.readers import DatasetReader, StoreReader, reader_of, steps
from canopycube.errors import InputError
from canopycube.geo import CHUNK
from canopycube.geo.boxes import Box, boxes_between

WINDOW = 2 * CHUNK
_WINDOWS_IN_FLIGHT = 512
_LARGE_RESULTS_PER_THREAD = 2

Result = TypeVar("Result")


def grid_of(cube: xr.Dataset) -> GeoBox:
    """The grid of a cube as it is now, which the user may have clipped or resampled."""
    grid = ODCExtensionDs(cube).geobox if cube.sizes.get("y") and cube.sizes.get("x") else None
    if not isinstance(grid, GeoBox) or grid.crs is None:
        raise InputError("This Dataset has no pixels on a map grid. Keep its y and x dimensions and its spatial_ref.")
    return grid


def require(cube: xr.Dataset, names: Iterable[str], purpose: str) -> None:
    if missing := [name for name in names if name not in cube.data_vars]:
        remedy = "Change needs a cube of two epochs or more. " if "period" not in cube.coords else ""
        raise InputError(f"{purpose} needs {', '.join(missing)}, which this cube lacks. {remedy}Keep every variable.")


def require_joined_periods(cube: xr.Dataset, purpose: str) -> None:
    if steps(cube, "period") != [f"{first}-{second}" for first, second in pairwise(steps(cube, "epoch"))]:
        raise InputError(f"The periods no longer join the epochs. {purpose} of the whole cube, then pick rows.")


def choose_step(cube: xr.Dataset, axis: str, name: str | int | None) -> str:
    """Check the name of an epoch or period. None means the last."""
    names = steps(cube, axis)
    if not names:
        raise InputError(f"This cube has no {axis}s. Change needs a cube of two epochs or more.")
    if name is not None and str(name) not in names:
        raise InputError(f"There is no {axis} {str(name)!r}. Choose from {', '.join(names)}.")
    return names[-1] if name is None else str(name)


def epoch_days(cube: xr.Dataset, side: str) -> NDArray[np.datetime64]:
    """The day on which each epoch starts or ends, whether or not the cube is decoded."""
    return np.atleast_1d(cube[f"epoch_{side}"].values).astype("datetime64[D]")


def window_edges(cube: xr.Dataset, dim: str) -> NDArray[np.int64]:
    """Where windows meet along `dim`. They follow the stored chunks, which a clip may have shifted."""
    chunkings = (layer.variable.chunksizes for layer in cube.data_vars.values())
    chunks = next((chunking[dim] for chunking in chunkings if dim in chunking), (CHUNK,))
    size = cube.sizes[dim]
    return np.r_[0, np.arange(min(chunks[0], CHUNK) + WINDOW - CHUNK, size, WINDOW), size]


def all_windows(cube: xr.Dataset) -> list[Box]:
    return boxes_between(window_edges(cube, "y"), window_edges(cube, "x"))


@dataclass(frozen=True)
class Window:
    """A rectangle of a cube, read one layer at a time so that memory does not grow with the epochs."""

    reader: DatasetReader | StoreReader
    box: Box

    def read(self, name: str, step: str | None = None, *, margin: int = 0) -> NDArray[np.float32]:
        """Return a layer's pixels, shape (y, x), with `margin` more on each side: NaN beyond the cube."""
        wanted = self.box.grown(margin)
        there = wanted.overlap(Box.whole(self.reader.shape_yx))
        if there == wanted:
            return self.reader.read(name, step, wanted)
        pixels = np.full(wanted.shape, np.nan, np.float32)
        if not there.is_empty:
            pixels[there.within(wanted)] = self.reader.read(name, step, there)
        return pixels


def map_windows(
    cube: xr.Dataset,
    function: Callable[[Window, Any], Result],
    work: Iterable[tuple[Box, Any]],
    *,
    large_results: bool = False,
) -> Iterator[Result]:
    """Yield `function(window, argument)` for each box and argument of `work`, in order, one dask task each.

    With `large_results`, only a few for each thread are in memory at once.
    """
    in_flight = _LARGE_RESULTS_PER_THREAD * _threads() if large_results else _WINDOWS_IN_FLIGHT
    reader, pending = dask.delayed(reader_of(cube), traverse=False), iter(work)
    while batch := list(islice(pending, in_flight)):
        # Inside a partial, dask leaves the arguments alone and does not search them for tasks.
        yield from dask.compute(*(dask.delayed(partial(_apply, function, *item))(reader) for item in batch))


def _threads() -> int:
    from distributed import Client, default_client

    # The client of --scheduler is in dask's settings, and is not the default one.
    chosen = dask.config.get("scheduler", None)
    with suppress(ValueError):
        client = chosen if isinstance(chosen, Client) else default_client()
        return max(sum(client.nthreads().values()), 1)
    return CPU_COUNT


def _apply(function: Callable[[Window, Any], Result], box: Box, argument: Any, reader: Any) -> Result:
    return function(Window(reader, box), argument)
