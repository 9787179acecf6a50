"""Trajectories of vegetation between two dates, on the grid of the sharper one (Lu et al. 2008)."""

import json
import os
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from odc.geo.xr import xr_coords
from rasterio.windows import Window as RasterWindow

from canopycube.analysis.export.geotiff import new_cog
from canopycube.analysis.objects.calibration import Calibration, calibrate, in_view
from canopycube.analysis.objects.images import Pair, choose_pair
from canopycube.analysis.objects.study import Study
from canopycube.analysis.readers import DatasetReader, StoreReader, reader_of
from canopycube.analysis.stored import unit_warnings
from canopycube.analysis.windows import Window, map_windows
from canopycube.cube import schema
from canopycube.errors import InputError
from canopycube.geo.areas import pixel_hectares
from canopycube.geo.boxes import Box
from canopycube.io.outputs import delivered, destination, exists
from canopycube.job.objects import TrajectorySettings
from canopykernels.imagery.observation import NO_DATA, REFLECTANCE_UNITS
from canopykernels.objects.trajectories import Land, Trajectory, combine, vegetation_change, without_slivers

LAYERS = (
    schema.classes("trajectory", "", "change of vegetation between the two dates", Trajectory),
    schema.classes("class_before", "", "class on the earlier date", Land),
    schema.classes("class_after", "", "class on the later date", Land),
    schema.Variable("swir_difference", None, "int16", NO_DATA, "later less earlier SWIR1", {"scale_factor": 0.0001}),
)
COLOURS = dict(
    zip(Trajectory, "d9d9d9 f0b400 00441b c994c7 74a9cf e6550d a50f15 8c510a 35b5ac 4d9559 e5efc1 858585".split())  # noqa: SIM905
)
SUMMARY = "trajectories.json"
_FINE_WINDOW = 768
_MIN_CORRELATION = 0.5


