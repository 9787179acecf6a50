"""Jobs on the simulated site, and their truth."""

import tomllib

import numpy as np

from canopycube.analysis.windows import grid_of
from canopycube.job import parse_job
from tests.pipelines.modis.simulator import CornerLandscape, averaged

LAND, YEARS = CornerLandscape(), (2016, 2019)
WEST = np.s_[:, :400]
FOREST, OPEN, RIVER = 1, 2, 5
TRAINING = {"training": f"west-{YEARS[0]}.tif", "forest_values": FOREST, "water_values": RIVER}


def job_of(site, output, method, reference=(), *, landsat=False, years=YEARS, **tables):
    data = tomllib.loads((site / "job.toml").read_text())
    data["epochs"] = [{"name": str(year), "start": f"{year}-06-01", "end": f"{year}-10-31"} for year in years]
    data |= {"output": str(output), "reference": {"method": method, "source": "modis", **dict(reference)}}
    data |= {"modis": {"years": 1}} | tables
    return parse_job({key: value for key, value in data.items() if landsat or key != "landsat"}, str(site))


def on_modis_grid(mask, cube):
    return 100 * averaged(mask, LAND.grid, grid_of(cube))


def east_pair(cube, variable, year):
    """A layer and the true percent of forest, both NaN but where there was no training."""
    forest = LAND.forest(year).astype(float)
    forest[WEST] = np.nan
    mapped, true = cube[variable].sel(epoch=str(year)).values, on_modis_grid(forest, cube)
    return mapped + 0 * true, true + 0 * mapped


def area_error(cube, year):
    mapped, true = east_pair(cube, "forest_fraction", year)
    return np.nansum(mapped) / np.nansum(true) - 1


def rmse(cube, variable, year):
    return np.sqrt(np.nanmean(np.subtract(*east_pair(cube, variable, year)) ** 2))
