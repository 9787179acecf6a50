"""The key of every result in a plan: a hash of its inputs, its settings and the algorithm."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely

from canopycube.geo.blocks import Block, block_boxes
from canopycube.geo.cells import Cell, cells_near, sampled_blocks
from canopycube.job.method import DegradationSettings
from canopycube.pipelines.optical.change import BlockHistory
from canopycube.pipelines.optical.composite import day_number
from canopycube.pipelines.optical.matching_keys import epoch_matches
from canopycube.pipelines.optical.registration.step import scene_identity
from canopycube.pipelines.publish import HISTORY
from canopycube.planning.change_labels import ChangeLabel
from canopycube.planning.plan import Plan
from canopycube.sources import Scene
from canopycube.sources.warp import Warp
from canopycube.work.store import algorithm, digest, seed_from


class ChangeFit(NamedTuple):
    period: int
    blocks: list[Block]
    labels: list[ChangeLabel]
    seed: int


class Keys:
    """Nothing under [compute], and no location of an output, goes into a key."""

    def __init__(self, plan: Plan, warps: Mapping[str, Warp] | None = None) -> None:
        assert plan.grid.crs is not None
        self.plan, self.warps, job = plan, warps or {}, plan.job
        self._grid = digest(algorithm(), plan.grid.crs.wkt, plan.grid.transform[:6], plan.grid.shape.yx)
        self.scenes = {
            scene.id: digest(self._grid, scene_identity(scene), self.warps.get(scene.id))
            for _, scene in plan.all_scenes()
        }
        settings = digest(job.seed, job.reference.forest_threshold, *_dumped(job.normalize, job.clouds, job.forest))
        self.dem = plan.dem if job.terrain.correction != "none" else None
        settings = digest(settings, self.dem and (self.dem.fingerprint, job.terrain.correction))
        self.matches = epoch_matches(plan, self.scenes, self.warps)
        self.match_keys = {name: key for match in self.matches.values() for name, key in match.keys.items()}
        self.models = {
            scene.id: "model/"
            + digest(self.scenes[scene.id], plan.references[epoch].fingerprint, settings, self.match_keys.get(scene.id))
            for epoch, scene in plan.all_scenes()
        }
        self.composites = [self._composites(epoch.name) for epoch in job.epochs]
        self.change_fits: dict[str, ChangeFit] = {}
        self.histories = self._histories() if job.periods else {}

    @property
    def degradation(self) -> DegradationSettings | None:
        job = self.plan.job
        return job.degradation if job.degradation.enabled and job.landsat else None

    def seed(self, scene: Scene) -> int:
        return seed_from(self.plan.job.seed, scene.sensor, scene.path, scene.row, scene.date)

    def sources(self, block: Block) -> dict[str, str]:
        """The work-store key behind each of a block's slots in the cube."""
        slots = {str(epoch): composites[block] for epoch, composites in enumerate(self.composites)}
        return slots | ({HISTORY: self.histories[block].key} if self.histories else {})

    @cached_property
    def contents(self) -> dict[Block, dict[str, str]]:
        """A hash of what the cube holds in each slot of each block."""
        outlines = {block: None if part is None else digest(part.wkb_hex) for block, part in self.plan.blocks.items()}
        unmixing = self.degradation and self.degradation.model_dump(exclude={"soil_change"})
        return {
            block: {slot: digest(key, outline, unmixing) for slot, key in self.sources(block).items()}
            for block, outline in outlines.items()
        }

    @cached_property
    def version(self) -> str:
        """Equal for two jobs that would give the same cube."""
        job = self.plan.job
        return digest(list(self.contents.items()), job.name, _dumped(*job.epochs), sorted(self.plan.damaged))

    def _composites(self, epoch: str) -> dict[Block, str]:
        plan = self.plan
        models: list[list[str]] = [[] for _ in plan.block_list]
        for scene in plan.scenes[epoch]:
            key = self.models[scene.id]
            for position in plan.coverage[scene.id].tolist():
                models[position].append(key)
        settings = digest(self._grid, _dumped(plan.job.composite), plan.dem and plan.dem.fingerprint)
        return {block: f"composite/{digest(settings, block, keys)}" for block, keys in zip(plan.block_list, models)}

    def _histories(self) -> dict[Block, BlockHistory]:
        plan = self.plan
        sampled = sampled_blocks(plan.grid, plan.blocks)
        cells = {block: cells_near(plan.grid, block) for block in plan.blocks}
        used = {cell: sampled[cell] for near in cells.values() for cell in near}
        model_of = [self._change_models(period, used) for period in range(len(plan.job.periods))]
        rules = plan.job.change.model_dump(include={"threshold", "regrowth_years", "drop_slivers"})
        settings = digest(rules, [day_number(epoch.middle) for epoch in plan.job.epochs])
        settings = digest(settings, self.degradation and _dumped(self.degradation))
        histories = {}
        for block, near in cells.items():
            models: list[dict[str, list[Cell]]] = [defaultdict(list) for _ in model_of]
            for period, keys in zip(models, model_of):
                for cell in near:
                    period[keys[cell]].append(cell)
            composites = [epoch[block] for epoch in self.composites]
            histories[block] = BlockHistory(f"change/{digest(settings, composites, models)}", composites, models)
        return histories

    def _change_models(self, period: int, sampled: dict[Cell, list[Block]]) -> dict[Cell, str]:
        """Cells that learn from the same blocks share one model. With the user's labels, as in the paper, all do."""
        plan = self.plan
        labels = [label for label in plan.change_labels if label.period == plan.job.periods[period]]
        if labels:
            tree = shapely.STRtree(block_boxes(plan.grid, np.array(plan.block_list)))
            touched = np.unique(tree.query([label.geometry for label in labels], "intersects")[1])
            sampled = {cell: [plan.block_list[position] for position in touched] for cell in sampled}
        settings = plan.job.change.model_dump(include={"trees", "samples", "engine"})
        shared = digest(plan.job.seed, settings, [(label.geometry.wkb_hex, label.is_loss) for label in labels])
        keys = {}
        for cell, blocks in sampled.items():
            inputs = [epoch[block] for block in blocks for epoch in self.composites[period : period + 2]]
            keys[cell] = f"change-model/{digest(shared, inputs)}"
            self.change_fits[keys[cell]] = ChangeFit(period, blocks, labels, seed_from(plan.job.seed, blocks))
        return keys


def _dumped(*tables: Any) -> list[dict[str, Any]]:
    return [table.model_dump(mode="json") for table in tables]
