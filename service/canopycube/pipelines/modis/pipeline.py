"""The pipeline of a job that maps from MODIS alone. It has no scenes and no change."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from canopycube.cube.modis import MODIS_VARIABLES
from canopycube.cube.schema import Variable
from canopycube.geo.blocks import Block
from canopycube.pipelines.modis.building import ModisMaps
from canopycube.pipelines.modis.mosaic import Mosaics, mosaic_layers
from canopycube.pipelines.modis.record import forest_definition, modis_record, modis_warnings
from canopycube.pipelines.pipeline import Description, Pipeline, ReadNotes, Stale
from canopycube.pipelines.publish import SlotReader
from canopycube.planning.plan import Plan
from canopycube.work.code import code_of
from canopycube.work.tasks import TaskList


class ModisPipeline(Pipeline):
    def __init__(self, plan: Plan, earlier: Mapping[str, Any]) -> None:
        super().__init__(plan, earlier)
        self._maps = ModisMaps(plan.modis)
        self._mosaics = Mosaics(plan, self._maps, [variable.name for variable in self.variables])

    @property
    def variables(self) -> Sequence[Variable]:
        return MODIS_VARIABLES[self.plan.job.reference.method]

    @property
    def method(self) -> str:
        return code_of(Mosaics)

    def sources(self, block: Block) -> dict[str, str]:
        return {str(epoch): keys[block] for epoch, keys in enumerate(self._mosaics.keys)}

    def layers_of(self, slot: str) -> list[str]:
        return [f"{variable.name}@{slot}" for variable in self.variables]

    def reader(self, block: Block, slot: str) -> SlotReader:
        return partial(mosaic_layers, self._mosaics.keys[int(slot)][block], slot)

    def add_tasks(self, tasks: TaskList, stale: Stale) -> None:
        self._mosaics.add_tasks(tasks, self.missing_results(tasks, stale))

    def describe(self, read_notes: ReadNotes, hectares: Counter[str]) -> Description:
        plan = self.plan
        records = modis_record(self._maps, read_notes, self.earlier.get("modis", []))
        inputs = {"scenes": [], "skipped_scenes": [], "change_models": [], "registration": {}, "modis": records}
        return Description(forest_definition(plan.job), inputs, modis_warnings(plan.job, plan.modis, records))
