import numpy as np
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio.features import rasterize

from canopycube.analysis.spans import ZoneSums, exact_shares, trace
from canopycube.geo.boxes import Box

BOX = Box.whole((60, 60))


def blob(seed):
    """Several rings, with holes, that reach beyond BOX."""
    random = np.random.default_rng(seed)
    discs = shapely.buffer(shapely.points(random.uniform(-5, 65, (9, 2))), random.uniform(3, 15, 9))
    return shapely.union_all(discs[:6]).difference(shapely.union_all(shapely.buffer(discs[6:], -2)))


@given(st.lists(st.integers(0, 10**6), min_size=1, max_size=4), st.integers(1, 59))
def test_sums_of_overlapping_zones_equal_those_of_gdal_masks_whatever_the_windows(seeds, seam):
    shapes = np.array([blob(seed) for seed in seeds])
    layer = np.random.default_rng(0).random((60, 60))
    sums, edges = np.zeros(len(shapes)), np.array([0, seam, 60])
    for part in trace(shapes)[0].cut_to(BOX).by_window(edges, edges):
        sum_over = ZoneSums(part)
        sums[sum_over.zones] += sum_over(layer[part.box])
    np.testing.assert_allclose(sums, [layer[rasterize([shape], (60, 60)) == 1].sum() for shape in shapes])


def test_zones_that_share_a_border_through_pixel_centres_count_each_pixel_once():
    upper, lower = shapely.Polygon([(0, 0), (60, 0), (60, 60)]), shapely.Polygon([(0, 0), (60, 60), (0, 60)])
    halves = [shapely.box(0, 0, 60, 30.5), shapely.box(0, 30.5, 60, 60)]
    pieces = np.array([triangle.intersection(half) for triangle in (upper, lower) for half in halves])
    assert (trace(pieces)[0].depth(BOX) == 1).all()


def test_a_zone_that_holds_no_centre_gets_its_exact_share_of_each_pixel():
    spans, small = trace(np.array([shapely.box(3.9, 5.6, 6.1, 5.8), shapely.box(20, 20, 22, 22)]))
    assert small.tolist() == [True, False]
    np.testing.assert_allclose(spans.depth(BOX)[5, 2:8], [0, 0.02, 0.2, 0.2, 0.02, 0])


def test_exact_shares_are_the_areas_that_shapely_cuts():
    random = np.random.default_rng(0)
    blobs = shapely.buffer(shapely.multipoints(random.uniform(-3, 12, (20, 4, 2))), random.uniform(0.1, 4, 20))
    shapes = np.array([*blobs, shapely.box(1, 1, 9, 8.5).difference(shapely.box(3, 3, 6, 5)), shapely.Polygon()])
    spans, box = exact_shares(shapes, np.arange(len(shapes))), Box.of(-8, -8, 17, 17)
    row, col = np.mgrid[box]
    for zone, shape in enumerate(shapes):
        expected = shapely.area(shapely.intersection(shape, shapely.box(col, row, col + 1, row + 1)))
        np.testing.assert_allclose(spans[spans.zone == zone].one_by_one().depth(box), expected, atol=1e-6)
