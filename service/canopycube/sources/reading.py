"""Reading any window of a scene as an observation, on the scene's own grid or another."""

from collections.abc import Iterable
from contextlib import ExitStack
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import rasterio
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.errors import InputError, SceneError
from canopycube.geo.boxes import Box
from canopycube.io.rasters import gdal_options
from canopycube.sources.offsets import with_true_offset
from canopycube.sources.placement import place
from canopycube.sources.quality import flag_table, temperature
from canopycube.sources.read_ahead import ReadAhead
from canopycube.sources.scene_files import Counts, SceneFiles
from canopycube.sources.stored_scene import BANDS, Layer, StoredScene
from canopycube.sources.warp import Warp
from canopykernels.imagery import observation
from canopykernels.imagery.observation import CLOUD, FLAGS, NO_DATA, REFLECTANCE_UNITS, THERMAL, VALID
from canopykernels.imagery.resampling import resample

# Holds one row of blocks of a full scene, so that neighbouring windows do not decode a file's tile twice.
_CACHE_BYTES = 96 * 2**20
# Corrected products go down to -0.2, and saturated cloud under a low sun reaches about 2.
DARKEST, BRIGHTEST = -0.25, 2.5
# Fewer pixels than this say nothing about a file's scale.
_JUDGED_PIXELS = 100
# So many bands of real ground do not agree to four decimals.
_NEVER_ALIKE = 4
_FLOAT32_MOST = float(np.finfo(np.float32).max)


