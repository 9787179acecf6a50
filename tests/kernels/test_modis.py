import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

from canopykernels.imagery import spectra
from canopykernels.imagery.observation import NO_DATA
from canopykernels.modis import calibration, drift, fraction, tree_cover, views
from canopykernels.modis.endmembers import find_endmembers, minimum_noise_fraction
from canopykernels.modis.isodata import isodata
from canopykernels.modis.labels import Labels, TooLittleTrainingError
from canopykernels.modis.metrics import BAND_NUMBERS, METRICS, PLAIN_METRICS, annual_metrics
from canopykernels.modis.pruning import _LEAF_COSTS, pruned_tree
from canopykernels.trees import predict

SOIL, LAKE = spectra.OPEN_LAND[0], np.array([200, 250, 150, 100, 50, 30])
SETTINGS = fraction.Settings(None, 0.8, 0.8, 60)


@pytest.mark.parametrize(
    ("state", "quality"),
    [
        *((8 | bits, views.GOOD) for bits in (0, 3, 128, 256, 1 << 14)),
        *((8 | bits, views.DOUBTFUL) for bits in (192, 1 << 13)),
        *((8 | bits, views.UNUSABLE) for bits in (1, 2, 4, 512, 768, 1 << 10, 1 << 11, 1 << 12, 1 << 15, 65535)),
    ],
)
def test_state_bits(state, quality):
    bands = np.array([[[300, -28672, 16001]]], np.int16)
    assert views.rate(bands, np.full((1, 3), state, np.uint16)).tolist() == [[quality, 0, 0]]


def test_composites_prefer_quality_and_then_nadir():
    def view(value, quality, zenith):
        return views.View(np.full((1, 1, 3), value, np.int16), np.array([quality], np.uint8), np.full((1, 3), zenith))

    month = [view(10, [1, 1, 0], 0), view(20, [2, 1, 0], 5000), view(40, [2, 0, 0], 3000)]
    assert views.best_view(month, (1, 1, 3)).ravel().tolist() == [40, 10, NO_DATA]
    bands, count = views.median_view(month)
    assert bands.ravel().tolist() == [30, 15, NO_DATA] and count.ravel().tolist() == [3, 2, 0]


def plain_metrics(months):
    """Table 2 for one pixel, the slow way."""
    rows = []
    for month in months.astype(int):
        row = {f"band{number}": value for number, value in zip(BAND_NUMBERS, month)} | {"lst": month[7]}
        ndvi = (row["band2"] - row["band1"]) * 10_000 // (row["band2"] + row["band1"])
        rows.append(row | {"ndvi": NO_DATA if month[0] == NO_DATA else ndvi})
    seen = [row for row in rows if row["ndvi"] != NO_DATA]
    both = [row for row in seen if row["lst"] != NO_DATA]
    for name in METRICS:
        kind, layer = name.split("_")
        if kind == "ranked":
            values = [row[layer] for row in rows if row[layer] != NO_DATA]
            yield np.floor(np.median(values)) if values else NO_DATA
            continue
        by, sign = {"darkest": (layer, 1), "greenest": ("ndvi", -1), "warmest": ("lst", -1)}[kind]
        three = sorted(both if "lst" in (by, layer) else seen, key=lambda row: sign * row[by])[:3]
        yield np.rint(np.mean([row[layer] for row in three])) if three else NO_DATA


def test_the_34_metrics_with_any_months_missing():
    rng = np.random.default_rng(0)
    months = rng.integers(100, 5000, (9, 8, 20, 3)).astype(np.int16)
    cloudy = rng.random((9, 1, 20, 3)) < np.linspace(0, 1, 20)[:, None]
    months[:, :7] = np.where(cloudy, NO_DATA, months[:, :7])
    months[:, 7][rng.random((9, 20, 3)) < [0, 0.6, 1]] = NO_DATA
    metrics = annual_metrics(months)
    assert len(set(METRICS)) == 34 and len(PLAIN_METRICS) == 23
    for row, col in np.ndindex(20, 3):
        assert metrics[:, row, col].tolist() == list(plain_metrics(months[:, :, row, col]))


def test_pruning_finds_scikit_learns_best_subtree():
    rng = np.random.default_rng(0)
    features = rng.permutation(3000).reshape(3, 1000).astype(np.int16)
    target = ((features[0] > 1000) * 0.5 + features[1] / 10_000 + rng.normal(0.1, 0.08, 1000)).clip(0, 1)
    grows = np.arange(1000) % 2 == 0
    candidates = [
        DecisionTreeRegressor(random_state=0, ccp_alpha=cost * target[grows].var()).fit(
            features.T[grows], target[grows]
        )
        for cost in _LEAF_COSTS[:30]
    ]
    best = min(candidates, key=lambda tree: np.mean((tree.predict(features.T[~grows]) - target[~grows]) ** 2))
    assert 3 < best.get_n_leaves() < 50
    ours = predict(pruned_tree(features, target, grows, 0), features)
    np.testing.assert_allclose(ours, 100 * best.predict(features.T), atol=0.51)


def test_pixels_without_temperature_use_the_trees_that_need_none():
    rng = np.random.default_rng(0)
    cover = rng.random(2000).astype(np.float32)
    metrics = rng.integers(1000, 2000, (34, 2000)).astype(np.int16)
    metrics[5], metrics[-1] = 3000 - 2000 * cover + rng.normal(0, 200, 2000), 15_000 - 500 * cover
    model, notes = tree_cover.fit(metrics, Labels(cover, 0 * cover, 0 * cover), np.arange(2000) % 2 == 0, 0)
    assert notes["leading_metrics"][0] == METRICS[-1]
    metrics[len(PLAIN_METRICS) :, 1000:] = NO_DATA
    warm, cold = np.std((tree_cover.apply(model, metrics).percent - 100 * cover).reshape(2, -1), axis=1)
    assert warm < 2 and 5 < cold < 12


