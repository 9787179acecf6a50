"""A version of a cube as a map: what it offers, and its XYZ tiles."""

import io
import math
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
import xarray as xr
from fastapi import Query
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from PIL import Image

from canopycube.analysis.history import HISTORY_VARIABLES, view_history
from canopycube.analysis.maps.chart import views_chart
from canopycube.analysis.maps.rendering import LAYERS, Layer, choose_layer
from canopycube.analysis.readers import StoreReader, steps
from canopycube.analysis.selection import pixel_at
from canopycube.analysis.stored import StoredPart, vouch_for_epochs
from canopycube.analysis.windows import Window, choose_step, grid_of, require
from canopycube.analysis.zones import lonlat_bounds
from canopycube.cube.versions import Version, read_version
from canopycube.errors import InputError
from canopycube.geo.geometry import LONLAT, transformer

Tag = Annotated[str | None, Query(description="A tag such as v2, or a date. The latest by default.")]
TILE = 256
MAX_ZOOM = 22
_FRESH_SECONDS = 2
# An overview is used until its pixels are this many times as wide as the tile's.
_COARSEST = 2**0.5
_MAX_PIXELS_READ = 8192**2


@lru_cache(maxsize=64)
def _chosen(location: str, version: str | None, moment: float) -> Version:
    """Looked up once for each `moment`, since a map asks for dozens of tiles at once."""
    return read_version(location, version)[0]


def open_map(location: str, version: str | None) -> "CubeMap":
    chosen = _chosen(location, version, time.monotonic() // _FRESH_SECONDS)
    return _opened(location, chosen.tag, chosen.snapshot)


@lru_cache(maxsize=32)
def _opened(location: str, tag: str, snapshot: str) -> "CubeMap":
    version, store = read_version(location, tag)
    levels = {1: _level(store, None)}
    levels |= {factor: _level(store, f"overviews/{factor}") for factor in levels[1].attrs["overview_factors"]}
    return CubeMap(location, version, levels, grid_of(levels[1]), StoreReader(levels[1], StoredPart(location, tag)))


def _level(store: Any, group: str | None) -> xr.Dataset:
    # Without dask, whose graph would make each tile slower the larger the cube is.
    level = xr.open_zarr(store, group=group, chunks=None, consolidated=False, zarr_format=3)
    for coordinate in level.coords.values():
        coordinate.variable.load()
    vouch_for_epochs(level)
    return level


@dataclass(frozen=True)
class CubeMap:
    """`levels` holds the cube and its overviews, by factor. `grid` and `reader` are those of the cube itself."""

    location: str
    version: Version
    levels: dict[int, xr.Dataset]
    grid: GeoBox
    reader: StoreReader

    @property
    def area_km2(self) -> float:
        """Of the whole grid, roughly."""
        return self.grid.extent.area / 1e6

    def describe(self) -> dict[str, Any]:
        cube = self.levels[1]
        layers = [
            {"name": name, "title": layer.title, "axis": layer.axis, "legend": list(layer.legend(cube).items())}
            | {"steps": steps(cube, layer.axis) if layer.axis else []}
            for name, layer in LAYERS.items()
            if all(variable in cube for variable in layer.variables)
        ]
        return {
            "name": self.version.summary["name"],
            "version": self.version.tag,
            "bounds": self._bounds(),
            "resolution": self.grid.transform.a,
            "layers": layers,
            "hectares": {f"{axis}s": self._hectares(axis) for axis in ("epoch", "period")},
            "warnings": self.version.summary["warnings"],
        }

    def chart(self, lon: float, lat: float) -> str:
        require(self.levels[1], HISTORY_VARIABLES, "The chart of a pixel's views")
        return views_chart(view_history(Window(self.reader, pixel_at(self.levels[1], lon, lat))))

    def tile(self, name: str, step: str | None, z: int, x: int, y: int) -> bytes:
        """A PNG in Web Mercator, with the nearest pixel of the cube, and clear where the cube has none."""
        layer, cube = choose_layer(name), self.levels[1]
        require(cube, layer.variables, f"The map {layer.title!r}")
        chosen = choose_step(cube, layer.axis, step) if layer.axis else None
        if max(x, y) >= 2**z:
            raise InputError(f"At zoom {z}, x and y run from 0 to {2**z - 1}.")
        rows, cols = self._positions(z, x, y)
        inside = (rows >= 0) & (rows < self.grid.height) & (cols >= 0) & (cols < self.grid.width)
        image = np.zeros((TILE, TILE, 4), "uint8")
        if inside.any():
            image[inside] = self._paint(layer, chosen, rows[inside], cols[inside])
        encoded = io.BytesIO()
        Image.fromarray(image).save(encoded, "PNG", compress_level=1)
        return encoded.getvalue()

    def _positions(self, z: int, x: int, y: int) -> tuple[NDArray, NDArray]:
        """The row and column of the cube under the centre of each of the tile's pixels."""
        centres = (np.arange(TILE) + 0.5) / TILE
        lon = (x + centres) / 2**z * 360 - 180
        lat = np.degrees(np.arctan(np.sinh(np.pi * (1 - 2 * (y + centres) / 2**z))))
        projected = transformer(LONLAT, str(self.grid.crs)).transform(*np.meshgrid(lon, lat))
        with np.errstate(invalid="ignore"):  # Far from its centre a projection gives infinity.
            cols, rows = ~self.grid.transform * projected
        return rows, cols

    def _paint(self, layer: Layer, step: str | None, rows: NDArray, cols: NDArray) -> NDArray[np.uint8]:
        area = (np.ptp(rows) + 1) * (np.ptp(cols) + 1)
        spacing = math.sqrt(area / rows.size) if rows.size > 1 else 1
        usable = [factor for factor, level in self.levels.items() if all(name in level for name in layer.variables)]
        factor = max(factor for factor in usable if factor == 1 or factor <= spacing * _COARSEST)
        if area / factor**2 > _MAX_PIXELS_READ:
            raise InputError(f"The map {layer.title!r} has no overviews in this cube. Zoom in.")
        stride = max(int(spacing / factor), 1)
        down, across = ((positions // (factor * stride)).astype(int) for positions in (rows, cols))
        box = [slice(side.min() * stride, side.max() * stride + 1, stride) for side in (down, across)]
        painted = layer.render(self.levels[factor].isel(y=box[0], x=box[1]), step)
        return painted[down - down.min(), across - across.min()]

    def _hectares(self, axis: str) -> list[tuple[str, dict[str, float]]]:
        """As pairs in the cube's order, which neither the commit's metadata nor a JavaScript object keeps."""
        recorded = self.version.summary.get("hectares", {}).get(f"{axis}s", {})
        return [(step, recorded[step]) for step in steps(self.levels[1], axis) if step in recorded]

    def _bounds(self) -> list[float]:
        """West, south, east and north. East runs past 180 for a cube across the antimeridian."""
        west, south, east, north = lonlat_bounds(self.grid)
        return [west, south, east + 360 * (east < west), north]