class SceneReader:
    """A context manager that keeps a scene's files open between reads. `warp` is in the CRS of the grids read."""

    def __init__(self, scene: StoredScene, warp: Warp | None = None) -> None:
        self._scene = scene = with_true_offset(scene)
        self._warp = warp
        self._layers = {index: scene.bands[name] for index, name in enumerate(BANDS) if name in scene.bands}
        self._bands = list(self._layers)
        self._layers |= {index: layer for index, layer in ((THERMAL, scene.thermal), (FLAGS, scene.qa)) if layer}
        self._unwanted_in_cloud: set[object] = set()
        self._ahead: ReadAhead | None = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._files = SceneFiles(self._scene, self._layers.values())
        self._stack.enter_context(rasterio.Env(**gdal_options(), GDAL_CACHEMAX=_CACHE_BYTES))
        self._stack.callback(self._files.close)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def grid(self) -> GeoBox:
        """The grid of the scene's first band."""
        return self._layers_by_grid[0][0]

    @property
    def has_thermal(self) -> bool:
        """Whether temperatures are read. A thermal file that is missing or does not open is done without."""
        return any(THERMAL in indices for _, indices in self._layers_by_grid)

    def prefetch(self, grids: Iterable[GeoBox], *, enough: int | None = None) -> None:
        """Announce windows in the order in which they will be read, and return at once.

        A remote scene's are then fetched ahead of the reads, within `scene_files.MEMORY_BYTES`. Windows that are
        announced in one call share requests. It is no error to leave some unread, or to read others. A caller that will
        stop after so many windows that hold any pixel says so with `enough`.
        """
        if not self._files.is_remote:
            return
        if self._ahead is None:
            self._ahead = ReadAhead(self._files, self._layers, self._warp, self._shows_ground)
            self._stack.callback(self._ahead.close)
        grids = list(grids)
        self._ahead.announce(grids, len(grids) if enough is None else enough)

    def skip_if_clouded(self, grids: Iterable[GeoBox]) -> None:
        """Let each of these windows be blank, and its bands unread, if the quality band flags all of it as cloud."""
        self._unwanted_in_cloud.update(map(_name, grids))

    def read(self, grid: GeoBox) -> NDArray[np.int16]:
        """Return the observation on `grid`, blank where the scene has no valid pixel."""
        groups = sorted(self._layers_by_grid, key=lambda group: FLAGS not in group[1])
        if self._ahead:
            self._ahead.reach(grid)
        merged = self._read_on(*groups[0], grid)
        for own, indices in groups[1:]:
            if not merged[FLAGS].any():
                return merged
            merged[indices] = self._read_on(own, indices, grid)[indices]
        if len(groups) > 1:
            observation.settle_validity(merged, self._bands)
        return merged

    @cached_property
    def _layers_by_grid(self) -> list[tuple[GeoBox, list[int]]]:
        groups: dict[int, tuple[GeoBox, list[int]]] = {}
        for index, layer in self._layers.items():
            try:
                own = self._files.grid(layer)
            except SceneError:
                if index == THERMAL:
                    continue
                raise
            groups.setdefault(id(own), (own, []))[1].append(index)
        return list(groups.values())

    def _read_on(self, own: GeoBox, indices: list[int], grid: GeoBox) -> NDArray[np.int16]:
        placement = place(grid, own, self._warp)
        if placement is None:
            return observation.blank(grid.shape.yx)
        box, knots, start_yx, taps = placement
        source = self._read_box(own, indices, box, grid)
        if knots is None:
            return source
        out = observation.blank(grid.shape.yx)
        if source[FLAGS].any():
            resample(source, (box.top, box.left), knots, start_yx, taps, out)
        return out

    def _read_box(self, own: GeoBox, indices: list[int], box: Box, grid: GeoBox) -> NDArray[np.int16]:
        out = observation.blank(box.shape)
        inner = box.overlap(Box.whole(own.shape.yx))
        part = out[:, *inner.within(box)]
        if FLAGS in indices:
            self._decode(FLAGS, inner, part)
            if not self._is_worth_reading(part[FLAGS], grid):
                part[FLAGS] = 0
                return out
        else:
            part[FLAGS] = VALID
        others = [index for index in indices if index != FLAGS]
        for index in others:
            self._files.request(self._layers[index], inner)
        for index in others:
            self._decode(index, inner, part)
        bands = [index for index in indices if index < THERMAL]
        if len(bands) > 1 and (FLAGS not in indices or self._layers[bands[0]].fill is None):
            part[FLAGS] *= ~self._is_untagged_fill(part, bands)
        observation.settle_validity(part, bands)
        return out

    def _is_untagged_fill(self, part: NDArray[np.int16], bands: list[int]) -> NDArray[np.bool_]:
        """Masking and clipping write one value, such as 0 or -999, into every band. No real pixel is like that."""
        values = part[bands]
        zeros = [round(self._layers[band].offset * REFLECTANCE_UNITS) for band in bands]
        is_zero = (values == np.array(zeros, np.int16)[:, None, None]).all(axis=0)
        return is_zero | ((values == values[0]).all(axis=0) & ((values[0] < 0) | (len(bands) >= _NEVER_ALIKE)))

    def _decode(self, index: int, box: Box, out: NDArray[np.int16]) -> None:
        layer = self._layers[index]
        counts = self._files.read(layer, box)
        if index == FLAGS:
            self._decode_flags(counts.values, out[index])
        elif index == THERMAL:
            self._decode_temperature(layer, counts, out[index])
        else:
            self._decode_reflectance(layer, counts, out[index])
        if counts.is_masked is not None:
            out[index][counts.is_masked] = 0 if index == FLAGS else NO_DATA

    def _decode_flags(self, values: NDArray[Any], out: NDArray[np.int16]) -> None:
        table = flag_table(self._scene.qa_layout)
        if values.dtype.kind != "f" and values.dtype.itemsize <= 2:
            observation.look_up(values.astype(np.uint16, copy=False), table, out)
            return
        # A copy in a wider type has fill of its own, such as NaN or -9999.
        is_code = (values >= 0) & (values < len(table))
        out[:] = table[np.where(is_code, values, 0).astype(np.uint16)] * is_code

    def _shows_ground(self, quality: NDArray[Any], grid: GeoBox) -> bool:
        flags = np.empty(quality.shape, np.int16)
        self._decode_flags(quality, flags)
        return self._is_worth_reading(flags, grid)

    def _is_worth_reading(self, flags: NDArray[np.int16], grid: GeoBox) -> bool:
        if self._unwanted_in_cloud and _name(grid) in self._unwanted_in_cloud:
            return bool((flags & (VALID | CLOUD) == VALID).any())
        return bool(flags.any())

    def _decode_temperature(self, layer: Layer, counts: Counts, out: NDArray[np.int16]) -> None:
        values, planck = counts.values, self._scene.planck
        if values.dtype.itemsize <= 2:
            table = _temperature_table(values.dtype.kind, layer.scale, layer.offset, layer.fill, counts.no_data, planck)
            observation.look_up(values.astype(np.uint16, copy=False), table, out)
            return
        is_fill = np.isin(values, _fills(layer, counts))
        out[:] = temperature(np.where(is_fill, np.nan, values.astype(float) * layer.scale + layer.offset), planck)

    def _decode_reflectance(self, layer: Layer, counts: Counts, out: NDArray[np.int16]) -> None:
        scale, offset = layer.scale * REFLECTANCE_UNITS, layer.offset * REFLECTANCE_UNITS
        observation.rescale(counts.values, scale, offset, _fills(layer, counts), out)
        if _is_surely_possible(counts.values, layer):
            return
        darkest, brightest = round(DARKEST * REFLECTANCE_UNITS), round(BRIGHTEST * REFLECTANCE_UNITS)
        is_impossible = ((out < darkest) | (out > brightest)) & (out != NO_DATA)
        if counts.is_masked is not None:
            is_impossible &= ~counts.is_masked
        self._refuse_wrong_scale(layer, counts.values[is_impossible], int((out != NO_DATA).sum()))
        out[is_impossible] = NO_DATA

    def _refuse_wrong_scale(self, layer: Layer, impossible: NDArray[Any], untagged: int) -> None:
        """Fill is one value, and blurs into others only at its edge. Ground on a wrong scale is many values."""
        if len(impossible) < _JUDGED_PIXELS:
            return
        values, repeats = np.unique(impossible, return_counts=True)
        varied = len(impossible) - repeats.max()
        if varied >= _JUDGED_PIXELS and varied > untagged / 2:
            typical = float(np.median(values)) * layer.scale + layer.offset
            raise InputError(
                f"Scene {self._scene.id} has reflectance of about {typical:.4g}, where 0 to 1 is expected. "
                "Correct its scale and offset: value × scale + offset must be reflectance."
            )


