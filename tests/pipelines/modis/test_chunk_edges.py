"""Chunks meet without a seam: in the trees' context, in the training's patches and in the cube's blocks."""

import numpy as np
import pytest

from canopycube.geo import CHUNK, sinusoidal
from canopycube.geo.blocks import Block
from canopycube.geo.modis_tiles import REFERENCE_CHUNK
from canopycube.pipelines.modis import maps, models
from canopycube.pipelines.modis.margins import CORE, read_with_margin
from canopycube.pipelines.modis.mosaic import mosaic_tile
from canopycube.planning.modis import STEPS, chunks_around
from canopycube.work.store import WorkStore
from canopykernels.imagery.observation import NO_DATA
from canopykernels.modis import fraction, tree_cover
from canopykernels.modis.calibration import PATCH
from canopykernels.modis.context import REACH
from canopykernels.modis.labels import Labels
from tests.pipelines.modis.fields import SETTINGS, chessboard, fields, metrics_of

SIDE = 2 * PATCH
NINE = chunks_around((1, 1))


def staged(work, name, layers, absent=()):
    """Store layers as 3 × 3 small chunks, and return the keys around the middle one."""
    for row, col in NINE:
        part = layers[:, SIDE * row : SIDE * (row + 1), SIDE * col : SIDE * (col + 1)]
        named = {str(index): layer for index, layer in enumerate(part)}
        work.write_layers(f"{name}/{row}{col}", named | {"clear_count": np.ones((SIDE, SIDE))})
    return tuple(None if chunk in absent else f"{name}/{chunk[0]}{chunk[1]}" for chunk in NINE)


def test_a_margin_comes_from_all_eight_neighbours(tmp_path):
    work, layers = WorkStore(str(tmp_path)), np.arange(2 * 9 * SIDE**2, dtype=np.int16).reshape(2, 3 * SIDE, -1)
    found = read_with_margin(work, staged(work, "series", layers, absent=[(0, 2)]))[0]
    layers[:, :SIDE, -SIDE:] = NO_DATA
    np.testing.assert_array_equal(found, layers[:, SIDE - REACH : REACH - SIDE, SIDE - REACH : REACH - SIDE])
    patches = models._with_margins(found, np.array([1, 2]))
    np.testing.assert_array_equal(patches[:, 0], found[:, : PATCH + 2 * REACH, PATCH:])
    np.testing.assert_array_equal(patches[:, 1][CORE], layers[:, SIDE + PATCH : -SIDE, SIDE : SIDE + PATCH])


@pytest.mark.parametrize("method", STEPS)
def test_a_chunk_is_mapped_as_if_there_were_no_chunks(tmp_path, method):
    work, (spectra, truth) = WorkStore(str(tmp_path)), fields(0)
    years = [fields(seed, (3 * SIDE, 3 * SIDE))[0].astype(np.int16) for seed in (1, 2)]
    if method == "metrics":
        labels, years = Labels(truth, 0 * truth, 0 * truth), [metrics_of(year) for year in years]
        model, notes = tree_cover.fit(metrics_of(spectra), labels, chessboard(truth), 0, bagged=True)
        whole = tree_cover.apply(model, *years).percent
    else:
        model, aside = fraction.fit(spectra, SETTINGS)[0], np.arange(len(truth)) % 2 == 0
        model, notes = fraction.calibrate(model, spectra, truth, aside, bagged=True)
        whole = np.rint(100 * fraction.apply(model, *map(models.with_nan, years)).forest)
    assert notes["regression"] == "bagged"
    work.write_record("model", model)

    def mapped(key, absent):
        inputs = maps.Inputs(
            staged(work, "now", years[0], absent), "model", None, staged(work, "then", years[1], absent)
        )
        if method == "metrics":
            maps.map_tree_cover(work, key, inputs, 60)
        else:
            maps.map_fraction(work, key, inputs)
        return next(iter(work.read_layers(key).values()))

    np.testing.assert_array_equal(mapped("joined", []), whole[SIDE:-SIDE, SIDE:-SIDE])
    assert (mapped("alone", set(NINE) - {(1, 1)}) != whole[SIDE:-SIDE, SIDE:-SIDE]).any()


@pytest.mark.parametrize("step", STEPS.values())
def test_a_block_is_cut_from_four_tiles_at_the_right_places(tmp_path, step):
    work, side = WorkStore(str(tmp_path)), REFERENCE_CHUNK // step
    # The last chunks of h11v09, and the first of its neighbours, but for h12v10.
    chunks = frozenset([(79, 95), (79, 96), (80, 95)])
    built = maps.BuiltMap("any", chunks)
    for chunk in chunks:
        rows, cols = np.indices((side, side)) + side * (np.array(chunk) - (79, 95))[:, None, None]
        work.write_layers(built.key(chunk), {"row": rows, "col": cols, "clear_count": 1 + 0 * rows})
    top, left = 10 * sinusoidal.TILE_PIXELS - step * (CHUNK + 70), 12 * sinusoidal.TILE_PIXELS - step * 110
    grid = sinusoidal.window_geobox(top, left, 2 * CHUNK * step, CHUNK * step).zoom_out(step)
    mosaic_tile(work, grid, built, ["row", "col", "clear_count"], {Block(1, 0): "block"})
    block = work.read_layers("block")
    rows, cols = np.indices((CHUNK, CHUNK)) + np.array([side - 70, side - 110])[:, None, None]
    seen = (np.maximum(rows, cols) < 2 * side) & (np.minimum(rows, cols) < side)
    np.testing.assert_array_equal(block["clear_count"], seen)
    np.testing.assert_array_equal([block["row"], block["col"]], np.where(seen, [rows, cols], NO_DATA))
