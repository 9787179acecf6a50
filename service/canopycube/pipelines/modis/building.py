"""The keys and tasks that build maps from MODIS reflectance: series, training, a model, and the maps."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from canopycube.pipelines.modis import maps, models
from canopycube.pipelines.modis.margins import Around, own_key
from canopycube.pipelines.modis.series import stage_series
from canopycube.pipelines.modis.training import fit_landsat_map, stage_training
from canopycube.planning.modis import STEPS, Chunk, ModisPlan, Series, chunks_around
from canopycube.planning.training import SceneTraining
from canopycube.work.keys import make_key
from canopycube.work.tasks import TaskList


class ModisMaps:
    """The maps of all of a job's epochs. Epochs may share a model, or each have their own."""

    def __init__(self, plans: Sequence[ModisPlan]) -> None:
        self.models = [ModisModel(plan) for plan in plans]
        self._model_of = {epoch: model for model in self.models for epoch in model.maps}
        self.by_epoch = {epoch: model.maps[epoch] for epoch, model in self._model_of.items()}

    def add_tasks(self, tasks: TaskList, epoch: str, chunks: Iterable[Chunk]) -> list[str]:
        """Add what these chunks of an epoch's map still need, and return their keys."""
        return [self._model_of[epoch].add_map(tasks, epoch, chunk) for chunk in chunks]

    def add_totals(self, tasks: TaskList) -> None:
        by_stage: dict[str, set[str]] = defaultdict(set)
        for model in self.models:
            for stage, keys in model.keys_by_stage().items():
                by_stage[stage] |= keys
        tasks.totals.update({stage: len(keys) for stage, keys in by_stage.items()})