def test_isodata_finds_how_many_clusters_there_are():
    rng = np.random.default_rng(0)
    centres = np.array([[0, 0], [0, 900], [700, 100], [2000, 2000]])
    pixels = (centres.repeat(300, axis=0) + rng.normal(0, 30, (1200, 2))).T
    found = isodata(pixels, 60, 100)
    np.testing.assert_allclose(sorted(found.round(-2).tolist()), centres)
    assert len(isodata(pixels, 3, 100)) == 3


def frontier(seed=0, lake=False):
    """Patches of forest with soil mixed in, and the true forest fraction."""
    rng = np.random.default_rng(seed)
    truth = (np.cumsum(rng.normal(0, 0.2, (40, 15, 15)), axis=2) + 0.8).clip(0, 1).astype(np.float32)
    light = rng.uniform(0.9, 1.1, truth.shape)
    patches = (np.multiply.outer(spectra.FOREST, truth) + np.multiply.outer(SOIL, 1 - truth)) * light
    if lake:
        patches[:, 0], truth[0] = LAKE[:, None, None], 0
    return (patches + rng.normal(0, 10, patches.shape)).astype(np.float32), truth


def test_minimum_noise_fraction_puts_a_smooth_signal_before_louder_noise():
    rng = np.random.default_rng(0)
    smooth = np.broadcast_to(rng.normal(0, 100, (50, 1, 1)), (50, 15, 15))
    transform, ratios = minimum_noise_fraction(np.stack([rng.normal(0, 1000, smooth.shape), smooth]))
    assert abs(transform[0, 1]) > 100 * abs(transform[0, 0]) and ratios[0] > 100 and ratios[1] == pytest.approx(1, 0.1)


def test_endmembers_come_from_the_data_only_where_it_holds_them():
    endmembers, found = find_endmembers(frontier(lake=True)[0])
    assert found.all()
    np.testing.assert_allclose(endmembers, [1.1 * spectra.FOREST, LAKE, 1.1 * SOIL], atol=60)
    patches, truth = frontier()
    assert find_endmembers(np.where(truth == 1, patches, np.nan))[1].tolist() == [True, False, False]


def test_the_line_is_recovered_and_keeps_the_total():
    truth = frontier()[1]
    mapped = np.where(truth > 0, (truth + 0.3) / 1.4, 0)
    np.testing.assert_allclose(calibration.fit_line(mapped, truth), [1.4, -0.3], atol=0.01)
    masked = mapped * (truth > 0.3)
    fixed = calibration.calibrated(masked, calibration.fit_line(masked, truth))
    assert fixed.sum() == pytest.approx(truth.sum(), 1e-4) and not fixed[masked == 0].any()


def test_errors_by_window():
    truth = frontier()[1]
    errors = calibration.window_errors(truth + 0.03 + np.random.default_rng(1).normal(0, 0.15, truth.shape), truth)
    assert [window["samples"] for window in errors.values()] == [9000, 1000, 360]
    assert [window["rmse"] for window in errors.values()] == pytest.approx(np.hypot(3, [15, 5, 3]), rel=0.1)
    assert errors["5x5"]["systematic_error"] == pytest.approx(3, abs=0.4)


def test_r2_is_about_the_diagonal_so_that_bias_lowers_it():
    truth = np.broadcast_to(np.array([0.2, 0.6])[:, None, None], (2, 15, 15))

    def r2(mapped, true=truth):
        return [window["r2"] for window in calibration.window_errors(mapped, true).values()]

    assert r2(truth) == [1] * 3 and r2(truth + 0.1) == [0.75] * 3 and r2(truth[::-1]) == [-3] * 3
    assert r2(truth, np.ones_like(truth)) == r2(truth * np.nan) == [None] * 3


def test_calibration_and_drift_carry_a_model_to_a_hazier_year_with_less_forest():
    patches, truth = frontier(lake=True)
    model, notes = fraction.calibrate(fraction.fit(patches, SETTINGS)[0], patches, truth, np.arange(40) % 2 == 0)
    before, after = (notes["set_aside_errors"][when]["5x5"] for when in ("before", "after"))
    assert after["rmse"] < before["rmse"] and abs(after["systematic_error"]) < 1
    mapped = fraction.apply(model, patches)
    assert mapped.water[0].all() and not mapped.water[1:].any() and not mapped.forest[0].any()
    haze, later = np.array([200, 160, 130, 60, 30, 20], np.float32), patches.copy()
    later[:, 18:] = frontier(seed=1)[0][:, 18:] / 2 + SOIL[:, None, None, None] / 2
    closed = mapped.forest > 0.9
    np.testing.assert_allclose(drift.drift(patches[:, closed], later[:, closed] + haze[:, None]), haze, atol=5)
    assert drift.drift(patches[:, closed], later[:, closed] * np.nan) is None


@pytest.mark.parametrize(("cut", "message"), [(np.s_[:, 0, :4], "160 MODIS pixels"), (np.s_[0], "too small an area")])
def test_too_little_training(cut, message):
    patches, truth = frontier()
    known = np.full_like(truth, np.nan)
    known[cut] = truth[cut]
    with pytest.raises(TooLittleTrainingError, match=message):
        fraction.calibrate(fraction.fit(patches, SETTINGS)[0], patches, known, np.arange(40) % 2 == 0)
