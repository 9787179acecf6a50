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
    import xarray as xr
    from shapely import Geometry

BANDS = ("blue", "green", "red", "nir", "swir1", "swir2")
QaLayout = Literal["c2", "c1_pixel_qa", "c1_bqa"]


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
    read, and `is_well_placed` says that products lie within about 12 m of the truth.
    """

    name: str = ""
    orbit: Orbit = wrs2.ORBIT
    pixel_metres: float = 30
    is_well_placed: bool = False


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
class Scene:
    """One acquisition.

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

    def load(self) -> xr.Dataset:
        """Read the whole scene on its own grid: reflectance from 0 to 1, with NaN for fill."""
        from canopycube.sources.loading import load_scene

        return load_scene(self)


@dataclass(frozen=True, slots=True)
class PassedOver:
    """Something in a source that is not used. `damaged` marks a wanted scene that is corrupt or incomplete."""

    id: str
    reason: str
    damaged: bool = False


@dataclass(frozen=True)
class Listing:
    """What a source holds. Scenes are sorted by date, then id.

    `stand_ins` gives, for a scene's id, those that `best` left out in its favour, the next choice first.
    `tables` gives the table of the job that each id came from.
    """

    scenes: list[Scene]
    passed_over: list[PassedOver]
    stand_ins: Mapping[str, list[Scene]] = field(default_factory=dict)
    tables: Mapping[str, str] = field(default_factory=dict)
