"""The pipeline of a job with optical scenes: its steps in order, and what a version records of them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from canopycube.cube.degradation import degradation_variables
from canopycube.cube.schema import CHANGE_VARIABLES, EPOCH_VARIABLES, Variable
from canopycube.geo.blocks import Block
from canopycube.io.files import file_name
from canopycube.io.storage import without_secrets
from canopycube.pipelines.modis.record import modis_record, modis_warnings
from canopycube.pipelines.optical.change import Changes, label_warnings
from canopycube.pipelines.optical.composite import Composites
from canopycube.pipelines.optical.degradation import fraction_layers
from canopycube.pipelines.optical.fit import Fits, fit_warnings
from canopycube.pipelines.optical.misreads import check_for_misreads
from canopycube.pipelines.optical.reference import References
from canopycube.pipelines.optical.registration.step import Registration
from canopycube.pipelines.pipeline import Description, Pipeline, ReadNotes, Stale
from canopycube.pipelines.publish import HISTORY, Derivation
from canopycube.planning.plan import Plan
from canopycube.sources.maps.reference import Reference
from canopycube.work.code import code_of
from canopycube.work.tasks import TaskList

_MIN_ELEVATION_SHARE = 0.9


class OpticalPipeline(Pipeline):
    def __init__(self, plan: Plan, earlier: Mapping[str, Any]) -> None:
        super().__init__(plan, earlier)
        self._registration = Registration(plan, earlier.get("registration", {}))
        self._references = References(plan)
        self._fits = Fits(plan, self._references, self._registration.warps)
        self._composites = Composites(plan, self._references, self._fits)
        self._changes = Changes(plan, self._composites)

    @property
    def variables(self) -> Sequence[Variable]:
        job = self.plan.job
        degradation = degradation_variables(has_periods=bool(job.periods)) if job.degradation.enabled else ()
        return *EPOCH_VARIABLES, *(CHANGE_VARIABLES if job.periods else ()), *degradation

    @property
    def method(self) -> str:
        return code_of(Registration, Changes)

    @property
    def derivation(self) -> Derivation | None:
        settings = self.plan.job.degradation
        return partial(fraction_layers, settings=settings) if settings.enabled else None

    @property
    def unsettled(self) -> list[str]:
        return self._registration.unknown

    def add_settling_tasks(self, tasks: TaskList) -> None:
        self._registration.add_tasks(tasks)

    def knowing(self, notes: Mapping[str, Any]) -> Pipeline:
        self._registration.notes |= notes
        self.earlier = {**self.earlier, "registration": self._registration.notes}
        return self if self._registration.warps == self._fits.warps else OpticalPipeline(self.plan, self.earlier)

    def sources(self, block: Block) -> dict[str, str]:
        slots = {str(epoch): keys[block] for epoch, keys in enumerate(self._composites.keys)}
        return slots | ({HISTORY: self._changes.histories[block].key} if self._changes.histories else {})

    def add_tasks(self, tasks: TaskList, stale: Stale) -> None:
        wanted = self.missing_results(tasks, stale)
        wanted |= self._changes.inputs_of(tasks, wanted)
        by_epoch = zip(self.plan.job.epochs, self._composites.keys)
        epochs = [epoch.name for epoch, keys in by_epoch if not wanted.isdisjoint(keys.values())]
        self._references.add_tasks(tasks, epochs)
        for epoch, match in self._fits.matches.items():
            if epoch in epochs:
                match.add_tasks(tasks)
        self._composites.add_tasks(tasks, wanted)
        self._changes.add_tasks(tasks, wanted)

    def describe(self, read_notes: ReadNotes, hectares: Counter[str]) -> Description:
        plan, job = self.plan, self.plan.job
        # A model that was cleaned from the work store since it was used still has its diagnostics in the last version.
        recorded = (item for kind in ("scenes", "change_models") for item in self.earlier.get(kind, ()))
        notes = {item["key"]: item["diagnostics"] for item in recorded}
        notes |= read_notes(key for key in (*self._fits.keys.values(), *self._changes.models) if key not in notes)
        diagnostics = {name: notes.get(key, {}) for name, key in self._fits.keys.items()}
        skipped = {**plan.damaged, **{name: note["skipped"] for name, note in diagnostics.items() if "skipped" in note}}
        inputs: dict[str, Any] = {
            "scenes": self._scenes(diagnostics),
            "skipped_scenes": [{"id": name, "reason": without_secrets(reason)} for name, reason in skipped.items()],
            "change_models": [
                {"period": job.periods[training.period], "key": key, "diagnostics": notes.get(key, {})}
                for key, training in self._changes.models.items()
            ],
        }
        warnings = [
            f"Epoch {epoch}: {doubt}"
            for epoch, scenes in plan.scenes.items()
            for doubt in fit_warnings({scene.id: diagnostics[scene.id] for scene in scenes})
        ]
        warnings += label_warnings(inputs["change_models"]) + _elevation_warnings(plan)
        if plan.modis:
            inputs["modis"] = modis_record(self._references.built, read_notes, self.earlier.get("modis", []))
            warnings += modis_warnings(job, plan.modis, inputs["modis"])
        self._registration.add_to(inputs, warnings)
        definition = _forest_in(next(iter(plan.references.values())), job.reference.forest_threshold)
        return Description(definition, inputs, warnings, check_for_misreads(plan, diagnostics, hectares))

    def _scenes(self, diagnostics: Mapping[str, Any]) -> list[dict[str, Any]]:
        return [
            {
                "id": scene.id,
                "sensor": scene.sensor,
                "path": scene.path,
                "row": scene.row,
                "date": scene.date.isoformat(),
                "epoch": epoch,
                "fingerprint": without_secrets(scene.fingerprint),
                "key": self._fits.keys[scene.id],
                "diagnostics": diagnostics[scene.id],
            }
            for epoch, scene in self.plan.all_scenes()
        ]


def _forest_in(reference: Reference, threshold: int) -> str:
    if not reference.forest_values:
        return f"at least {threshold} % tree cover in the reference"
    classes, name = ", ".join(map(str, reference.forest_values)), file_name(reference.source)
    return f"land like that of which the forest classes of {name} ({classes}) cover at least {threshold} %"


def _elevation_warnings(plan: Plan) -> list[str]:
    if plan.dem is None:
        return []
    share = plan.dem.footprint_near(plan.region).intersection(plan.region).area / plan.region.area
    warning = f"terrain.dem covers only {share:.0%} of the region, and the rest counts as level."
    return [warning] if share < _MIN_ELEVATION_SHARE else []
