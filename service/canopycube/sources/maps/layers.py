"""Maps that come as tiles, such as tree cover and elevation: finding their files and opening them."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import numpy as np
import rasterio
import shapely
from rasterio.enums import MaskFlags
from rasterio.windows import Window

from canopycube.errors import InputError, SceneError
from canopycube.geo import sinusoidal
from canopycube.io import network, sidecars, transfer
from canopycube.io.confinement import permit
from canopycube.io.downloads import local_copy
from canopycube.io.files import File, file_name, fingerprint, in_parallel, stat, walk
from canopycube.io.rasters import gdal_options, open_raster, with_retries
from canopycube.io.storage import is_url, without_secrets
from canopycube.io.text import read_bytes
from canopycube.sources import headers
from canopycube.sources.catalogue.stac import Catalogue, Dates, Item, absolute, item_dates, item_footprint
from canopycube.sources.maps import legends
from canopycube.sources.modis import hdf

if TYPE_CHECKING:
    from numpy.typing import NDArray

# Each scene is fitted over its whole footprint, which reaches this far beyond a region that it touches.
SCENE_REACH_DEGREES = 2.5
TREE_COVER_DATASET = "Percent_Tree_Cover"
_MODIS_YEAR = re.compile(r"(?:\.A|doy)(\d{4})\d{3}", re.IGNORECASE)
_YEAR = re.compile(r"(?<!\d)(?:19[7-9]|20[0-7])\d(?!\d)")
# A day, as in AppEEARS's 20180306T000000. After a v it is the day of a release.
_YEAR_OF_DAY = re.compile(r"(?<![\dvV])((?:19[7-9]|20[0-7])\d)(?:0[1-9]|1[0-2])[0-3]\d(?!\d)")


@dataclass(frozen=True)
class Tile:
    """One band of one file of a map. `href` is never signed; `stamp` changes when the file does.

    With `keeps_zero`, 0 is read as a value even if the file tags it as no data. `sidecar_no_data` is each
    band's number and no-data value from an .aux.xml file.
    """

    href: str
    footprint: shapely.Geometry = field(repr=False)
    year: int | None = None
    stamp: str = ""
    access: str = ""
    band: int = 1
    band_name: str = ""
    keeps_zero: bool = False
    sidecar_no_data: tuple[tuple[int, float], ...] = ()

    def __post_init__(self) -> None:
        permit(self.href)

    @property
    def name(self) -> str:
        return file_name(self.href)


def tiles_fingerprint(tiles: tuple[Tile, ...], *settings: Any) -> str:
    return fingerprint([(tile.name, tile.stamp, tile.band, tile.sidecar_no_data) for tile in tiles], settings)


@contextmanager
def needed(key: str) -> Iterator[None]:
    """A run can drop a damaged scene, but not a damaged map: turn the one error into the other."""
    try:
        yield
    except SceneError as error:
        raise InputError(f"{key}: {error}; replace the file") from None


def stored_tiles(location: str, key: str) -> list[Tile]:
    """Describe a GeoTIFF or a MOD44B file, or all of them in a folder."""
    try:
        files = walk(location)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if [file.href for file in files] != [location]:
        files = [file for file in files if file.name.lower().endswith((".tif", ".tiff", ".hdf"))]
        files = [file for file in files if not _is_unused_layer(file.name)] or files
    elif location.lower().endswith(".zip"):
        raise InputError(f"{key}: {files[0].name} is a zip file; unpack it, and give the GeoTIFF or its folder")
    if not files:
        remedy = "check the path, and unpack or convert any other format, such as NetCDF"
        raise InputError(f"{key}: {without_secrets(location)} holds no GeoTIFF or HDF file; {remedy}")
    with needed(key):
        return in_parallel(_stored_tile, files, is_url(location))


def _is_unused_layer(name: str) -> bool:
    product = legends.recognise([name])
    return product.is_other_layer(name) and not legends.mentions(name, "lossyear|datamask")


def years_in(name: str) -> set[int]:
    """Return the years in the name of a file or band.

    Examples
    --------
    >>> years_in("MOD44B.A2020065.h09v04.006.2021155155636.hdf"), years_in("Percent_Tree_Cover_20180306T000000.tif")
    ({2020}, {2018})
    """
    return set(map(int, _MODIS_YEAR.findall(name) or _YEAR.findall(name) or _YEAR_OF_DAY.findall(name)))


def year_in(name: str) -> int | None:
    """Return the one year in a name; None if it has none or several."""
    years = years_in(name)
    return years.pop() if len(years) == 1 else None


def _stored_tile(file: File) -> Tile:
    folder = file.href.split("/")[-2]
    year = year_in(folder if len(folder) == 4 and not years_in(file.name) else file.name)
    # A remote HDF file can only be read whole, so its name has to do until it is needed.
    footprint = sinusoidal.tile_footprint(file.name) if is_url(file.href) and is_hdf(file.href) else None
    if footprint is None:
        footprint = headers.footprint(tile_header(Tile(file.href, shapely.Polygon(), stamp=file.stamp)))
    return Tile(file.href, footprint, year, file.stamp, sidecar_no_data=_sidecar_no_data(file.href))


def _sidecar_no_data(href: str) -> tuple[tuple[int, float], ...]:
    if is_url(href) or not (sidecar := stat(href + sidecars.NO_DATA_SUFFIX)):
        return ()
    return tuple(sidecars.no_data_values(read_bytes(sidecar.href, sidecars.MOST_XML_BYTES), sidecar.name).items())


def planetary_tiles(collection: str, asset: str, area: shapely.Geometry, dates: Dates | None = None) -> list[Tile]:
    """Search a collection of Planetary Computer."""
    tiles = []
    for item in Catalogue(network.service_url("planetary-computer")).items([collection], area, dates):
        if asset in item["assets"] and (footprint := item_footprint(item)).intersects(area):
            href = absolute(item["assets"][asset]["href"], item["location"]).partition("?")[0]
            tiles.append(Tile(href, footprint, _item_year(item), item["id"], network.signing_access(href, collection)))
    return tiles


def _item_year(item: Item) -> int:
    first, last = item_dates(item)
    return (first + dt.timedelta(days=(last - first).days // 2)).year


def mod44b_tiles(area: shapely.Geometry) -> list[Tile]:
    """Search NASA's catalogue for MOD44B. Its asset keys are arbitrary, so files are told by their suffix."""
    network.earthdata_token()
    catalogue, tiles = network.service_url("nasa-cmr"), []
    for item in Catalogue(catalogue).items(["MOD44B_061"], area):
        hrefs = [asset["href"] for asset in item["assets"].values() if asset["href"].startswith("http")]
        for href in [href for href in hrefs if is_hdf(href)][:1]:
            footprint = sinusoidal.tile_footprint(file_name(href)) or item_footprint(item)
            tiles.append(Tile(href, footprint, item_dates(item)[0].year, item["id"], earthdata_access(href)))
    return [tile for tile in tiles if tile.footprint.intersects(area)]


