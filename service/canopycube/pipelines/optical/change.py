"""The change step: each block's history, from all of its views, its composites and the change trees."""

from collections import defaultdict
from collections.abc import Iterator, Set
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.geo.blocks import Block, tiles_of
from canopycube.geo.cells import Cell, cell_weight, cells_near
from canopycube.job.method import ChangeSettings, DegradationSettings
from canopycube.pipelines.optical.change_trees import ChangeTrees, state_of
from canopycube.pipelines.optical.composite import Composites, read_composite
from canopycube.pipelines.optical.degradation import endmembers_of
from canopycube.pipelines.optical.sequence import ViewSequence
from canopycube.pipelines.optical.view import StoredView, Views
from canopycube.pipelines.optical.windows import halo_of, metres_of, side_of
from canopycube.planning.plan import Plan
from canopycube.work.days import day_number, year_of
from canopycube.work.keys import digest, make_key
from canopycube.work.store import Layers, WorkStore
from canopycube.work.tasks import TaskList
from canopykernels.timeline.change import LIKELIHOOD, ChangeModel, WeightedModels
from canopykernels.timeline.degradation import trace_degradation
from canopykernels.timeline.following import Course, follow
from canopykernels.timeline.history import book_course
from canopykernels.timeline.pairs import compare_epochs

_DAYS_A_YEAR = 365.25
_STATES_KEPT = 4


@dataclass(frozen=True)
class BlockHistory:
    """The key to write, each epoch's views and composite, and for each period the cells that each model stands for."""

    key: str
    views: list[list[StoredView]]
    composites: list[str]
    models: list[dict[str, list[Cell]]]

    @property
    def inputs(self) -> list[str]:
        return [*self.composites, *chain(*self.models)]

    @property
    def view_keys(self) -> list[str]:
        return [view.key for views in self.views for view in views]


@dataclass(frozen=True)
class Following:
    """What is the same for every block. `by_pairs` leaves the decision to pairs of composites, as in the paper."""

    grid: GeoBox
    epoch_days: list[int]
    by_pairs: bool
    change: ChangeSettings
    degradation: DegradationSettings | None


class Changes:
    """The change step. `histories` goes by block."""

    def __init__(self, plan: Plan, views: Views, composites: Composites, trees: ChangeTrees) -> None:
        job = plan.job
        self._plan = plan
        self._views = views
        days = [day_number(epoch.middle) for epoch in job.epochs]
        by_pairs = job.composite.rule == "closest" or bool(plan.change_labels)
        degradation = job.degradation if job.degradation.enabled and job.periods else None
        self._settings = Following(plan.grid, days, by_pairs, job.change, degradation)
        rules = job.change.model_dump(include={"threshold", "regrowth_years", "drop_slivers"})
        shared = digest(rules, days, by_pairs, degradation)
        self.histories: dict[Block, BlockHistory] = {}
        for block in plan.blocks:
            models: list[dict[str, list[Cell]]] = [defaultdict(list) for _ in trees.of_cell]
            for cell in cells_near(plan.grid, block):
                for period, keys in zip(models, trees.of_cell):
                    period[keys[cell]].append(cell)
            own = [keys[block] for keys in composites.keys]
            key = make_key("change", Changes, shared, own, models)
            self.histories[block] = BlockHistory(key, [epoch[block] for epoch in views.of_block], own, models)

    def inputs_of(self, wanted: Set[str]) -> set[str]:
        """The models and composites that the `wanted` histories need."""
        return {key for history in self.histories.values() if history.key in wanted for key in history.inputs}

    def add_tasks(self, tasks: TaskList, wanted: Set[str]) -> None:
        tiles = tiles_of(self.histories, self._plan.job.compute.tile)
        tasks.totals["change"] = len(tiles)
        for tile in tiles:
            if blocks := {block: self.histories[block] for block in tile if self.histories[block].key in wanted}:
                views = [key for history in blocks.values() for key in history.view_keys]
                self._views.add_tasks(tasks, views)
                makes = [history.key for history in blocks.values()]
                needs = chain(views, *(history.inputs for history in blocks.values()))
                tasks.add("change", map_change, self._settings, blocks, makes=makes, needs=needs)


