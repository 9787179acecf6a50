"""The `best` passes of each place and epoch: those that show the most usable ground, spread over the epoch."""

from __future__ import annotations

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import shapely

from canopycube.sources.scene import Scene
from canopycube.sources.wanted import Broken, Wanted

Candidate = Scene | Broken

# Landsat and Sentinel-2 see the tropics under a sun at least this high. Below it, shadows grow and the signal fades.
_USUAL_SUN_DEGREES = 45
# A pass on the day of a chosen one is worth this share of itself, and one a fair interval away all of itself.
_SAME_DAY_WORTH = 0.5
# Ranks a scene of unknown cloud after those that are known to show anything.
_UNKNOWN_CLEAR_SHARE = 1e-3
# Frames of one place shift a little from pass to pass, which should not decide anything.
_WHOLE_FRAME_SHARE = 0.9


def split_at_best(items: list[Candidate], wanted: Wanted) -> Iterator[tuple[list[Candidate], list[Candidate]]]:
    """Split each place and epoch after its `best` sound passes. The surplus is in the order of next choice."""
    if (best := wanted.settings.best) is None:
        yield items, []
        return
    groups: dict[tuple, dict[object, list[Candidate]]] = defaultdict(lambda: defaultdict(list))
    for item in sorted(items, key=lambda item: item.id):
        pieces = (item.date, item.sensor) if item.edition else item.id
        groups[_place(item), wanted.epoch_of(item.date)][pieces].append(item)
    for (_, epoch), passes in groups.items():
        used: list[Candidate] = []
        surplus: list[Candidate] = []
        sound = 0
        for chosen in _ranked(list(passes.values()), wanted.region, epoch.start, best):
            (used if sound < best else surplus).extend(chosen)
            sound += _is_sound(chosen)
        yield used, surplus


def _ranked(
    passes: list[list[Candidate]], region: shapely.Geometry | None, start: dt.date, best: int
) -> Iterator[list[Candidate]]:
    """Each next pass is the one worth most, given those before it.

    The epoch's end plays no part, so an open-ended job and the job that its version records choose alike.
    """
    days = np.array([(pieces[0].date - start).days for pieces in passes])
    fair_interval = (days.max() + 1) / best
    frames = np.array([_ground_shown(pieces, region) for pieces in passes])
    shown = np.nan_to_num(np.minimum(frames / (_WHOLE_FRAME_SHARE * np.fmax.reduce(frames) + 1e-12), 1), nan=1)
    usable = shown * [np.mean([_usable_share(piece) for piece in pieces]) for pieces in passes]
    apart = np.ones(len(passes))
    for _ in passes:
        position = int(np.argmax(usable * (_SAME_DAY_WORTH + (1 - _SAME_DAY_WORTH) * apart)))
        yield passes[position]
        usable[position] = -1
        if _is_sound(passes[position]):
            apart = np.minimum(apart, np.abs(days - days[position]) / fair_interval)


def _ground_shown(pieces: list[Candidate], region: shapely.Geometry | None) -> float:
    """The area of the region under a pass, or NaN if it is not known."""
    if any(piece.footprint is None for piece in pieces):
        return math.nan
    footprint = shapely.union_all([piece.footprint for piece in pieces])
    return (footprint if region is None else region.intersection(footprint)).area


def _usable_share(item: Candidate) -> float:
    """The share of a footprint that is neither cloud nor gap, lowered for a low sun."""
    share = _UNKNOWN_CLEAR_SHARE if item.cloud_cover is None else max(1 - item.cloud_cover / 100, 0)
    if item.edition:
        share *= item.edition.filled_share
    if isinstance(item, Scene) and item.sun_elevation is not None:
        light = math.sin(math.radians(item.sun_elevation)) / math.sin(math.radians(_USUAL_SUN_DEGREES))
        share *= min(max(light, 0), 1)
    return share


def _is_sound(pieces: list[Candidate]) -> bool:
    return any(isinstance(piece, Scene) for piece in pieces)


def _place(item: Candidate) -> object:
    if isinstance(item, Scene):
        return item.place or item.footprint.bounds
    # Without its cloud cover, nothing says that a broken scene would have been left out.
    return item.place if item.place and item.cloud_cover is not None else item.id
