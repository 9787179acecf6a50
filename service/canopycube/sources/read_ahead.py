"""Fetching the windows that a reader has announced, in a thread of its own, before they are read."""

import threading
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import rasterio
from odc.geo.geobox import GeoBox
from rasterio.errors import RasterioIOError
from rasterio.windows import Window

from canopycube.errors import SceneError
from canopycube.geo.boxes import Box
from canopycube.io import traffic
from canopycube.io.rasters import gdal_options
from canopycube.io.remote_rasters import RemoteRaster
from canopycube.sources.placement import place
from canopycube.sources.scene_files import MEMORY_BYTES, SceneFiles, window_of
from canopycube.sources.stored_scene import Layer
from canopycube.sources.warp import Warp
from canopykernels.imagery.observation import FLAGS

# How far fetching may run ahead of reading. Windows are asked for in batches, so that neighbours share requests.
_AHEAD_BYTES = MEMORY_BYTES // 3
_BATCH_BYTES = _AHEAD_BYTES // 2
_CLOSING_SECONDS = 0.5


class ReadAhead:
    """Only a hint: a failure here is dropped, and the reader meets it again if it does read that window.

    `shows_ground` says from a window's quality values whether the other bands are worth fetching there.
    """

    def __init__(
        self,
        files: SceneFiles,
        layers: Mapping[int, Layer],
        warp: Warp | None,
        shows_ground: Callable[[Any, GeoBox], bool],
    ) -> None:
        self._files = files
        self._layers = layers
        self._warp = warp
        self._shows_ground = shows_ground
        self._changed = threading.Condition()
        self._announced: list[GeoBox] = []
        # The windows before these positions have been read, and asked for.
        self._reached = 0
        self._asked = 0
        # The position after each batch that has not been read to its end, and its bytes.
        self._batches: deque[tuple[int, int]] = deque()
        self._still_wanted = 0
        self._is_closed = False
        self._rasters: dict[str, tuple[Any, GeoBox]] = {}
        self._thread = threading.Thread(target=self._run, name="canopycube-read-ahead", daemon=True)
        self._thread.start()

    def announce(self, grids: list[GeoBox], enough: int) -> None:
        with self._changed:
            self._still_wanted += enough
            self._announced += grids
            self._changed.notify_all()

    def reach(self, grid: GeoBox) -> None:
        """Wait until a window has been asked for, if it was announced. Those before it are taken as done with."""
        with self._changed:
            try:
                position = self._announced.index(grid, self._reached)
            except ValueError:
                return
            self._reached = position + 1
            self._asked = max(self._asked, position)
            while self._batches and self._batches[0][0] <= position:
                self._batches.popleft()
            self._changed.notify_all()
            with traffic.waiting():
                self._changed.wait_for(lambda: self._asked > position or self._is_closed)

    def close(self) -> None:
        self._stop()
        self._thread.join(_CLOSING_SECONDS)

    def _stop(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def _run(self) -> None:
        traffic.work_in_background()
        try:
            with rasterio.Env(**gdal_options()):
                while self._wait_for_room():
                    self._ask_for_batch()
        finally:
            self._stop()
            self._close_rasters()

    def _wait_for_room(self) -> bool:
        def may_go_on() -> bool:
            has_room = sum(size for _, size in self._batches) <= _AHEAD_BYTES - _BATCH_BYTES
            return self._asked < len(self._announced) and (has_room or self._asked < self._reached)

        with self._changed:
            self._changed.wait_for(lambda: self._is_closed or may_go_on())
            return not self._is_closed

    def _ask_for_batch(self) -> None:
        first = self._asked
        batch: list[dict[int, Window]] = []
        size = 0
        try:
            self._open_rasters()
            batch, size = self._next_batch(first)
            self._request(batch, self._announced[first : first + len(batch)])
        except Exception:
            self._close_rasters()
        with self._changed:
            self._asked = max(self._asked, first + max(len(batch), 1))
            self._batches.append((self._asked, size))
            self._changed.notify_all()

    def _open_rasters(self) -> None:
        for layer in self._layers.values():
            if layer.href not in self._rasters and not self._is_closed:
                # A scene can do without some of its files.
                with suppress(FileNotFoundError, RasterioIOError, SceneError):
                    raster = self._files.open(layer)
                    self._rasters[layer.href] = raster, self._files.grid_of(raster)

    def _close_rasters(self) -> None:
        while self._rasters:
            self._rasters.popitem()[1][0].close()

    def _next_batch(self, first: int) -> tuple[list[dict[int, Window]], int]:
        """Return each layer's window for the grids from `first` on that make a batch, and their bytes."""
        batch: list[dict[int, Window]] = []
        counted: set[tuple[str, tuple[int, int]]] = set()
        size = 0
        while size < _BATCH_BYTES and first + len(batch) < len(self._announced):
            windows = self._windows(self._announced[first + len(batch)])
            batch.append(windows)
            for index, window in windows.items():
                layer = self._layers[index]
                spans = {(layer.href, span) for span in self._rasters[layer.href][0].spans([layer.index], window)}
                size += sum(stop - start for _, (start, stop) in spans - counted)
                counted |= spans
        return batch, size

    def _windows(self, grid: GeoBox) -> dict[int, Window]:
        windows = {}
        placements: dict[int, Any] = {}
        for index, layer in self._layers.items():
            raster, own = self._rasters.get(layer.href, (None, None))
            if own is None or not isinstance(raster, RemoteRaster):
                continue
            if id(own) not in placements:
                placements[id(own)] = place(grid, own, self._warp)
            if placement := placements[id(own)]:
                windows[index] = window_of(placement.box.overlap(Box.whole(own.shape.yx)))
        return windows

    def _request(self, batch: list[dict[int, Window]], grids: list[GeoBox]) -> None:
        if quality := self._layers.get(FLAGS):
            self._request_layer(FLAGS, batch)
            raster = self._rasters[quality.href][0]
            batch = [
                windows
                for windows, grid in zip(batch, grids)
                if FLAGS not in windows or self._shows_ground(raster.read(quality.index, window=windows[FLAGS]), grid)
            ]
        with self._changed:
            batch = [windows for windows in batch if windows][: self._still_wanted]
            self._still_wanted -= len(batch)
        for index in self._layers.keys() - {FLAGS}:
            self._request_layer(index, batch)

    def _request_layer(self, index: int, batch: list[dict[int, Window]]) -> None:
        layer = self._layers[index]
        wanted = [windows[index] for windows in batch if index in windows]
        if wanted and not self._is_closed:
            self._rasters[layer.href][0].request([layer.index], wanted)