def earthdata_access(href: str) -> str:
    """EARTHDATA if the token may be sent there, which is to NASA over HTTPS or to its catalogue's host; else none."""
    host = urlsplit(href).netloc
    is_nasa = href.startswith("https:") and host.endswith(".nasa.gov")
    return transfer.EARTHDATA if is_nasa or host == urlsplit(network.service_url("nasa-cmr")).netloc else ""


def is_hdf(href: str) -> bool:
    return file_name(href).lower().endswith(".hdf")


def tile_header(tile: Tile) -> headers.Header:
    if not is_hdf(tile.href):
        return headers.read_header(tile.href, tile.access)
    path = local_copy(tile.href, tile.access, tile.stamp)
    return headers.Header(sinusoidal.SINUSOIDAL, *hdf.hdf_grid(path, TREE_COVER_DATASET))


class TileReader:
    """Reads windows of a tile, keeping the file open between them."""

    def __init__(self, tile: Tile) -> None:
        self.tile, self.header = tile, tile_header(tile)
        self._dataset: Any = None
        self._whole: NDArray[Any] | None = None

    def read(self, rows: slice, cols: slice) -> tuple[NDArray[Any], float | None]:
        """Return the stored values of a window, and the file's no-data value."""
        tile = self.tile
        if not is_hdf(tile.href):
            return with_retries(lambda: self._read(rows, cols), what=tile.name, href=tile.href, access=tile.access)
        # HDF4 unpacks a dataset from its start for every window, and a whole tile is only 23 MB.
        if self._whole is None:
            self._whole = hdf.read_hdf(local_copy(tile.href, tile.access, tile.stamp), TREE_COVER_DATASET)
        return self._whole[rows, cols], None

    def _read(self, rows: slice, cols: slice) -> tuple[NDArray[Any], float | None]:
        with rasterio.Env(**gdal_options()):
            try:
                self._dataset = self._dataset or open_raster(self.tile.href, self.tile.access)
                band, window = self.tile.band, Window.from_slices(rows, cols)
                tag = dict(self.tile.sidecar_no_data).get(band, self._dataset.nodata)
                values = self._dataset.read(band, window=window)
                if MaskFlags.per_dataset in self._dataset.mask_flag_enums[band - 1]:
                    values = np.where(self._dataset.read_masks(band, window=window), values, np.float32(np.nan))
                return values, None if tag == 0 and self.tile.keeps_zero else tag
            except Exception:
                self.close()
                raise

    def close(self) -> None:
        if self._dataset is not None:
            self._dataset.close()
        self._dataset = None
