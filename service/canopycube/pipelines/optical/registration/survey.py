"""The register step: which acquisitions of one place agree on where the ground is, and which seem to be off."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.errors import SceneError
from canopycube.geo.blocks import window
from canopycube.io.files import in_parallel
from canopycube.pipelines.optical.reference import FOREST, OPEN, Labels, StagedReference
from canopycube.pipelines.optical.registration.chips import CHIP, CHIPS, PIXEL_METRES, Chips, corners_within, read_chips
from canopycube.pipelines.optical.scene_identity import scene_identity
from canopycube.sources import Scene
from canopycube.sources.maps.layers import needed
from canopycube.work.keys import digest
from canopycube.work.store import WorkMissingError, WorkStore
from canopykernels.imagery.observation import NO_DATA
from canopykernels.imagery.tie_points import measure_shifts, texture_spectra

_MIN_TIES = 3
# Chips for a scene that the stored ones leave unmeasured.
_LAST_TRY = 3 * CHIPS
# How many scenes are tried as the base, and as a stand-in for it where it shares too little clear ground with a scene.
_CANDIDATES, _STAND_INS = 12, 4
# A scene is judged by this percentile of its tie points, so that one that is bent in part is noticed too.
_JUDGED = 70
# The share of chips in which the coarse reference must favour a rival, to overrule the order of preference.
_CONVINCING = 0.7


@dataclass(frozen=True)
class Place:
    """Scenes of the same ground, by the key of their chips. `base` is the user's image, which outranks them all."""

    lattice: GeoBox
    scenes: dict[str, Scene]
    tolerance_metres: float
    base: Scene | None
    reference: StagedReference | None


def register_place(work: WorkStore, key: str, place: Place) -> None:
    """The note gives each scene's status, and how far it lies from the base that it was measured against."""
    work.finish(key, _Survey(work, place).verdicts())


def ties_key(chips_key: str) -> str:
    """Its note keeps what was measured from a scene's files, so that a new scene does not have old ones read again."""
    return chips_key.replace("chips/", "ties/")


