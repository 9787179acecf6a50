"""The change steps: trees for each period and cell, then each block's history."""

from collections import defaultdict
from collections.abc import Set
from dataclasses import dataclass
from functools import cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from rasterio.features import rasterize

from canopycube.geo.blocks import Block, block_boxes, tiles_of
from canopycube.geo.cells import Cell, cell_weight, cells_near, sampled_blocks
from canopycube.job.method import ChangeSettings, DegradationSettings
from canopycube.pipelines.optical.composite import Composites
from canopycube.pipelines.optical.degradation import endmembers_of
from canopycube.pipelines.optical.staging import HALO, SIDE
from canopycube.planning.change_labels import ChangeLabel
from canopycube.planning.plan import Plan
from canopycube.sources.scene import BANDS
from canopycube.work.days import day_number, year_of
from canopycube.work.keys import digest, make_key, seed_from
from canopycube.work.store import WorkStore
from canopycube.work.tasks import TaskList
from canopykernels.sampling import draw, rows_at
from canopykernels.timeline import change, history
from canopykernels.timeline.degradation import trace_degradation

_STATE = (*BANDS, "forest_likelihood", "evidence", "water", "last_forest", "first_open", "cleared_after")
_UNLABELLED = 2


@dataclass(frozen=True)
class BlockHistory:
    """The key to write, each epoch's composite, and for each period the cells that each model stands for."""

    key: str
    composites: list[str]
    models: list[dict[str, list[Cell]]]

    @property
    def inputs(self) -> list[str]:
        return [*self.composites, *chain(*self.models)]


class _Training(NamedTuple):
    period: int
    blocks: list[Block]
    labels: list[ChangeLabel]


class Changes:
    """The two change steps. `models` goes by key, and `histories` by block."""

    def __init__(self, plan: Plan, composites: Composites) -> None:
        self._plan = plan
        self._composites = composites.keys
        self._degradation = plan.job.degradation if plan.job.degradation.enabled else None
        self._days = [day_number(epoch.middle) for epoch in plan.job.epochs]
        self.models: dict[str, _Training] = {}
        self.histories = self._histories() if plan.job.periods else {}

    def inputs_of(self, tasks: TaskList, wanted: Set[str]) -> set[str]:
        """The models and composites that the `wanted` histories need, and that the work store lacks."""
        histories = (history for history in self.histories.values() if history.key in wanted)
        needed = {key for history in histories for key in history.inputs if tasks.lacks(key)}
        pairs = (pair for key in needed & self.models.keys() for pair in self._pairs(key).values())
        return needed | {key for pair in pairs for key in pair if tasks.lacks(key)}

    def add_tasks(self, tasks: TaskList, wanted: Set[str]) -> None:
        plan, settings = self._plan, self._plan.job.change
        tiles = tiles_of(self.histories, plan.job.compute.tile)
        tasks.totals.update({"fit change": len(self.models), "change": len(tiles)})
        for key, training in self.models.items():
            if key in wanted:
                pairs = self._pairs(key)
                arguments = key, plan.grid, pairs, training.labels, settings, seed_from(plan.job.seed, training.blocks)
                tasks.add("fit change", fit_change, *arguments, makes=[key], needs=chain(*pairs.values()))
        for tile in tiles:
            if blocks := {block: self.histories[block] for block in tile if self.histories[block].key in wanted}:
                makes = [history.key for history in blocks.values()]
                needs = [key for history in blocks.values() for key in history.inputs]
                method = self._days, settings, self._degradation
                tasks.add("change", map_change, plan.grid, blocks, *method, makes=makes, needs=needs)

    def _pairs(self, model_key: str) -> dict[Block, tuple[str, str]]:
        period, blocks, _ = self.models[model_key]
        return {block: (self._composites[period][block], self._composites[period + 1][block]) for block in blocks}

    def _histories(self) -> dict[Block, BlockHistory]:
        plan = self._plan
        sampled = sampled_blocks(plan.grid, plan.blocks)
        cells = {block: cells_near(plan.grid, block) for block in plan.blocks}
        used = {cell: sampled[cell] for near in cells.values() for cell in near}
        model_of = [self._models_of_cells(period, used) for period in range(len(plan.job.periods))]
        rules = plan.job.change.model_dump(include={"threshold", "regrowth_years", "drop_slivers"})
        settings = digest(rules, self._days, self._degradation)
        histories = {}
        for block, near in cells.items():
            models: list[dict[str, list[Cell]]] = [defaultdict(list) for _ in model_of]
            for period, keys in zip(models, model_of):
                for cell in near:
                    period[keys[cell]].append(cell)
            composites = [epoch[block] for epoch in self._composites]
            key = make_key("change", Changes, settings, composites, models)
            histories[block] = BlockHistory(key, composites, models)
        return histories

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
            self.models[keys[cell]] = _Training(period, blocks, labels)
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
    rng, core = np.random.default_rng(seed), np.pad(np.ones((SIDE - 2 * HALO,) * 2, bool), HALO)
    examples, given = [], []
    for block, composites in pairs.items():
        before, after = (_read_state(work, composite) for composite in composites)
        examples.append(change.draw_examples(before, after, core, settings.samples // len(pairs) + 1, rng))
        if labels:
            painted = rasterize(
                [(label.geometry, int(label.is_loss)) for label in labels],
                (SIDE, SIDE),
                fill=_UNLABELLED,
                transform=block.window(grid, HALO).transform,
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


def map_change(
    work: WorkStore,
    grid: GeoBox,
    blocks: dict[Block, BlockHistory],
    epoch_days: list[int],
    settings: ChangeSettings,
    degradation: DegradationSettings | None = None,
) -> None:
    model_of = cache(lambda key: work.read_record(key, change.ChangeModel))
    for block, needs in blocks.items():
        models: list[history.WeightedModels] = [
            [
                (model_of(key), sum(cell_weight(grid, block, cell, HALO) for cell in cells) if len(period) > 1 else 1.0)
                for key, cells in period.items()
            ]
            for period in needs.models
        ]
        states = _States(work, needs.composites)
        traced = history.trace(
            states,
            models,
            epoch_days,
            threshold=settings.threshold,
            regrowth_days=settings.regrowth_years * 365.25,
            drop_slivers=settings.drop_slivers,
        )
        layers = {"loss_after": traced.loss_after, "loss_by": traced.loss_by, "loss_year": year_of(traced.loss_by)}
        for period in range(len(models)):
            layers |= {
                f"change@{period}": traced.change[period],
                f"loss_likelihood@{period}": traced.loss_likelihood[period],
            }
        if degradation:
            periods = trace_degradation(
                states, len(epoch_days), endmembers_of(degradation), degradation.soil_change / 100
            )
            layers |= {f"degradation@{period}": classes for period, classes in enumerate(periods)}
        work.write_layers(needs.key, layers)
        work.finish(needs.key)


class _States:
    """A block's states by epoch. Only the first few are kept between uses, which bounds memory."""

    def __init__(self, work: WorkStore, keys: list[str]) -> None:
        self._work, self._keys = work, keys
        self._kept = [_read_state(work, key) for key in keys[:4]]

    def __call__(self, epoch: int) -> NDArray[np.int16]:
        return self._kept[epoch] if epoch < len(self._kept) else _read_state(self._work, self._keys[epoch])


def _read_state(work: WorkStore, key: str) -> NDArray[np.int16]:
    layers = work.read_layers(key)
    return np.stack([layers[name] for name in _STATE])
