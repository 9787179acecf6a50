"""The plan of a reference that is built from MODIS reflectance: its granules, its training and its chunks."""

from __future__ import annotations

import datetime as dt
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import pyproj
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox

from canopycube.errors import InputError
from canopycube.geo import sinusoidal
from canopycube.geo.boxes import Box
from canopycube.geo.geometry import project, widened
from canopycube.geo.modis_tiles import REFERENCE_CHUNK, modis_squares
from canopycube.io.files import fingerprint
from canopycube.io.storage import without_secrets
from canopycube.job import Job
from canopycube.job.epochs import Epoch
from canopycube.job.inputs import MODIS_CATALOGUES
from canopycube.job.method import PAPER_PRESET, GridSettings
from canopycube.planning.training import Training, find_training
from canopycube.sources.catalogue.stac import Dates
from canopycube.sources.maps.layers import SCENE_REACH_DEGREES
from canopycube.sources.maps.reference import Reference
from canopycube.sources.modis.granules import REFLECTANCE, Granule, find_granules
from canopycube.sources.modis.reading import DATASETS

Chunk = tuple[int, int]
# The side of each method's pixels, in those of the 231.66 m grid.
STEPS = {"metrics": 1, "unmixing": 2}
_YEAR = dt.timedelta(days=365.25)
# More than a scene's raster reaches past its footprint.
_SCENE_MARGIN_DEGREES = 0.1
# More than the surroundings that the trees look at, where the sinusoidal grid is most sheared.
_CONTEXT_DEGREES = 0.06


def chunk_extent(chunk: Chunk) -> Box:
    top, left = (index * REFERENCE_CHUNK for index in chunk)
    return Box.of(top, left, top + REFERENCE_CHUNK, left + REFERENCE_CHUNK)


def chunks_around(chunk: Chunk) -> list[Chunk]:
    """A chunk and its eight neighbours, row by row."""
    return [(chunk[0] + down, chunk[1] + right) for down, right in product((-1, 0, 1), repeat=2)]


