"""Settings of the two methods that build a reference from MODIS reflectance."""

from typing import Literal, Self

from pydantic import Field, model_validator

from canopycube.job.method import Spectrum
from canopycube.job.table import Table


class Endmembers(Table):
    """Reflectance from 0 to 1 in blue, green, red, NIR, SWIR1 and SWIR2: MODIS bands 3, 4, 1, 2, 6 and 7."""

    vegetation: Spectrum
    shade: Spectrum = (0, 0, 0, 0, 0, 0)
    soil: Spectrum

    @model_validator(mode="after")
    def _span_a_triangle(self) -> Self:
        import numpy as np

        if np.linalg.matrix_rank(np.subtract([self.vegetation, self.soil], self.shade), tol=0.01) < 2:
            raise ValueError("one is nearly a mixture of the others; give three distinct spectra")
        return self


class ModisSettings(Table):
    """The two MODIS methods. `years` is for metrics, `regression` follows the preset, and the rest is for unmixing."""

    regression: Literal["bagged", "paper"] | None = None
    years: int = Field(2, ge=1, le=10)
    endmembers: Endmembers | None = None
    soil_limit: float = Field(0.8, gt=0, le=1)
    shade_limit: float = Field(0.8, gt=0, le=1)
    clusters: int = Field(60, ge=2, le=250)
