"""A simulated cloudy frontier that Landsat 8 and Sentinel-2 both see, on their own grids and 12 m apart."""

import datetime as dt
import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

import canopycube
from canopycube.demo import products
from canopycube.demo.landscape import Landscape
from tests.cases import f1, stored
from tests.sources.sentinel import Tile, write_item

YEARS = (2019, 2020)
MISPLACED_EAST_NORTH = (9.6, -7.2)
# Of all passes, a quarter have under 80 % cloud, and a catalogue gives only those.
USABLE_SHARE, CLOUD = 0.25, (0.35, 0.8)
# How Sentinel-2's bands and atmospheric correction are made to differ from Landsat's.
_GAIN, _BIAS = np.array([1.02, 1, 1.03, 1.06, 1.04, 1.05]), np.array([0.012, 0.008, 0.004, 0, 0.003, 0.003])
_BEFORE, _AFTER = 2012, 2020
_CLASSES = {22280: 9, 23888: 3, 21952: 6}


@dataclass(frozen=True)
class Frontier:
    """Lots that the landscape clears from 2013 to 2020 are cleared here in the first half of the second year."""

    land: Landscape

    @cached_property
    def cleared_on(self):
        years = self.land.cleared_in.astype(int)
        days = np.datetime64(f"{YEARS[1]}-01-10") + (years - _BEFORE - 1) * 22
        return np.where((years > _BEFORE) & (years <= _AFTER) & ~self.land.water, days, np.datetime64("NaT"))

    @cached_property
    def _states(self):
        return self.land.reflectance(_BEFORE), self.land.reflectance(_AFTER)

    def on(self, day):
        """The ground on a day, in the form that the demo's sensor looks at."""
        is_open = self.cleared_on <= np.datetime64(day)
        share = ndimage.maximum_filter(is_open, 3) & ~(self.cleared_on > np.datetime64(day))
        return _Ground(self.land, np.where(share, self._states[1], self._states[0]))


class _Ground:
    def __init__(self, land, reflectance):
        self.seed, self.shape_yx, self.grid, self.water = land.seed, land.shape_yx, land.grid, land.water
        self.reflectance = lambda year, day: reflectance.copy()


def passes(rng, every, share):
    days = [dt.date(YEARS[0], 1, 3) + dt.timedelta(number) for number in range(0, 725, every)]
    for year in YEARS:
        own = [day for day in days if day.year == year]
        for position in sorted(rng.choice(len(own), round(share * len(own)), replace=False)):
            yield products.Acquisition(own[position], cloud=rng.uniform(*CLOUD))


def sentinel_tile(frontier, acquisition):
    """A third of the fresh clearings are classed as shadow, as burns often are."""
    bands, quality = products._observe(frontier.on(acquisition.date), acquisition)
    classes = np.select([quality == value for value in _CLASSES], list(_CLASSES.values()), 4)
    is_fresh = frontier.cleared_on <= np.datetime64(acquisition.date)
    classes[is_fresh & (frontier.land.cleared_in % 3 == 0) & (classes == 4)] = 3
    # The tile's corner lies 15 m north and west of the landscape's.
    shift = 1.5 - MISPLACED_EAST_NORTH[1] / 10, 1.5 + MISPLACED_EAST_NORTH[0] / 10

    def finer(layer, order):
        return ndimage.shift(layer.repeat(3, 0).repeat(3, 1), shift, order=order, mode="nearest")

    reflectance = np.stack([finer(band * gain + bias, 1) for band, gain, bias in zip(bands, _GAIN, _BIAS)])
    left, top = frontier.land.grid.transform * (-0.5, -0.5)
    return Tile(reflectance, acquisition.date, classes=finer(classes, 0)[::2, ::2], corner=(left, top + 10_000_000))


def write_frontier(folder, size, seed=0, share=USABLE_SHARE):
    """Write both sensors' scenes, the tree cover, and a job that names no imagery yet."""
    frontier, rng = Frontier(Landscape((size, size), seed)), np.random.default_rng(seed)
    for acquisition in passes(rng, 16, share):
        products.write_scene(folder / "landsat", frontier.on(acquisition.date), acquisition)
    write_sentinel(folder, frontier, passes(rng, 5, share))
    write_job(folder, frontier)
    return frontier


def write_sentinel(folder, frontier, acquisitions, block=256):
    items = [write_item(folder, sentinel_tile(frontier, each), "collection-1", ".", block) for each in acquisitions]
    (folder / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))


def write_job(folder, frontier):
    products.write_tree_cover(folder / "tree-cover.tif", frontier.land, _BEFORE)
    region = list(frontier.land.grid[6:-6, 6:-6].geographic_extent.boundingbox)
    years = f"yearly = {{first = {YEARS[0]}, last = {YEARS[1]}}}"
    (folder / "job.toml").write_text(f'region = {region}\nreference.source = "tree-cover.tif"\n{years}\n')


def mixes(folder):
    """The settings of each job: Landsat alone, both, and Landsat in the first year with Sentinel-2 in the second."""
    landsat, sentinel = f"landsat.source={folder}/landsat", f"sentinel2.source={folder}/items.json"
    apart = f"landsat.exclude=*_{YEARS[1]}*", f"sentinel2.exclude=*MSIL2A_{YEARS[0]}*"
    return {"landsat": [landsat], "both": [landsat, sentinel], "switch": [landsat, sentinel, *apart]}


def run_mix(folder, name, client, *settings):
    overrides = [f"output={folder}/{name}-cube", f"work={folder}/work-{name}", *mixes(folder)[name], *settings]
    return canopycube.run(canopycube.load_job(folder / "job.toml", overrides), client)


def score(frontier, output):
    """A clearing that is never confirmed has an endless delay. Forest that is kept includes its edges."""
    cube = stored(output)
    grid = frontier.land.grid.transform
    under = np.ix_(((cube.y.values - grid.f) // grid.e).astype(int), ((cube.x.values - grid.c) // grid.a).astype(int))
    change, cleared_on = cube.change.values[0], frontier.cleared_on[under]
    inside, lost, cleared = change != 255, change == 3, ~np.isnat(cleared_on)
    kept = frontier.land.forest(_AFTER)[under] & inside
    confirmed = canopycube.open(output).alert_confirmed.compute(scheduler="synchronous").values
    delay = ((confirmed - cleared_on) / np.timedelta64(1, "D"))[cleared & inside]
    return {
        "unobserved": float((change == 0).sum() / inside.sum()),
        "delay_days": float(np.median(np.nan_to_num(delay, nan=np.inf))),
        "f1": float(f1(lost, cleared & inside)),
        "false_loss": float(lost[kept].mean()),
    }
