"""The publish step: finished blocks from the work store into a fork of the cube's next version."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import shapely
from icechunk.session import ForkSession
from numpy.typing import NDArray
from rasterio.features import geometry_mask

from canopycube.cube import views
from canopycube.cube.chunks import read_chunks, write_chunks
from canopycube.cube.layout import Layout, group_path
from canopycube.cube.modis import MEASURED_CLASSES, pixel_shares
from canopycube.cube.schema import FOREST_LIKELIHOOD, OVERVIEW_STEP, TIME_ATTRS, Change, Variable
from canopycube.errors import CanopyCubeError
from canopycube.geo import CHUNK
from canopycube.geo.areas import pixel_hectares
from canopycube.geo.blocks import Block
from canopycube.work.chunks import decode, encode
from canopycube.work.days import UNIX_DAY_ZERO
from canopycube.work.store import Layers, WorkStore
from canopykernels.imagery.observation import NO_DATA

_THUMBNAIL = CHUNK // OVERVIEW_STEP
_EMPTIED_AT_ONCE = 128
# A slot is a group of a block's layers that are written together, such as an epoch's. This one is the record of views.
VIEWS = "views"
# Takes the work store, and yields a slot's layers, in as many parts as memory asks for.
SlotReader = partial[Iterator[Layers]]


@dataclass(frozen=True)
class BlockUpdate:
    """The reader of each slot to write; None empties a slot that has left the region."""

    outline: shapely.Geometry | None
    slots: dict[str, SlotReader | None]


@dataclass(frozen=True)
class Publishing:
    """`layers_of` names each slot's layers. Those of VIEWS are the last version's, and are emptied unless rewritten."""

    fork: ForkSession
    layout: Layout
    thumbnails: str
    layers_of: dict[str, list[str]]

    def thumbnail_key(self, factor: int, block: Block) -> str:
        return f"{self.thumbnails}/{factor}-{block.row}-{block.col}"


@dataclass
class Published:
    """A task's changes, the hectares by block and slot, and one chunk that must exist after the merge."""

    fork: ForkSession
    hectares: dict[Block, dict[str, Any]] = field(default_factory=dict)
    written_chunk: str | None = None


def publish_tile(work: WorkStore, settings: Publishing, updates: dict[Block, BlockUpdate]) -> Published:
    writer = _Writer(work, settings, 1)
    work.for_each(lambda block: _publish_block(work, settings, writer, block, updates[block]), updates)
    return writer.result


def _publish_block(work: WorkStore, settings: Publishing, writer: "_Writer", block: Block, update: BlockUpdate) -> None:
    place = block.window(settings.layout.grid)
    inside = _inside(settings.layout, block, update.outline)
    hectares = pixel_hectares(place) * inside
    thumbnails: dict[str, NDArray] = {}
    for slot, reader in update.slots.items():
        areas: dict[str, float] = {}
        for stored in _slot_layers(work, settings, slot, reader):
            layers = {name: _encoded(writer.variable(name), values, inside) for name, values in stored.items()}
            writer.write(block, layers)
            thumbnails |= {name: values for name, values in layers.items() if writer.variable(name).has_overviews}
            areas |= _areas(layers, hectares)
        writer.result.hectares.setdefault(block, {})[slot] = areas
    if thumbnails:
        writer.leave_thumbnails(block, thumbnails)


