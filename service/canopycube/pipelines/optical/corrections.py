"""What is done to an acquisition's pixels before they are normalized: matching, terrain, and shadow geometry."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.pipelines.optical.lighting import ground_gradient, sun_of
from canopycube.pipelines.optical.matching import Adjustment
from canopycube.pipelines.optical.shadows import NO_SHADOW_MAP, ShadowMap, map_shadows
from canopycube.pipelines.optical.windows import halo_of, patch_window
from canopycube.sources import Scene
from canopycube.sources.maps.elevation import Dem
from canopycube.sources.scene import BANDS
from canopycube.sources.warp import Warp
from canopycube.work.store import WorkStore
from canopykernels.forest.acquisition import Sample
from canopykernels.imagery import matching, terrain
from canopykernels.imagery.mode import could_be_forest
from canopykernels.imagery.observation import CLOUD, DOUBTFUL, FLAGS, N_BANDS, NIR, SHADOW, VALID
from canopykernels.sampling import draw, rows_at

_TERRAIN_PIXELS = 30_000


@dataclass(frozen=True)
class Wanted:
    """The corrections that a job asks of one scene. `dem` is None where terrain is left alone."""

    scene: Scene
    warp: Warp | None
    match_key: str | None
    dem: Dem | None
    terrain_method: str
    shadow_geometry: bool


class Relief(NamedTuple):
    """`constants` is NaN for a band that is left alone. `sun` is the azimuth and the elevation."""

    method: NDArray[np.str_]
    constants: NDArray[np.float64]
    sun: NDArray[np.float64]

    def correct(self, observed: NDArray[np.int16], gradient: Callable[[], NDArray]) -> None:
        if not np.isnan(self.constants).all():
            terrain.correct(observed, terrain.light_on(gradient(), *self.sun), self.constants, str(self.method))


class Corrections(NamedTuple):
    curves: NDArray[np.float64]
    relief: Relief
    shadows: ShadowMap

    def apply(self, observed: NDArray[np.int16], top: int, left: int, gradient: Callable[[], NDArray]) -> None:
        """Correct, in place, a window that starts at this row and column of the grid."""
        matching.adjust(observed, self.curves)
        self.relief.correct(observed, gradient)
        self.shadows.mark(observed[FLAGS], top, left)


def correct_sample(
    work: WorkStore, wanted: Wanted, sample: Sample, grid: GeoBox, corners: list[tuple[int, int]]
) -> tuple[Corrections, dict[str, Any]]:
    """Find a scene's corrections, and apply them to its sample in place. Return them with their diagnostics."""
    curves, shadows, notes = np.empty(0), NO_SHADOW_MAP, {}
    relief = Relief(np.array(wanted.terrain_method), np.full(N_BANDS, np.nan), np.zeros(2))
    if wanted.match_key:
        curves, notes["matching"] = (
            work.read_record(wanted.match_key, Adjustment).curves,
            work.note(wanted.match_key),
        )
        matching.adjust(sample.observed, curves)
    if wanted.dem:
        gradient = np.concatenate([ground_gradient(wanted.dem, patch_window(grid, at)) for at in corners], axis=1)
        relief, notes["terrain"] = _level(sample, gradient, wanted)
    if wanted.shadow_geometry:
        shadows, notes["shadows"] = map_shadows(wanted.scene, wanted.warp, grid)
        halo = halo_of(grid)
        for flags, (top, left) in zip(np.split(sample.observed[FLAGS], len(corners)), corners):
            shadows.mark(flags, top - halo, left - halo)
    return Corrections(curves, relief, shadows), notes


def _level(sample: Sample, gradient: NDArray, wanted: Wanted) -> tuple[Relief, dict[str, Any]]:
    """The fit is on forest alone, because fields lie on other slopes than forest does."""
    sun, observed = sun_of(wanted.scene), sample.observed
    forest = sample.core & sample.reference.forest & could_be_forest(observed, "swir2" in wanted.scene.bands)
    forest &= (observed[FLAGS] & (VALID | CLOUD | SHADOW | DOUBTFUL) == VALID) & ~np.isnan(gradient[0])
    rows = draw(forest, _TERRAIN_PIXELS, np.random.default_rng(0))
    pixels, light = rows_at(observed, rows), terrain.light_on(rows_at(gradient, rows), *sun[:2])
    constants = terrain.fit_constants(pixels, light, wanted.terrain_method)
    relief = Relief(np.array(wanted.terrain_method), constants, np.array(sun[:2]))
    relief.correct(observed, lambda: gradient)
    note: dict[str, Any] = {"method": wanted.terrain_method, "sun": "estimated" if sun.is_estimated else "given"}
    note["pixels"] = len(rows)
    note["constants"] = {band: round(value, 3) for band, value in zip(BANDS, constants.tolist()) if not np.isnan(value)}
    if note["constants"]:
        moments = {"before": pixels[NIR], "after": observed[NIR].ravel()[rows]}
        note["nir_correlation"] = {
            key: round(float(np.corrcoef(light.incidence, nir)[0, 1]), 3) for key, nir in moments.items()
        }
    return relief, note
