"""The keys and tasks that build a reference from MODIS reflectance."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Set
from functools import partial
from typing import Any

from canopycube.pipelines.modis import maps, models
from canopycube.pipelines.modis.margins import Around, own_key
from canopycube.pipelines.modis.series import stage_series
from canopycube.pipelines.modis.training import fit_landsat_map, stage_training
from canopycube.planning.modis import STEPS, Chunk, ModisPlan, Series, chunks_around
from canopycube.planning.training import SceneTraining
from canopycube.work.store import WorkStore, algorithm, digest
from canopycube.work.tasks import TaskList


class ModisKeys:
    """A chunk's series is keyed by its own granules alone, so new training or settings read no granule again."""

    def __init__(self, plan: ModisPlan) -> None:
        self.plan, training = plan, plan.training
        self._series: dict[tuple[Any, Chunk], str] = {}
        self.threshold = plan.settings["forest_threshold"] if plan.method == "unmixing" else None
        scenes = training.scenes if isinstance(training, SceneTraining) else ()
        self.landsat_maps = {f"landsat-map/{digest(algorithm(), s.id, s.fingerprint)}": s for s in scenes}
        labelling = algorithm(), training and training.identity, plan.method, self.threshold
        labels = {chunk: f"modis-labels/{digest(labelling, chunk)}" for chunk in plan.taught}
        self.studied = chunks = plan.taught if plan.method == "metrics" else plan.lessons
        self.lessons = [models.Lesson(at, self.around(plan.learnt, at, chunks), labels.get(at)) for at in chunks]
        self.model = f"modis-model/{digest(self.lessons, plan.settings)}"
        self.drifts = {
            epoch: f"modis-drift/{digest(self.model, [self.series(series, chunk) for chunk in self.shared(series)])}"
            for epoch, series in plan.series.items()
            if plan.is_carried(epoch)
        }

    def series(self, series: Series, chunk: Chunk) -> str:
        if (series.dates, chunk) not in self._series:
            files = [(granule.name, granule.stamp) for granule in series.by_chunk[chunk]]
            self._series[series.dates, chunk] = f"modis-series/{digest(algorithm(), self.plan.method, chunk, files)}"
        return self._series[series.dates, chunk]

    def around(self, series: Series, chunk: Chunk, among: Collection[Chunk]) -> Around:
        return tuple(self.series(series, near) if near in among else None for near in chunks_around(chunk))

    def shared(self, series: Series) -> list[Chunk]:
        """The chunks in which a series can be compared with the one that the model learnt from."""
        return [chunk for chunk in self.studied if chunk in series.by_chunk]


def add_modis_tasks(
    tasks: TaskList, plans: Sequence[ModisPlan], work: WorkStore, finished: set[str], wanted: Mapping[str, Set[Chunk]]
) -> None:
    """Add what the `wanted` chunks of each epoch's map still need, and count the rest as reused."""
    added: set[str] = set()
    every: dict[str, set[str]] = defaultdict(set)
    for plan in plans:
        builder = _Builder(tasks, ModisKeys(plan), work, finished, added)
        for epoch in plan.references:
            for chunk in sorted(wanted.get(epoch, ())):
                builder.map(epoch, chunk)
        for stage, keys in builder.every_key().items():
            every[stage] |= keys
    tasks.reused.update({stage: len(keys - added) for stage, keys in every.items()})


class _Builder:
    """Each method returns its result's key, having added the tasks that it lacks, their own needs first."""

    def __init__(self, tasks: TaskList, keys: ModisKeys, work: WorkStore, finished: set[str], added: set[str]) -> None:
        self.tasks, self.keys, self.plan, self.work, self.finished = tasks, keys, keys.plan, work, finished
        self.added = added

    def every_key(self) -> dict[str, set[str]]:
        keys, plan = self.keys, self.plan
        mapped = [(epoch, chunk) for epoch, reference in plan.references.items() for chunk in reference.chunks]
        series = {keys.series(plan.series[epoch], chunk) for epoch, chunk in mapped}
        series |= {keys.series(plan.learnt, chunk) for epoch in plan.series for chunk in plan.compared(epoch)}
        return {
            "modis": series.union(own_key(lesson.series) for lesson in keys.lessons),
            "training": {*keys.landsat_maps, *(lesson.labels for lesson in keys.lessons if lesson.labels)},
            "fit modis": {keys.model, *keys.drifts.values()},
            "map modis": {maps.map_key(plan.references[epoch], chunk) for epoch, chunk in mapped},
        }

    def map(self, epoch: str, chunk: Chunk) -> None:
        if not self._lacks(key := maps.map_key(self.plan.references[epoch], chunk)):
            return
        model = self._model()
        drift = self._drift(epoch) if epoch in self.keys.drifts else None
        around = self._around(self.plan.series[epoch], chunk, self.plan.references[epoch].chunks)
        compared = self.plan.compared(epoch)
        learnt = self._around(self.plan.learnt, chunk, compared) if chunk in compared else None
        inputs = maps.Inputs(around, model, drift, learnt)
        if self.plan.method == "metrics":
            threshold = self.plan.settings["forest_threshold"]
            self._add("map modis", maps.map_tree_cover, key, inputs, threshold, needs=inputs.keys)
        else:
            self._add("map modis", maps.map_fraction, key, inputs, needs=inputs.keys)

    def _model(self) -> str:
        if self._lacks(key := self.keys.model):
            lessons, settings = self.keys.lessons, self.plan.settings
            needs = [self._labels(lesson) for lesson in lessons]
            needs += [self._series(self.plan.learnt, lesson.chunk) for lesson in lessons]
            fit = models.fit_tree_cover if self.plan.method == "metrics" else models.fit_fraction
            self._add("fit modis", fit, key, lessons, settings, needs=needs)
        return key

    def _drift(self, epoch: str) -> str:
        if self._lacks(key := self.keys.drifts[epoch]):
            own, model = self.plan.series[epoch], self.keys.model
            shared = self.keys.shared(own)
            pairs = [(self._around(self.plan.learnt, at, shared), self._around(own, at, shared)) for at in shared]
            needs = [model, *(own_key(around) for pair in pairs for around in pair)]
            self._add("fit modis", models.fit_drift, key, self.plan.method, model, pairs, needs=needs)
        return key

    def _around(self, series: Series, chunk: Chunk, among: Collection[Chunk]) -> Around:
        return tuple(self._series(series, near) if near in among else None for near in chunks_around(chunk))

    def _series(self, series: Series, chunk: Chunk) -> str:
        if self._lacks(key := self.keys.series(series, chunk)):
            self._add("modis", stage_series, key, self.plan.method, series.by_chunk[chunk], chunk)
        return key

    def _labels(self, lesson: models.Lesson) -> str | None:
        if lesson.labels and self._lacks(lesson.labels):
            for key, scene in self.keys.landsat_maps.items():
                if self._lacks(key):
                    self._add("training", fit_landsat_map, key, scene)
            needs, step = list(self.keys.landsat_maps), STEPS[self.plan.method]
            arguments = self.plan.training, lesson.chunk, step, self.keys.threshold, needs
            self._add("training", stage_training, lesson.labels, *arguments, needs=needs)
        return lesson.labels

    def _lacks(self, key: str) -> bool:
        return key not in self.finished and key not in self.added

    def _add(
        self, stage: str, task: Callable[..., None], key: str, *arguments: Any, needs: Iterable[str | None] = ()
    ) -> None:
        self.added.add(key)
        self.tasks.add(stage, partial(task, self.work, key, *arguments), makes=[key], needs=filter(None, needs))
