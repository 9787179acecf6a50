"""Sentinel-2 products: their names, their bands, and the Scene that they make."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import shapely

from canopycube.errors import SceneError
from canopycube.geo.orbits import Orbit
from canopycube.io.files import File, fingerprint
from canopycube.sources.scene import BANDS, Conditions, Edition, Instrument, Layer, Scene
from canopykernels.imagery.observation import CLOUD, DOUBTFUL, MAYBE_SHADOW, VALID, WATER

T = TypeVar("T")

ORBIT = Orbit(inclination_degrees=98.62, revolutions=143, days=10, hour=10.5)
MSI = Instrument("MSI", ORBIT, pixel_metres=20, finest_metres=10, is_well_placed=True)
# In the order of BANDS. The narrow near infrared band, B8A, is the one that matches Landsat 8's.
BAND_NAMES = ("B02", "B03", "B04", "B8A", "B11", "B12")
CLASSES = "SCL"
# Reflectance is (count + offset) / COUNTS_PER_UNIT. The offset came with baseline 04.00, on 25 January 2022.
COUNTS_PER_UNIT, OFFSET_COUNTS, OFFSET_BASELINE, OFFSET_DAY = 10_000, -1000, 4.0, dt.date(2022, 1, 25)
NOT_LEVEL_2A = "Level-1C has no scene classes or surface reflectance; download the Level-2A product"

# Burns and dark clearings are often classed as 2, 3 or 7, so these hide nothing: 3 only guides the shadow trees.
CLASS_FLAGS = (
    0,  # no data
    0,  # saturated or defective
    VALID,  # dark, or in the shadow of terrain
    VALID | MAYBE_SHADOW,  # cloud shadow
    VALID,  # vegetation
    VALID,  # not vegetated
    VALID | WATER,
    VALID,  # unclassified
    VALID | CLOUD,  # probably
    VALID | CLOUD,  # surely
    VALID | DOUBTFUL,  # thin cirrus
    VALID | DOUBTFUL,  # snow
)

_NAME = re.compile(
    r"(S2[A-Z])_MSI(L1C|L2A)_(\d{8})T\d{6}(?:_N(\d{4}))?_R(\d{3})_T(\d\d[A-Z]{3})_(\d{8}T\d{6})", re.IGNORECASE
)
_STRIP_START = re.compile(r"_S(\d{8}T\d{6})")


@dataclass(frozen=True, slots=True)
class Product:
    """One product of one tile.

    A pass that came down in two datastrips gives a tile two products, each with a part of it. `piece` tells those
    apart, and is the same for a product and its reprocessing. `is_plain` says that the files hold ESA's own counts.
    """

    id: str
    sensor: str
    date: dt.date
    tile: str
    orbit: str = ""
    baseline: float | None = None
    generated: str = ""
    is_level_2a: bool = True
    piece: object = ""
    is_plain: bool = True

    @property
    def place(self) -> str:
        """A tile looks different from each orbit that sees it."""
        return f"{self.tile}/R{self.orbit}" if self.orbit else self.tile

    @property
    def edition(self) -> Edition:
        acquisition = self.sensor, self.date, self.place, self.piece
        return Edition(acquisition, (self.baseline or 0, self.generated, self.is_plain))


def parse_name(text: str) -> Product | None:
    """Return the product whose name, in ESA's form, is the last one in `text`."""
    if not (matches := list(_NAME.finditer(text.upper()))):
        return None
    sensor, level, day, baseline, orbit, tile, generated = matches[-1].groups()
    try:
        date = dt.date.fromisoformat(day)
    except ValueError:
        return None
    number = int(baseline) / 100 if baseline else None
    return Product(matches[-1][0], sensor, date, tile, orbit, number, generated, level == "L2A")


def piece_of(datastrip: str | None, footprint: shapely.Geometry) -> object:
    """The start of a product's datastrip or, where that is not told, about where the product lies."""
    found = _STRIP_START.search(datastrip or "")
    return found[1] if found else tuple(round(edge, 1) for edge in footprint.bounds)


def coarsest_needed(by_metres: Mapping[int, T], pixel_metres: float) -> T:
    """Of a band's copies, the coarsest that is as fine as the cube's pixels, or else the finest."""
    return by_metres[max((metres for metres in by_metres if metres <= pixel_metres), default=min(by_metres))]


def build_scene(
    product: Product,
    files: Mapping[str, File],
    rescaling: Mapping[str, tuple[float, float]],
    footprint: shapely.Geometry,
    conditions: Conditions,
    access: str,
) -> Scene:
    """Describe a product from its files and each band's scale and offset. Raises SceneError if it lacks a file."""
    if missing := [name for name in (*BAND_NAMES, CLASSES) if name not in files]:
        raise SceneError(f"it lacks {', '.join(missing)}")
    bands = {band: Layer(files[name].href, 1, *rescaling[name], fill=0) for band, name in zip(BANDS, BAND_NAMES)}
    stamps = [(files[name].name, files[name].stamp) for name in (*BAND_NAMES, CLASSES)]
    witness = bands["swir2"] if not product.is_plain and bands["swir2"].offset < 0 else None
    return Scene(
        id=product.id,
        sensor=product.sensor,
        path=None,
        row=None,
        date=product.date,
        bands=bands,
        footprint=footprint,
        fingerprint=fingerprint(product.id, stamps, sorted(rescaling.items()), conditions, product.is_plain),
        qa=Layer(files[CLASSES].href, fill=0),
        qa_layout=CLASS_FLAGS,
        cloud_cover=conditions.cloud_cover,
        sun_azimuth=conditions.sun_azimuth,
        sun_elevation=conditions.sun_elevation,
        access=access,
        tile=product.place,
        instrument=MSI,
        edition=product.edition,
        offset_witness=witness,
    )