class ModisModel:
    """One model and its maps. Each `add` method returns its result's key, having added the tasks that it lacks."""

    def __init__(self, plan: ModisPlan) -> None:
        self.plan = plan
        self._series_keys: dict[tuple[Any, Chunk], str] = {}
        self._threshold = plan.settings["forest_threshold"] if plan.method == "unmixing" else None
        scenes = plan.training.scenes if isinstance(plan.training, SceneTraining) else ()
        self._scene_maps = {make_key("scene-map", fit_landsat_map, s.id, s.fingerprint): s for s in scenes}
        labelling = plan.training and plan.training.identity, plan.method, self._threshold, list(self._scene_maps)
        labels = {chunk: make_key("modis-labels", stage_training, labelling, chunk) for chunk in plan.labelled_chunks}
        self._sampled = plan.labelled_chunks if plan.method == "metrics" else plan.training_chunks
        self.training_sets = [
            models.TrainingSet(chunk, self._around(plan.training_series, chunk, self._sampled), labels.get(chunk))
            for chunk in self._sampled
        ]
        self._fit = models.fit_tree_cover if plan.method == "metrics" else models.fit_fraction
        self.key = make_key("modis-model", self._fit, self.training_sets, plan.settings)
        self.drifts = {
            epoch: make_key("modis-drift", models.fit_drift, self.key, self._drift_pairs(epoch))
            for epoch in plan.series
            if plan.is_carried(epoch)
        }
        self.maps = {
            epoch: maps.BuiltMap(make_key("modis-map", ModisModel, self.key, built.fingerprint), built.chunks)
            for epoch, built in plan.references.items()
        }

    def keys_by_stage(self) -> dict[str, set[str]]:
        plan = self.plan
        mapped = [(epoch, chunk) for epoch, built in self.maps.items() for chunk in built.chunks]
        series = {self._series_key(plan.series[epoch], chunk) for epoch, chunk in mapped}
        series |= {
            self._series_key(plan.training_series, chunk) for epoch in plan.series for chunk in plan.compared(epoch)
        }
        return {
            "modis": series.union(own_key(training_set.series) for training_set in self.training_sets),
            "training": {
                *self._scene_maps,
                *(training_set.labels for training_set in self.training_sets if training_set.labels),
            },
            "fit modis": {self.key, *self.drifts.values()},
            "map modis": {self.maps[epoch].key(chunk) for epoch, chunk in mapped},
        }

    def add_map(self, tasks: TaskList, epoch: str, chunk: Chunk) -> str:
        plan, built = self.plan, self.maps[epoch]
        if not tasks.lacks(key := built.key(chunk)):
            return key
        model = self._add_model(tasks)
        drift = self._add_drift(tasks, epoch) if epoch in self.drifts else None
        around = self._add_around(tasks, plan.series[epoch], chunk, built.chunks)
        compared = plan.compared(epoch)
        training_year = self._add_around(tasks, plan.training_series, chunk, compared) if chunk in compared else None
        inputs = maps.Inputs(around, model, drift, training_year)
        if plan.method == "metrics":
            threshold = plan.settings["forest_threshold"]
            tasks.add("map modis", maps.map_tree_cover, key, inputs, threshold, makes=[key], needs=inputs.keys)
        else:
            tasks.add("map modis", maps.map_fraction, key, inputs, makes=[key], needs=inputs.keys)
        return key

    def _add_model(self, tasks: TaskList) -> str:
        if tasks.lacks(self.key):
            needs = [self._add_labels(tasks, training_set) for training_set in self.training_sets]
            needs += [
                self._add_series(tasks, self.plan.training_series, training_set.chunk)
                for training_set in self.training_sets
            ]
            tasks.add(
                "fit modis", self._fit, self.key, self.training_sets, self.plan.settings, makes=[self.key], needs=needs
            )
        return self.key

    def _add_drift(self, tasks: TaskList, epoch: str) -> str:
        if tasks.lacks(key := self.drifts[epoch]):
            both = self.plan.training_series, self.plan.series[epoch]
            needs = [self.key, *(self._add_series(tasks, series, at) for at in self._shared(epoch) for series in both)]
            arguments = key, self.plan.method, self.key, self._drift_pairs(epoch)
            tasks.add("fit modis", models.fit_drift, *arguments, makes=[key], needs=needs)
        return key

    def _add_labels(self, tasks: TaskList, training_set: models.TrainingSet) -> str | None:
        if training_set.labels and tasks.lacks(training_set.labels):
            for key, scene in self._scene_maps.items():
                if tasks.lacks(key):
                    tasks.add("training", fit_landsat_map, key, scene, makes=[key])
            needs = list(self._scene_maps)
            arguments = self.plan.training, training_set.chunk, STEPS[self.plan.method], self._threshold, needs
            tasks.add(
                "training", stage_training, training_set.labels, *arguments, makes=[training_set.labels], needs=needs
            )
        return training_set.labels

    def _add_around(self, tasks: TaskList, series: Series, chunk: Chunk, among: Collection[Chunk]) -> Around:
        return tuple(self._add_series(tasks, series, near) if near in among else None for near in chunks_around(chunk))

    def _add_series(self, tasks: TaskList, series: Series, chunk: Chunk) -> str:
        if tasks.lacks(key := self._series_key(series, chunk)):
            tasks.add("modis", stage_series, key, self.plan.method, series.by_chunk[chunk], chunk, makes=[key])
        return key

    def _series_key(self, series: Series, chunk: Chunk) -> str:
        """A chunk's series is keyed by its own granules alone, so new training or settings read no granule again."""
        if (series.dates, chunk) not in self._series_keys:
            files = [(granule.name, granule.stamp) for granule in series.by_chunk[chunk]]
            key = make_key("modis-series", stage_series, self.plan.method, chunk, files)
            self._series_keys[series.dates, chunk] = key
        return self._series_keys[series.dates, chunk]

    def _around(self, series: Series, chunk: Chunk, among: Collection[Chunk]) -> Around:
        return tuple(self._series_key(series, near) if near in among else None for near in chunks_around(chunk))

    def _shared(self, epoch: str) -> list[Chunk]:
        """The chunks in which an epoch can be compared with the series that the model learnt from."""
        return [chunk for chunk in self._sampled if chunk in self.plan.series[epoch].by_chunk]

    def _drift_pairs(self, epoch: str) -> list[tuple[Around, Around]]:
        own, shared = self.plan.series[epoch], self._shared(epoch)
        return [(self._around(self.plan.training_series, at, shared), self._around(own, at, shared)) for at in shared]
