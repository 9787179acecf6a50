"""Settings of the methods that work on a finished cube. Only `UnitSettings` changes what a run computes."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from canopycube.job.epochs import Day
from canopycube.job.table import Location, Table

Band = Literal["blue", "green", "red", "nir", "swir1", "swir2"]
EpochName = Annotated[str, BeforeValidator(str)]
Attribute = Literal[Band, "ndvi", "tree_cover"]


class UnitSettings(Table):
    """Square sample units, centred where meridians and parallels meet, stand in for the region."""

    side_km: float = Field(20, ge=1, le=100)
    spacing_degrees: float = Field(1, ge=0.02, le=10)


class PatchSettings(Table):
    """The smallest patch of loss that counts: `min_area` in hectares, and `min_width` in metres at its widest."""

    min_area: float = Field(0, ge=0)
    min_width: float = Field(0, ge=0, le=1000)


class GrowingSettings(Table):
    """Region growing. Both thresholds are in standard deviations of the scaled bands."""

    min_area: float = Field(5, gt=0)
    bands: tuple[Band, ...] = Field(("red", "nir", "swir1"), min_length=1)
    filter_passes: int = Field(2, ge=0, le=10)
    local_threshold: float = Field(0.3, gt=0)
    global_threshold: float = Field(0.5, gt=0)


class SegmentSettings(GrowingSettings):
    """Multi-date segmentation. A segment is forest where each attribute in `forest` lies in its range."""

    min_area: float = Field(1, gt=0)
    epochs: tuple[EpochName, ...] = ()
    legend: Literal["forest", "trees"] = "forest"
    forest: dict[Attribute, tuple[float, float]] = Field({"tree_cover": (50, 100)}, min_length=1)

    @model_validator(mode="after")
    def _ranges_are_in_order(self) -> Self:
        if backwards := [name for name, (low, high) in self.forest.items() if low > high]:
            raise ValueError(f"the range of forest.{backwards[0]} is reversed; write [lowest, highest]")
        return self


class UpdateSettings(GrowingSettings):
    """Carrying an object map to a new epoch.

    `difference` and `spread` are in standard deviations of the class, and `distance` is in reflectance.
    """

    earlier: Location | None = None
    epoch: EpochName | None = None
    dissolve: bool = True
    difference: float = Field(1.5, ge=0)
    spread: float = Field(2, ge=0)
    distance: float | None = Field(None, ge=0, le=1)
    keep: tuple[Literal["TC", "TCM", "OWL", "OL", "WA"], ...] = ("OL", "WA")


class RuleSettings(Table):
    """Thresholds of the three classes, on reflectance after dark-object subtraction. Unset ones are fitted."""

    water_nir: float | None = Field(None, ge=0, le=1)
    water_swir1: float | None = Field(None, ge=0, le=1)
    vegetation_ndvi: float | None = Field(None, ge=-1, le=1)
    forest_ndvi: float | None = Field(None, ge=-1, le=1)
    forest_nir: float | None = Field(None, ge=0, le=1)
    forest_swir1: float | None = Field(None, ge=0, le=1)


class TrajectorySettings(Table):
    """Trajectories of vegetation. `source` lists sharper images; without any, two epochs are compared."""

    source: Location | None = None
    date: Day | None = None
    before: EpochName | None = None
    after: EpochName | None = None
    sharper: bool = True
    resolution: float | None = Field(None, gt=0)
    mask: Location | None = None
    plots: Location | None = None
    deviations: float = Field(3, gt=0)
    threshold: float | None = Field(None, gt=0, le=1)
    majority: Literal[1, 3, 5, 7] = 3
    confirm: bool = True
    rules_before: RuleSettings = RuleSettings()
    rules_after: RuleSettings = RuleSettings()
