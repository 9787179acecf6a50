"""HLS granules: their names, their bands, and the Scene that they make.

Reflectance is already adjusted to a view from overhead and to Landsat 8's bands, and has no offset.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import shapely

from canopycube.errors import SceneError
from canopycube.io.files import File, fingerprint
from canopycube.sources.landsat.products import OLI
from canopycube.sources.scene import BANDS, Conditions, Edition, Layer, Scene
from canopycube.sources.sentinel2 import products as sentinel2
from canopykernels.imagery.observation import CLOUD, DOUBTFUL, SHADOW, VALID, WATER

# They keep the names of the instruments, so that a pass that is also there as its own product counts once.
INSTRUMENTS = {"L30": OLI, "S30": replace(sentinel2.MSI, pixel_metres=30, finest_metres=30)}
# In the order of BANDS. The same name can be another band: B11 is thermal in L30.
BAND_NAMES = {"L30": ("B02", "B03", "B04", "B05", "B06", "B07"), "S30": sentinel2.BAND_NAMES}
MASK, THERMAL = "FMASK", "B10"
_FILL, _MASK_FILL = -9999, 255
# Some files lack the scale on their band, so it is never taken from there. The thermal band is in degrees Celsius.
_REFLECTANCE, _KELVIN = (1e-4, 0.0), (0.01, 273.15)
# Doubtful is next to cloud or shadow, or snow. High aerosol is not flagged: that would hide most of a burning season.
_MASK_BITS = {CLOUD: 1 << 1, SHADOW: 1 << 3, DOUBTFUL: 1 << 2 | 1 << 4, WATER: 1 << 5}
MASK_FLAGS = tuple(
    VALID | sum(flag for flag, bits in _MASK_BITS.items() if value & bits) for value in range(_MASK_FILL)
)

_NAME = re.compile(r"HLS\.([LS]30)\.T(\d\d[A-Z]{3})\.(\d{7})T(\d{6})\.V(\d\.\d)(?:\.(\w+)\.TIFF?$)?")


@dataclass(frozen=True, slots=True)
class Granule:
    sensor: str
    place: str
    date: dt.date
    time: str
    version: str

    @property
    def id(self) -> str:
        return f"HLS.{self.sensor}.T{self.place}.{self.date:%Y%j}T{self.time}.v{self.version}"

    @property
    def edition(self) -> Edition:
        return Edition((self.sensor, self.place, self.date, self.time), (self.version,))

    @property
    def unusable(self) -> str | None:
        return None if self.version.startswith("2") else f"only version 2 of HLS is read, and this is {self.version}"

    @property
    def file_keys(self) -> tuple[str, ...]:
        return *BAND_NAMES[self.sensor], MASK, *([THERMAL] if self.sensor == "L30" else [])


def parse_name(name: str) -> tuple[Granule, str] | None:
    """Split a name into its granule and, for a raster, its band in upper case."""
    if not (found := _NAME.match(name.upper())):
        return None
    sensor, tile, day, time, version, band = found.groups("")
    try:
        return Granule(sensor, tile, dt.datetime.strptime(day, "%Y%j").date(), time, version), band
    except ValueError:
        return None


def build_scene(
    granule: Granule, files: Mapping[str, File], footprint: shapely.Geometry, conditions: Conditions, access: str
) -> Scene:
    """Describe a granule. Raises SceneError if it lacks a reflective band or its mask."""
    names = BAND_NAMES[granule.sensor]
    if missing := [name.replace(MASK, "Fmask") for name in (*names, MASK) if name not in files]:
        raise SceneError(f"it lacks {', '.join(missing)}")
    used = {name: files[name] for name in granule.file_keys if name in files}
    if empty := [file.name for file in used.values() if file.size == 0]:
        raise SceneError(f"{empty[0]} is empty")
    return Scene(
        id=granule.id,
        sensor=granule.sensor,
        path=None,
        row=None,
        date=granule.date,
        bands={band: Layer(used[name].href, 1, *_REFLECTANCE, _FILL) for band, name in zip(BANDS, names)},
        footprint=footprint,
        fingerprint=fingerprint(granule.id, [(name, file.stamp) for name, file in used.items()], conditions),
        thermal=Layer(used[THERMAL].href, 1, *_KELVIN, _FILL) if THERMAL in used else None,
        qa=Layer(used[MASK].href, fill=_MASK_FILL),
        qa_layout=MASK_FLAGS,
        cloud_cover=conditions.cloud_cover,
        sun_azimuth=conditions.sun_azimuth,
        sun_elevation=conditions.sun_elevation,
        access=access,
        tile=f"{granule.place}/{granule.sensor}",
        instrument=INSTRUMENTS[granule.sensor],
        edition=granule.edition,
    )
