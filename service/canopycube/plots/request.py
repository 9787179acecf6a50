"""What is to be checked: the plots of a file, the cut-off and the tolerance."""

import datetime as dt
import hashlib
import os
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import shapely
from numpy.typing import NDArray

from canopycube.analysis.zones import as_zones, name_field, zone_names
from canopycube.errors import InputError
from canopycube.geo.geometry import LONLAT, transformer
from canopycube.io.storage import resolve, without_secrets
from canopycube.io.text import parse_date
from canopycube.io.vector_files import read_files
from canopycube.io.vectors import Feature
from canopycube.plots import CUT_OFF, TOLERANCE_HA

MAX_PLOTS = 200_000


@dataclass(frozen=True)
class Request:
    """`plots` holds every row of the file, each a polygon or with a problem. `checksum` is the file's SHA-256."""

    source: str
    name: str
    checksum: str
    plots: list[Feature]
    ids: list[str]
    id_field: str | None
    since: dt.date
    tolerance_ha: float

    @property
    def shapes(self) -> NDArray[np.object_]:
        return np.array([plot.geometry for plot in self.plots], object)

    def hectares(self) -> NDArray[np.float64]:
        """Each plot's true area."""
        to_equal_area = transformer(LONLAT, "EPSG:6933").transform
        return shapely.area(shapely.transform(self.shapes, to_equal_area, interleaved=False)) / 1e4


def read_request(
    location: str | os.PathLike[str],
    since: str | dt.date = CUT_OFF,
    id_field: str | None = None,
    tolerance_ha: float = TOLERANCE_HA,
) -> Request:
    day = parse_date(str(since))
    if not dt.date(1984, 1, 1) <= day < dt.date.today():
        raise InputError(f"No imagery lies on both sides of {day}. Give a cut-off from 1984 to yesterday.")
    if not 0 <= tolerance_ha < float("inf"):
        raise InputError(f"The tolerance, {tolerance_ha:g}, is out of range. Give hectares from 0.")
    source = resolve(location)
    name, features = PurePath(without_secrets(source)).name, as_zones(source)
    if len(features) > MAX_PLOTS:
        raise InputError(f"{name} has {len(features):,} plots, over the limit of {MAX_PLOTS:,}. Split the file.")
    plots = [plot.widened(None) if plot.geometry.geom_type.endswith("Point") else plot for plot in features]
    checksum = hashlib.sha256(b"".join(content for _, content in sorted(read_files(source).items()))).hexdigest()
    ids = zone_names(plots, id_field)
    return Request(source, name, checksum, plots, ids, name_field(plots, id_field), day, tolerance_ha)
