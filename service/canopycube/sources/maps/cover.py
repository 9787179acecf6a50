"""Any reference map as percent tree cover on the MODIS grid."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from canopycube.geo import sinusoidal
from canopycube.geo.boxes import Box
from canopycube.io.storage import is_url
from canopycube.sources.headers import Header
from canopycube.sources.maps import survey
from canopycube.sources.maps.layers import TileReader, is_hdf, needed
from canopycube.sources.maps.legends import GFC_FIRST_YEAR
from canopycube.sources.maps.lookup import look_up, pixel_metres, positions, readers_for
from canopycube.sources.maps.reference import Reference

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from odc.geo.geobox import GeoBox

WATER = 200
NO_DATA = 255
# The values of Global Forest Change's `datamask`, and the canopy above which Global Forest Watch counts its loss.
_GFC_UNMAPPED = 0
_GFC_WATER = 2
_GFC_LEAST_CANOPY = 30
_POINTS_ACROSS = (4, 16)
_POINTS_IN_BLOCK = 2**19


def read_cover(reference: Reference, geobox: GeoBox) -> NDArray[np.uint8]:
    """Return percent tree cover on a window of the MODIS 231.66 m grid.

    A map on that grid is copied. Any other is averaged over a lattice of points in each pixel, which follows the
    pixel's slanted outline. A pixel is no data if most points are, and water if most of the others are.

    Returns
    -------
    ndarray of uint8, the shape of `geobox`
        0 to 100, 200 for water and 255 for no data. The values do not depend on the window.
    """
    cover = np.full(tuple(geobox.shape), NO_DATA, np.uint8)
    top = round((sinusoidal.TOP - geobox.affine.f) / sinusoidal.PIXEL)
    left = round((geobox.affine.c - sinusoidal.LEFT) / sinusoidal.PIXEL)
    with (
        needed("reference.source"),
        readers_for(reference.tiles, geobox) as readers,
        readers_for(reference.loss_tiles, geobox) as losses,
        readers_for(reference.mask_tiles, geobox) as masks,
    ):
        across = reference.points_across
        for rows, cols in Box.whole(cover.shape).tiles(math.isqrt(_POINTS_IN_BLOCK) // across):
            y = sinusoidal.TOP - np.arange(top + rows.start, top + rows.stop + 1) * sinusoidal.PIXEL
            x = sinusoidal.LEFT + np.arange(left + cols.start, left + cols.stop + 1) * sinusoidal.PIXEL
            percent = _mosaic(readers, x, y, across, lambda values: as_percent(values, reference))
            if losses or masks:
                _apply_gfc_layers(percent, _mosaic(losses, x, y, across), _mosaic(masks, x, y, across), reference)
            cover[rows, cols] = _summarised(percent, bool(reference.forest_values))
    return cover


def class_shares(reference: Reference, region: shapely.Geometry, threshold: int) -> dict[str, float] | None:
    """Return the shares of the region that are forest, open, water and unused, from a sample of the map's own pixels.

    A catalogue's layer or a remote HDF file is not fetched for this, and gives None.
    """
    if not reference.is_stored or any(is_hdf(tile.href) and is_url(tile.href) for tile in reference.tiles):
        return None
    with needed("reference.source"):
        points = survey.points_over(region, reference.tiles[0])
        percent = as_percent(survey.values_at(reference.tiles, points), reference)
        loss, mask = (survey.values_at(tiles, points) for tiles in (reference.loss_tiles, reference.mask_tiles))
    _apply_gfc_layers(percent, loss, mask, reference)
    # Scattered plots may hold none of the points. The land between them then stands for them.
    if (inside := shapely.contains_xy(region, *points)).any():
        percent = percent[inside]
    classes = {
        "forest": (percent >= threshold) & (percent <= 100),
        "open": percent < threshold,
        "water": percent == WATER,
        "unused": np.isnan(percent),
    }
    return {name: round(float(members.mean()), 3) for name, members in classes.items()}


def points_across(header: Header) -> int:
    """Return how many points across a MODIS pixel it takes to meet each pixel of a map, within limits."""
    transform = header.transform
    offsets = np.array([transform.c - sinusoidal.LEFT, transform.f - sinusoidal.TOP]) / sinusoidal.PIXEL
    if header.is_modis and np.allclose(offsets, offsets.round(), rtol=0, atol=0.01):
        return 1
    return int(np.clip(math.ceil(sinusoidal.PIXEL / pixel_metres(header) - 1e-6), *_POINTS_ACROSS))


def _mosaic(
    readers: list[TileReader],
    x: NDArray[Any],
    y: NDArray[Any],
    across: int,
    convert: Callable[[NDArray[np.float32]], NDArray[np.float32]] = np.asarray,
) -> NDArray[np.float32]:
    """Return values at the points of the pixels whose edges are `x` and `y`, from the first tile that has one."""
    values = np.full((len(y) - 1, len(x) - 1, across * across), np.nan, np.float32)
    corners = np.meshgrid(x, y)
    for reader in readers:
        if not (missing := np.isnan(values)).any():
            break
        rows, cols = positions(corners[0], corners[1], sinusoidal.SINUSOIDAL, reader.header)
        height, width = reader.header.shape
        if rows.max() >= 0 and rows.min() < height and cols.max() >= 0 and cols.min() < width:
            found = look_up(reader, _within_pixels(rows, across), _within_pixels(cols, across))
            np.copyto(values, convert(found), where=missing)
    return values


def _within_pixels(corners: NDArray[np.float64], across: int) -> NDArray[np.int32]:
    """Spread a coordinate from the corners of pixels to their points; the result is (y, x, point)."""
    down, right = (np.indices((across, across)).reshape(2, -1) + 0.5) / across
    origin = corners[:-1, :-1, None]
    steps = corners[1:, :-1, None] - origin, corners[:-1, 1:, None] - origin
    # A pixel astride the edge of a world map has its corners at both ends of it, and no inside to speak of.
    is_torn = np.abs(steps[0]) + np.abs(steps[1]) > 2000
    return np.floor(origin + np.where(is_torn, 0, steps[0]) * down + np.where(is_torn, 0, steps[1]) * right).astype(
        np.int32
    )


def as_percent(values: NDArray[np.float32], reference: Reference) -> NDArray[np.float32]:
    """Return stored values as cover from 0 to 100, WATER, or NaN for what trains no class."""
    if reference.forest_values:
        percent = np.isin(values, reference.forest_values) * np.float32(100)
        percent[np.isnan(values) | np.isin(values, reference.unknown_values)] = np.nan
        percent[np.isin(values, reference.water_values)] = WATER
        return percent
    percent = values * np.float32(100 / reference.full_cover)
    percent[~((percent >= 0) & (percent <= 100)) | np.isin(values, reference.unknown_values)] = np.nan
    percent[np.isin(values, reference.water_values or (WATER,))] = WATER
    return percent


def _apply_gfc_layers(
    percent: NDArray[np.float32], loss: NDArray[np.float32], mask: NDArray[np.float32], reference: Reference
) -> None:
    """Clear the forest that was lost by the reference's year, and mark water and unmapped land, in place."""
    # Some exports have 2015 for 15.
    since = np.where(loss >= GFC_FIRST_YEAR, loss - GFC_FIRST_YEAR, loss)
    is_lost = (since > 0) & (since <= (reference.year or 0) - GFC_FIRST_YEAR)
    percent[is_lost & (percent >= _GFC_LEAST_CANOPY) & (percent <= 100)] = 0
    percent[mask == _GFC_WATER] = WATER
    percent[mask == _GFC_UNMAPPED] = np.nan


def _summarised(values: NDArray[np.float32], is_classes: bool) -> NDArray[np.uint8]:
    is_land = values <= 100
    land, water = is_land.sum(axis=2), (values == WATER).sum(axis=2)
    # Classes give the share of the whole pixel, so that a forested shore does not pass for closed forest.
    counted = land + water if is_classes else land
    cover = np.floor(np.where(is_land, values, 0).sum(axis=2, dtype=np.float64) / np.maximum(counted, 1) + 0.5)
    cover[water > land] = WATER
    cover[2 * (land + water) < values.shape[2]] = NO_DATA
    return cover.astype(np.uint8)
