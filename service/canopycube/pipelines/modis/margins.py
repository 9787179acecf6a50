"""A staged chunk with a margin from its neighbours, so that trees with context see no edge where chunks meet."""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from canopycube.pipelines.modis.series import CLEAR_COUNT
from canopycube.work.store import WorkStore
from canopykernels.imagery.observation import NO_DATA
from canopykernels.modis.context import REACH

# The keys of the series of `chunks_around` a chunk, with None for a neighbour that has none.
Around = tuple[str | None, ...]
CORE = np.s_[..., REACH:-REACH, REACH:-REACH]
# Along one axis, for the chunk before, the chunk itself and the one after: the part to take, and where it goes.
_PARTS = (np.s_[-REACH:], np.s_[:REACH]), (np.s_[:], np.s_[REACH:-REACH]), (np.s_[:REACH], np.s_[-REACH:])


def read_series(work: WorkStore, key: str) -> tuple[NDArray[np.int16], NDArray[np.int16]]:
    """A chunk's metrics or bands, and its count of clear months or views."""
    layers = work.read_layers(key)
    count = layers.pop(CLEAR_COUNT)
    return np.stack(list(layers.values())), count


def read_with_margin(work: WorkStore, around: Around) -> tuple[NDArray[np.int16], NDArray[np.int16]]:
    """As `read_series`, but the layers reach past the chunk, which is their CORE."""
    own = own_key(around)
    layers, count = read_series(work, own)
    layers = padded(layers, NO_DATA)
    for key, ((rows, to_rows), (cols, to_cols)) in zip(around, product(_PARTS, repeat=2), strict=True):
        if key and key != own:
            layers[:, to_rows, to_cols] = read_series(work, key)[0][:, rows, cols]
    return layers, count


def own_key(around: Around) -> str:
    key = around[len(around) // 2]
    assert key is not None
    return key


def padded(layers: NDArray, fill: float) -> NDArray:
    """Layers of shape (..., y, x) in a margin of `fill`."""
    return np.pad(layers, [(0, 0)] * (layers.ndim - 2) + [(REACH, REACH)] * 2, constant_values=fill)
