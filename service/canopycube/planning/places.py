"""Places: the groups of scenes that are registered to each other, and the user's base image."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterable

import shapely

from canopycube.errors import InputError
from canopycube.io.storage import without_secrets
from canopycube.job.method import RegistrationSettings
from canopycube.sources import Scene
from canopycube.sources.maps import layers
from canopycube.sources.scene import Layer

_MIN_SHARED = 0.2
# Matching ignores gain, so counts only have to fit an observation's range. Floats are taken for reflectance.
_SCALES = {"uint8": 0.01, "int8": 0.01, "float32": 1.0, "float64": 1.0}


def group_by_place(scenes: Iterable[Scene]) -> list[list[Scene]]:
    """One group for each named place. A scene without one joins the group that it overlaps most, or starts its own."""
    by_place: dict[str, list[Scene]] = defaultdict(list)
    others: list[Scene] = []
    for scene in scenes:
        (by_place[scene.place] if scene.place else others).append(scene)
    groups = [by_place[place] for place in sorted(by_place)]
    for scene in others:
        footprints = [group[0].footprint for group in groups]
        shared = shapely.area(shapely.intersection(footprints, scene.footprint))
        best = int(shared.argmax()) if groups else None
        if best is not None and shared[best] > _MIN_SHARED * min(scene.footprint.area, footprints[best].area):
            groups[best].append(scene)
        else:
            groups.append([scene])
    return groups


def find_base(settings: RegistrationSettings, region: shapely.Geometry) -> Scene | None:
    """The image that `registration.base` names, as a scene of one band. No pixel is read."""
    if settings.base is None or settings.method == "none":
        return None
    name, (tile, *more) = without_secrets(settings.base), layers.stored_tiles(settings.base, "registration.base")
    if more:
        raise InputError(f"registration.base {name} holds several images. Name one GeoTIFF, such as their mosaic.")
    if not tile.footprint.intersects(region):
        raise InputError(f"registration.base {name} misses the region. Give an image that covers it.")
    header = layers.tile_header(tile)
    if settings.base_band > header.count:
        raise InputError(f"registration.base_band is {settings.base_band}, but {name} has {header.count}. Lower it.")
    band = Layer(tile.href, settings.base_band, _SCALES.get(header.dtype, 0.00005))
    stamp = layers.tiles_fingerprint((tile,), settings.base_band)
    return Scene(f"registration.base {tile.name}", "", None, None, dt.date.min, {"red": band}, tile.footprint, stamp)
