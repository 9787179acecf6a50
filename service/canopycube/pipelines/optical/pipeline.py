"""The pipeline of a job with optical scenes: its steps in order, and what a version records of them."""

from collections import Counter
from collections.abc import Mapping, Sequence, Set
from functools import partial
from typing import Any

from canopycube.cube.degradation import degradation_variables
from canopycube.cube.schema import CHANGE_VARIABLES, EPOCH_VARIABLES, LAST_SEEN, Variable
from canopycube.geo.blocks import Block
from canopycube.io.files import file_name
from canopycube.io.storage import without_secrets
from canopycube.pipelines.modis.record import modis_record, modis_warnings
from canopycube.pipelines.optical.change import Changes, history_layers
from canopycube.pipelines.optical.change_trees import ChangeTrees, label_warnings
from canopycube.pipelines.optical.composite import Composites, epoch_layers
from canopycube.pipelines.optical.fit import Fits, fit_warnings
from canopycube.pipelines.optical.misreads import check_for_misreads
from canopycube.pipelines.optical.reference import References
from canopycube.pipelines.optical.registration.step import Registration
from canopycube.pipelines.optical.sequence import daily_openness
from canopycube.pipelines.optical.view import Views
from canopycube.pipelines.optical.windows import side_of
from canopycube.pipelines.pipeline import Description, Pipeline, ReadNotes, Stale
from canopycube.pipelines.publish import VIEWS, SlotReader
from canopycube.planning.plan import Plan
from canopycube.sources.maps.reference import Reference
from canopycube.work.code import code_of
from canopycube.work.days import UNIX_DAY_ZERO, day_number
from canopycube.work.keys import digest
from canopycube.work.tasks import TaskList

# The slot of all that spans epochs, and the layers of an epoch that are settled there.
_HISTORY = "history"
_FROM_WHOLE_RECORD = ("forest_likelihood", "forest_kind", "water")
_MIN_ELEVATION_SHARE = 0.9


class OpticalPipeline(Pipeline):
    def __init__(self, plan: Plan, earlier: Mapping[str, Any]) -> None:
        super().__init__(plan, earlier)
        self._registration = Registration(plan, earlier.get("registration", {}))
        self._references = References(plan)
        self._fits = Fits(plan, self._references, self._registration.warps)
        self._views = Views(plan, self._fits)
        self._composites = Composites(plan, self._references, self._views)
        self._trees = ChangeTrees(plan, self._composites)
        self._changes = Changes(plan, self._views, self._composites, self._trees)

    @property
    def variables(self) -> Sequence[Variable]:
        job = self.plan.job
        degradation = degradation_variables(has_periods=bool(job.periods)) if job.degradation.enabled else ()
        return *EPOCH_VARIABLES, LAST_SEEN, *(CHANGE_VARIABLES if job.periods else ()), *degradation

    @property
    def method(self) -> str:
        return code_of(Registration, Changes)

    @property
    def view_days(self) -> list[int]:
        return sorted({day_number(scene.date) + UNIX_DAY_ZERO for _, scene in self.plan.all_scenes()})

    @property
    def unsettled(self) -> list[str]:
        return self._registration.unknown

    def add_settling_tasks(self, tasks: TaskList) -> None:
        self._registration.add_tasks(tasks)

    def knowing(self, notes: Mapping[str, Any]) -> Pipeline:
        self._registration.notes |= notes
        self.earlier = {**self.earlier, "registration": self._registration.notes}
        return self if self._registration.warps == self._fits.warps else OpticalPipeline(self.plan, self.earlier)

    @property
    def settling_keys(self) -> set[str]:
        return self._registration.reusable

    def sources(self, block: Block) -> dict[str, str]:
        slots = {str(epoch): keys[block] for epoch, keys in enumerate(self._composites.keys)}
        history = self._changes.histories[block]
        return slots | {_HISTORY: history.key, VIEWS: f"views/{digest(history.composites)}"}

    def layers_of(self, slot: str) -> list[str]:
        if slot == VIEWS:
            return []
        of_composite = [v for v in self.variables if v.axis == "epoch" and v.name not in _FROM_WHOLE_RECORD]
        if slot != _HISTORY:
            return [f"{variable.name}@{slot}" for variable in of_composite]
        steps = {"epoch": len(self.plan.job.epochs), "period": len(self.plan.job.periods)}
        stepped = (v for v in self.variables if v.axis and v not in of_composite)
        names = [f"{v.name}@{step}" for v in stepped for step in range(steps[str(v.axis)])]
        return names + [variable.name for variable in self.variables if not variable.axis]

    def reader(self, block: Block, slot: str) -> SlotReader:
        history = self._changes.histories[block]
        if slot == VIEWS:
            return partial(daily_openness, block, side_of(self.plan.grid), history.views)
        if slot == _HISTORY:
            return partial(history_layers, history.key)
        settings = self.plan.job.degradation
        return partial(
            epoch_layers, history.composites[int(slot)], slot, degradation=settings if settings.enabled else None
        )

    def add_tasks(self, tasks: TaskList, stale: Stale) -> None:
        wanted = self.missing_results(tasks, stale)
        wanted.update(filter(tasks.lacks, self._changes.inputs_of(wanted)))
        wanted.update(filter(tasks.lacks, self._trees.inputs_of(wanted)))
        unpublished = [block for block in self.plan.blocks if VIEWS in stale.get(block, ())]
        epochs = self._epochs_with_work(tasks, wanted, [block for block in self.plan.blocks if block in stale])
        self._references.add_tasks(tasks, epochs)
        for epoch, match in self._fits.matches.items():
            if epoch in epochs:
                match.add_tasks(tasks)
        self._views.add_totals(tasks)
        self._composites.add_tasks(tasks, wanted)
        self._trees.add_tasks(tasks, wanted)
        self._changes.add_tasks(tasks, wanted)
        for block in unpublished:
            self._views.add_tasks(tasks, self._changes.histories[block].view_keys)

    def _epochs_with_work(self, tasks: TaskList, wanted: Set[str], stale: list[Block]) -> list[str]:
        """The epochs that need their reference: for a composite, or for a view of a stale block."""
        return [
            epoch.name
            for epoch, composites, views in zip(self.plan.job.epochs, self._composites.keys, self._views.of_block)
            if not wanted.isdisjoint(composites.values())
            or any(tasks.lacks(view.key) for block in stale for view in views[block])
        ]

    def describe(self, read_notes: ReadNotes, hectares: Counter[str]) -> Description:
        plan, job = self.plan, self.plan.job
        # A model that was cleaned from the work store since it was used still has its diagnostics in the last version.
        recorded = (item for kind in ("scenes", "change_models") for item in self.earlier.get(kind, ()))
        notes = {item["key"]: item["diagnostics"] for item in recorded}
        notes |= read_notes(key for key in (*self._fits.keys.values(), *self._trees.trainings) if key not in notes)
        diagnostics = {name: notes.get(key, {}) for name, key in self._fits.keys.items()}
        skipped = {**plan.damaged, **{name: note["skipped"] for name, note in diagnostics.items() if "skipped" in note}}
        inputs: dict[str, Any] = {
            "scenes": self._scenes(diagnostics),
            "skipped_scenes": [{"id": name, "reason": without_secrets(reason)} for name, reason in skipped.items()],
            "change_models": [
                {"period": job.periods[training.period], "key": key, "diagnostics": notes.get(key, {})}
                for key, training in self._trees.trainings.items()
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
                "bounds": [round(edge, 2) for edge in scene.footprint.bounds],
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
