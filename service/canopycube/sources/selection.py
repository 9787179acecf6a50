"""Which of a source's scenes a job wants."""

from __future__ import annotations

import datetime as dt
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import shapely

from canopycube.job.epochs import Epoch
from canopycube.job.inputs import LandsatSettings
from canopycube.sources.landsat.products import Product, parse_name
from canopycube.sources.scene import Listing, PassedOver, Scene

CATALOGUE_MAX_CLOUD = 80
CATALOGUE_TIERS = ("T1",)
_FAMILIES = {"TM": ("LT04", "LT05"), "ETM": ("LE07",), "ETM+": ("LE07",), "OLI": ("LC08", "LC09", "LO08", "LO09")}


@dataclass(frozen=True, slots=True)
class Broken:
    """A scene that cannot be read, with as much as is known about it. It counts only if the job would have used it."""

    id: str
    reason: str
    sensor: str
    date: dt.date
    footprint: shapely.Geometry | None = None
    cloud_cover: float | None = None

    @classmethod
    def of(
        cls, product: Product, error: Exception, footprint: shapely.Geometry | None = None, cloud: float | None = None
    ) -> Broken:
        return cls(product.id, str(error), product.sensor, product.date, footprint, cloud)


Found = Scene | Broken | PassedOver


@dataclass(frozen=True)
class Wanted:
    """A job's dates, region and filters. Made with no arguments, it wants everything."""

    epochs: list[Epoch] = field(default_factory=list)
    region: shapely.Geometry | None = None
    settings: LandsatSettings = field(default_factory=lambda: LandsatSettings.model_validate({"source": "."}))

    def epoch_of(self, date: dt.date) -> Epoch | None:
        return next((epoch for epoch in self.epochs if epoch.start <= date <= epoch.end), None)

    def includes(self, date: dt.date) -> bool:
        return not self.epochs or self.epoch_of(date) is not None

    def touches(self, footprint: shapely.Geometry | None) -> bool:
        return self.region is None or footprint is None or self.region.intersects(footprint)


def select(found: Iterable[Found], wanted: Wanted, is_catalogue: bool = False) -> Listing:
    """Filter what a source holds, and keep one product of each acquisition."""
    passed_over: list[PassedOver] = []
    acquisitions: dict[object, list[Scene | Broken]] = defaultdict(list)
    for item in found:
        if isinstance(item, PassedOver):
            passed_over.append(item)
        elif wanted.includes(item.date) and wanted.touches(item.footprint):
            product = product_of(item)
            if reason := _objection(item, product, wanted.settings, is_catalogue):
                passed_over.append(PassedOver(item.id, reason))
            else:
                acquisitions[product.acquisition if product else item.id].append(item)
    candidates = []
    for best, *others in (sorted(rivals, key=_merit, reverse=True) for rivals in acquisitions.values()):
        candidates.append(best)
        passed_over += [PassedOver(other.id, _why_second(other, best)) for other in others]
    kept: list[Scene] = []
    stand_ins: dict[str, list[Scene]] = {}
    for used, surplus in _clearest(candidates, wanted):
        kept += [item for item in used if isinstance(item, Scene)]
        passed_over += [PassedOver(item.id, item.reason, damaged=True) for item in used if isinstance(item, Broken)]
        reason = f"not among the clearest {wanted.settings.best} (landsat.best)"
        passed_over += [PassedOver(item.id, reason) for item in surplus]
        if spare := [item for item in surplus if isinstance(item, Scene)]:
            stand_ins |= dict.fromkeys((item.id for item in (*used, *spare)), spare)
    return Listing(in_order(kept), sorted(set(passed_over), key=lambda item: (item.id, item.reason)), stand_ins)


def in_order(scenes: Iterable[Scene]) -> list[Scene]:
    return sorted(scenes, key=lambda scene: (scene.date, scene.id))


def product_of(item: Scene | Broken) -> Product | None:
    """Return the product that a scene is. A ready-made file is none, even if it is named after one."""
    parsed = parse_name(item.id)
    return parsed[0] if parsed and not parsed[1] else None


def _objection(item: Scene | Broken, product: Product | None, settings: LandsatSettings, strict: bool) -> str | None:
    tiers = settings.tiers or (CATALOGUE_TIERS if strict else ())
    max_cloud = CATALOGUE_MAX_CLOUD if strict and settings.max_cloud is None else settings.max_cloud
    if settings.months and item.date.month not in settings.months:
        return "its month is not in landsat.months"
    if settings.sensors and not any(item.sensor.upper() in (n, *_FAMILIES.get(n, ())) for n in settings.sensors):
        return f"{item.sensor} is not in landsat.sensors"
    if tiers and product and product.tier and product.tier not in tiers:
        return f"tier {product.tier} is not in landsat.tiers"
    if max_cloud is not None and (item.cloud_cover or 0) > max_cloud:
        return f"its cloud cover is over {max_cloud:g} % (landsat.max_cloud)"
    return None


def _merit(item: Scene | Broken) -> tuple[object, ...]:
    product = product_of(item)
    return isinstance(item, Scene), product.merit if product else (), item.id


def _why_second(other: Scene | Broken, best: Scene | Broken) -> str:
    return "a second copy of this product" if other.id == best.id else f"the same acquisition as {best.id}"


def _clearest(items: list[Scene | Broken], wanted: Wanted) -> Iterator[tuple[list[Scene | Broken], ...]]:
    """Split each path/row and epoch after its clearest `best` sound scenes."""
    if (best := wanted.settings.best) is None:
        yield items, []
        return
    groups: dict[object, list[Scene | Broken]] = defaultdict(list)
    for item in sorted(items, key=lambda item: (101 if item.cloud_cover is None else item.cloud_cover, item.id)):
        groups[_place(item), wanted.epoch_of(item.date)].append(item)
    for group in groups.values():
        ends = [position + 1 for position, item in enumerate(group) if isinstance(item, Scene)]
        end = ends[best - 1] if len(ends) >= best else len(group)
        yield group[:end], group[end:]


def _place(item: Scene | Broken) -> object:
    if isinstance(item, Scene):
        return (item.path, item.row) if item.path else item.footprint.bounds
    # Without its cloud cover, nothing says that a broken scene would have been left out.
    return (product.path, product.row) if item.cloud_cover is not None and (product := product_of(item)) else item.id