class _Survey:
    def __init__(self, work: WorkStore, place: Place) -> None:
        self._work, self._place = work, place
        self._scenes = {scene.id: scene for scene in place.scenes.values()}
        self._ties_keys = {scene.id: ties_key(key) for key, scene in place.scenes.items()}
        chips = in_parallel(partial(work.read_record, kind=Chips), place.scenes, work.is_remote)
        self._chips = dict(zip((scene.id for scene in place.scenes.values()), chips))
        self._spectra = cache(lambda name: texture_spectra(self._chips[name].values))
        self._ties = cache(self._measure)
        self._names = sorted(self._scenes, key=self._preference)

    def verdicts(self) -> dict[str, dict[str, Any]]:
        if self._place.base:
            return {name: self._verdict(name, [self._place.base.id]) for name in self._names}
        base = self._choose_base()
        partners = [base, *self._supporters(base)[:_STAND_INS]]
        return {name: {"status": "base"} if name == base else self._verdict(name, partners) for name in self._names}

    def _preference(self, name: str) -> tuple[Any, ...]:
        """The best placed first. Coarse steps of clearness, then age, keep the base as scenes are added."""
        scene, values = self._scenes[name], self._chips[name].values
        clear = np.count_nonzero(values != NO_DATA) / max(values.size, 1)
        return clear < 0.25, scene.placement, clear < 0.5, clear < 0.75, scene.date, name

    def _choose_base(self) -> str:
        """The scene that most others agree with: errors scatter, and right places coincide."""
        support = {}
        for name in self._names[:_CANDIDATES]:
            support[name] = len(self._supporters(name))
            if 2 * (support[name] + 1) > len(self._names):
                return name
        best, *rivals = (name for name in support if support[name] == max(support.values()))
        for rival in rivals:
            if self._is_off(self._ties(rival, best)) and self._reference_favours(rival, best):
                best = rival
        return best

    def _supporters(self, base: str) -> list[str]:
        return [name for name in self._names if name != base and self._is_off(self._ties(name, base)) is False]

    def _is_off(self, ties: NDArray[np.float64]) -> bool | None:
        """None without enough evidence."""
        if len(ties) < _MIN_TIES:
            return None
        return bool(np.percentile(np.hypot(*ties.T), _JUDGED) * PIXEL_METRES > self._place.tolerance_metres)

    def _verdict(self, name: str, partners: list[str]) -> dict[str, Any]:
        attempts: list[tuple[str, Callable[[str, str], NDArray]]]
        attempts = [(partner, self._ties) for partner in partners if partner != name]
        attempts.append((partners[0], partial(self._measure_afresh, count=_LAST_TRY)))
        for partner, measure in attempts:
            if (is_off := self._is_off(ties := measure(name, partner))) is not None:
                down, right = np.median(ties, axis=0) * PIXEL_METRES
                shift = {"east_m": round(float(right), 1), "north_m": round(float(-down), 1)}
                evidence = {"base": partner, "tie_points": len(ties)}
                return {"status": "suspect" if is_off else "in place"} | shift | evidence
        return {"status": "unmatched" if self._shares_clear_ground(name, partners[0]) else "unmeasured"}

    def _shares_clear_ground(self, name: str, base: str) -> bool:
        """Whether tie points were to be expected, so that their absence is itself a sign."""
        if base not in self._chips:
            return False
        mine, theirs = self._shared_chips(name, base)
        clear = (self._chips[name].values[mine] != NO_DATA) & (self._chips[base].values[theirs] != NO_DATA)
        return bool((clear.mean(axis=(1, 2)) > 0.75).sum() > _MIN_TIES)

    def _shared_chips(self, name: str, base: str) -> tuple[NDArray[np.int64], ...]:
        return np.nonzero((self._chips[name].corners[:, None] == self._chips[base].corners).all(axis=2))

    def _measure(self, name: str, base: str) -> NDArray[np.float64]:
        """Rows and columns by which `name` lies from `base`, shape (tie point, 2)."""
        if base not in self._chips:
            return self._measure_afresh(name, base, 2 * CHIPS)
        mine, theirs = self._shared_chips(name, base)
        if 2 * len(mine) <= max(len(self._chips[side].corners) for side in (name, base)):
            return self._measure_afresh(name, base, CHIPS)
        return _found(measure_shifts(self._spectra(name)[mine], self._spectra(base)[theirs]))

    def _measure_afresh(self, name: str, partner: str, count: int) -> NDArray[np.float64]:
        """From the files, for scenes whose stored chips lie apart or show too little."""
        base = self._place.base or self._scenes[partner]
        entry = digest(scene_identity(base), base.footprint.wkb_hex, count)
        try:
            kept = self._work.note(self._ties_keys[name])
        except WorkMissingError:
            kept = {}
        if entry not in kept:
            try:
                kept[entry] = self._read_and_measure(self._scenes[name], base, count).tolist()
            except SceneError:
                return np.empty((0, 2))  # Whether the damage costs the scene its place is for staging to say.
            self._work.finish(self._ties_keys[name], kept)
        return np.reshape(kept[entry], (-1, 2))

    def _read_and_measure(self, scene: Scene, base: Scene, count: int) -> NDArray[np.float64]:
        lattice = self._place.lattice
        corners = corners_within(lattice, scene.footprint.intersection(base.footprint), 3 * count)
        own = read_chips(scene, lattice, corners, count)
        with needed("registration.base") if self._place.base else nullcontext():
            other = read_chips(base, lattice, own.corners, count)
        shared = (own.corners[:, None] == other.corners).all(axis=2).any(axis=1)
        return _found(measure_shifts(texture_spectra(own.values[shared]), texture_spectra(other.values)))

    def _reference_favours(self, rival: str, best: str) -> bool:
        """Whether the bright land of `best` fits the reference's open land better when moved to the rival's place."""
        if self._place.reference is None:
            return False
        labels = Labels(self._work, self._place.reference, 50)
        shift = np.rint(np.median(self._ties(rival, best), axis=0)).astype(int)
        margin, gains = int(np.abs(shift).max()) + 1, []
        inner = np.s_[margin:-margin, margin:-margin]
        for (top, left), values in zip(self._chips[best].corners.tolist(), self._chips[best].values):
            classes = labels.on(window(self._place.lattice, top, left, CHIP))[inner]
            fits = [_contrast(image[inner], classes) for image in (values, np.roll(values, shift, (0, 1)))]
            gains.append(fits[1] - fits[0])
        judged = np.array(gains)[~np.isnan(gains)]
        return len(judged) >= _MIN_TIES and bool(np.mean(judged > 0) >= _CONVINCING)


def _contrast(values: NDArray[np.int16], classes: NDArray[np.uint8]) -> float:
    """How much brighter open land is than forest; NaN if either is scarce."""
    open_land, forest = (values[(classes & bit > 0) & (values != NO_DATA)] for bit in (OPEN, FOREST))
    return float(open_land.mean() - forest.mean()) if min(len(open_land), len(forest)) > 0.05 * values.size else np.nan


def _found(shifts: NDArray[np.float64]) -> NDArray[np.float64]:
    return shifts[~np.isnan(shifts[:, 0])]