def publish_overview(
    work: WorkStore, settings: Publishing, factor: int, block: Block, children: list[Block]
) -> Published:
    """Patch one chunk of an overview with the thumbnails of the finer chunks that changed."""
    writer, layers = _Writer(work, settings, factor), {}
    keys = [settings.thumbnail_key(factor // OVERVIEW_STEP, child) for child in children]
    for child, thumbnails in zip(children, work.for_each(work.read_layers, keys)):
        top, left = (index % OVERVIEW_STEP * _THUMBNAIL for index in child)
        for name, thumbnail in thumbnails.items():
            if name not in layers:
                layers[name] = writer.read(name, block)
            layers[name][top : top + _THUMBNAIL, left : left + _THUMBNAIL] = thumbnail
    writer.write(block, layers)
    writer.leave_thumbnails(block, layers)
    return writer.result


class _Writer:
    """Whole chunks of one resolution. A layer is named `variable` or `variable@step`."""

    def __init__(self, work: WorkStore, settings: Publishing, factor: int) -> None:
        self._work = work
        self._settings, self._factor, self._store = settings, factor, settings.fork.store
        self._variables = {variable.name: variable for variable in (*settings.layout.variables, views.VARIABLE)}
        self.result = Published(settings.fork)

    def variable(self, layer: str) -> Variable:
        return self._variables[layer.partition("@")[0]]

    def read(self, layer: str, block: Block) -> NDArray:
        variable = self.variable(layer)
        (stored,) = read_chunks(self._store, [self._key(layer, block)])
        shape = CHUNK, CHUNK
        return decode(stored, shape, variable.dtype) if stored else np.full(shape, variable.fill, variable.dtype)

    def write(self, block: Block, layers: dict[str, NDArray]) -> None:
        chunks = {}
        for layer, values in layers.items():
            is_empty = (values == self.variable(layer).fill).all()
            chunks[self._key(layer, block)] = None if is_empty else encode(values)
        if written := write_chunks(self._store, chunks):
            self.result.written_chunk = written[-1]

    def leave_thumbnails(self, block: Block, layers: dict[str, NDArray]) -> None:
        if self._factor * OVERVIEW_STEP in self._settings.layout.factors:
            small = {name: values[::OVERVIEW_STEP, ::OVERVIEW_STEP] for name, values in layers.items()}
            self._work.write_layers(self._settings.thumbnail_key(self._factor, block), small)

    def _key(self, layer: str, block: Block) -> str:
        name, *step = layer.split("@")
        return "/".join(map(str, [group_path(self._factor), name, "c", *step, *block])).lstrip("/")


def _inside(layout: Layout, block: Block, outline: shapely.Geometry | None) -> NDArray[np.bool_]:
    inside = np.ones((CHUNK, CHUNK), bool)
    if outline is not None:
        transform = block.window(layout.grid).transform
        inside = ~inside if outline.is_empty else geometry_mask([outline], inside.shape, transform, invert=True)
    height, width = layout.grid.shape.yx
    inside[height - block.row * CHUNK :], inside[:, width - block.col * CHUNK :] = False, False
    return inside


def _slot_layers(work: WorkStore, settings: Publishing, slot: str, reader: SlotReader | None) -> Iterator[Layers]:
    """A slot's layers without their halo, and then those of its layers that are now empty."""
    unwritten = set(settings.layers_of[slot])
    for stored in reader(work) if reader else ():
        yield {name: _without_halo(values) for name, values in stored.items() if name in unwritten or slot == VIEWS}
        unwritten -= stored.keys()
    if reader and unwritten and slot != VIEWS:
        raise CanopyCubeError(
            f"No step wrote the layer {min(unwritten)}. This is a fault of canopycube; please report it."
        )
    nothing = np.full((CHUNK, CHUNK), NO_DATA, np.int16)
    # A large region has views of thousands of days, and a block lacks most of them.
    while slot == VIEWS and len(unwritten) > _EMPTIED_AT_ONCE:
        yield {unwritten.pop(): nothing for _ in range(_EMPTIED_AT_ONCE)}
    if unwritten:
        yield dict.fromkeys(unwritten, nothing)


def _without_halo(values: NDArray[np.int16]) -> NDArray[np.int16]:
    halo = (len(values) - CHUNK) // 2
    return values[halo : halo + CHUNK, halo : halo + CHUNK]


def _encoded(variable: Variable, values: NDArray[np.int16], inside: NDArray[np.bool_]) -> NDArray:
    encoded = values.astype(variable.dtype)
    if variable.attrs.get("units") == TIME_ATTRS["units"]:
        encoded += UNIX_DAY_ZERO
    np.putmask(encoded, ~inside | (values == NO_DATA), variable.fill)
    return encoded


def _areas(layers: Layers, hectares: NDArray[np.float64]) -> dict[str, float]:
    masks: dict[str, NDArray[np.bool_]] = {}
    for layer, values in layers.items():
        name, _, step = layer.partition("@")
        if name == "forest_likelihood":
            water = layers[f"water@{step}"] == 1
            masks |= {
                f"forest@{step}": (values >= FOREST_LIKELIHOOD) & (values <= 100),
                f"non_forest@{step}": (values < FOREST_LIKELIHOOD) & ~water,
                f"water@{step}": water,
                f"unobserved@{step}": values > 100,
            }
        elif name == "evidence":
            masks[f"seen_clear@{step}"] = layers[f"clear_count@{step}"] > 0
        elif name in MEASURED_CLASSES:
            own = {other.partition("@")[0]: pixels for other, pixels in layers.items()}
            shares = pixel_shares(name, own) | {"seen_clear": values <= 100}
            masks |= {f"{kind}@{step}": share for kind, share in shares.items()}
        elif name == "change":
            kinds = {"loss": Change.LOSS, "gain": Change.GAIN, "change_unobserved": Change.UNOBSERVED}
            masks |= {f"{kind}@{step}": values == code for kind, code in kinds.items()}
    return {name: round(float(np.einsum("yx,yx->", hectares, mask)), 4) for name, mask in masks.items()}
