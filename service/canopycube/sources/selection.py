"""Which of a source's scenes a job wants."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from fnmatch import fnmatchcase

from canopycube.job.inputs import ImagerySettings
from canopycube.sources.family import instrument_of
from canopycube.sources.ranking import Candidate, split_at_best
from canopycube.sources.scene import Listing, PassedOver, Scene
from canopycube.sources.wanted import Broken, Found, Wanted

CATALOGUE_MAX_CLOUD = 80
CATALOGUE_TIERS = ("T1",)


def select(found: Iterable[Found], wanted: Wanted, is_catalogue: bool = False) -> Listing:
    """Filter what a source holds, and keep one product of each acquisition."""
    passed_over: list[PassedOver] = []
    acquisitions: dict[object, list[Candidate]] = defaultdict(list)
    for item in found:
        if isinstance(item, PassedOver):
            passed_over.append(_excluded(item.id, wanted) or item)
        elif wanted.includes(item.date) and wanted.touches(item.footprint):
            if excluded := _excluded(item.id, wanted):
                passed_over.append(excluded)
            elif reason := _objection(item, wanted, is_catalogue):
                passed_over.append(PassedOver(item.id, reason))
            else:
                acquisitions[item.edition.acquisition if item.edition else item.id].append(_fine_enough(item, wanted))
    candidates = []
    for best, *others in (sorted(rivals, key=_merit, reverse=True) for rivals in acquisitions.values()):
        candidates.append(best)
        passed_over += [PassedOver(other.id, _why_second(other, best)) for other in others]
    kept: list[Scene] = []
    stand_ins: dict[str, list[Scene]] = {}
    for used, surplus in split_at_best(candidates, wanted):
        kept += [item for item in used if isinstance(item, Scene)]
        passed_over += [PassedOver(item.id, item.reason, damaged=True) for item in used if isinstance(item, Broken)]
        reason = f"not among the best {wanted.settings.best} ({wanted.table}.best)"
        passed_over += [PassedOver(item.id, reason) for item in surplus]
        if spare := [item for item in surplus if isinstance(item, Scene)]:
            stand_ins |= dict.fromkeys((item.id for item in (*used, *spare)), spare)
    return Listing(in_order(kept), sorted(set(passed_over), key=lambda item: (item.id, item.reason)), stand_ins)


def in_order(scenes: Iterable[Scene]) -> list[Scene]:
    return sorted(scenes, key=lambda scene: (scene.date, scene.id))


def cloud_limit(settings: ImagerySettings, is_catalogue: bool) -> float | None:
    return CATALOGUE_MAX_CLOUD if is_catalogue and settings.max_cloud is None else settings.max_cloud


def _fine_enough(item: Candidate, wanted: Wanted) -> Candidate:
    """The scene as it is read for a cube of the wanted pixels."""
    if isinstance(item, Broken) or wanted.pixel_metres >= item.instrument.pixel_metres:
        return item
    return replace(item, instrument=replace(item.instrument, pixel_metres=item.instrument.finest_metres))


def _excluded(name: str, wanted: Wanted) -> PassedOver | None:
    pattern = next((p for p in wanted.settings.exclude if fnmatchcase(name.upper(), p.upper())), None)
    return PassedOver(name, f"it matches {pattern} in {wanted.table}.exclude") if pattern else None


def _objection(item: Candidate, wanted: Wanted, is_catalogue: bool) -> str | None:
    settings, table = wanted.settings, wanted.table
    tiers = settings.wanted_tiers or (CATALOGUE_TIERS if is_catalogue else ())
    max_cloud = cloud_limit(settings, is_catalogue)
    if settings.months and item.date.month not in settings.months:
        return f"its month is not in {table}.months"
    if settings.sensors and not _is_among(item.sensor, settings.sensors):
        return f"{item.sensor} is not in {table}.sensors"
    if tiers and item.edition and item.edition.tier and item.edition.tier not in tiers:
        return f"tier {item.edition.tier} is not in {table}.tiers"
    if max_cloud is not None and (item.cloud_cover or 0) > max_cloud:
        return f"its cloud cover is over {max_cloud:g} % ({table}.max_cloud)"
    return None


def _is_among(sensor: str, names: Iterable[str]) -> bool:
    """A name is that of a satellite or of its instrument. ETM stands for ETM+ too."""
    own = sensor.upper(), instrument_of(sensor).name
    return any(name in own or f"{name}+" in own for name in names)


def _merit(item: Candidate) -> tuple[object, ...]:
    return isinstance(item, Scene), item.edition.merit if item.edition else (), item.id


def _why_second(other: Candidate, best: Candidate) -> str:
    return "a second copy of this product" if other.id == best.id else f"the same acquisition as {best.id}"
