"""Reading any window of a scene as an observation, on the scene's own grid or another."""

from collections import defaultdict
from contextlib import ExitStack
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import rasterio
from affine import Affine
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from rasterio.windows import Window

from canopycube.errors import SceneError
from canopycube.geo.blocks import lattice_origin
from canopycube.geo.geometry import transformer
from canopycube.io.rasters import gdal_options, open_raster, with_retries
from canopycube.sources.landsat.quality import flag_table, temperature
from canopycube.sources.scene import BANDS, Layer, Scene
from canopycube.sources.warp import Warp
from canopykernels.imagery import observation
from canopykernels.imagery.observation import FLAGS, NO_DATA, REFLECTANCE_UNITS, THERMAL, VALID
from canopykernels.imagery.resampling import KNOT_STEP, resample

# Holds one row of blocks of a full scene, so that neighbouring windows do not decode a file's tile twice.
_CACHE_BYTES = 96 * 2**20
_SAME_LATTICE = 1e-3


class SceneReader:
    """A context manager that keeps a scene's files open between reads. `warp` is in the CRS of the grids read."""

    def __init__(self, scene: Scene, warp: Warp | None = None) -> None:
        self._scene, self._warp = scene, warp
        self._layers = {index: scene.bands[name] for index, name in enumerate(BANDS) if name in scene.bands}
        self._bands = list(self._layers)
        self._layers |= {index: layer for index, layer in ((THERMAL, scene.thermal), (FLAGS, scene.qa)) if layer}
        self._datasets: dict[str, Any] = {}
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(rasterio.Env(**gdal_options(self._scene.access) | {"GDAL_CACHEMAX": _CACHE_BYTES}))
        return self

    def __exit__(self, *_: object) -> None:
        for href in list(self._datasets):
            self._close(href)
        self._stack.close()

    @property
    def grid(self) -> GeoBox:
        """The grid of the scene's first band."""
        return next(iter(self._layers_by_grid))

    def read(self, grid: GeoBox) -> NDArray[np.int16]:
        """Return the observation on `grid`, blank where the scene has no valid pixel."""
        parts = [(indices, self._read_on(own, indices, grid)) for own, indices in self._layers_by_grid.items()]
        merged = parts[0][1]
        for indices, part in parts[1:]:
            if FLAGS not in indices:
                part[FLAGS] = merged[FLAGS]
            merged[[*indices, FLAGS]] = part[[*indices, FLAGS]]
        if len(parts) > 1:
            observation.settle_validity(merged, self._bands)
        return merged

    @cached_property
    def _layers_by_grid(self) -> dict[GeoBox, list[int]]:
        headers = defaultdict(list)
        for index, layer in self._layers.items():
            shape, transform, wkt = self._retrying(layer, lambda d: (d.shape, d.transform, d.crs and d.crs.to_wkt()))
            if not wkt:
                raise SceneError(f"{layer.href} has no coordinate reference system")
            headers[shape, transform, wkt].append(index)
        return {GeoBox(*header): indices for header, indices in headers.items()}

    def _read_on(self, own: GeoBox, indices: list[int], grid: GeoBox) -> NDArray[np.int16]:
        height, width = grid.shape.yx
        top, left = (origin % KNOT_STEP for origin in lattice_origin(grid))
        knots = _knots(grid, own, top, left, self._warp)
        if not np.isfinite(knots).all():
            return observation.blank((height, width))
        unmoved = knots - KNOT_STEP * np.indices(knots.shape[1:])
        shift = np.rint(unmoved[:, 0, 0])
        if np.abs(unmoved - shift[:, None, None]).max() < _SAME_LATTICE:
            return self._read_window(own, indices, Window(int(shift[1]) + left, int(shift[0]) + top, width, height))
        source_pixels = np.hypot(*(knots[:, 1, 1] - knots[:, 0, 0])) / np.hypot(KNOT_STEP, KNOT_STEP)
        taps = max(1, round(source_pixels))
        first = np.maximum(np.floor(knots.min(axis=(1, 2))) - taps, -1).astype(int)
        last = np.minimum(np.ceil(knots.max(axis=(1, 2))) + taps, own.shape.yx).astype(int)
        out = observation.blank((height, width))
        if (last > first).all():
            source = self._read_window(own, indices, Window(first[1], first[0], *(last - first + 1)[::-1]))
            if source[FLAGS].any():
                resample(source, tuple(first), knots, (top, left), taps, out)
        return out

    def _read_window(self, own: GeoBox, indices: list[int], window: Window) -> NDArray[np.int16]:
        out = observation.blank((window.height, window.width))
        top, left = max(window.row_off, 0), max(window.col_off, 0)
        bottom, right = np.minimum((window.row_off + window.height, window.col_off + window.width), own.shape.yx)
        if bottom <= top or right <= left:
            return out
        inner = Window(left, top, right - left, bottom - top)
        part = out[:, top - window.row_off : bottom - window.row_off, left - window.col_off : right - window.col_off]
        part[FLAGS] = VALID
        for index in sorted(indices, reverse=True):
            self._decode(index, inner, part)
            if index == FLAGS and not part[FLAGS].any():
                return observation.blank((window.height, window.width))
        bands = [index for index in indices if index < THERMAL]
        if len(bands) > 1 and FLAGS not in indices:
            # Files without a no-data tag pad with zeros, which no real pixel has in every band.
            zeros = [round(self._layers[band].offset * REFLECTANCE_UNITS) for band in bands]
            part[FLAGS] *= (part[bands] != np.array(zeros)[:, None, None]).any(axis=0)
        observation.settle_validity(part, bands)
        return out

    def _decode(self, index: int, window: Window, out: NDArray[np.int16]) -> None:
        layer = self._layers[index]
        counts, tag = self._retrying(layer, lambda dataset: (dataset.read(layer.index, window=window), dataset.nodata))
        fills = np.nan if layer.fill is None else layer.fill, np.nan if tag is None else tag
        if index == FLAGS:
            observation.look_up(counts.astype(np.uint16, copy=False), flag_table(self._scene.qa_layout), out[index])
        elif index != THERMAL:
            scale, offset = layer.scale * REFLECTANCE_UNITS, layer.offset * REFLECTANCE_UNITS
            observation.rescale(counts, scale, offset, fills, out[index])
        elif counts.dtype.itemsize <= 2:
            table = _temperature_table(
                counts.dtype.kind, layer.scale, layer.offset, layer.fill, tag, self._scene.planck
            )
            observation.look_up(counts.astype(np.uint16, copy=False), table, out[index])
        else:
            values = np.where(np.isin(counts, fills), np.nan, counts * layer.scale + layer.offset)
            out[THERMAL] = temperature(values, self._scene.planck)

    def _retrying(self, layer: Layer, action: Any) -> Any:
        def attempt() -> Any:
            if layer.href not in self._datasets:
                self._datasets[layer.href] = open_raster(layer.href, self._scene.access)
            try:
                return action(self._datasets[layer.href])
            except Exception:
                self._close(layer.href)
                raise

        return with_retries(attempt, what=f"scene {self._scene.id}", href=layer.href, access=self._scene.access)

    def _close(self, href: str) -> None:
        self._datasets.pop(href).close()


