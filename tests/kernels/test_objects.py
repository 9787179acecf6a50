import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from canopykernels.imagery import spectra
from canopykernels.objects import fusion, updating
from canopykernels.objects.filtering import symmetric_nearest_neighbour
from canopykernels.objects.growing import segment
from canopykernels.objects.trajectories import Land, Trajectory, combine, vegetation_change, without_slivers
from canopykernels.objects.updating import Cover

FOREST, PASTURE = spectra.FOREST / 10_000, spectra.OPEN_LAND[1] / 10_000


def test_the_filter_smooths_noise_and_keeps_an_edge():
    step = np.repeat([0, 10], 20)[None, :, None] * np.ones((40, 1, 2))
    noisy = (step + np.random.default_rng(0).normal(0, 1, step.shape)).astype("float32")
    error = symmetric_nearest_neighbour(noisy, 3) - step
    assert error.std() < 0.6 and np.abs(error[:, 19:21].mean(axis=0)).max() < 0.5


@given(st.integers(0, 999), st.integers(1, 30), st.integers(1, 30), st.floats(0.5, 20))
def test_regions_are_connected_large_enough_and_inside_one_zone(seed, height, width, min_area):
    random = np.random.default_rng(seed)
    image, areas = random.standard_normal((height, width, 4), "float32"), random.uniform(0.9, 1.1, (height, width))
    zones = random.choice(3, (height, width), p=[0.1, 0.75, 0.15]).astype("int32")
    limits = {"local_threshold": 0.8, "global_threshold": 1.0, "min_area": min_area, "max_span": 8}
    labels = segment(image, zones, areas, dates=2, **limits)
    np.testing.assert_array_equal(labels > 0, zones > 0)
    for label in range(1, labels.max() + 1):
        region = labels == label
        (zone,) = set(zones[region])
        assert ndimage.label(region)[1] == 1
        assert (
            areas[region].sum() >= min_area or not (ndimage.binary_dilation(region) & ~region & (zones == zone)).any()
        )


def test_the_global_threshold_cuts_a_ramp_that_the_local_one_would_follow():
    ramp, ones = np.linspace(0, 4, 41, dtype="float32")[None, :, None], np.ones((1, 41))
    limits = {"dates": 1, "local_threshold": 0.2, "min_area": 1, "max_span": 99}
    assert segment(ramp, ones.astype("int32"), ones, global_threshold=9.0, **limits).max() == 1
    assert segment(ramp, ones.astype("int32"), ones, global_threshold=0.5, **limits).max() > 3


def test_the_tasseled_cap_axes_are_orthonormal():
    np.testing.assert_allclose(updating.TASSELED_CAP @ updating.TASSELED_CAP.T, np.eye(2), atol=3e-4)


def test_each_test_clears_its_own_kind_of_object_and_the_rest_are_classed():
    known = updating.signatures(np.empty((0, 6)), np.empty(0))
    bright, classes = FOREST * 1.4, np.full(6, Cover.TC)
    before = np.array([bright, bright, bright, FOREST, FOREST, FOREST])
    after = np.array([bright, FOREST, FOREST * 1.5, PASTURE, (FOREST + PASTURE) / 2, [0.03, 0.05, 0.04, 0.03, 0.01, 0]])
    tests = updating.unchanged_by(before, after, classes, known, difference=0.5, spread=2, distance=0.04)
    assert tests.tolist() == [1, 2, 3, 0, 0, 0]
    assert updating.likeliest_class(before, after, classes, known)[3:].tolist() == [Cover.OL, Cover.TCM, Cover.WA]


def test_fusion_equals_the_inverse_transform_with_a_new_first_component():
    random = np.random.default_rng(0)
    bands = FOREST[:, None] + np.outer(PASTURE - FOREST, random.random(500)) + random.normal(0, 0.003, (6, 500))
    pan = bands[1:3].mean(axis=0) + 0.03
    fit = fusion.fit_fusion(bands, pan, np.ones(500, bool))
    axes = np.linalg.svd(bands - bands.mean(axis=1, keepdims=True), full_matrices=False)[0]
    components = axes.T @ bands
    components[0] = np.sign(axes[:, 0] @ fit.axis) * (fit.gain * (pan + 0.01) + fit.offset)
    np.testing.assert_allclose(fit.fuse(bands, pan + 0.01), axes @ components, atol=1e-6)
    assert np.abs(fit.fuse(bands, pan) - bands).mean() < 0.005


def test_dark_objects_spare_the_infrared_of_an_image_without_water():
    haze = fusion.dark_objects(np.tile([[0.07], [0.04], [0.3], [0.13]], 50))
    assert haze == pytest.approx([0.06, 0.03, 0.03, 0.03])


def test_the_main_cluster_is_found_beside_a_large_minority():
    random = np.random.default_rng(0)
    values = np.r_[random.normal(5, 1, 6000), random.normal(20, 4, 4000)]
    assert fusion.robust_normal(values) == pytest.approx((5, 1), abs=0.08)


def test_the_eight_trajectories_of_table_2():
    forest, vegetation, bare = list(Land)[1:]
    cases = [(forest, forest, -1), (forest, forest, 1), (vegetation, vegetation, -1), (vegetation, vegetation, 1)]
    cases += [(forest, vegetation, -1), (forest, bare, 0), (vegetation, bare, 0), (bare, vegetation, 0)]
    cases += [(forest, forest, 0), (vegetation, vegetation, 0), (bare, bare, -1)]
    assert combine(*np.array(cases).T, confirm=True).tolist() == list(Trajectory)[1:]
    doubtful = np.array([[forest], [vegetation], [0]])
    assert combine(*doubtful, confirm=True) == Trajectory.UNCHANGED_FOREST
    assert combine(*doubtful, confirm=False) == Trajectory.FOREST_TO_VEGETATION


def test_the_majority_drops_a_lone_pixel():
    difference = np.zeros((9, 9))
    difference[1, 1], difference[4:, 4:] = 1, 1
    change = vegetation_change(difference, np.array(-0.5), np.array(0.5), 3)
    assert (change[1, 1], change[6, 6]) == (0, -1)


def test_slivers_along_an_old_edge_go_and_clearings_and_new_trails_stay():
    before = np.full((30, 30), Land.FOREST, np.uint8)
    before[:, :6] = Land.NON_VEGETATION
    real = np.where(before == Land.FOREST, Trajectory.UNCHANGED_FOREST, Trajectory.UNCHANGED_NON_VEGETATION)
    real[21:24, 6:9] = real[:, 20:22] = Trajectory.FOREST_TO_NON_VEGETATION
    found = real.astype(np.uint8)
    found[:12, 6:8] = Trajectory.FOREST_TO_VEGETATION
    found[14:19, 5] = Trajectory.NON_VEGETATION_TO_VEGETATION
    np.testing.assert_array_equal(without_slivers(found, before, 3), real)
    np.testing.assert_array_equal(without_slivers(found, before, 1), found)
