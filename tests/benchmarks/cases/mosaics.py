"""Real pixel histories laid out as scenes, with a job and the points to score.

Each history fills squares of 6 × 6 pixels on every real date. The surroundings, a fine grain and the tree cover are
made up: the cover is right for most of the land on the first date, and knows nothing of later clearings.
"""

import numpy as np
import rasterio
from affine import Affine
from pyproj import Transformer

from tests.benchmarks.cases.histories import FILL

FIRST_YEAR = 2003
# The share of squares that lie on the wrong side of the tree cover.
MISPLACED = 0.1
_SQUARE = 6
# Squares along the edge, in which nothing is scored.
_BORDER = 4
_COVER_PIXELS = 8
_CRS, _GRID = "EPSG:32620", Affine(30, 0, 400_005, 0, -30, -1_000_005)
_TO_DEGREES = Transformer.from_crs(_CRS, 4326, always_xy=True).transform


def write_mosaic(out, histories):
    rng = np.random.default_rng(0)
    history_in, scored_at, wooded = _arrange(histories.truth != "open", rng)
    size = len(history_in) * _SQUARE
    years = histories.dates.astype("datetime64[Y]").astype(int) + 1970
    grain = 1 + 0.015 * rng.standard_normal((size, size))
    out.mkdir(parents=True)
    rows = ["file,date,sensor,path,row,bands,scale,offset"]
    for index in np.flatnonzero((years >= FIRST_YEAR) & (histories.reflectance != FILL).any(axis=(0, 2))):
        day, sensor = histories.dates[index], histories.sensors[index]
        image = _as_pixels(histories.reflectance[history_in, index]).transpose(2, 0, 1)
        _write_raster(out / f"{day}.tif", np.where(image == FILL, FILL, image * grain).round().astype("int16"), _GRID)
        rows.append(f"{day}.tif,{day},{sensor},232,66,blue green red nir swir1 swir2,0.0001,0")
    (out / "scenes.csv").write_text("\n".join(rows) + "\n")
    cover = _as_pixels(np.where(wooded, 75, 20))[None, ::_COVER_PIXELS, ::_COVER_PIXELS]
    _write_raster(out / "tree-cover.tif", cover.astype("uint8"), _GRID * Affine.scale(_COVER_PIXELS), nodata=None)
    _write_points(out / "history-points.csv", histories, *np.divmod(scored_at, len(history_in)))
    ends = np.array([_COVER_PIXELS, size - _COVER_PIXELS])
    (west, east), (south, north) = _TO_DEGREES(*(_GRID * (ends, ends[::-1])))
    (out / "job.toml").write_text(
        f'name = "{out.name}"\nregion = [{west:.5f}, {south:.5f}, {east:.5f}, {north:.5f}]\n\n'
        '[landsat]\nsource = "scenes.csv"\n\n[reference]\nsource = "tree-cover.tif"\n\n'
        f"[yearly]\nfirst = {max(years[0], FIRST_YEAR)}\nlast = {years[-1]}\n"
    )


def _arrange(began_as_forest, rng):
    """The history in each square, the square in which each is scored, and where the tree cover says forest."""
    side = max(48, int(np.sqrt(2.5 * len(began_as_forest))) // 4 * 4 + 4 * _BORDER)
    wooded = np.broadcast_to(np.arange(side) < round(side * began_as_forest.mean() / 4) * 4, (side, side))
    holds_forest = wooded if began_as_forest.all() else wooded ^ (rng.random(wooded.shape) < MISPLACED)
    inner = np.pad(np.ones((side - 2 * _BORDER,) * 2, bool), _BORDER)
    history_in, scored_at = np.empty((side, side), int), np.empty(len(began_as_forest), int)
    for kind in np.unique(began_as_forest):
        members, squares = np.flatnonzero(began_as_forest == kind), holds_forest == kind
        history_in[squares] = rng.choice(members, squares.sum())
        scored_at[members] = rng.choice(np.flatnonzero(squares & inner), len(members), replace=False)
    history_in.flat[scored_at] = np.arange(len(scored_at))
    return history_in, scored_at, wooded


def _as_pixels(squares):
    return squares.repeat(_SQUARE, axis=0).repeat(_SQUARE, axis=1)


def _write_points(file, histories, rows, cols):
    lons, lats = _TO_DEGREES(*(_GRID * (cols * _SQUARE + 2.5, rows * _SQUARE + 2.5)))
    points = zip(lons, lats, histories.truth, histories.cleared)
    file.write_text("lon,lat,truth,cleared\n" + "".join("{:.7f},{:.7f},{},{}\n".format(*point) for point in points))


def _write_raster(file, bands, transform, nodata=FILL):
    shape = dict(zip(("count", "height", "width"), bands.shape))
    with rasterio.open(
        file, "w", "GTiff", dtype=bands.dtype, crs=_CRS, transform=transform, nodata=nodata, **shape
    ) as out:
        out.write(bands)
