import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from canopykernels import neighbourhood
from canopykernels.imagery import mode, normalization, observation, spectra
from canopykernels.imagery.observation import FLAGS, N_BANDS, NO_DATA, THERMAL, VALID
from canopykernels.imagery.resampling import KNOT_STEP, resample

INNER = np.s_[2:-2, 2:-2]
images = st.builds(
    lambda seed, height, width: np.random.default_rng(seed).integers(-500, 9000, (height, width), dtype=np.int16),
    st.integers(0, 999),
    st.integers(5, 40),
    st.integers(5, 40),
)


@given(images)
def test_local_statistics_equal_scipy(image):
    mean, spread = np.empty((2, *image.shape), np.int16)
    neighbourhood.mean_and_spread(image, mean, spread)
    exact = image.astype(float)
    np.testing.assert_allclose(mean[INNER], ndimage.uniform_filter(exact, 3)[INNER], atol=1.01)
    np.testing.assert_allclose(spread[INNER], ndimage.generic_filter(exact, np.std, 3)[INNER], atol=1.01)
    np.testing.assert_allclose(neighbourhood.local_mean(image)[INNER], mean[INNER], atol=1)
    np.testing.assert_array_equal(neighbourhood.local_max(image, 2)[INNER], ndimage.maximum_filter(image, 5)[INNER])
    np.testing.assert_array_equal(
        neighbourhood.local_min(image > 0)[INNER], ndimage.minimum_filter(image > 0, 3)[INNER]
    )


@given(images)
def test_rescaling_equals_numpy_and_keeps_fill_apart(image):
    out = np.empty_like(image)
    observation.rescale(image, 0.275, -2000, (image[0, 0], np.nan), out)
    np.testing.assert_allclose(out, np.where(image == image[0, 0], NO_DATA, image * 0.275 - 2000), atol=0.51)


@given(st.integers(0, 999), st.floats(-0.3, 0.3), st.floats(0.7, 1.3))
def test_resampling_equals_scipy(seed, turn, scale):
    source = np.random.default_rng(seed).integers(0, 9000, (8, 120, 120), dtype=np.int16)
    source[FLAGS] = VALID
    matrix = scale * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    knots = np.einsum("ij,jyx->iyx", matrix, KNOT_STEP * np.indices((3, 3))) + 25.3
    out = observation.blank((40, 45))
    resample(source, (0, 0), knots, (3, 7), 1, out)
    positions = np.einsum("ij,jyx->iyx", matrix, np.mgrid[3:43, 7:52]) + 25.3
    np.testing.assert_allclose(out[0], ndimage.map_coordinates(source[0].astype(float), positions, order=1), atol=0.6)


def test_resampling_never_blends_fill_into_a_value():
    source = np.full((8, 20, 20), 1000, np.int16)
    source[FLAGS] = VALID
    source[:, 8:12] = observation.blank((4, 20))
    out = observation.blank((15, 15))
    resample(source, (0, 0), KNOT_STEP * np.indices((2, 2)) + 0.4, (0, 0), 1, out)
    assert set(out[0].ravel()) == {1000, NO_DATA}
    np.testing.assert_array_equal(out[0] == NO_DATA, out[FLAGS] == 0)


def forest_pixels(count, rng):
    return spectra.FOREST[:, None] + 0.5 * spectra.FOREST_SPREAD[:, None] * rng.standard_normal((N_BANDS, count))


def test_normalization_removes_an_offset_and_a_cross_track_slope():
    rng = np.random.default_rng(0)
    across = rng.uniform(-90, 90, 5000).astype(np.float32)
    observed = np.ones((8, 5000), np.int16)
    observed[:N_BANDS], observed[THERMAL] = forest_pixels(5000, rng) + 400 + 2 * across, NO_DATA
    fit = normalization.fit_normalization(observed, across, np.zeros(N_BANDS, bool), tilt=True)
    np.testing.assert_allclose(fit.slope[:N_BANDS], 2, atol=0.15)
    bands = normalization.normalize(observed[:, None], across[None], fit)[:, 0]
    for side in (across < -45, across > 45):
        np.testing.assert_allclose(bands[:N_BANDS, side].mean(axis=1), spectra.FOREST, atol=20)
    assert not bands[THERMAL].any()


@pytest.mark.parametrize("wrong_share", [0.2, 0.55])
def test_the_forest_mode_ignores_wrong_labels(wrong_share):
    rng = np.random.default_rng(0)
    wrong = int(4000 * wrong_share)
    fields = (rng.dirichlet(np.ones(4), wrong) @ spectra.OPEN_LAND).T
    found, member = mode.find_mode(np.hstack([fields, forest_pixels(4000 - wrong, rng)]))
    np.testing.assert_allclose(found.centre, spectra.FOREST, atol=15)
    assert not member[:wrong].any() and member[wrong:].mean() > 0.98


def test_distance_excuses_shade_and_haze_but_not_brightness():
    found, _ = mode.find_mode(forest_pixels(4000, np.random.default_rng(0)))
    steps = [0.5 * spectra.SHADE, 0.03 * spectra.HAZE, -0.5 * spectra.SHADE, spectra.OPEN_LAND[1] - spectra.FOREST]
    pixels = np.ascontiguousarray((spectra.FOREST + steps).T, np.int16)
    shaded, hazy, bright, grass = mode.distance(pixels, found) / mode.DISTANCE_UNITS
    assert max(shaded, hazy) < 0.5
    assert bright == pytest.approx(found.lengths(pixels)[2], rel=0.25) and bright > 8
    assert grass > 15
