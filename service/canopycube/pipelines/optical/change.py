"""The change steps: trees for each period and cell, then each block's history."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from rasterio.features import rasterize

from canopycube.geo.blocks import Block
from canopycube.geo.cells import Cell, cell_weight
from canopycube.job.method import ChangeSettings, DegradationSettings
from canopycube.pipelines.optical.degradation import endmembers_of
from canopycube.pipelines.optical.staging import HALO, SIDE
from canopycube.planning.change_labels import ChangeLabel
from canopycube.sources.scene import BANDS
from canopycube.work.store import WorkStore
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
        layers = {"loss_after": traced.loss_after, "loss_by": traced.loss_by}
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
