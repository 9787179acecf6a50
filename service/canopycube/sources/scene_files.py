"""The open files of one scene, and the stored values of their layers."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from rasterio.windows import Window

from canopycube.errors import SceneError
from canopycube.geo.boxes import Box
from canopycube.io import ranges, sidecars, transfer
from canopycube.io.rasters import has_mask, open_raster, refuse_unreadable, stored_file, with_retries
from canopycube.io.remote_rasters import RemoteRaster
from canopycube.io.retry import persist
from canopycube.io.storage import is_url
from canopycube.sources.stored_scene import Layer, StoredScene

T = TypeVar("T")

# What one reader holds of a remote scene. It fits the read-ahead, a row of blocks and the sample of a whole scene.
MEMORY_BYTES = 192 * 2**20
# Every other band waits for the quality band, so more of it comes with its header: all of it, for a clipped scene.
_QUALITY_HEAD_BYTES = 256 * 2**10
# A reader that took no more than this was sampling, and a later one will want the same bytes.
_SAMPLING_BYTES = 8 * 2**20


class Counts(NamedTuple):
    """Stored values, the file's no-data value, and where its mask hides them, if it has one."""

    values: NDArray[Any]
    no_data: float | None
    is_masked: NDArray[np.bool_] | None


class _Marks(NamedTuple):
    """How the missing pixels of a file are marked, besides by its no-data tag."""

    no_data: dict[int, float]
    has_own_mask: bool
    mask_file: str | None


def window_of(box: Box) -> Window:
    height, width = box.shape
    return Window(box.left, box.top, width, height)