def _name(grid: GeoBox) -> object:
    """Hashing a grid itself is slow, because of its coordinate system."""
    return grid.shape.yx, grid.transform.c, grid.transform.f, grid.transform.a


def _fills(layer: Layer, counts: Counts) -> tuple[float, float]:
    """NaN stands for none. A value beyond float32, in which fills are compared, is impossible reflectance anyway."""
    # Products that store reflectance with a negative offset do so to keep 0 for fill.
    own = 0 if layer.fill is None and layer.offset < 0 else layer.fill
    fill, tag = (np.nan if value is None or abs(value) > _FLOAT32_MOST else value for value in (own, counts.no_data))
    return fill, tag


def _is_surely_possible(values: NDArray[Any], layer: Layer) -> bool:
    """Landsat's products cannot even store an impossible reflectance, so their values need no look."""

    def is_possible(*counts: Any) -> bool:
        return all(DARKEST <= float(count) * layer.scale + layer.offset <= BRIGHTEST for count in counts)

    return (values.dtype == np.uint16 and is_possible(0, 2**16 - 1)) or is_possible(values.min(), values.max())


@lru_cache(maxsize=16)
def _temperature_table(
    kind: str, scale: float, offset: float, fill: float | None, tag: float | None, planck: tuple[float, float] | None
) -> NDArray[np.int16]:
    counts = np.arange(2**16, dtype=np.uint16).view(f"{kind}2")
    table = temperature(counts * scale + offset, planck)
    table[(counts == fill) | (counts == tag)] = NO_DATA
    return table
