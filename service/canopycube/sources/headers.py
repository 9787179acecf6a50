"""What a raster's header says, without reading a pixel."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import lru_cache

import shapely
from affine import Affine
from pyproj.exceptions import ProjError

from canopycube.errors import SceneError
from canopycube.geo import sinusoidal
from canopycube.geo.geometry import is_geographic, to_lonlat, wrapped
from canopycube.io.rasters import open_raster, with_retries
from canopycube.io.storage import is_url

_GEO_TAGS = ("GeoKeyDirectoryTag", "GeoDoubleParamsTag", "GeoAsciiParamsTag", "ModelPixelScaleTag")
_BAND_TAGS = ("GDAL_METADATA", "GDAL_NODATA")


@dataclass(frozen=True, slots=True)
class Header:
    """`names` has each band's own name, with "" for a band without one; it is empty if no band has any."""

    crs: str
    transform: Affine
    shape: tuple[int, int]
    count: int = 1
    dtype: str = ""
    names: tuple[str, ...] = ()
    nodata: float | None = field(default=None, compare=False)

    @property
    def is_modis(self) -> bool:
        """Whether the raster is in MODIS's projection. Some exports keep its grid but name an ellipsoid by mistake."""
        pixels = abs(self.transform.a) / sinusoidal.PIXEL
        on_grid = pixels > 0.5 and abs(pixels - round(pixels)) < 1e-4
        return self.crs == sinusoidal.SINUSOIDAL or ("Sinusoidal" in self.crs and on_grid)


def read_header(href: str, access: str = "") -> Header:
    def read() -> Header:
        with open_raster(href, access) as dataset:
            place = dataset.crs.to_wkt(), dataset.transform, dataset.shape
            names = tuple((name or "").strip() for name in dataset.descriptions)
            return Header(*place, dataset.count, dataset.dtypes[0], names if any(names) else (), dataset.nodata)

    return with_retries(read, what="a header", href=href, access=access)


class HeaderReader:
    """Reads many headers. GDAL spends most of its time on the coordinate system, so it is asked once for each."""

    def __init__(self) -> None:
        self._alike: dict[object, tuple[Header, float, float]] = {}

    def read(self, href: str, access: str = "") -> Header:
        if is_url(href) or not (tags := _placing_tags(href)):
            return read_header(href, access)
        kind, shape, x, y = tags
        if kind not in self._alike:
            self._alike[kind] = read_header(href, access), x, y
        first, first_x, first_y = self._alike[kind]
        return replace(first, shape=shape, transform=Affine.translation(x - first_x, y - first_y) * first.transform)


def _placing_tags(path: str) -> tuple[object, tuple[int, int], float, float] | None:
    """Return all that decides a north-up GeoTIFF's header but its size and position, then those; None for any other."""
    from tifffile import TiffFile

    try:
        with TiffFile(path) as file:
            page = file.pages.first
            *cell, x, y, _ = page.tags["ModelTiepointTag"].value
            tags = (page.tags.valueof(name) for name in (*_GEO_TAGS, *_BAND_TAGS))
            kind = *cell, page.dtype, page.samplesperpixel, *tags
            return (kind, (page.imagelength, page.imagewidth), x, y) if len(cell) == 3 else None
    except Exception:  # GDAL then reads the file, or says what is wrong with it
        return None


@lru_cache(maxsize=1024)
def footprint(header: Header) -> shapely.Geometry:
    """Return a raster's outline in longitude and latitude, split at the antimeridian."""
    height, width = header.shape
    outline = shapely.Polygon(
        [header.transform * corner for corner in ((0, 0), (width, 0), (width, height), (0, height))]
    )
    try:
        if header.is_modis:
            return sinusoidal.footprint(*outline.bounds)
        if is_geographic(header.crs) and outline.bounds[2] - outline.bounds[0] > 180:
            return wrapped(outline)
        return to_lonlat(outline, header.crs, steps=8)
    except (ValueError, ProjError) as error:
        raise SceneError(f"its position cannot be read: {error}") from None
