"""The Job: everything that the user asked for, validated."""

import datetime as dt
from itertools import pairwise
from typing import Any, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from canopycube.io.storage import without_secrets
from canopycube.job import method, objects
from canopycube.job.epochs import Epoch, Yearly, in_order
from canopycube.job.inputs import AttributeValues, ImagerySettings, LandsatSettings, ReferenceSettings
from canopycube.job.modis import ModisSettings
from canopycube.job.table import Location, Table
from canopykernels.distances import in_pixels

_CLOUD_BUFFER_METRES = 30


class Job(Table):
    """A region, its epochs, the inputs and the method's settings. The keys are those of the job file."""

    name: str = Field("canopycube", min_length=1, max_length=200)
    region: tuple[float, float, float, float] | Location
    region_filter: dict[str, AttributeValues] | None = None
    units: objects.UnitSettings | None = None
    output: Location = Field("cube", validate_default=True)
    work: Location | None = None
    preset: Literal["default", "paper"] = "default"
    seed: int = Field(0, ge=0)
    publish_anyway: bool = False
    landsat: LandsatSettings | None = None
    sentinel2: ImagerySettings | None = None
    hls: ImagerySettings | None = None
    reference: ReferenceSettings = ReferenceSettings()
    modis: ModisSettings = ModisSettings()
    yearly: Yearly | None = Field(None, exclude=True)
    epochs: list[Epoch] = Field(default_factory=list, validate_default=True)
    grid: method.GridSettings = method.GridSettings()
    compute: method.ComputeSettings = method.ComputeSettings()
    registration: method.RegistrationSettings = method.RegistrationSettings()
    normalize: method.NormalizeSettings = method.NormalizeSettings()
    matching: method.MatchingSettings = method.MatchingSettings()
    clouds: method.CloudSettings = Field(method.CloudSettings(), validate_default=True)
    forest: method.ForestSettings = method.ForestSettings()
    composite: method.CompositeSettings = method.CompositeSettings()
    change: method.ChangeSettings = method.ChangeSettings()
    degradation: method.DegradationSettings = method.DegradationSettings()
    terrain: method.TerrainSettings = method.TerrainSettings()
    patches: objects.PatchSettings = objects.PatchSettings()
    segments: objects.SegmentSettings = objects.SegmentSettings()
    update: objects.UpdateSettings = objects.UpdateSettings()
    trajectories: objects.TrajectorySettings = objects.TrajectorySettings()

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict) or given.get("preset") != "paper":
            return given
        tables = {name: given.get(name, {}) for name in method.PAPER_PRESET}
        return given | {name: method.PAPER_PRESET[name] | own for name, own in tables.items() if isinstance(own, dict)}

    @field_validator("clouds")
    @classmethod
    def _buffer_by_grid(cls, clouds: method.CloudSettings, info: Any) -> method.CloudSettings:
        if "buffer" in clouds.model_fields_set or "grid" not in info.data:
            return clouds
        return clouds.model_copy(update={"buffer": in_pixels(_CLOUD_BUFFER_METRES, info.data["grid"].resolution)})

    @field_validator("epochs")
    @classmethod
    def _gather_epochs(cls, listed: list[Epoch], info: Any) -> list[Epoch]:
        yearly = info.data.get("yearly")
        return in_order([*listed, *(yearly.epochs() if yearly else ())])

    @property
    def imagery(self) -> dict[str, ImagerySettings]:
        """The job's sources of optical scenes, by the name of their table. Empty for a map from MODIS alone."""
        return {name: table for name in IMAGERY_TABLES if (table := getattr(self, name))}

    @property
    def periods(self) -> list[str]:
        """The names of the steps between epochs. A job without imagery maps no change, and so has none."""
        if not self.imagery and self.reference.method != "map":
            return []
        return [f"{before.name}-{after.name}" for before, after in pairwise(self.epochs)]

    @property
    def is_open_ended(self) -> bool:
        """Whether the job runs up to the newest scene. Until that is known, its epochs run up to today."""
        return self.epochs[-1].is_open_ended or (self.yearly is not None and self.yearly.last is None)

    def until(self, newest: dt.date) -> Self:
        """The same job with fixed dates, which end on the day of its newest scene.

        Open epochs that start later are left out, except the first, whose lack of scenes is an error to report.
        """
        years = [epoch.name for epoch in self.yearly.epochs()] if self.yearly and self.yearly.last is None else []
        epochs = []
        for epoch in self.epochs:
            is_open = epoch.is_open_ended or epoch.name in years
            if is_open and epoch.start <= newest:
                epochs.append(Epoch(name=epoch.name, start=epoch.start, end=min(epoch.end, newest)))
            elif epoch.name not in years[1:]:
                epochs.append(Epoch(name=epoch.name, start=epoch.start, end=epoch.end))
        return self.model_copy(update={"epochs": epochs, "yearly": None})

    @property
    def work_location(self) -> str:
        return self.work or f"{self.output.rstrip('/')}.work"

    def recorded(self) -> dict[str, Any]:
        """The job as plain data that is safe to store in a cube."""
        data = self.model_dump(mode="json", exclude_none=True)
        if self.epochs[-1].is_open_ended:
            del data["epochs"][-1]["end"]
        elif self.yearly and self.yearly.last is None:
            years = {epoch.name for epoch in self.yearly.epochs()}
            data["epochs"] = [epoch for epoch in data["epochs"] if epoch["name"] not in years]
            data["yearly"] = self.yearly.model_dump(mode="json", exclude_none=True)
        return _scrubbed(data)


IMAGERY_TABLES = tuple(
    name
    for name, field in Job.model_fields.items()
    if any(kind in (ImagerySettings, *ImagerySettings.__subclasses__()) for kind in get_args(field.annotation))
)


def _scrubbed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _scrubbed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_scrubbed(item) for item in value]
    return without_secrets(value) if isinstance(value, str) and "://" in value else value
