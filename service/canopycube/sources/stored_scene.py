"""A scene as plain data: where its pixels are, and how they become physical values."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from canopycube.geo import wrs2
from canopycube.geo.orbits import Orbit
from canopycube.io.confinement import permit
from canopycube.io.rasters import stored_file

if TYPE_CHECKING:
    from shapely import Geometry

BANDS = ("blue", "green", "red", "nir", "swir1", "swir2")
# One of Landsat's layouts of bits, or the flags of each value from 0 up.
QaLayout = Literal["c2", "c1_pixel_qa", "c1_bqa"] | tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Layer:
    """One band of one file. Its physical value is count × scale + offset.

    `href` is never signed. `fill` is the product's own fill value; the file's no-data tag counts as fill too.
    """

    href: str
    index: int = 1
    scale: float = 1.0
    offset: float = 0.0
    fill: float | None = None

    def __post_init__(self) -> None:
        permit(stored_file(self.href))


@dataclass(frozen=True, slots=True)
class Instrument:
    """What the method needs to know of the kind of sensor that took a scene. The defaults stand for an unknown one.

    Scenes of one day whose instruments share a `name` are one pass. `pixel_metres` is the size at which the files are
    read, which for a finer cube is `finest_metres`. `is_well_placed` products lie within about 12 m of the truth.
    """

    name: str = ""
    orbit: Orbit = wrs2.ORBIT
    pixel_metres: float = 30
    finest_metres: float = 30
    is_well_placed: bool = False


@dataclass(frozen=True, slots=True)
class Conditions:
    """What a product tells of its day, in percent and degrees."""

    cloud_cover: float | None
    sun_azimuth: float | None
    sun_elevation: float | None


@dataclass(frozen=True, slots=True)
class Edition:
    """One of the products that were made of an `acquisition`, of which the one of most `merit` is used.

    `filled_share` is how much of the footprint holds pixels.
    """

    acquisition: tuple[object, ...]
    merit: tuple[object, ...]
    tier: str | None = None
    filled_share: float = 1.0


@dataclass(frozen=True, slots=True)
class StoredScene:
    """One acquisition: all of a `Scene` but its `load`, so that the reader can depend on it.

    Attributes
    ----------
    bands : mapping
        Reflectance (0 to 1) by the names in `BANDS`. A sensor may lack some.
    thermal : Layer or None
        Radiance where `planck` holds the sensor's K1 and K2, and kelvin otherwise.
    footprint : shapely geometry
        Holds every valid pixel. Longitude and latitude, split at the antimeridian.
    fingerprint : str
        Changes whenever the pixels may have, as when a file is replaced under the same name.
    access : str
        How the files are reached, for `sources.access`; empty for plain paths and URLs.
    tile : str
        The name of the scene's frame, for a product that is not cut by path and row.
    offset_witness : Layer or None
        Where the files may have had the bands' offset taken off already, the band whose pixels tell.
    """

    id: str
    sensor: str
    path: int | None
    row: int | None
    date: dt.date
    bands: Mapping[str, Layer] = field(repr=False)
    footprint: Geometry = field(repr=False)
    fingerprint: str = field(repr=False)
    thermal: Layer | None = field(default=None, repr=False)
    planck: tuple[float, float] | None = field(default=None, repr=False)
    qa: Layer | None = field(default=None, repr=False)
    qa_layout: QaLayout = field(default="c2", repr=False)
    cloud_cover: float | None = None
    sun_azimuth: float | None = field(default=None, repr=False)
    sun_elevation: float | None = field(default=None, repr=False)
    access: str = field(default="", repr=False)
    tile: str = field(default="", repr=False)
    instrument: Instrument = field(default=Instrument(), repr=False)
    edition: Edition | None = field(default=None, repr=False)
    offset_witness: Layer | None = field(default=None, repr=False)

    @property
    def place(self) -> str | None:
        """The name of the frame that the scene shares with those of other days, such as 232/066; None if unknown."""
        return f"{self.path:03}/{self.row:03}" if self.path and self.row else self.tile or None

    @property
    def overpass(self) -> str:
        """Equal for the overlapping rows, tiles and products of one pass, which together are one observation."""
        return f"{self.date} {self.instrument.name or self.sensor}"

    @property
    def acquisition(self) -> tuple[object, ...]:
        """What was seen, by what and when. It stays the same when a product is processed again or renamed."""
        return self.sensor, self.path, self.row, self.date, *([self.tile] if self.tile else [])

    @property
    def placement(self) -> int:
        """How far the scene's position is to be trusted, from 0, the best, to 3."""
        return 2 * (self.place is None) + (not self.instrument.is_well_placed)
