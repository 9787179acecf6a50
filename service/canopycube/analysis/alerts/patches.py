"""Alerted pixels as patches, each with an id that it keeps from version to version.

Neighbours are linked if they were alerted in the same versions, or one just as the other was withdrawn. Links are only
ever added, so a patch's first pixel names it for good. When two patches grow together, the younger gives up its id.
"""

from collections import defaultdict

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from rasterio import features
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from canopycube.analysis.alerts.pixels import CONFIRMED, NONE, SAME_CLEARING_DAYS
from canopycube.analysis.objects.polygons import on_map
from canopycube.analysis.spans import Spans
from canopycube.analysis.windows import WINDOW
from canopycube.geo.geometry import LONLAT, transformer

STATUSES = ("provisional", "confirmed", "withdrawn")


def with_patches(pixels: pd.DataFrame) -> pd.DataFrame:
    """Sort pixels by row and column, and number in `patch` those that touch and were cleared at about the same time."""
    pixels = pixels.sort_values(["row", "col"], ignore_index=True)
    # One spare column keeps the end of a row from touching the start of the next.
    width = pixels["col"].to_numpy().max(initial=0) + 2
    places = pd.DataFrame({"place": pixels["row"] * width + pixels["col"], "index": pixels.index})
    day, raised, dropped = (pixels[name].to_numpy() for name in ("day", "raised", "dropped"))
    pairs = []
    for step in (1, width - 1, width, width + 1):
        neighbours = places.merge(places.assign(place=places["place"] - step), on="place")
        one, other = neighbours["index_x"].to_numpy(), neighbours["index_y"].to_numpy()
        coexisted = (raised[one] <= dropped[other]) & (raised[other] <= dropped[one])
        linked = coexisted & (np.abs(day[one] - day[other]) <= SAME_CLEARING_DAYS)
        pairs.append([one[linked], other[linked]])
    ends = np.concatenate(pairs, axis=1)
    links = coo_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(len(pixels), len(pixels)))
    return pixels.assign(patch=connected_components(links, directed=False)[1])


def with_news(pixels: pd.DataFrame) -> pd.DataFrame:
    """The pixels of the patches in which any pixel's status has changed."""
    changed = pixels["patch"][pixels["status"] != pixels["status_before"]]
    return pixels[pixels["patch"].isin(changed)]


def shown_pixels(pixels: pd.DataFrame) -> pd.DataFrame:
    """Each patch's pixels that stand, or if none does, those that were withdrawn since the baseline."""
    stands = pixels["status"] > NONE
    return pixels[stands | (~pixels["patch"].isin(pixels["patch"][stands]) & (pixels["status_before"] > NONE))]


def describe_patches(pixels: pd.DataFrame) -> pd.DataFrame:
    """Each patch's status, hectares and days, indexed by its number."""
    status, before, hectares = pixels["status"], pixels["status_before"], pixels["area_ha"]
    parts = {
        "new_ha": (status > NONE) & (before == NONE),
        "confirmed_ha": status == CONFIRMED,
        "withdrawn_ha": (status == NONE) & (before > NONE),
    }
    areas = pd.DataFrame({name: hectares * mask for name, mask in parts.items()}).groupby(pixels["patch"]).sum()
    now, then = (column.groupby(pixels["patch"]).max() for column in (status, before))
    news = {"withdrawn": now == NONE, "new": then == NONE, "confirmed": now > then, "grown": areas["new_ha"] > 0}
    shown = shown_pixels(pixels).groupby("patch")
    columns = {
        "status": np.select([now == NONE, now == CONFIRMED], ["withdrawn", "confirmed"], "provisional").astype(object),
        "news": np.select(list(news.values()), list(news), "revised").astype(object),
        "area_ha": shown["area_ha"].sum().round(6),
        "last_forest": _as_dates(shown["last_forest"].min()),
        "first_seen": _as_dates(shown["first_seen"].min()),
        "last_grown": _as_dates(shown["first_seen"].max()),
        "confirmed_on": _as_dates(shown["confirmed"].min()),
        "views": shown["views"].max().astype("Int32"),
    }
    return pd.DataFrame(columns, now.index).join(areas.round(6))


def _as_dates(days: pd.Series) -> NDArray[np.datetime64]:
    return days.to_numpy(float).astype("datetime64[D]")


def patch_ids(pixels: pd.DataFrame, corner_yx: tuple[int, int]) -> pd.Series:
    """Name each patch by the version that first showed it, and its first pixel then, on the stored grid."""
    first = pixels.sort_values(["raised", "row", "col"]).groupby("patch").first()
    top, left = corner_yx
    names = [f"v{raised}-r{row + top}-c{col + left}" for raised, row, col in first[["raised", "row", "col"]].to_numpy()]
    return pd.Series(names, first.index, object)


def absorbed_ids(pixels: pd.DataFrame, earlier: int, corner_yx: tuple[int, int]) -> dict[int, str]:
    """For each patch, the other ids under which parts of it stood in the version numbered `earlier`."""
    then = with_patches(pixels[pixels["raised"] <= earlier].assign(now=pixels["patch"]))
    ids_then, ids_now = patch_ids(then, corner_yx), patch_ids(pixels, corner_yx)
    parts = then[then["status_before"] > NONE].drop_duplicates("patch")
    absorbed = defaultdict(list)
    for part, patch in zip(parts["patch"], parts["now"]):
        if ids_then[part] != ids_now[patch]:
            absorbed[patch].append(ids_then[part])
    return {patch: " ".join(ids) for patch, ids in absorbed.items()}


def patch_zones(pixels: pd.DataFrame, spans: Spans, names: list[str]) -> dict[int, str]:
    """The names of the zones that each patch touches. `pixels` are sorted by row and column."""
    zone, pixel = spans.holding(pixels["row"].to_numpy(), pixels["col"].to_numpy())
    touches = pd.DataFrame({"patch": pixels["patch"].to_numpy()[pixel], "zone": zone}).drop_duplicates()
    return {patch: "; ".join(names[at] for at in sorted(zones)) for patch, zones in touches.groupby("patch")["zone"]}


def patch_places(pixels: pd.DataFrame, grid: GeoBox) -> pd.DataFrame:
    """Each patch's outline in the grid's CRS, and the longitude and latitude of a point inside it."""
    pieces = defaultdict(list)
    # A withdrawn patch may lie under one that stands.
    for _, part in pixels.groupby([pixels["row"] // WINDOW, pixels["col"] // WINDOW, pixels["status"] > NONE]):
        rows, cols = part["row"].to_numpy(), part["col"].to_numpy()
        labels = np.full((np.ptp(rows) + 1, np.ptp(cols) + 1), -1, np.int32)
        labels[rows - rows.min(), cols - cols.min()] = part["patch"]
        for shape, patch in features.shapes(labels, labels >= 0, transform=Affine.translation(cols.min(), rows.min())):
            pieces[int(patch)].append(shapely.geometry.shape(shape))
    joined = [shapely.multipolygons(shapely.get_parts(shapely.union_all(parts))) for parts in pieces.values()]
    outlines = on_map(np.array(joined, object), grid)
    points = shapely.get_coordinates(shapely.point_on_surface(outlines))
    lon, lat = transformer(str(grid.crs), LONLAT).transform(*points.T.tolist())
    return pd.DataFrame({"lon": np.round(lon, 6), "lat": np.round(lat, 6), "geometry": outlines}, list(pieces))
