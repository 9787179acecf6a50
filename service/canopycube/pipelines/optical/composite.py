"""The composite step: an epoch's layers for each block of a tile, from its stored views."""

from collections.abc import Iterator, Set
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.cube.schema import EVIDENCE_UNITS
from canopycube.geo.blocks import Block, tiles_of
from canopycube.job.method import DegradationSettings
from canopycube.pipelines.optical import reference
from canopycube.pipelines.optical.degradation import fraction_layers
from canopycube.pipelines.optical.lighting import ground_gradient
from canopycube.pipelines.optical.reference import REFERENCES, References, StagedReference
from canopycube.pipelines.optical.sequence import ViewSequence
from canopycube.pipelines.optical.view import PICKED, StoredView, Views
from canopycube.pipelines.optical.windows import halo_of
from canopycube.planning.plan import Plan
from canopycube.sources.maps.elevation import Dem
from canopycube.sources.scene import BANDS
from canopycube.work.keys import digest, make_key
from canopycube.work.store import Layers, WorkStore
from canopycube.work.tasks import TaskList
from canopykernels.imagery import clouds
from canopykernels.imagery.observation import N_BANDS, NO_DATA
from canopykernels.imagery.packing import unpack
from canopykernels.timeline import composite
from canopykernels.timeline.votes import CLEAR, ENOUGH

# Water that is flagged as shadow this often, and never seen otherwise, is a lake.
_REPEATED = 2
# Water is level. The allowance is for DEM noise and for banks.
_MAX_WATER_SLOPE = 0.25


@dataclass(frozen=True)
class Compositing:
    """What is the same for every block of an epoch."""

    grid: GeoBox
    closest: bool
    reference: StagedReference
    forest_threshold: int
    dem: Dem | None


class Composites:
    """The composite step. `keys` holds each block's key, for each epoch in turn."""

    def __init__(self, plan: Plan, references: References, views: Views) -> None:
        job = plan.job
        self._plan = plan
        self._views = views
        self._settings = [
            Compositing(
                plan.grid,
                job.composite.rule == "closest",
                references.by_epoch[epoch.name],
                job.reference.forest_threshold,
                plan.dem,
            )
            for epoch in job.epochs
        ]
        self.keys = []
        for settings, of_block in zip(self._settings, views.of_block):
            surroundings = settings.reference.identity, settings.forest_threshold, plan.dem and plan.dem.fingerprint
            shared = digest(job.composite, str(plan.grid.crs), plan.grid.transform[:6], surroundings)
            self.keys.append(
                {
                    block: make_key("composite", Composites, shared, block, [view.key for view in own])
                    for block, own in of_block.items()
                }
            )

    def add_tasks(self, tasks: TaskList, wanted: Set[str]) -> None:
        tiles = tiles_of(self._plan.blocks, self._plan.job.compute.tile)
        tasks.totals["composite"] = len(tiles) * len(self.keys)
        for tile in tiles:
            for settings, keys, views in zip(self._settings, self.keys, self._views.of_block):
                if blocks := {block: (keys[block], views[block]) for block in tile if keys[block] in wanted}:
                    needs = [view.key for block in blocks for view in views[block]]
                    self._views.add_tasks(tasks, needs)
                    makes = [keys[block] for block in blocks]
                    tasks.add("composite", composite_tile, settings, blocks, makes=makes, needs=[*needs, REFERENCES])


def composite_tile(work: WorkStore, settings: Compositing, blocks: dict[Block, tuple[str, list[StoredView]]]) -> None:
    """Store each block's composite under its key."""
    notes = work.notes({view.key for _, views in blocks.values() for view in views})
    labels = reference.Labels(work, settings.reference, settings.forest_threshold, erosion=1)

    def store(block: Block) -> None:
        key, views = blocks[block]
        place = block.window(settings.grid, halo_of(settings.grid))
        sequence = ViewSequence(work, block, place.width, [views], notes)
        layers = _composite_block(settings, place, sequence, labels.on(place))
        work.write_layers(key, layers)
        work.finish(key)

    work.for_each(store, blocks)


