"""Where a built reference goes: into a cube of its own, or ahead of a Landsat job's tasks."""

from dataclasses import replace
from functools import partial

from canopycube.geo.blocks import Block, tiles_of
from canopycube.pipelines.modis.graph import add_modis_tasks
from canopycube.pipelines.modis.maps import block_extent, map_key, mosaic_tile
from canopycube.pipelines.optical.graph import compute_tasks
from canopycube.pipelines.optical.keys import Keys
from canopycube.planning.modis import BuiltReference, Chunk, built_references, chunks_under
from canopycube.planning.plan import Plan
from canopycube.work.store import WorkStore, digest
from canopycube.work.tasks import TaskList


class ModisCubeKeys(Keys):
    """A job without Landsat has no scene, no model and no change. Its blocks are mosaics of the built maps."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.scenes, self.models, self.change_fits, self.histories = plan, {}, {}, {}, {}
        self.composites = [
            {block: self._mosaic_key(reference, block) for block in plan.blocks}
            for reference in built_references(plan.modis).values()
        ]

    def _mosaic_key(self, reference: BuiltReference, block: Block) -> str:
        maps = [map_key(reference, chunk) for chunk in _chunks(self.plan, reference, [block])]
        return f"modis-block/{digest(block_extent(self.plan.grid, block), maps)}"


def job_tasks(keys: Keys, work: WorkStore, finished: set[str], stale: dict[Block, list[str]]) -> TaskList:
    """What the `stale` slots of any job's cube still need."""
    if keys.plan.job.landsat is None:
        return _modis_cube_tasks(keys, work, finished, stale)
    landsat, tasks = compute_tasks(keys, work, finished, stale), TaskList()
    if not keys.plan.modis:
        return landsat
    wanted = {epoch: reference.chunks for epoch, reference in built_references(keys.plan.modis).items()}
    add_modis_tasks(tasks, keys.plan.modis, work, finished, wanted if landsat.counts()["reference"] else {})
    tasks.add_barrier("built", [task.name for task in tasks.tasks])
    barrier = len(tasks.tasks) - 1
    tasks.tasks += (replace(task, after=(barrier, *(barrier + 1 + at for at in task.after))) for task in landsat.tasks)
    tasks.reused.update(landsat.reused)
    return tasks


def _modis_cube_tasks(keys: Keys, work: WorkStore, finished: set[str], stale: dict[Block, list[str]]) -> TaskList:
    plan, tasks, mosaics = keys.plan, TaskList(), []
    references = built_references(plan.modis)
    wanted: dict[str, set[Chunk]] = {epoch: set() for epoch in references}
    for slot, (epoch, reference) in enumerate(references.items()):
        for tile in tiles_of(plan.blocks, plan.job.compute.tile):
            own = {block: keys.composites[slot][block] for block in tile if str(slot) in stale.get(block, ())}
            if missing := {block: key for block, key in own.items() if key not in finished}:
                wanted[epoch].update(_chunks(plan, reference, list(missing)))
                mosaics.append((reference, missing))
            else:
                tasks.reused["mosaic"] += 1
    add_modis_tasks(tasks, plan.modis, work, finished, wanted)
    for reference, missing in mosaics:
        needs = [map_key(reference, chunk) for chunk in _chunks(plan, reference, list(missing))]
        call = partial(mosaic_tile, work, plan.grid, reference, missing)
        tasks.add("mosaic", call, makes=list(missing.values()), needs=needs)
    return tasks


def _chunks(plan: Plan, reference: BuiltReference, blocks: list[Block]) -> list[Chunk]:
    return sorted(
        {chunk for block in blocks for chunk in chunks_under(block_extent(plan.grid, block))} & reference.chunks
    )
