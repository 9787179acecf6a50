"""The hectares of an object map, and a region's estimate from its sample units."""

from collections import Counter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from canopycube.analysis.accuracy.estimators import Z_95, StratifiedSample
from canopycube.analysis.objects import legend
from canopycube.analysis.objects.study import Study
from canopycube.geo.geometry import area_km2
from canopycube.job.region import read_whole_region
from canopycube.job.units import find_units, unit_name
from canopykernels.objects.updating import Cover

# With fewer, a few units of heavy clearing decide the estimate, and the interval is too often wrong.
_FEW_UNITS = 30


class Tally:
    """Hectares by sample unit and by trajectory, which is a class for each epoch."""

    def __init__(self, study: Study, epochs: list[str]) -> None:
        self.epochs, self.warnings = epochs, list[str]()
        self._hectares: Counter[tuple[Any, ...]] = Counter()
        self._areas = list[NDArray[np.float64]]()
        self._weights: dict[str, float] = {}
        if study.job.units:
            region = read_whole_region(study.job)
            self._region_ha = 100 * area_km2(region)
            # Meridians converge, so a unit stands for less land the further it is from the equator.
            units = find_units(region, study.job.units)
            self._weights = {unit_name(unit.lon, unit.lat): np.cos(np.radians(unit.lat)) for unit in units}

    def add(self, unit: str | None, classes: NDArray[np.int64], hectares: NDArray[np.float64]) -> None:
        for trajectory, area in zip(classes.tolist(), hectares.tolist()):
            self._hectares[unit, *trajectory] += area  # type: ignore[assignment]

    def add_objects(self, table: pd.DataFrame) -> pd.DataFrame:
        """Count one tile's objects, and pass them on."""
        classes = np.array([table[f"class_{epoch}"].map(legend.parse_class) for epoch in self.epochs]).T
        self.add(table["unit"].iloc[0] if "unit" in table else None, classes, table["area_ha"].to_numpy())
        self._areas.append(table["area_ha"].to_numpy(np.float32))
        return table

    def sizes(self, min_area: float) -> dict[str, Any]:
        """The paper's Table 1, for the objects that were added."""
        areas = np.concatenate(self._areas)
        if small := int((areas < np.float32(min_area)).sum()):
            self.warnings.append(
                f"{small:,} objects are under {min_area:g} ha. Each is a whole island of the region, or a whole "
                "earlier object, so it has no neighbour to join."
            )
        figures = {"objects": len(areas), "mean_area_ha": float(areas.mean()), "smallest_ha": float(areas.min())}
        return figures | {"min_area": min_area}

    def summary(self, names: NDArray[np.object_] = legend.CODES) -> dict[str, Any]:
        """Mapped hectares by epoch and by period and, for a sample, the region's estimate."""
        units, *columns = zip(*self._hectares)
        classes, hectares = np.array(columns).T, np.array(list(self._hectares.values()), float)
        cover = dict(zip(self.epochs, legend.FOREST_SHARE[classes].T))
        periods = dict(zip((f"{a}-{b}" for a, b in pairwise(self.epochs)), legend.forest_steps(classes).T))
        shares = {
            "epochs": {epoch: {"forest_ha": share} for epoch, share in cover.items()},
            "periods": {
                period: {"deforestation_ha": (-change).clip(0), "reforestation_ha": change.clip(0)}
                for period, change in periods.items()
            },
        }
        result = _each(shares, lambda share: float(np.nansum(share * hectares)))
        for epoch, of_epoch in zip(self.epochs, classes.T):
            by_class = np.bincount(of_epoch, hectares, len(names))
            result["epochs"][epoch]["classes_ha"] = {names[kind]: by_class[kind] for kind in Cover if names[kind]}
        for period, change in periods.items():
            result["periods"][period]["unobserved_ha"] = float(hectares[np.isnan(change)].sum())
        if self._weights:
            result["estimate"] = self._estimate(shares, np.array(units), hectares)
        return result | {"area_ha": float(hectares.sum()), "warnings": self.warnings}

    def _estimate(self, shares: dict[str, Any], units: NDArray, hectares: NDArray) -> dict[str, Any]:
        names, unit_of = np.unique(units, return_inverse=True)
        if len(names) < len(self._weights):
            self.warnings.append(
                f"The objects cover {len(names):,} of the region's {len(self._weights):,} units, and the estimate "
                "takes the rest to be like them."
            )
        if len(names) < _FEW_UNITS:
            self.warnings.append(f"With under {_FEW_UNITS} units, the estimate's intervals are only a rough guide.")
        weights = np.array([self._weights.get(name, 0) for name in names])

        def scaled_up(share: NDArray[np.float64]) -> dict[str, float | None]:
            seen = np.bincount(unit_of, hectares * ~np.isnan(share))
            found = np.bincount(unit_of, hectares * np.nan_to_num(share))
            return ratio_estimate(found, seen, weights, self._region_ha)

        return {"region_ha": self._region_ha, "units": len(names)} | _each(shares, scaled_up)


def ratio_estimate(found: NDArray, seen: NDArray, weights: NDArray, region_ha: float) -> dict[str, float | None]:
    """Scale each unit's hectares `found` among those `seen` up to the region, with the half-width of a 95 % interval.

    The lattice is taken for a simple random sample, which overstates the interval where the land has broad trends.
    """
    from scipy.stats import t

    used = seen * weights > 0
    if (count := int(used.sum())) == 0:
        return {"value": None, "ci95": None}
    ones, unnamed = np.ones(count, np.int64), np.full(count, "")
    population = np.array([count * max(region_ha / seen[used].sum(), 1)])
    sample = StratifiedSample(ones - 1, unnamed, unnamed, ones, (seen * weights)[used], population, finite=True)
    estimate = sample.ratio(found[used] / seen[used], ones > 0, region_ha)
    widening = t.ppf(0.975, count - 1) / Z_95
    return estimate | {"ci95": float(widening * (estimate["ci95"] or 0)) if count > 1 else None}


def _each(shares: dict[str, Any], figure: Any) -> dict[str, Any]:
    return {key: _each(item, figure) if isinstance(item, dict) else figure(item) for key, item in shares.items()}