def map_change(work: WorkStore, settings: Following, blocks: dict[Block, BlockHistory]) -> None:
    """Store each block's history under its key."""
    keys = {key for history in blocks.values() for key in chain(*history.models)}
    models = dict(zip(keys, work.for_each(partial(work.read_record, kind=ChangeModel), keys)))
    notes = {} if settings.by_pairs else work.notes({key for history in blocks.values() for key in history.view_keys})
    work.for_each(lambda block: _store_history(work, settings, block, blocks[block], models, notes), blocks)


def _store_history(
    work: WorkStore,
    settings: Following,
    block: Block,
    history: BlockHistory,
    model_of: dict[str, ChangeModel],
    notes: dict[str, Any],
) -> None:
    models: list[WeightedModels] = [
        [
            (model_of[key], _weight(settings.grid, block, cells) if len(period) > 1 else 1.0)
            for key, cells in period.items()
        ]
        for period in history.models
    ]
    states = _States(work, history.composites)
    if settings.by_pairs:
        layers = _by_pairs(settings, states, models)
    else:
        sequence = ViewSequence(work, block, side_of(settings.grid), history.views, notes)
        layers = _by_views(settings, states, models, sequence)
    layers["loss_year"] = year_of(layers["loss_by"])
    if degradation := settings.degradation:
        epochs = len(history.composites)
        state_in = partial(_forest_by_both, states, layers)
        periods = trace_degradation(
            state_in, epochs, endmembers_of(degradation), degradation.soil_change / 100, metres_of(settings.grid)
        )
        layers |= {f"degradation@{period}": classes for period, classes in enumerate(periods)}
    work.write_layers(history.key, layers | states.passed_on)
    work.finish(history.key)


def history_layers(key: str, work: WorkStore) -> Iterator[Layers]:
    """Yield a history as the cube holds it."""
    yield work.read_layers(key)


def _forest_by_both(states: "_States", history: Layers, epoch: int) -> NDArray[np.int16]:
    """An epoch's state, as forest only where the whole record agrees. A green field that browns is not degraded."""
    state = states(epoch).copy()
    np.minimum(state[LIKELIHOOD], history[f"forest_likelihood@{epoch}"], out=state[LIKELIHOOD])
    return state


def _weight(grid: GeoBox, block: Block, cells: list[Cell]) -> NDArray[np.float32]:
    return np.sum([cell_weight(grid, block, cell, halo_of(grid)) for cell in cells], axis=0)


def _by_pairs(settings: Following, states: "_States", models: list[WeightedModels]) -> Layers:
    rules = settings.change
    return compare_epochs(
        states,
        models,
        settings.epoch_days,
        threshold=rules.threshold,
        regrowth_days=rules.regrowth_years * _DAYS_A_YEAR,
        drop_slivers=rules.drop_slivers,
        pixel_metres=metres_of(settings.grid),
    )


def _by_views(settings: Following, states: "_States", models: list[WeightedModels], sequence: ViewSequence) -> Layers:
    rules = settings.change
    followed = sequence.apply(
        lambda votes, days, rows: follow(
            votes,
            days,
            states.prior[rows],
            epochs=len(settings.epoch_days),
            threshold=rules.threshold,
            regrowth_days=rules.regrowth_years * _DAYS_A_YEAR,
        )
    )
    return book_course(
        Course(*followed),
        states,
        models,
        threshold=rules.threshold,
        drop_slivers=rules.drop_slivers,
        pixel_metres=metres_of(settings.grid),
    )


class _States:
    """A block's states by epoch. Only the first few are kept between uses, which bounds memory.

    `passed_on` gathers what the history takes from the composites as it is, once each has been asked for.
    """

    def __init__(self, work: WorkStore, keys: list[str]) -> None:
        self._work = work
        self._keys = keys
        self._kept: dict[int, NDArray[np.int16]] = {}
        self.passed_on: Layers = {}
        self(0)

    def __call__(self, epoch: int) -> NDArray[np.int16]:
        if epoch in self._kept:
            return self._kept[epoch]
        layers = read_composite(self._work, self._keys[epoch])
        if epoch == 0:
            self.prior = layers["prior"].copy()
        self.passed_on[f"water@{epoch}"] = layers["water"].copy()
        self.passed_on["last_seen"] = np.maximum(
            layers["last_seen"], self.passed_on.get("last_seen", layers["last_seen"])
        )
        state = state_of(layers)
        if epoch < _STATES_KEPT:
            self._kept[epoch] = state
        return state
