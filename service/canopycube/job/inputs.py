"""Settings that say which data a job reads."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from canopycube.job.table import Location, Table, from_job_folder, path_as_text

LANDSAT_CATALOGUES = ("planetary-computer", "earth-search", "usgs")
IMAGERY_CATALOGUES = (*LANDSAT_CATALOGUES, "nasa-cmr")
REFERENCE_LAYERS = (
    "mod44b",
    "esa-cci-lc",
    "esa-worldcover",
    "io-lulc-annual-v02",
    "io-lulc-9-class",
    "alos-fnf-mosaic",
)
MODIS_CATALOGUES = ("planetary-computer", "nasa-cmr")
DEM_LAYERS = ("cop-dem-glo-30", "nasadem")


def catalogue_name(text: str, names: tuple[str, ...]) -> str | None:
    """Return the one of `names` that `text` spells. A folder of such a name is written as ./name."""
    name = text.strip().lower().replace("_", "-").replace(" ", "-")
    return name if name in names else None


def name_or_location(names: tuple[str, ...]) -> AfterValidator:
    def validate(text: str, info: ValidationInfo) -> str:
        return catalogue_name(text, names) or from_job_folder(text, info)

    return AfterValidator(validate)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _upper(value: Any) -> Any:
    return value.strip().upper() if isinstance(value, str) else value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


_PATH = BeforeValidator(path_as_text)
_ONE_OR_MORE = BeforeValidator(_listed)
DemSource = Annotated[str, _PATH, name_or_location(DEM_LAYERS)]
Tier = Annotated[Literal["T1", "T2", "RT"], BeforeValidator(_upper)]
ReferenceLegend = Literal["percent", "mapbiomas", "prodes", "esa-worldcover", "esa-cci-lc", "igbp"]
Month = Annotated[int, Field(ge=1, le=12)]
AttributeValues = Annotated[list[Annotated[str, BeforeValidator(str)]], Field(min_length=1), _ONE_OR_MORE]


class ImagerySettings(Table):
    """A source of optical scenes. Left unset, `max_cloud` is 80 for a catalogue, and keeps all of the user's files."""

    source: Annotated[str, _PATH, name_or_location(IMAGERY_CATALOGUES)]
    collections: Annotated[tuple[str, ...], _ONE_OR_MORE] = ()
    max_cloud: float | None = Field(None, ge=0, le=100)
    months: Annotated[tuple[Month, ...], _ONE_OR_MORE] = ()
    sensors: Annotated[tuple[Annotated[str, BeforeValidator(_upper)], ...], _ONE_OR_MORE] = ()
    exclude: Annotated[tuple[Annotated[str, Field(min_length=1, max_length=200)], ...], _ONE_OR_MORE] = ()
    best: int | None = Field(None, ge=1)
    requester_pays: bool = False
    skip_budget: float = Field(0.1, ge=0, le=1)

    @property
    def wanted_tiers(self) -> tuple[str, ...]:
        return ()


class LandsatSettings(ImagerySettings):
    """A source of Landsat scenes. Left unset, `tiers` is T1 for a catalogue, and keeps all of the user's files."""

    source: Annotated[str, _PATH, name_or_location(LANDSAT_CATALOGUES)]
    tiers: Annotated[tuple[Tier, ...], _ONE_OR_MORE] = ()

    @property
    def wanted_tiers(self) -> tuple[str, ...]:
        return self.tiers


class ReferenceSettings(Table):
    """The coarse map that trains every scene.

    A `method` other than "map" builds it from MODIS in `source`. The values and the year then describe its training.
    """

    method: Literal["map", "metrics", "unmixing"] = "map"
    source: Annotated[str, _PATH, name_or_location((*REFERENCE_LAYERS, *MODIS_CATALOGUES))] | None = None
    training: Location | None = None
    training_scenes: Location | None = None
    forest_threshold: int = Field(60, ge=1, le=100)
    forest_values: Annotated[tuple[int, ...], _ONE_OR_MORE] = ()
    water_values: Annotated[tuple[int, ...], _ONE_OR_MORE] = ()
    rural_values: Annotated[tuple[int, ...], _ONE_OR_MORE] = ()
    year: int | None = Field(None, ge=1970, le=2080)
    legend: Annotated[ReferenceLegend, BeforeValidator(_lower)] | None = None
    band: int | str | None = None

    @model_validator(mode="after")
    def _classes_are_distinct(self) -> Self:
        if shared := set(self.forest_values) & set(self.water_values):
            raise ValueError(f"{min(shared)} is in both forest_values and water_values; remove it from one")
        if shared := set(self.rural_values) & {*self.forest_values, *self.water_values}:
            raise ValueError(f"{min(shared)} is in rural_values and in another class; remove it from one")
        if self.legend == "percent" and self.forest_values:
            raise ValueError('forest_values names classes, and legend is "percent"; remove one')
        return self

    @model_validator(mode="after")
    def _suits_its_method(self) -> Self:
        if self.method == "map":
            if self.training or self.training_scenes or self.rural_values or self.source in MODIS_CATALOGUES:
                raise ValueError('these keys build a map from MODIS reflectance; add method = "metrics" or "unmixing"')
        elif self.source in REFERENCE_LAYERS:
            raise ValueError(f'{self.source} is a finished map; remove method, or set source = "planetary-computer"')
        elif self.legend or self.band is not None:
            raise ValueError("legend and band describe a finished map; remove them, or remove method")
        elif self.training and self.training_scenes:
            raise ValueError("training and training_scenes are both set; remove one")
        return self
