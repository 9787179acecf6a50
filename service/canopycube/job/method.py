"""Settings of the mapping method: one table for each step, and the paper's values for them."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from canopycube.job.inputs import DemSource
from canopycube.job.table import Location, Table


class GridSettings(Table):
    crs: str | int | None = None
    resolution: float = Field(30, gt=0, le=100_000)


class ComputeSettings(Table):
    """How the work is cut up. Nothing here changes a result."""

    tile: int = Field(1024, ge=512, le=8192, multiple_of=512)
    worker_memory_gb: float = Field(2, gt=0)


class RegistrationSettings(Table):
    """Lining scenes up. A scene within `tolerance` metres of its base is left alone."""

    method: Literal["fine", "coarse", "none"] = "fine"
    tolerance: float = Field(24, ge=1, le=600)
    base: Location | None = None
    base_band: int = Field(1, ge=1)


class NormalizeSettings(Table):
    method: Literal["cross-track", "dark-object", "none"] = "cross-track"
    min_celsius: float | None = None


class MatchingSettings(Table):
    """Adjusting an epoch's scenes to each other, in place of [normalize]. `masters` holds ids of scenes to match to."""

    method: Literal["none", "regression", "histogram", "pca", "unchanged"] = "none"
    masters: tuple[str, ...] = ()


class CloudSettings(Table):
    """`shadows` concerns scenes without a quality band. `buffer` is in pixels; unless given, as many as make 30 m."""

    shadows: Literal["geometry", "spectral"] = "geometry"
    trees: int = Field(7, ge=1, le=200)
    buffer: int = Field(1, ge=0, le=5)


class TreeSettings(Table):
    trees: int = Field(30, ge=1, le=200)
    samples: int = Field(30_000, ge=1_000, le=500_000)
    engine: Literal["numba", "sklearn"] = "numba"


class ForestSettings(TreeSettings):
    labels: Literal["cleaned", "reference"] = "cleaned"
    erosion: int = Field(1, ge=0, le=10)


class CompositeSettings(Table):
    rule: Literal["evidence", "closest"] = "evidence"


class ChangeSettings(TreeSettings):
    threshold: int = Field(50, ge=1, le=100)
    regrowth_years: float = Field(4.0, ge=0)
    drop_slivers: bool = True
    labels: Location | None = None
    label_field: str = "change"


class TerrainSettings(Table):
    """Correcting the light on slopes. Without a `dem`, it is left as it is."""

    dem: DemSource | None = None
    correction: Literal["c", "scs+c", "minnaert", "none"] = "c"

    @model_validator(mode="after")
    def _has_dem(self) -> Self:
        if self.dem is None and self.correction in ("scs+c", "minnaert"):
            raise ValueError(f'correction = "{self.correction}" needs elevation; set dem, as to "cop-dem-glo-30"')
        return self


Spectrum = Annotated[tuple[Annotated[float, Field(ge=0, le=1)], ...], Field(min_length=6, max_length=6)]
# Under this, the endmembers span too thin a triangle to unmix.
_LEAST_DETERMINANT = 1e-4


class DegradationSettings(Table):
    """Mapping damage inside standing forest.

    `soil_change` is in points of the soil fraction. The endmembers, blue to SWIR2, are those that CODED uses.
    """

    enabled: bool = False
    soil_change: float = Field(4, gt=0, le=100)
    vegetation: Spectrum = (0.05, 0.09, 0.04, 0.61, 0.30, 0.10)
    soil: Spectrum = (0.20, 0.30, 0.34, 0.58, 0.60, 0.58)
    shade: Spectrum = (0, 0, 0, 0, 0, 0)

    @model_validator(mode="after")
    def _endmembers_differ(self) -> Self:
        red, nir = 2, 3
        green_red, green_nir = (self.vegetation[band] - self.shade[band] for band in (red, nir))
        soil_red, soil_nir = (self.soil[band] - self.shade[band] for band in (red, nir))
        if abs(green_red * soil_nir - green_nir * soil_red) < _LEAST_DETERMINANT:
            raise ValueError("vegetation, soil and shade lie on one line in red and NIR; give three distinct spectra")
        return self


PAPER_PRESET: dict[str, dict[str, Any]] = {
    "grid": {"resolution": 57},
    "normalize": {"min_celsius": 19},
    "forest": {"labels": "reference", "erosion": 2},
    "modis": {"years": 4, "soil_limit": 0.5},
    "composite": {"rule": "closest"},
    "change": {"threshold": 30, "samples": 37_000, "drop_slivers": False},
}
