"""The mosaic step: the built maps, cut into the blocks of a cube on the MODIS grid."""

from collections.abc import Iterable, Iterator, Mapping, Set

import numpy as np
from odc.geo.geobox import GeoBox

from canopycube.geo import CHUNK, sinusoidal
from canopycube.geo.blocks import Block, tiles_of
from canopycube.geo.boxes import Box
from canopycube.geo.modis_tiles import modis_position
from canopycube.pipelines.modis.building import ModisMaps
from canopycube.pipelines.modis.maps import BuiltMap
from canopycube.pipelines.modis.series import CLEAR_COUNT
from canopycube.planning.modis import Chunk, chunk_extent, chunks_under
from canopycube.planning.plan import Plan
from canopycube.work.keys import make_key
from canopycube.work.store import Layers, WorkStore
from canopycube.work.tasks import TaskList
from canopykernels.imagery.observation import NO_DATA


class Mosaics:
    """`keys` holds each block's key, for each epoch in turn. `names` are those of the cube's variables."""

    def __init__(self, plan: Plan, maps: ModisMaps, names: list[str]) -> None:
        self._plan = plan
        self._maps = maps
        self._names = names
        self._built = {epoch.name: maps.by_epoch[epoch.name] for epoch in plan.job.epochs}
        self.keys = [{block: self._key(built, block) for block in plan.blocks} for built in self._built.values()]

    def add_tasks(self, tasks: TaskList, wanted: Set[str]) -> None:
        plan = self._plan
        tiles = tiles_of(plan.blocks, plan.job.compute.tile)
        self._maps.add_totals(tasks)
        tasks.totals["mosaic"] = len(tiles) * len(self.keys)
        for keys, (epoch, built) in zip(self.keys, self._built.items()):
            for tile in tiles:
                if missing := {block: keys[block] for block in tile if keys[block] in wanted}:
                    needs = self._maps.add_tasks(tasks, epoch, self._chunks(built, missing))
                    arguments = plan.grid, built, self._names, missing
                    tasks.add("mosaic", mosaic_tile, *arguments, makes=list(missing.values()), needs=needs)

    def _key(self, built: BuiltMap, block: Block) -> str:
        maps = [built.key(chunk) for chunk in self._chunks(built, [block])]
        return make_key("modis-block", Mosaics, block_extent(self._plan.grid, block), maps)

    def _chunks(self, built: BuiltMap, blocks: Iterable[Block]) -> list[Chunk]:
        under = {chunk for block in blocks for chunk in chunks_under(block_extent(self._plan.grid, block))}
        return sorted(under & built.chunks)


def block_extent(grid: GeoBox, block: Block) -> Box:
    """Where a block of a cube on the MODIS grid lies."""
    corner = block.window(grid).transform
    top, left = (round(float(index)) for index in modis_position(np.array(corner.c), np.array(corner.f)))
    side = CHUNK * round(corner.a / sinusoidal.PIXEL)
    return Box.of(top, left, top + side, left + side)


def mosaic_tile(work: WorkStore, grid: GeoBox, built: BuiltMap, names: list[str], keys: Mapping[Block, str]) -> None:
    """Cut the chunks, which follow MODIS's tiles, into the cube's blocks."""
    step = round(grid.transform.a / sinusoidal.PIXEL)
    for block, key in keys.items():
        extent = block_extent(grid, block)
        layers = {name: np.full((CHUNK, CHUNK), NO_DATA, np.int16) for name in names}
        layers[CLEAR_COUNT][:] = 0
        for chunk in built.chunks.intersection(chunks_under(extent)):
            shared = extent.overlap(chunk_extent(chunk))
            in_block = shared.within(extent).coarsened(step)
            in_chunk = shared.within(chunk_extent(chunk)).coarsened(step)
            for name, values in work.read_layers(built.key(chunk)).items():
                layers[name][in_block] = values[in_chunk]
        work.write_layers(key, layers)
        work.finish(key)


def mosaic_layers(key: str, epoch: str, work: WorkStore) -> Iterator[Layers]:
    """Yield a mosaic as the cube holds it."""
    yield {f"{name}@{epoch}": values for name, values in work.read_layers(key).items()}