def _knots(grid: GeoBox, own: GeoBox, top: int, left: int, warp: Warp | None) -> NDArray[np.float64]:
    """Where fixed pixels of `grid`'s lattice fall in `own`. Being fixed, they are the same for every window."""
    assert own.crs is not None
    height, width = grid.shape.yx
    rows, cols = np.mgrid[-top : height + KNOT_STEP : KNOT_STEP, -left : width + KNOT_STEP : KNOT_STEP] + 0.5
    x, y = grid.transform * (cols, rows)
    if warp:
        x, y = np.add((x, y), warp.at(x, y))
    x, y = transformer(str(grid.crs), str(own.crs)).transform(x, y)
    if own.crs.geographic:
        middle = (own.transform * (own.width / 2, 0))[0]
        x = (x - middle + 180) % 360 + middle - 180
    col, row = (Affine.translation(-0.5, -0.5) * ~own.transform) * (x, y)
    return np.stack([row, col])


@lru_cache(maxsize=16)
def _temperature_table(
    kind: str, scale: float, offset: float, fill: float | None, tag: float | None, planck: tuple[float, float] | None
) -> NDArray[np.int16]:
    counts = np.arange(2**16, dtype=np.uint16).view(f"{kind}2")
    table = temperature(counts * scale + offset, planck)
    table[(counts == fill) | (counts == tag)] = NO_DATA
    return table