class SceneFiles:
    """For one thread. Fetching the headers of remote files starts at once."""

    def __init__(self, scene: StoredScene, layers: Iterable[Layer]) -> None:
        self._scene = scene
        self._datasets: dict[str, Any] = {}
        self._marks: dict[str, _Marks] = {}
        self._grids: dict[object, GeoBox] = {}
        self._remote: dict[str, ranges.RemoteFile] = {}
        layers = [layer for layer in layers if is_url(stored_file(layer.href))]
        for layer in layers:
            self._start(layer)
        for file in self._remote.values():
            file.allowance = MEMORY_BYTES // len({stored_file(layer.href) for layer in layers})

    @property
    def is_remote(self) -> bool:
        return bool(self._remote)

    def close(self) -> None:
        for href in list(self._datasets):
            self._datasets.pop(href).close()
        was_sampling = sum(file.held for file in self._remote.values()) <= _SAMPLING_BYTES
        for file in self._remote.values():
            file.settle(keep_below=np.inf if was_sampling else 1)
            ranges.shelve(file, self._scene.fingerprint)

    def open(self, layer: Layer) -> Any:
        """Return a new dataset of a layer's file, for any thread, at the coarsest overview that is fine enough."""
        href = layer.href
        open_level = partial(open_raster, href, self._scene.access, file=self._remote.get(stored_file(href)))
        dataset = open_level()
        try:
            level = self._overview_level(layer, dataset)
        except BaseException:
            dataset.close()
            raise
        if level is None:
            return dataset
        dataset.close()
        return open_level(overview_level=level)

    def grid(self, layer: Layer) -> GeoBox:
        return self._using(layer, self.grid_of)

    def grid_of(self, dataset: Any) -> GeoBox:
        """Files on one grid get the same object, since making and comparing coordinate systems is slow."""
        frame = dataset.shape, dataset.transform, dataset.crs.to_wkt()
        return self._grids.get(frame) or self._grids.setdefault(frame, GeoBox(*frame))

    def request(self, layer: Layer, box: Box) -> None:
        """Start fetching what `read` will need."""
        if self._remote and isinstance(self._datasets.get(layer.href), RemoteRaster):
            self._using(layer, lambda dataset: dataset.request([layer.index], [window_of(box)]))

    def read(self, layer: Layer, box: Box) -> Counts:
        window = window_of(box)
        if layer.href not in self._marks:
            self._marks[layer.href] = self._find_marks(layer)
        marks = self._marks[layer.href]

        def read(dataset: Any) -> Counts:
            is_masked = dataset.read_masks(layer.index, window=window) == 0 if marks.has_own_mask else None
            no_data = marks.no_data.get(layer.index, dataset.nodata)
            return Counts(dataset.read(layer.index, window=window), no_data, is_masked)

        counts = self._using(layer, read)
        if marks.mask_file:
            return counts._replace(is_masked=self._read_mask_file(layer, marks.mask_file, window))
        return counts

    def _start(self, layer: Layer) -> None:
        scene = self._scene
        refuse_unreadable(layer.href, scene.access)
        head_bytes = _QUALITY_HEAD_BYTES if layer == scene.qa else ranges.HEAD_BYTES
        for location in (stored_file(layer.href), *self._sidecars(layer)):
            if location not in self._remote:
                self._remote[location] = ranges.borrow(location, scene.access, scene.fingerprint, head_bytes)
                self._remote[location].request_head()

    def _overview_level(self, layer: Layer, dataset: Any) -> int | None:
        """Flags cannot be averaged, and the coarser levels of JPEG 2000 are displaced and blur fill into data."""
        instrument = self._scene.instrument
        if not instrument.name or layer == self._scene.qa or dataset.driver != "GTiff":
            return None
        coarsest = instrument.pixel_metres / abs(dataset.transform.a) + 0.01
        if coarsest < 2 or not dataset.crs.is_projected:
            return None
        fitting = {factor: level for level, factor in enumerate(dataset.overviews(layer.index)) if factor <= coarsest}
        return fitting[max(fitting)] if fitting else None

    def _using(self, layer: Layer, action: Callable[[Any], T]) -> T:
        return self._retrying(layer.href, partial(self.open, layer), action)

    def _retrying(self, href: str, open_dataset: Callable[[], Any], action: Callable[[Any], T]) -> T:
        def attempt() -> T:
            if href not in self._datasets:
                self._datasets[href] = open_dataset()
            try:
                return action(self._datasets[href])
            except Exception:
                self._datasets.pop(href).close()
                raise

        # A scene takes thousands of small reads, and nearly all succeed. One that fails is simply made again.
        if href in self._datasets:
            with suppress(Exception):
                return attempt()
        return with_retries(attempt, what=f"scene {self._scene.id}", href=href, access=self._scene.access)

    def _sidecars(self, layer: Layer) -> list[str]:
        """An archive serves its products as they were made, so asking it for files beside them would be a waste."""
        href = layer.href
        is_product = any(band.fill is not None for band in self._scene.bands.values())
        if stored_file(href) != href or (is_url(href) and (is_product or "?" in href)):
            return []
        return [href + sidecars.NO_DATA_SUFFIX, href + sidecars.MASK_SUFFIX]

    def _find_marks(self, layer: Layer) -> _Marks:
        no_data: dict[int, float] = {}
        mask_file = None
        for location in filter(self._exists, self._sidecars(layer)):
            if location.endswith(sidecars.MASK_SUFFIX):
                mask_file = location
            else:
                no_data = sidecars.no_data_values(persist(partial(self._read_xml, location), what=location), location)
        return _Marks(no_data, self._using(layer, has_mask), mask_file)

    def _exists(self, location: str) -> bool:
        def ask() -> bool:
            # A bucket that may not be listed refuses a key that it lacks, and some sites answer with a page.
            with suppress(FileNotFoundError, PermissionError, SceneError):
                with suppress(transfer.NoRangesError):
                    self._remote[location].identity()
                return True
            return False

        return persist(ask, what=location) if is_url(location) else Path(location).is_file()

    def _read_xml(self, location: str) -> bytes:
        content = b""
        for chunk in transfer.chunks(location, self._scene.access):
            if len(content := content + chunk) > sidecars.MOST_XML_BYTES:
                raise SceneError(f"{location} is over {sidecars.MOST_XML_BYTES // 2**20} MB; delete it")
        return content

    def _read_mask_file(self, layer: Layer, location: str, window: Window) -> NDArray[np.bool_]:
        height, width = self._using(layer, lambda dataset: dataset.shape)

        def read(mask: Any) -> NDArray[np.bool_]:
            # The layer may be read at an overview, and the mask has one band for all or one for each.
            down, across = mask.height / height, mask.width / width
            own = Window(window.col_off * across, window.row_off * down, window.width * across, window.height * down)
            return mask.read(min(layer.index, mask.count), window=own, out_shape=(window.height, window.width)) == 0

        file = self._remote.get(location)
        return self._retrying(
            location, partial(open_raster, location, self._scene.access, file=file, is_placed=False), read
        )
