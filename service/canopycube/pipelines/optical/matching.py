"""The match steps: clear pixels from each overlap of an epoch's scenes, then every scene's adjustment."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.errors import SceneError
from canopycube.geo.blocks import window
from canopycube.io.files import in_parallel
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
# Those are chosen among so many scenes of each place, nearest the master first.
_CANDIDATES = 12
# An overlap takes a quarter of a megabyte.
_READ_AT_ONCE = 64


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
        lattice = lattice_of(plan.grid)
        for positions in self._overlapping():
            first, second = (self._scenes[position] for position in positions)
            key = make_key(
                "overlap", sample_overlap, identities[first.id], identities[second.id], reference.identity, threshold
            )
            moved = warps.get(first.id), warps.get(second.id)
            self._pairs[key] = Pair(lattice, (first, second), moved, reference, threshold)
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

    def _overlapping(self) -> list[matching.Pair]:
        footprints = np.array([scene.footprint for scene in self._scenes], object)
        candidates = self._candidates()
        tree, pairs = shapely.STRtree(footprints[candidates]), []
        for second, footprint in enumerate(footprints):
            earlier = np.sort(candidates[tree.query(footprint, "intersects")])
            earlier = earlier[earlier < second]
            shares = shapely.area(shapely.intersection(footprints[earlier], footprint)) / footprint.area
            ranked = earlier[np.argsort(-shares.round(1), kind="stable")].tolist()
            by_place = {self._scenes[first].place: first for first in reversed(ranked)}
            pairs += [(first, second) for first in sorted({*ranked[:_NEIGHBOURS], *by_place.values()})]
        return pairs

    def _candidates(self) -> NDArray[np.int64]:
        """The positions of the scenes that others may be matched to. One without a named place goes by its bounds."""
        by_place = defaultdict(list)
        for position, scene in enumerate(self._scenes):
            by_place[scene.place or scene.footprint.bounds].append(position)
        return np.array([position for own in by_place.values() for position in own[:_CANDIDATES]], np.int64)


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
    work.finish(key, {"pixels": len(forest)})


def _read(scene: Scene, warp: Warp | None, places: list[GeoBox]) -> NDArray[np.int16]:
    try:
        with SceneReader(scene, warp) as reader:
            reader.prefetch(places)
            return np.concatenate([reader.read(place) for place in places], axis=1)
    except SceneError:
        # The scene's record shows one overlap less. Whether the damage costs it its place is for its view to say.
        return blank((len(places) * CHIP, CHIP))


def match_epoch(work: WorkStore, keys: list[str], pairs: dict[matching.Pair, str], method: str) -> None:
    """Store each scene's Adjustment under its key, with the differences in its overlaps as the note."""

    def read(wanted: Sequence[matching.Pair]) -> Iterator[matching.Overlap]:
        for start in range(0, len(wanted), _READ_AT_ONCE):
            batch = (pairs[pair] for pair in wanted[start : start + _READ_AT_ONCE])
            yield from in_parallel(partial(work.read_record, kind=matching.Overlap), batch, work.is_remote)

    notes = work.notes(pairs.values())
    usable = [pair for pair, key in pairs.items() if notes[key]["pixels"] >= matching.MIN_PIXELS]
    curves = matching.match_scenes(usable, read, method)
    matched = [pair for pair in usable if pair[0] in curves]
    differences = defaultdict(list)
    for pair, overlap in zip(matched, read(matched)):
        sizes = _differences(overlap, curves[pair[0]], curves[pair[1]])
        for scene in pair:
            differences[scene].append(sizes)

    def store(scene: int) -> None:
        own = differences.get(scene, [])
        work.write_record(keys[scene], Adjustment(curves.get(scene, np.empty(0))))
        work.finish(keys[scene], {"method": method, "overlaps": len(own)} | (_report(np.array(own)) if own else {}))

    in_parallel(store, range(len(keys)), work.is_remote)


def _differences(overlap: matching.Overlap, first: NDArray, second: NDArray) -> NDArray[np.float64]:
    """The size of an overlap's mean difference, before and after its scenes' curves, shape (class, moment, band)."""
    sizes = []
    for mask in (overlap.forest, overlap.open):
        before = overlap.first[:, mask], overlap.second[:, mask]
        after = map(matching.adjusted, before, (first, second))
        sizes.append([matching.mean_difference(*before), matching.mean_difference(*after)])
    return np.array(sizes)


def _report(differences: NDArray[np.float64]) -> dict[str, Any]:
    """The mean of a scene's `_differences` over its overlaps, in reflectance."""
    report: dict[str, Any] = {"forest": {}, "non_forest": {}}
    for name, of_class in zip(report, np.moveaxis(differences, 0, -1)):
        for moment, sizes in zip(("before", "after"), of_class):
            known = {band: values[~np.isnan(values)] for band, values in zip(BANDS, sizes)}
            report[name][moment] = {
                band: round(float(values.mean()) / REFLECTANCE_UNITS, 5)
                for band, values in known.items()
                if len(values)
            }
    return report
