"""Finding 8-day MODIS granules of reflectance and temperature, in a folder or a STAC catalogue."""

from __future__ import annotations

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import shapely
from affine import Affine

from canopycube.errors import InputError, SceneError
from canopycube.geo import sinusoidal
from canopycube.geo.boxes import Box
from canopycube.io import network
from canopycube.io.confinement import permit
from canopycube.io.downloads import local_copy
from canopycube.io.files import File, file_name, stat, walk
from canopycube.io.storage import is_url, without_secrets
from canopycube.job.inputs import MODIS_CATALOGUES
from canopycube.sources import headers
from canopycube.sources.catalogue.stac import Catalogue, Dates, Item, absolute
from canopycube.sources.maps import layers
from canopycube.sources.modis import hdf

REFLECTANCE, SHARP_REFLECTANCE, TEMPERATURE = "09A1", "09Q1", "11A2"
# The side of each product's pixels, in those of the 231.66 m grid.
STEPS = {REFLECTANCE: 2, SHARP_REFLECTANCE: 1, TEMPERATURE: 4}
_NAME = re.compile(r"(M[OY]D)(09A1|09Q1|11A2)\.A(20\d\d)([0-3]\d\d)\.h(\d\d)v(\d\d)(?:\.\d+){0,2}", re.IGNORECASE)
_TIFF = (".tif", ".tiff")
_AZURE = "https://modiseuwest.blob.core.windows.net/"


@dataclass(frozen=True)
class Granule:
    """One tile of one product, for the 8 days from `date`.

    `hrefs` gives the file of each dataset, or the one HDF file under "hdf". Until it `is_placed` by its own header,
    `extent` is the whole tile that its name gives. Extents count pixels of the 231.66 m grid from its corner.
    """

    name: str
    product: str
    date: dt.date
    extent: Box
    hrefs: Mapping[str, str] = field(repr=False)
    stamp: str = field(default="", repr=False)
    access: str = field(default="", repr=False)
    is_placed: bool = False

    def __post_init__(self) -> None:
        for href in self.hrefs.values():
            permit(href)

    @property
    def month(self) -> tuple[int, int]:
        """The year and month that hold most of its days."""
        middle = self.date + dt.timedelta(days=3)
        return middle.year, middle.month

    def falls_in(self, dates: Dates) -> bool:
        last = min(self.date + dt.timedelta(days=7), dt.date(self.date.year, 12, 31))
        return self.date <= dates[1] and last >= dates[0]


def find_granules(
    source: str, datasets: Mapping[str, Sequence[str]], area: shapely.Geometry, spans: Sequence[Dates]
) -> list[Granule]:
    """List the granules that touch an area in any of the spans, by date. No pixel is read.

    `datasets` names the products to find, and what each must hold. Aqua is used only for a product with no Terra.
    """
    found = [granule for granule in _listed(source, datasets, area, spans) if granule.product in datasets]
    if not any(granule.product == REFLECTANCE for granule in found):
        raise InputError(
            f"reference.source {without_secrets(source)} has no MOD09A1 granule for this job; give a folder or a "
            "catalogue of files named like MOD09A1.A2019193.h11v09.061.2020301043255.hdf"
        )
    touched = {
        extent for extent in {granule.extent for granule in found} if sinusoidal.box_footprint(extent).intersects(area)
    }
    found = [granule for granule in found if granule.extent in touched and any(map(granule.falls_in, spans))]
    terra = {granule.product for granule in found if granule.name.startswith("MOD")}
    unique = {}
    # Later names are newer collections and processing dates.
    for granule in sorted(found, key=lambda granule: (granule.name, granule.stamp)):
        if granule.name.startswith("MOD") or granule.product not in terra:
            with layers.needed("reference.source"):
                checked = _checked(granule, datasets[granule.product])
            unique[checked.date, checked.product, checked.extent.edges] = checked
    return [unique[key] for key in sorted(unique)]


def placed(granule: Granule, dataset: str) -> Granule:
    """Return the granule with the extent that its file gives, since a subset keeps its tile's name."""
    if granule.is_placed:
        return granule
    if "hdf" in granule.hrefs:
        transform, shape = hdf.hdf_grid(hdf_path(granule), dataset)
    elif (header := headers.read_header(granule.hrefs[dataset], granule.access)).is_modis:
        transform, shape = header.transform, header.shape
    else:
        raise SceneError(f"{granule.name} is not on the MODIS sinusoidal grid")
    return replace(granule, extent=_extent(granule, transform, shape), is_placed=True)


def hdf_path(granule: Granule) -> str:
    return local_copy(granule.hrefs["hdf"], granule.access, granule.stamp)