def chunks_under(extent: Box) -> list[Chunk]:
    rows, cols = (range(side.start // REFERENCE_CHUNK, (side.stop - 1) // REFERENCE_CHUNK + 1) for side in extent)
    return [(row, col) for row in rows for col in cols]


@dataclass(frozen=True)
class Series:
    """The granules of one span of days."""

    dates: Dates
    granules: tuple[Granule, ...] = field(repr=False)

    @cached_property
    def by_chunk(self) -> dict[Chunk, list[Granule]]:
        """The granules of each chunk that has reflectance."""
        found = defaultdict(list)
        for granule in self.granules:
            for chunk in chunks_under(granule.extent):
                found[chunk].append(granule)
        return {chunk: near for chunk, near in found.items() if any(g.product == REFLECTANCE for g in near)}

    def months(self, chunks: Iterable[Chunk]) -> list[int]:
        """How many months have reflectance in each chunk. A count over all would hide a tile that lacks most."""
        return [len({g.month for g in self.by_chunk[chunk] if g.product == REFLECTANCE}) for chunk in chunks]

    def describe(self, chunks: Iterable[Chunk]) -> dict[str, Any]:
        """`months` are those of the poorest of `chunks`."""
        counts, months = Counter(granule.name[:7] for granule in self.granules), min(self.months(chunks), default=0)
        return {"start": str(self.dates[0]), "end": str(self.dates[1]), "months": months, "granules": dict(counts)}


@dataclass(frozen=True, kw_only=True)
class BuiltReference(Reference):
    """One epoch's map, known by what it will be built from. It is small, as every Landsat task carries it."""

    chunks: frozenset[Chunk] = field(repr=False)
    about: Mapping[str, Any] = field(repr=False)

    @property
    def fingerprint(self) -> str:
        return self.about["fingerprint"]

    def describe(self) -> dict[str, Any]:
        return dict(self.about)


@dataclass(frozen=True)
class ModisPlan:
    """One model, and the epochs that it maps, by whose names `series` and `references` go.

    It is trained on `training_series` in `training_chunks`, of which `labelled_chunks` lie under `training`.
    `settings` holds whatever in the job decides values.
    """

    method: str
    settings: Mapping[str, Any]
    training: Training | None
    training_series: Series
    training_chunks: list[Chunk]
    labelled_chunks: list[Chunk]
    series: Mapping[str, Series]
    references: Mapping[str, BuiltReference]

    def is_carried(self, epoch: str) -> bool:
        return self.series[epoch].granules != self.training_series.granules

    def compared(self, epoch: str) -> frozenset[Chunk]:
        """The chunks in which bagged trees read `training_series` beside an epoch, to see what was cleared since."""
        if self.training and self.settings["regression"] == "bagged" and self.is_carried(epoch):
            return self.references[epoch].chunks.intersection(self.training_series.by_chunk)
        return frozenset()


def modis_grid(job: Job, region: shapely.Geometry) -> GeoBox:
    """The part of the method's MODIS grid that holds every pixel whose centre is in the region."""
    if job.grid not in (GridSettings(), GridSettings(**PAPER_PRESET["grid"])):
        raise InputError("A job without imagery makes its cube on the MODIS grid. Remove its [grid] table.")
    size = STEPS[job.reference.method] * sinusoidal.PIXEL
    west, south, east, north = project(region, sinusoidal.SINUSOIDAL).bounds
    left, right = (round((x - sinusoidal.LEFT) / size) for x in (west, east))
    top, bottom = (round((sinusoidal.TOP - y) / size) for y in (north, south))
    crs = pyproj.CRS(sinusoidal.SINUSOIDAL).to_wkt().replace('"unknown"', '"MODIS Sinusoidal"', 1)
    corner = Affine(size, 0, sinusoidal.LEFT + left * size, 0, -size, sinusoidal.TOP - top * size)
    return GeoBox((max(bottom - top, 2), max(right - left, 2)), corner, crs)


def plan_modis(
    job: Job, region: shapely.Geometry, footprints: Mapping[str, Sequence[shapely.Geometry]]
) -> tuple[ModisPlan, ...]:
    """Plan one model for each year of training that the epochs use.

    The maps cover the region, and the `footprints` of each epoch's Landsat scenes, which are fitted whole.
    """
    epochs_by_training = defaultdict(list)
    for epoch, training in zip(job.epochs, find_training(job, region).values()):
        epochs_by_training[training].append(epoch)
    if None in epochs_by_training and job.reference.method == "metrics":
        raise InputError(
            'method = "metrics" has nothing to learn from; set reference.training to a finer cover raster or a cube, '
            'or use method = "unmixing", which can do without'
        )
    spans = {epoch.name: _span(job, epoch.start, epoch.end) for epoch in job.epochs}
    training_spans = {
        training: _training_span(job, training, epochs) for training, epochs in epochs_by_training.items() if training
    }
    every = _find_series(job, region, {*spans.values(), *training_spans.values()})
    series, plans = _usable({name: every[span] for name, span in spans.items()}, job, region), []
    for training, epochs in epochs_by_training.items():
        training_series = every[training_spans[training]] if training else series[epochs[0].name]
        own = {epoch.name: series[epoch.name] for epoch in epochs}
        plans.append(_one_model(job, region, training, training_series, own, footprints))
    return tuple(plans)


def built_references(plans: Sequence[ModisPlan]) -> dict[str, BuiltReference]:
    return {epoch: reference for plan in plans for epoch, reference in plan.references.items()}


def _source(job: Job) -> str:
    return job.reference.source or MODIS_CATALOGUES[0]


def _with_context(area: shapely.Geometry) -> shapely.Geometry:
    return area.buffer(_CONTEXT_DEGREES, quad_segs=2).intersection(shapely.box(-180, -90, 180, 90))


def _find_series(job: Job, region: shapely.Geometry, spans: set[Dates]) -> dict[Dates, Series]:
    area = widened(region, SCENE_REACH_DEGREES) if job.imagery else _with_context(region)
    granules = find_granules(_source(job), DATASETS[job.reference.method], area, sorted(spans))
    return {span: Series(span, tuple(granule for granule in granules if granule.falls_in(span))) for span in spans}


def _one_model(
    job: Job,
    region: shapely.Geometry,
    training: Training | None,
    training_series: Series,
    series: Mapping[str, Series],
    footprints: Mapping[str, Sequence[shapely.Geometry]],
) -> ModisPlan:
    method, source, settings = job.reference.method, without_secrets(_source(job)), _settings(job)
    in_region = modis_squares(_with_context(region), REFERENCE_CHUNK)
    training_chunks = [chunk for chunk in in_region if chunk in training_series.by_chunk]
    labelled_chunks = _labelled_chunks(training, training_series, training_chunks) if training else []
    model = fingerprint(method, settings, training and training.identity, training_chunks, _identity(training_series))
    references = {}
    for name, own in series.items():
        reach = [widened(footprint, _SCENE_MARGIN_DEGREES) for footprint in footprints.get(name, ())]
        chunks = own.by_chunk.keys() & {*in_region, *modis_squares(shapely.union_all(reach), REFERENCE_CHUNK)}
        about = {"source": source, "kind": f"built by {method}", **own.describe(chunks)}
        about |= {"training": training and training.describe(), "fingerprint": fingerprint(model, _identity(own))}
        references[name] = BuiltReference(source, None, (), _footprint(own), chunks=frozenset(chunks), about=about)
    return ModisPlan(method, settings, training, training_series, training_chunks, labelled_chunks, series, references)


def _settings(job: Job) -> dict[str, Any]:
    own = job.modis.model_dump(exclude={"years"}) if job.reference.method == "unmixing" else {}
    regression = job.modis.regression or ("paper" if job.preset == "paper" else "bagged")
    return own | {"regression": regression, "seed": job.seed, "forest_threshold": job.reference.forest_threshold}


def _span(job: Job, start: dt.date, end: dt.date) -> Dates:
    """Unmixing reads the epoch. Metrics need every season, so a short epoch is widened about its middle."""
    if job.reference.method == "unmixing":
        return start, end
    lacking = dt.timedelta(days=max((job.modis.years * _YEAR - (end - start)).days - 1, 0) // 2)
    return start - lacking, end + lacking


def _training_span(job: Job, training: Training, epochs: list[Epoch]) -> Dates:
    """The nearest epoch's season, in the training's year."""
    if training.year is None and len(epochs) > 1:
        raise InputError(
            "the year of reference.training is not known, and the job has several epochs; "
            "set reference.year to the year that the map shows"
        )
    year = training.year or epochs[0].middle.year
    epoch = min(epochs, key=lambda epoch: abs(epoch.middle.year - year))
    shift = (0 if epoch.start.year <= year <= epoch.end.year else year - epoch.middle.year) * _YEAR
    return _span(job, epoch.start + shift, epoch.end + shift)


def _usable(series: dict[str, Series], job: Job, region: shapely.Geometry) -> dict[str, Series]:
    """Landsat is older than MODIS, so a Landsat epoch that has no granules takes the nearest one's, as in the paper."""
    present = [epoch for epoch in job.epochs if _footprint(series[epoch.name]).intersects(region)]
    for epoch in job.epochs:
        if epoch not in present and not (present and job.imagery):
            start, end = series[epoch.name].dates
            raise InputError(
                f"Epoch {epoch.name!r} has no MOD09A1 granule from {start} to {end} that touches the region. "
                "Widen its dates, or check the region and reference.source."
            )
    return {e.name: series[min(present, key=lambda other: abs(other.middle - e.middle)).name] for e in job.epochs}


def _labelled_chunks(training: Training, training_series: Series, training_chunks: list[Chunk]) -> list[Chunk]:
    if not training_chunks:
        raise InputError(
            f"reference.training shows {training.year}, and no MOD09A1 granule from {training_series.dates[0]} to "
            f"{training_series.dates[1]} touches the region; add those granules, or correct reference.year"
        )
    reach = _with_context(training.footprint)
    labelled = [chunk for chunk in training_chunks if sinusoidal.box_footprint(chunk_extent(chunk)).intersects(reach)]
    if labelled:
        return labelled
    raise InputError(f"the training {without_secrets(training.source)} misses the region; give a map of part of it")


def _identity(series: Series) -> list[tuple[str, str]]:
    return [(granule.name, granule.stamp) for granule in series.granules]


def _footprint(series: Series) -> shapely.Geometry:
    extents = dict.fromkeys(granule.extent for granule in series.granules if granule.product == REFLECTANCE)
    return shapely.union_all([sinusoidal.box_footprint(extent) for extent in extents])
