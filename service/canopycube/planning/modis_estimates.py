"""What building a reference from MODIS will cost."""

from canopycube.geo.modis_tiles import REFERENCE_CHUNK
from canopycube.io.storage import is_url
from canopycube.planning.costs import Step
from canopycube.planning.modis import STEPS, ModisPlan, chunk_extent
from canopycube.sources.modis import granules
from canopycube.sources.modis.reading import DATASETS
from canopykernels.modis.metrics import METRICS

# A chunk's months are held as eight int16 layers, and its views as seven, with room to sort one.
_BYTES_PER_MONTH = 18 * REFERENCE_CHUNK**2
_BYTES_PER_VIEW = 24 * (REFERENCE_CHUNK // 2) ** 2
_WORKING_BYTES = 150e6
_CORE_SECONDS_PER_BYTE = 2e-8
# One for its header and one for its pixels, one after another.
_REQUESTS_PER_FILE = 2


def task_memory_bytes(plan: ModisPlan) -> float:
    """What the largest task holds, on top of the worker itself."""
    every = plan.training_series, *plan.series.values()
    if plan.method == "metrics":
        return _WORKING_BYTES + _BYTES_PER_MONTH * max(max(s.months(s.by_chunk), default=0) for s in every)
    return _WORKING_BYTES + _BYTES_PER_VIEW * max(len({granule.date for granule in s.granules}) for s in every)


def modis_step(plan: ModisPlan) -> Step:
    """What building adds to a plan. Bytes are counted unpacked."""
    maps = [(plan.series[epoch], chunk) for epoch, own in plan.references.items() for chunk in own.chunks]
    sampled = plan.labelled_chunks if plan.method == "metrics" else plan.training_chunks
    for_training = [(plan.training_series, chunk) for chunk in sampled]
    for_training += [(plan.training_series, chunk) for epoch in plan.series for chunk in plan.compared(epoch)]
    staged = {(series.dates, chunk): series.by_chunk[chunk] for series, chunk in (*maps, *for_training)}
    read = fetched = requests = 0
    for (_, chunk), near in staged.items():
        for granule in near:
            shared = granule.extent.overlap(chunk_extent(chunk))
            if not shared.is_empty:
                height, width = shared.coarsened(granules.STEPS[granule.product]).shape
                size = 2 * height * width * len(DATASETS[plan.method][granule.product])
                read += size
                if remote := sum(map(is_url, granule.hrefs.values())):
                    fetched += size
                    requests += _REQUESTS_PER_FILE * remote
    layers = 1 + (len(METRICS) if plan.method == "metrics" else len(DATASETS[plan.method][granules.REFLECTANCE]))
    tasks = len(staged) + len(plan.labelled_chunks) + len(maps) + 1
    return Step(
        "modis",
        tasks,
        read * _CORE_SECONDS_PER_BYTE,
        bytes_read=read,
        bytes_fetched=fetched,
        requests=requests,
        source_trips=requests,
        store_trips=4 * tasks,
        reads=9 * tasks,
        writes=3 * tasks,
        bytes_kept=2 * layers * len(staged) * (REFERENCE_CHUNK // STEPS[plan.method]) ** 2,
    )
