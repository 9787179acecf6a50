"""The match steps: clear pixels from each overlap of an epoch's scenes, then every scene's adjustment."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.errors import SceneError
from canopycube.geo.blocks import window
from canopycube.pipelines.optical.reference import (
    FOREST,
    FOREST_INTERIOR,
    OPEN_INTERIOR,
    REFERENCES,
    Labels,
    StagedReference,
)
from canopycube.pipelines.optical.registration.chips import CHIP, corners_within, lattice_of
from canopycube.planning.plan import Plan
from canopycube.sources import Scene
from canopycube.sources.reading import SceneReader
from canopycube.sources.scene import BANDS
from canopycube.sources.warp import Warp
from canopycube.work.keys import digest, make_key
from canopycube.work.store import WorkStore
from canopycube.work.tasks import TaskList
from canopykernels.imagery import matching
from canopykernels.imagery.mode import could_be_forest
from canopykernels.imagery.observation import N_BANDS, NO_DATA, REFLECTANCE_UNITS, SWIR2, blank
from canopykernels.sampling import draw, rows_at

_PATCHES, _PIXELS = 32, 10_000
# Each scene is compared with this many of those that it overlaps most, and with one of each place that it touches.
_NEIGHBOURS = 3


@dataclass(frozen=True)
class Pair:
    lattice: GeoBox
    scenes: tuple[Scene, Scene]
    warps: tuple[Warp | None, Warp | None]
    reference: StagedReference
    forest_threshold: int


class Adjustment(NamedTuple):
    """`curves` is empty for a scene that shares too little clear forest with any other."""

    curves: NDArray[np.float64]


class EpochMatch:
    """An adjustment depends on every scene of its epoch. The pixels of an overlap depend on its two scenes alone."""

    def __init__(
        self,
        plan: Plan,
        epoch: str,
        reference: StagedReference,
        identities: Mapping[str, str],
        warps: Mapping[str, Warp],
    ) -> None:
        settings = plan.job.matching
        threshold, self._method = plan.job.reference.forest_threshold, settings.method
        # The master comes first. A scene that lacks bands cannot be one for those that have them.
        self._scenes = sorted(
            plan.scenes[epoch],
            key=lambda s: (s.id not in settings.masters, -len(s.bands), s.cloud_cover or 0, s.date, s.id),
        )
        self._pairs, self._keys_of_pairs = {}, {}
        for positions in self._overlapping():
            first, second = (self._scenes[position] for position in positions)
            key = make_key(
                "overlap", sample_overlap, identities[first.id], identities[second.id], reference.identity, threshold
            )
            moved = warps.get(first.id), warps.get(second.id)
            self._pairs[key] = Pair(lattice_of(plan.grid), (first, second), moved, reference, threshold)
            self._keys_of_pairs[positions] = key
        shared = digest(self._method, list(self._keys_of_pairs.items()))
        self.keys = {scene.id: make_key("match", EpochMatch, shared, identities[scene.id]) for scene in self._scenes}

    def add_tasks(self, tasks: TaskList) -> None:
        keys = list(self.keys.values())
        if not any(map(tasks.lacks, keys)):
            return
        for key, pair in self._pairs.items():
            if tasks.lacks(key):
                tasks.add("match", sample_overlap, key, pair, makes=[key], needs=[REFERENCES])
        tasks.add("match", match_epoch, keys, self._keys_of_pairs, self._method, makes=keys, needs=self._pairs)
        tasks.totals["match"] += len(self._pairs) + 1

    def _overlapping(self) -> list[tuple[int, int]]:
        footprints = np.array([scene.footprint for scene in self._scenes], object)
        tree, pairs = shapely.STRtree(footprints), []
        for second, footprint in enumerate(footprints):
            earlier = np.sort(tree.query(footprint, "intersects"))
            earlier = earlier[earlier < second]
            shares = shapely.area(shapely.intersection(footprints[earlier], footprint)) / footprint.area
            ranked = earlier[np.argsort(-shares.round(1), kind="stable")].tolist()
            by_place = {self._scenes[first].place: first for first in reversed(ranked)}
            pairs += [(first, second) for first in sorted({*ranked[:_NEIGHBOURS], *by_place.values()})]
        return pairs


def sample_overlap(work: WorkStore, key: str, pair: Pair) -> None:
    shared = pair.scenes[0].footprint.intersection(pair.scenes[1].footprint)
    corners = corners_within(pair.lattice, shared, _PATCHES).tolist() or [[0, 0]]
    places = [window(pair.lattice, top, left, CHIP) for top, left in corners]
    reference = Labels(work, pair.reference, pair.forest_threshold, 1)
    labels, views = np.concatenate([reference.on(place) for place in places]), []
    for scene, warp in zip(pair.scenes, pair.warps):
        views.append(_read(scene, warp, places))
    clear = np.all([matching.clear_land(view, labels & FOREST > 0) for view in views], axis=0)
    rows = draw(clear, _PIXELS, np.random.default_rng(0))
    first, second = (rows_at(view[:N_BANDS], rows) for view in views)
    forest, open_land = (labels.ravel()[rows] & bit > 0 for bit in (FOREST_INTERIOR, OPEN_INTERIOR))
    for pixels in (first, second):
        forest &= could_be_forest(pixels, bool((pixels[SWIR2] != NO_DATA).any()))
    work.write_record(key, matching.Overlap(first, second, forest, open_land))
    work.finish(key)


def _read(scene: Scene, warp: Warp | None, places: list[GeoBox]) -> NDArray[np.int16]:
    try:
        with SceneReader(scene, warp) as reader:
            reader.prefetch(places)
            return np.concatenate([reader.read(place) for place in places], axis=1)
    except SceneError:
        # The scene's record shows one overlap less. Whether the damage costs it its place is for staging to say.
        return blank((len(places) * CHIP, CHIP))


def match_epoch(work: WorkStore, keys: list[str], pairs: dict[tuple[int, int], str], method: str) -> None:
    """Store each scene's Adjustment under its key, with the differences in its overlaps as the note."""
    overlaps = {pair: work.read_record(key, matching.Overlap) for pair, key in pairs.items()}
    overlaps = {pair: pixels for pair, pixels in overlaps.items() if len(pixels.forest) >= matching.MIN_PIXELS}
    curves = matching.match_scenes(overlaps, method)
    for scene, key in enumerate(keys):
        own = {pair: pixels for pair, pixels in overlaps.items() if scene in pair and scene in curves}
        work.write_record(key, Adjustment(curves.get(scene, np.empty(0))))
        work.finish(key, {"method": method, "overlaps": len(own)} | (_differences(own, curves) if own else {}))


def _differences(overlaps: matching.Overlaps, curves: dict[int, NDArray]) -> dict[str, Any]:
    """By class and band, the mean over the overlaps of the size of their mean difference, in reflectance."""
    found: dict[tuple[str, str], list[NDArray]] = {}
    for pair, overlap in overlaps.items():
        for name, mask in (("forest", overlap.forest), ("non_forest", overlap.open)):
            before = overlap.first[:, mask], overlap.second[:, mask]
            after = [matching.adjusted(pixels, curves[scene]) for pixels, scene in zip(before, pair)]
            for moment, sides in (("before", before), ("after", after)):
                found.setdefault((name, moment), []).append(matching.mean_difference(*sides))
    report: dict[str, Any] = {"forest": {}, "non_forest": {}}
    for (name, moment), sizes in found.items():
        known = {band: values[~np.isnan(values)] for band, values in zip(BANDS, np.transpose(sizes))}
        report[name][moment] = {
            band: round(float(values.mean()) / REFLECTANCE_UNITS, 5) for band, values in known.items() if len(values)
        }
    return report