def _extent(granule: Granule, transform: Affine, shape: tuple[int, int]) -> Box:
    step = STEPS[granule.product]
    size = step * sinusoidal.PIXEL
    row, col = (sinusoidal.TOP - transform.f) / size, (transform.c - sinusoidal.LEFT) / size
    misfits = (
        row - round(row),
        col - round(col),
        (transform.a / size - 1) * shape[1],
        (transform.e / size + 1) * shape[0],
    )
    if max(map(abs, misfits)) > 0.02:
        raise SceneError(f"{granule.name} has been resampled off its product's {size:.0f} m grid")
    top, left = round(row) * step, round(col) * step
    return Box.of(top, left, top + shape[0] * step, left + shape[1] * step)


def _checked(granule: Granule, datasets: Sequence[str]) -> Granule:
    """A remote HDF file can only be read whole, so its check waits until it is needed."""
    is_local = not any(map(is_url, granule.hrefs.values()))
    if "hdf" not in granule.hrefs or is_local:
        present = hdf.hdf_datasets(hdf_path(granule)) if "hdf" in granule.hrefs else granule.hrefs
        if missing := [name for name in datasets if name not in present]:
            raise SceneError(f"{granule.name} lacks the band {' and '.join(missing)}")
    return placed(granule, datasets[0]) if is_local else granule


def _listed(
    source: str, datasets: Mapping[str, Sequence[str]], area: shapely.Geometry, spans: Sequence[Dates]
) -> Iterator[Granule]:
    location = network.service_url(source) if source in MODIS_CATALOGUES else source
    name = file_name(location).lower()
    if not (name.endswith("json") or (location.startswith("http") and not layers.is_hdf(location))):
        try:
            yield from _stored(walk(location))
        except InputError as error:
            raise InputError(f"reference.source: {error}") from None
        return
    catalogue, is_nasa = Catalogue(location), location.startswith(network.service_url("nasa-cmr"))
    if is_nasa:
        network.earthdata_token()
    collections = [f"MOD{product}_061" if is_nasa else f"modis-{product}-061" for product in datasets]
    for span in sorted(set(spans)) if catalogue.is_api else [None]:
        for item in catalogue.items(collections, area, span):
            if granule := _from_item(item, datasets):
                yield granule


def _named(name: str, hrefs: Mapping[str, str], stamp: str, access: str = "") -> Granule | None:
    if not (found := _NAME.search(name)):
        return None
    year, day, h, v = map(int, found.groups()[2:])
    top, left = v * sinusoidal.TILE_PIXELS, h * sinusoidal.TILE_PIXELS
    tile = Box.of(top, left, top + sinusoidal.TILE_PIXELS, left + sinusoidal.TILE_PIXELS)
    date, tidy = dt.date(year, 1, 1) + dt.timedelta(days=day - 1), found[0][:16].upper() + found[0][16:].lower()
    return Granule(tidy, found[2].upper(), date, tile, hrefs, stamp, access)


def _stored(files: list[File]) -> Iterator[Granule]:
    """HDF files, and GeoTIFFs named as Planetary Computer's: the granule, an underscore and the dataset."""
    found, tiffs = [], defaultdict(dict)  # type: ignore[var-annotated]
    for file in files:
        if layers.is_hdf(file.href):
            found.append(_named(file.name, {"hdf": file.href}, file.stamp))
        elif file.name.lower().endswith(_TIFF) and (named := _NAME.search(file.name)):
            dataset = file.name[named.end() + 1 :].rpartition(".")[0]
            tiffs[file.href.rpartition("/")[0], named[0]][dataset] = file
    for (_, name), parts in tiffs.items():
        hrefs = {dataset: file.href for dataset, file in parts.items()}
        found.append(_named(name, hrefs, " ".join(file.stamp for file in parts.values())))
    return filter(None, found)


def _from_item(item: Item, datasets: Mapping[str, Sequence[str]]) -> Granule | None:
    """GeoTIFF assets are preferred, as a window of one can be fetched alone. NASA's asset keys are arbitrary."""
    hrefs = {key: absolute(asset["href"], item["location"]) for key, asset in item.get("assets", {}).items()}
    whole = sorted(filter(layers.is_hdf, hrefs.values()), key=lambda href: href.startswith("s3:"))[:1]
    named = next(filter(None, (_named(name, {}, "") for name in (item["id"], *map(file_name, hrefs.values())))), None)
    if named is None:
        return None
    files = {key: href for key, href in hrefs.items() if file_name(href).lower().endswith(_TIFF)}
    if whole and not files.keys() >= set(datasets.get(named.product, ())):
        files = {"hdf": whole[0]}
    first, access, stamp = next(iter(files.values()), ""), "", item["id"]
    if not is_url(first):
        stamp = " ".join(file.stamp for href in files.values() if (file := stat(href)))
    elif item["location"].startswith(network.service_url("planetary-computer")) or first.startswith(_AZURE):
        files = {key: href.partition("?")[0] for key, href in files.items()}
        access = network.signing_access(first, item.get("collection", ""))
    else:
        access = layers.earthdata_access(first)
    return replace(named, hrefs=files, stamp=stamp, access=access)
