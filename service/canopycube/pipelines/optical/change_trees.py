"""The fit change step: trees for each period and cell, from pairs of composites."""

from collections.abc import Set
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from rasterio.features import rasterize

from canopycube.geo import CHUNK
from canopycube.geo.blocks import Block, block_boxes
from canopycube.geo.cells import Cell, cells_near, sampled_blocks
from canopycube.job.method import ChangeSettings
from canopycube.pipelines.optical.composite import Composites, read_composite
from canopycube.pipelines.optical.windows import halo_of
from canopycube.planning.change_labels import ChangeLabel
from canopycube.planning.plan import Plan
from canopycube.sources.scene import BANDS
from canopycube.work.keys import digest, make_key, seed_from
from canopycube.work.store import Layers, WorkStore
from canopycube.work.tasks import TaskList
from canopykernels.sampling import draw, rows_at
from canopykernels.timeline import change

_STATE = (*BANDS, "forest_likelihood", "evidence", "water", "last_forest", "first_open", "cleared_after")
_UNLABELLED = 2


class _Training(NamedTuple):
    period: int
    blocks: list[Block]
    labels: list[ChangeLabel]


class ChangeTrees:
    """The fit change step. `trainings` goes by a model's key, and `of_cell` gives each period's keys by cell."""

    def __init__(self, plan: Plan, composites: Composites) -> None:
        self._plan = plan
        self._composites = composites.keys
        self.trainings: dict[str, _Training] = {}
        sampled = sampled_blocks(plan.grid, plan.blocks)
        used = {cell: sampled[cell] for block in plan.blocks for cell in cells_near(plan.grid, block)}
        self.of_cell = [self._models_of_cells(period, used) for period in range(len(plan.job.periods))]

    def inputs_of(self, wanted: Set[str]) -> set[str]:
        """The composites that the `wanted` models learn from."""
        return {key for model in self.trainings.keys() & wanted for pair in self._pairs(model).values() for key in pair}

    def add_tasks(self, tasks: TaskList, wanted: Set[str]) -> None:
        plan = self._plan
        tasks.totals["fit change"] = len(self.trainings)
        for key, training in self.trainings.items():
            if key in wanted:
                pairs = self._pairs(key)
                seed = seed_from(plan.job.seed, training.blocks)
                arguments = key, plan.grid, pairs, training.labels, plan.job.change, seed
                tasks.add("fit change", fit_change, *arguments, makes=[key], needs=chain(*pairs.values()))

    def _pairs(self, model_key: str) -> dict[Block, tuple[str, str]]:
        period, blocks, _ = self.trainings[model_key]
        return {block: (self._composites[period][block], self._composites[period + 1][block]) for block in blocks}

    def _models_of_cells(self, period: int, sampled: dict[Cell, list[Block]]) -> dict[Cell, str]:
        """Cells that learn from the same blocks share one model. With the user's labels, as in the paper, all do."""
        plan = self._plan
        labels = [label for label in plan.change_labels if label.period == plan.job.periods[period]]
        if labels:
            tree = shapely.STRtree(block_boxes(plan.grid, np.array(plan.block_list)))
            touched = np.unique(tree.query([label.geometry for label in labels], "intersects")[1])
            sampled = {cell: [plan.block_list[position] for position in touched] for cell in sampled}
        settings = plan.job.change.model_dump(include={"trees", "samples", "engine"})
        shared = digest(plan.job.seed, settings, [(label.geometry.wkb_hex, label.is_loss) for label in labels])
        keys = {}
        for cell, blocks in sampled.items():
            inputs = [epoch[block] for block in blocks for epoch in self._composites[period : period + 2]]
            keys[cell] = make_key("change-model", fit_change, shared, inputs)
            self.trainings[keys[cell]] = _Training(period, blocks, labels)
        return keys


def label_warnings(models: list[dict[str, Any]]) -> list[str]:
    """Name the periods whose given labels could not be used, from the models as a version records them."""
    return [
        f"Period {model['period']}: cloud hides a whole class of change.labels, so they were not used."
        for model in models
        if model["diagnostics"].get("labels") == "given" and not all(model["diagnostics"]["samples"].values())
    ]


def fit_change(
    work: WorkStore,
    key: str,
    grid: GeoBox,
    pairs: dict[Block, tuple[str, str]],
    labels: list[ChangeLabel],
    settings: ChangeSettings,
    seed: int,
) -> None:
    """Fit on the composites before and after, in some blocks. With `labels`, those are what the trees learn."""
    rng, core = np.random.default_rng(seed), np.pad(np.ones((CHUNK, CHUNK), bool), halo_of(grid))
    examples, given = [], []
    for block, composites in pairs.items():
        before, after = work.for_each(lambda key: state_of(read_composite(work, key)), composites)
        examples.append(change.draw_examples(before, after, core, settings.samples // len(pairs) + 1, rng))
        if labels:
            painted = rasterize(
                [(label.geometry, int(label.is_loss)) for label in labels],
                core.shape,
                fill=_UNLABELLED,
                transform=block.window(grid, halo_of(grid)).transform,
            )
            usable = core & (painted != _UNLABELLED) & change.is_seen(before) & change.is_seen(after)
            table = np.concatenate([*change.compare(before, after), painted[None]], dtype=np.int16)
            given.append(rows_at(table, draw(usable, settings.samples // len(pairs) + 1, rng)))
    labelled = np.concatenate(given, axis=1) if given else None
    model, samples = change.fit_change(
        change.Examples(*(np.concatenate(tables, axis=1) for tables in zip(*examples))),
        n_trees=settings.trees,
        samples=settings.samples,
        engine=settings.engine,
        seed=seed,
        given=None if labelled is None else (labelled[:-1], labelled[-1] == 1),
    )
    work.write_record(key, model)
    work.finish(key, {"labels": "given" if labels else "automatic", "samples": samples})


def state_of(composite: Layers) -> NDArray[np.int16]:
    """Return the layers of a composite that the change kernels work on."""
    return np.stack([composite[name] for name in _STATE])
