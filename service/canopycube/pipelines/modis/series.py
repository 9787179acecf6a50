"""A chunk's granules, read once, into what its method learns from: the 34 metrics, or a median composite."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from canopycube.geo.boxes import Box
from canopycube.planning.modis import STEPS, Chunk, chunk_extent
from canopycube.sources.maps.layers import needed
from canopycube.sources.modis import granules as products
from canopycube.sources.modis.granules import REFLECTANCE, SHARP_REFLECTANCE, TEMPERATURE, Granule
from canopycube.sources.modis.reading import DATASETS, read_temperature, read_view
from canopycube.sources.scene import BANDS
from canopycube.work.store import Layers, WorkStore
from canopykernels.imagery.observation import NIR, NO_DATA, RED
from canopykernels.modis.metrics import BAND_NUMBERS, METRICS, annual_metrics
from canopykernels.modis.views import UNUSABLE, View, best_view, median_view

CLEAR_COUNT = "clear_count"
_MOST_COUNTED = 254


def stage_series(work: WorkStore, key: str, method: str, granules: Sequence[Granule], chunk: Chunk) -> None:
    whole, step = chunk_extent(chunk), STEPS[method]
    covered = _covered(granules, whole)
    with needed("reference.source"):
        layers, count = (_metrics if method == "metrics" else _composite)(granules, covered)
    rows, cols = covered.within(whole).coarsened(step)
    padding = [(side.start, length - side.stop) for side, length in zip((rows, cols), whole.coarsened(step).shape)]
    layers = {name: np.pad(values, padding, constant_values=NO_DATA) for name, values in layers.items()}
    work.write_layers(key, layers | {CLEAR_COUNT: np.pad(count.clip(max=_MOST_COUNTED), padding)})
    work.finish(key)


def enlarged(values: NDArray, factor: int) -> NDArray:
    """Nearest neighbour, as in the paper."""
    return values.repeat(factor, axis=-2).repeat(factor, axis=-1)


def _covered(granules: Sequence[Granule], whole: Box) -> Box:
    """The part of a chunk that has reflectance, in whole pixels of every product."""
    parts = np.array([granule.extent.overlap(whole).edges for granule in granules if granule.product == REFLECTANCE])
    step = products.STEPS[TEMPERATURE]
    top, left = parts[:, :2].min(axis=0) // step * step
    bottom, right = np.ceil(parts[:, 2:].max(axis=0) / step) * step
    return Box.of(top, left, bottom, right)


def _composite(granules: Sequence[Granule], extent: Box) -> tuple[Layers, NDArray]:
    datasets = DATASETS["unmixing"][REFLECTANCE]
    bands, count = median_view([read_view(day, datasets, extent) for day in _by_date(granules, REFLECTANCE).values()])
    return dict(zip(BANDS, bands)), count


def _metrics(granules: Sequence[Granule], extent: Box) -> tuple[Layers, NDArray]:
    by_month, shape = _grouped(granules, attrgetter("month")), (len(BAND_NUMBERS), *extent.shape)
    months = np.full((len(by_month), shape[0] + 1, *shape[1:]), NO_DATA, np.int16)
    for month, own in zip(months, by_month.values()):
        month[:-1] = best_view(_sharpened_views(own, extent), shape)
        for day in _by_date(own, TEMPERATURE).values():
            warmth = read_temperature(day, DATASETS["metrics"][TEMPERATURE], extent)
            np.maximum(month[-1], enlarged(warmth, products.STEPS[TEMPERATURE]), out=month[-1])
    return dict(zip(METRICS, annual_metrics(months))), (months[:, RED] != NO_DATA).sum(axis=0)


def _sharpened_views(granules: Sequence[Granule], extent: Box) -> Iterator[View]:
    """Each date's seven bands at 250 m, with red and NIR from MOD09Q1 wherever that has a usable view."""
    datasets, sharp_days = DATASETS["metrics"], _by_date(granules, SHARP_REFLECTANCE)
    for date, day in _by_date(granules, REFLECTANCE).items():
        coarse = read_view(day, datasets[REFLECTANCE], extent, zenith=True)
        view = View(*(enlarged(part, products.STEPS[REFLECTANCE]) for part in coarse))
        if date in sharp_days:
            sharp = read_view(sharp_days[date], datasets[SHARP_REFLECTANCE], extent)
            for band, values in zip((RED, NIR), sharp.bands):
                np.copyto(view.bands[band], values, where=sharp.quality > UNUSABLE)
        yield view


def _by_date(granules: Sequence[Granule], product: str) -> dict[Hashable, list[Granule]]:
    return _grouped([granule for granule in granules if granule.product == product], attrgetter("date"))


def _grouped(granules: Sequence[Granule], key: Callable[[Granule], Hashable]) -> dict[Hashable, list[Granule]]:
    groups = defaultdict(list)
    for granule in granules:
        groups[key(granule)].append(granule)
    return dict(groups)
