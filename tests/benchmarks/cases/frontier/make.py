"""Write a frontier with its job and its truth: `python -m tests.benchmarks.cases.frontier.make OUT [OPTION]...`."""

import argparse
import datetime as dt
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from affine import Affine
from scipy import ndimage

from canopycube.cube.schema import Change
from tests.benchmarks.cases.frontier.ingredients import load_ingredients, simulate_ingredients
from tests.benchmarks.cases.frontier.land import Frontier
from tests.benchmarks.cases.frontier.products import write_product, write_raster, write_tree_cover
from tests.benchmarks.cases.frontier.views import TO_UTM, footprints, observe, scene_centre

SIZE, DATES = 1536, 4
# Pixels of imagery around the region.
_MARGIN = 48
_REVISIT_DAYS, _SEASON_DAYS = 16, 128


class _Year(NamedTuple):
    year: int
    forest: np.ndarray
    seen: np.ndarray


def write_frontier(out, ingredients, *, size, seed, years, dates, shift):
    rng, side = np.random.default_rng(seed), size + 2 * _MARGIN
    x, y = np.round((scene_centre(231, 66) + scene_centre(232, 66)) / 60) * 30 + 15
    transform = Affine(30, 0, x - side // 2 * 30, 0, -30, y + side // 2 * 30)
    frontier, places, history = Frontier(rng, ingredients, side, years), list(footprints(transform, side)), []
    for year in years:
        land, seen = frontier.land_in(year), np.zeros((side, side), bool)
        for place, number in itertools.product(places, range(dates)):
            # Each acquisition is misplaced in another direction.
            bearing = 2.4 * (number + place.path)
            shift_yx = np.array([np.cos(bearing), np.sin(bearing)]) * shift / 30 * (year == years[0])
            view = observe(rng, land, place, shift_yx)
            mission = "LC08" if year >= 2013 else ("LT05", "LE07")[number % 2]
            valid = place.between_gaps(rng) if mission == "LE07" else place.inside
            days = min(_REVISIT_DAYS, _SEASON_DAYS // dates) * number + 7 * (place.path - 230)
            day = dt.date(year, 8, 3) + dt.timedelta(days)
            corner = transform * Affine.translation(place.window[1].start, place.window[0].start)
            write_product(out / "scenes", mission, place, day, view, valid, corner)
            seen[place.window] |= view.shows_ground & valid
        history.append(_Year(year, land.forest, seen))
    _write_truth(out / "truth", history, frontier.water, transform)
    # Of a year in the middle, so that the reference is out of date for every epoch.
    forest = frontier.uncleared((years[0] + years[-1]) // 2)
    write_tree_cover(out / "tree-cover.tif", rng, forest, frontier.water, transform)
    _write_job(out / "job.toml", years, transform * Affine.translation(_MARGIN, _MARGIN), size)


def _write_truth(folder, history, water, transform):
    """Cover and change where the ground was seen, and the unchanged land that was hidden in either year."""

    def write(name, values):
        write_raster(folder / f"{name}.tif", values.astype("uint8"), transform, 0)

    def cover(state):
        return np.select([water, state.forest], [Change.WATER, Change.STABLE_FOREST], Change.STABLE_NON_FOREST)

    folder.mkdir()
    for state in history:
        write(f"cover-{state.year}", cover(state) * state.seen)
    for before, after in itertools.pairwise(history):
        lost, gained = before.forest & ~after.forest, ~before.forest & after.forest
        seen = before.seen & after.seen
        change = np.select([lost, gained], [Change.LOSS, Change.GAIN], cover(after))
        write(f"change-{before.year}-{after.year}", change * seen)
        unchanged_and_unmixed = ndimage.binary_erosion(after.forest == history[0].forest, iterations=2)
        write(f"hidden-{before.year}-{after.year}", unchanged_and_unmixed & ~seen)


def _write_job(file, years, transform, size):
    corners = [transform * corner for corner in ((0, 0), (size, 0), (size, size), (0, size))]
    lon, lat = np.sort(TO_UTM.transform(*zip(*corners), direction="INVERSE"))
    text = f'name = "frontier"\nregion = [{lon[1]:.5f}, {lat[1]:.5f}, {lon[2]:.5f}, {lat[2]:.5f}]\n'
    text += 'output = "cube"\n\n[landsat]\nsource = "scenes"\n\n[reference]\nsource = "tree-cover.tif"\n'
    for year in years:
        text += f'\n[[epochs]]\nname = "{year}"\nstart = {year}-07-01\nend = {year}-12-31\n'
    file.write_text(text)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--size", type=int, default=SIZE, help="the region's side in 30 m pixels")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--years", type=int, nargs="+", default=[2008, 2019], help="one epoch each, 2008 to 2021")
    parser.add_argument("--dates", type=int, default=DATES, help="acquisitions of each path/row in each epoch")
    parser.add_argument("--shift", type=float, default=0, help="metres by which the first epoch's scenes are misplaced")
    parser.add_argument("--ingredients", type=Path, help="a .npz file of real ones, in place of simulated ones")
    options = vars(parser.parse_args())
    if not 0 < options["dates"] <= _SEASON_DAYS:
        parser.error(f"--dates goes from 1 to {_SEASON_DAYS}")
    file = options.pop("ingredients")
    ingredients = load_ingredients(file) if file else simulate_ingredients()
    write_frontier(ingredients=ingredients, **options | {"years": sorted(options["years"])})


if __name__ == "__main__":
    main()
