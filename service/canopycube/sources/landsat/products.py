"""Landsat product names, in the form of the collections and of the years before them."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass

from canopycube.sources.scene import Edition, Instrument

_COLLECTION = re.compile(
    r"(L[COTEM]0\d)_(L[12][A-Z]{2})_(\d{3})(\d{3})_(\d{8})(?:_(\d{8}))?_(\d\d)_(T1|T2|RT)(?![A-Z0-9])", re.IGNORECASE
)
_PRE_COLLECTION = re.compile(r"(L[COTEM])(\d)(\d{3})(\d{3})(\d{7})[A-Z][A-Z0-9]{2}(\d\d)(?![A-Z0-9])", re.IGNORECASE)
_TIER_ORDER = ("RT", "T2", "T1")
TM, ETM, OLI = Instrument("TM"), Instrument("ETM+"), Instrument("OLI", is_well_placed=True)
# Landsat 7's scan line corrector failed on this day. Its later scenes lack 22 % of their pixels (USGS).
_SCAN_GAPS_FROM, _FILLED_WITH_SCAN_GAPS = dt.date(2003, 5, 31), 0.78


@dataclass(frozen=True, slots=True)
class Product:
    """What a product's name says. Before the collections, `collection` is 0 and `tier` is None."""

    id: str
    sensor: str
    level: str
    path: int
    row: int
    date: dt.date
    processed: str
    collection: int
    tier: str | None

    @property
    def satellite(self) -> int:
        return int(self.sensor[2:])

    @property
    def is_oli(self) -> bool:
        return self.satellite >= 8

    @property
    def instrument(self) -> Instrument:
        return OLI if self.is_oli else ETM if self.satellite == 7 else TM

    @property
    def place(self) -> str:
        return f"{self.path:03}/{self.row:03}"

    @property
    def edition(self) -> Edition:
        """The products of one acquisition are ordered by tier, then collection, level and processing date."""
        merit = _TIER_ORDER.index(self.tier or "T2"), self.collection, self.level[:2], self.processed
        filled = _FILLED_WITH_SCAN_GAPS if self.satellite == 7 and self.date >= _SCAN_GAPS_FROM else 1.0
        return Edition((self.satellite, self.path, self.row, self.date), merit, self.tier, filled)

    @property
    def unusable(self) -> str | None:
        if self.sensor[1] == "M":
            return "MSS has no shortwave infrared band"
        return "a TIRS-only product has no reflectance" if self.sensor[1] == "T" and self.is_oli else None


def parse_name(name: str) -> tuple[Product, str] | None:
    """Split a name that starts with a product id into the product and the rest, in upper case, as in SR_B4.TIF."""
    name = name.upper()
    try:
        if found := _COLLECTION.match(name):
            sensor, level, path, row, day, processed, collection, tier = found.groups("")
            date = dt.date.fromisoformat(day)
            product = Product(found[0], sensor, level, int(path), int(row), date, processed, int(collection), tier)
        elif found := _PRE_COLLECTION.match(name):
            letters, satellite, path, row, day, version = found.groups()
            date = dt.datetime.strptime(day, "%Y%j").date()
            product = Product(found[0], f"{letters}0{satellite}", "L1", int(path), int(row), date, version, 0, None)
        else:
            return None
    except ValueError:
        return None
    return product, name[found.end() :].lstrip("_")


def band_numbers(product: Product) -> tuple[int, ...]:
    """Return the numbers of the blue, green, red, near infrared and two shortwave infrared bands."""
    return (2, 3, 4, 5, 6, 7) if product.is_oli else (1, 2, 3, 4, 5, 7)
