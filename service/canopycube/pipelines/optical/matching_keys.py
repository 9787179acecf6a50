"""The keys and tasks that match an epoch's scenes to each other."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import shapely

from canopycube.pipelines.optical.matching import Pair, match_epoch, sample_overlap
from canopycube.pipelines.optical.registration.chips import lattice_of
from canopycube.planning.plan import Plan
from canopycube.sources.warp import Warp
from canopycube.work.store import WorkStore, digest
from canopycube.work.tasks import TaskList

# Each scene is compared with this many of those that it overlaps most, and with one of each path/row that it touches.
_NEIGHBOURS = 3


class EpochMatch:
    """An adjustment depends on every scene of its epoch. The pixels of an overlap depend on its two scenes alone."""

    def __init__(self, plan: Plan, epoch: str, identities: Mapping[str, str], warps: Mapping[str, Warp]) -> None:
        settings, reference = plan.job.matching, plan.references[epoch]
        threshold, self._method = plan.job.reference.forest_threshold, settings.method
        # The master comes first. A scene that lacks bands cannot be one for those that have them.
        self._scenes = sorted(
            plan.scenes[epoch],
            key=lambda s: (s.id not in settings.masters, -len(s.bands), s.cloud_cover or 0, s.date, s.id),
        )
        self._pairs, self._keys_of_pairs = {}, {}
        for positions in self._overlapping():
            first, second = (self._scenes[position] for position in positions)
            key = f"overlap/{digest(identities[first.id], identities[second.id], reference.fingerprint, threshold)}"
            moved = warps.get(first.id), warps.get(second.id)
            self._pairs[key] = Pair(lattice_of(plan.grid), (first, second), moved, reference, threshold)
            self._keys_of_pairs[positions] = key
        shared = digest(self._method, list(self._keys_of_pairs.items()))
        self.keys = {scene.id: f"match/{digest(shared, identities[scene.id])}" for scene in self._scenes}

    def add_tasks(self, tasks: TaskList, work: WorkStore, finished: set[str]) -> None:
        if finished.issuperset(keys := list(self.keys.values())):
            return
        for key, pair in self._pairs.items():
            if key not in finished:
                tasks.add("match", partial(sample_overlap, work, key, pair), makes=[key], needs=["references"])
        call = partial(match_epoch, work, keys, self._keys_of_pairs, self._method)
        tasks.add("match", call, makes=keys, needs=self._pairs)

    def _overlapping(self) -> list[tuple[int, int]]:
        footprints = np.array([scene.footprint for scene in self._scenes], object)
        tree, pairs = shapely.STRtree(footprints), []
        for second, footprint in enumerate(footprints):
            earlier = np.sort(tree.query(footprint, "intersects"))
            earlier = earlier[earlier < second]
            shares = shapely.area(shapely.intersection(footprints[earlier], footprint)) / footprint.area
            ranked = earlier[np.argsort(-shares.round(1), kind="stable")].tolist()
            by_path_row = {(self._scenes[first].path, self._scenes[first].row): first for first in reversed(ranked)}
            pairs += [(first, second) for first in sorted({*ranked[:_NEIGHBOURS], *by_path_row.values()})]
        return pairs


def epoch_matches(plan: Plan, identities: Mapping[str, str], warps: Mapping[str, Warp]) -> dict[str, EpochMatch]:
    """By the epoch's name; empty for a job that normalizes to forest."""
    if plan.job.matching.method == "none":
        return {}
    return {epoch: EpochMatch(plan, epoch, identities, warps) for epoch in (e.name for e in plan.job.epochs)}