def read_composite(work: WorkStore, key: str) -> Layers:
    """Return a composite's layers, with its bands as reflectance."""
    layers = work.read_layers(key)
    return layers | {band: unpack(layers[band].astype(np.uint8)) for band in BANDS}


def epoch_layers(key: str, epoch: str, work: WorkStore, *, degradation: DegradationSettings | None) -> Iterator[Layers]:
    """Yield a composite as the cube holds it."""
    layers = read_composite(work, key)
    layers["evidence"] = np.minimum(layers["evidence"] // (CLEAR // EVIDENCE_UNITS), 254)
    if degradation:
        layers |= fraction_layers(layers, degradation)
    yield {f"{name}@{epoch}": values for name, values in layers.items()}


def _composite_block(settings: Compositing, place: GeoBox, sequence: ViewSequence, labels: NDArray[np.uint8]) -> Layers:
    # Only the interiors, as the reference is too coarse to place an edge.
    prior = (labels & reference.FOREST_INTERIOR > 0).astype(np.int8) - (labels & reference.OPEN_INTERIOR > 0)
    if settings.closest:
        ranks = [composite.counts_from_forest(unpack(bands[:N_BANDS])) for bands in sequence.each("bands")]
        stacked = np.stack(ranks or [np.zeros(labels.shape, np.int16)])
        tallied = sequence.apply(lambda votes, days, rows: composite.tally_closest(votes, days, stacked[:, rows]))
    else:
        tallied = sequence.apply(lambda votes, days, rows: composite.tally(votes, days, prior[rows]))
    tally = composite.Tally(*tallied)
    days = np.append(sequence.days.number, NO_DATA).astype(np.int16)
    layers = _picked(sequence, tally.chosen) | {
        "forest_likelihood": tally.likelihood,
        "clear_count": tally.clear_count,
        "water": tally.water,
        "date": days.take(tally.chosen.view(np.uint16), mode="clip"),
        "evidence": tally.evidence,
        "last_forest": tally.last_forest,
        "first_open": tally.first_open,
        "cleared_after": tally.cleared_after,
        "last_seen": tally.last_seen,
        "prior": prior.astype(np.int16),
    }
    _settle_water(settings, place, layers, tally.always_shaded, labels & reference.WATER > 0)
    return layers


def _picked(sequence: ViewSequence, chosen: NDArray[np.int16]) -> Layers:
    """The PICKED layers of each pixel's chosen view. The bands stay packed."""
    picked = np.zeros((len(PICKED), *chosen.shape), np.uint8)
    positions = [position for position in range(len(sequence.days.number)) if (chosen == position).any()]
    for position, bands in zip(positions, sequence.each("bands", positions)):
        composite.take_chosen(picked.reshape(len(PICKED), -1), bands.reshape(len(PICKED), -1), chosen.ravel(), position)
    layers = picked.astype(np.int16)
    np.copyto(layers[N_BANDS:], NO_DATA, where=chosen == NO_DATA)
    return dict(zip(PICKED, layers))


def _settle_water(
    settings: Compositing, place: GeoBox, layers: Layers, shaded: NDArray[np.int16], on_map: NDArray[np.bool_]
) -> None:
    """Quality bands take lakes for shadow, and images take steep shade for lakes (Hansen et al. 2008, 4.5)."""
    if shaded.any():
        lake = (shaded >= _REPEATED) | ((shaded > 0) & on_map)
        for name, value in {"water": 1, "forest_likelihood": 0, "evidence": ENOUGH}.items():
            layers[name][lake] = value
        layers["first_open"][lake] = layers["date"][lake]
    if settings.dem and (layers["water"] == 1).any():
        slope = np.hypot(*ground_gradient(settings.dem, place))
        shade = (layers["water"] == 1) & (slope > _MAX_WATER_SLOPE)
        hidden = {"water": NO_DATA, "forest_likelihood": NO_DATA, "evidence": 0, "quality": clouds.HIGH}
        for name, value in hidden.items():
            layers[name][shade] = value
