"""Elevation, from GeoTIFFs or from a catalogue."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from canopycube.errors import InputError
from canopycube.geo.boxes import Box
from canopycube.geo.geometry import widened
from canopycube.io.storage import without_secrets
from canopycube.job import Job
from canopycube.sources.maps import layers
from canopycube.sources.maps.lookup import look_up, positions, readers_for

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from odc.geo.geobox import GeoBox

_ASSETS = {"cop-dem-glo-30": "data", "nasadem": "elevation"}
_LOWEST_METRES = -1000  # below this lie only the fill values of files that do not declare them
_BLOCK = 512


@dataclass(frozen=True)
class Dem:
    """An elevation model in metres, as plain data."""

    source: str
    tiles: tuple[layers.Tile, ...] = field(repr=False)

    @property
    def fingerprint(self) -> str:
        return layers.tiles_fingerprint(self.tiles)

    def footprint_near(self, area: shapely.Geometry) -> shapely.Geometry:
        """The outline of the tiles that touch an area."""
        footprints = np.array([tile.footprint for tile in self.tiles], object)
        return shapely.union_all(footprints[shapely.intersects(footprints, area)])


def find_dem(job: Job, region: shapely.Geometry) -> Dem | None:
    """Return the elevation model that `terrain.dem` names, if it names one. No pixel is read."""
    if (source := job.terrain.dem) is None:
        return None
    if source in _ASSETS:
        tiles = layers.planetary_tiles(source, _ASSETS[source], widened(region, layers.SCENE_REACH_DEGREES))
    else:
        tiles = layers.stored_tiles(source, "terrain.dem")
    if not any(tile.footprint.intersects(region) for tile in tiles):
        raise InputError(f"terrain.dem {without_secrets(source)} misses the region; give a model that covers it")
    return Dem(without_secrets(source), tuple(sorted(tiles, key=lambda tile: tile.name)))


def read_elevation(dem: Dem, geobox: GeoBox) -> NDArray[np.float32]:
    """Return metres at the pixel centres of `geobox`, interpolated across the edges of tiles too; NaN for no data."""
    elevation = np.full(tuple(geobox.shape), np.nan, np.float32)
    with layers.needed("terrain.dem"), readers_for(dem.tiles, geobox) as readers:
        for rows, cols in Box.whole(elevation.shape).tiles(_BLOCK):
            x, y = np.asarray(geobox.affine * tuple(np.mgrid[rows, cols][::-1] + 0.5))
            # Rounding removes the last digits, in which the same centre differs from one window to another.
            decimals = 10 if geobox.crs.geographic else 5  # type: ignore[union-attr]
            x, y, sums = x.round(decimals), y.round(decimals), np.zeros((2, *x.shape))
            for reader in readers:
                sums += _weighted(reader, *positions(x, y, str(geobox.crs), reader.header))
            np.divide(sums[0], sums[1], out=elevation[rows, cols], where=sums[1] >= 0.25, casting="unsafe")
    return elevation


def _weighted(reader: layers.TileReader, rows: NDArray[Any], cols: NDArray[Any]) -> NDArray[np.float64]:
    """Return the bilinear sum of the four neighbours that have a value, and the sum of their weights."""
    (top, down), (left, right) = np.divmod(rows - 0.5, 1), np.divmod(cols - 0.5, 1)
    top, left = top.astype(np.int32), left.astype(np.int32)
    values = look_up(reader, np.stack([top, top, top + 1, top + 1]), np.stack([left, left + 1, left, left + 1]))
    weights = np.stack([(1 - down) * (1 - right), (1 - down) * right, down * (1 - right), down * right])
    known = values > _LOWEST_METRES
    return np.stack([np.where(known, values * weights, 0).sum(axis=0), (weights * known).sum(axis=0)])