@dataclass(frozen=True)
class Tracer:
    """A fitted comparison, which can be worked out for any window of the cube."""

    pair: Pair
    fit: Calibration
    settings: TrajectorySettings

    @classmethod
    def fitted(cls, study: Study) -> tuple[xr.Dataset, Self]:
        cube, pair = choose_pair(study)
        return cube, cls(pair, calibrate(cube, pair, study.job.trajectories), study.job.trajectories)

    @property
    def whole(self) -> Box:
        return Box.whole(self.pair.grid.shape.yx)

    def trace(self, window: Window) -> NDArray[np.int16]:
        """The `LAYERS` as they are stored, shape (layer, y, x)."""
        factor, majority = self.pair.factor, self.settings.majority
        height, width = (side * factor for side in window.box.shape)
        out = np.array([layer.fill for layer in LAYERS], np.int16)[:, None, None].repeat(height, 1).repeat(width, 2)
        margin = -(-(majority // 2) // factor) + (factor > 1)
        if (images := self.pair.read(window, margin)) is None:
            return out
        before, after = self.fit.classes(0, images.before), self.fit.classes(1, images.after)
        seen, difference = in_view(images), self.fit.difference(images.before, images.after, images.pan)
        assert self.fit.limits is not None
        change = vegetation_change(difference, self.fit.limits[before, 0], self.fit.limits[before, 1], majority)
        trajectory = combine(before, after, change, confirm=self.settings.confirm) * seen
        if self.settings.confirm:
            trajectory = without_slivers(trajectory, before, factor)
        counts = np.where(seen, np.rint(difference.clip(-3, 3) * REFLECTANCE_UNITS), NO_DATA).astype(np.int16)
        inner = np.s_[margin * factor : margin * factor + height, margin * factor : margin * factor + width]
        np.copyto(out, np.array([trajectory, before, after, counts])[:, *inner], where=images.inside[inner])
        return out

    def measure(self, window: Window, _: None) -> tuple[NDArray[np.int16], NDArray[np.float64]]:
        layers = self.trace(window)
        hectares = pixel_hectares(self.pair.fine_grid(window.box))
        return layers, np.bincount(layers[0].ravel(), hectares.ravel(), 256)[: len(Trajectory)].astype(float)

    def describe(self) -> dict[str, Any]:
        pair, warnings = self.pair, []
        if pair.scenes and not self.settings.mask:
            warnings.append(
                "Thin cloud and shadow in the later image show as change. Outline any in trajectories.mask."
            )
        if any("swir1" not in scene.bands for scene in pair.multispectral):
            warnings.append("The later image has no SWIR band, so red stands in for it.")
        if self.fit.fusion and self.fit.fusion.correlation < _MIN_CORRELATION:
            warnings.append(
                f"On unchanged land, the panchromatic image and Landsat correlate by {self.fit.fusion.correlation:.2f} "
                "only, so the difference may miss change. Check their alignment, or leave the pan band out."
            )
        return {
            "before": pair.before,
            "after": pair.scenes[0].date.isoformat() if pair.scenes else pair.after,
            "scenes": [scene.id for scene in pair.scenes],
            "resolution": abs(pair.grid.transform.a) / pair.factor,
            **self.fit.describe(),
            "warnings": warnings,
        }


def find_trajectories(study: Study) -> xr.Dataset:
    """Fit now, and return the layers lazily, with NaN for no data."""
    cube, tracer = Tracer.fitted(study)
    grid, side = tracer.pair.fine_grid(tracer.whole), _side(tracer) * tracer.pair.factor
    chunks = da.core.normalize_chunks((len(LAYERS), side, side), (len(LAYERS), *grid.shape.yx))
    stack = da.map_blocks(_Blocks(reader_of(cube), tracer), chunks=chunks, meta=np.empty((0, 0, 0), np.int16))
    layers = {layer.name: (("y", "x"), values, _attrs(layer)) for layer, values in zip(LAYERS, stack)}
    return xr.decode_cf(xr.Dataset(layers, attrs=study.about() | tracer.describe())).assign_coords(xr_coords(grid))


@dataclass(frozen=True)
class _Blocks:
    reader: DatasetReader | StoreReader
    tracer: Tracer

    def __call__(self, block_info: Any = None) -> NDArray[np.int16]:
        factor = self.tracer.pair.factor
        rows, cols = (slice(start // factor, stop // factor) for start, stop in block_info[None]["array-location"][1:])
        return self.tracer.trace(Window(self.reader, Box(rows, cols)))


def write_trajectories(study: Study, out: str | os.PathLike[str], *, overwrite: bool = False) -> dict[str, Any]:
    """Write each layer as a Cloud-Optimized GeoTIFF into a folder, with the summary that is returned."""
    folder = destination(out, study.source)
    names = [f"{layer.name}.tif" for layer in LAYERS]
    if not overwrite and (taken := [name for name in (*names, SUMMARY) if exists(f"{folder}/{name}")]):
        raise InputError(f"{folder} already has {taken[0]}. Choose another folder, or add --overwrite.")
    cube, tracer = Tracer.fitted(study)
    with ExitStack() as stack:
        summary_path, *paths = (stack.enter_context(delivered(f"{folder}/{name}")) for name in (SUMMARY, *names))
        hectares = _write_layers(cube, tracer, paths)
        areas = {kind.name.lower(): float(hectares[kind]) for kind in Trajectory}
        files = [f"{folder}/{name}" for name in (*names, SUMMARY)]
        summary: dict[str, Any] = study.about() | {"files": files, "hectares": areas} | tracer.describe()
        summary["warnings"] += unit_warnings(study.cube)
        summary_path.write_text(json.dumps(summary, indent=2), encoding="utf-8")
    return summary


def _side(tracer: Tracer) -> int:
    """The side of a task's window, in pixels of the cube."""
    return _FINE_WINDOW // tracer.pair.factor


def _write_layers(cube: xr.Dataset, tracer: Tracer, paths: list[Path]) -> NDArray[np.float64]:
    """Write all layers in one pass, and return the hectares of each trajectory."""
    grid, factor, hectares = tracer.pair.fine_grid(tracer.whole), tracer.pair.factor, np.zeros(len(Trajectory))
    boxes, colours = tracer.whole.tiles(_side(tracer)), {int(kind): f"#{code}" for kind, code in COLOURS.items()}
    with ExitStack() as stack:
        rasters = [
            stack.enter_context(
                new_cog(path, grid, layer.dtype, _attrs(layer), colours if layer is LAYERS[0] else None)
            )
            for path, layer in zip(paths, LAYERS)
        ]
        for box, (layers, areas) in zip(
            boxes, map_windows(cube, tracer.measure, ((box, None) for box in boxes), large_results=True)
        ):
            hectares += areas
            window = RasterWindow(box.left * factor, box.top * factor, *layers.shape[:0:-1])
            for raster, values in zip(rasters, layers):
                raster.write(values.astype(raster.dtypes[0]), 1, window=window)
    return hectares


def _attrs(layer: schema.Variable) -> dict[str, Any]:
    return layer.attrs | {"long_name": layer.long_name, "_FillValue": layer.fill}
