"""The bagged trees that see a pixel's surroundings, and carrying them to another year."""

import numpy as np
import pytest

from canopykernels.imagery import spectra
from canopykernels.imagery.observation import NO_DATA
from canopykernels.modis import context, drift, fraction, tree_cover
from canopykernels.modis.labels import Labels
from tests.pipelines.modis.fields import SETTINGS, chessboard, fields, metrics_of


def rmse(mapped, true):
    return 100 * np.sqrt(np.mean((mapped - true) ** 2))


def calibrated(patches, truth, **options):
    return fraction.calibrate(
        fraction.fit(patches, SETTINGS)[0], patches, truth, np.arange(len(truth)) % 2 == 0, **options
    )


def mapper(method, bagged):
    """A model's notes, and a function from spectra to cover."""
    patches, truth = fields(0)
    if method == "unmixing":
        model, notes = calibrated(patches, truth, bagged=bagged)
        return notes, lambda *years: fraction.apply(model, *years).forest
    trees, notes = tree_cover.fit(
        metrics_of(patches), Labels(truth, 0 * truth, 0 * truth), chessboard(truth), 0, bagged=bagged
    )
    return notes, lambda *years: tree_cover.apply(trees, *map(metrics_of, years)).percent / 100


@pytest.fixture(scope="module", params=["metrics", "unmixing"])
def mappers(request):
    return {kind: mapper(request.param, kind == "bagged") for kind in ("paper", "bagged")}


def test_context_sees_through_the_blur(mappers):
    assert [notes["regression"] for notes, _ in mappers.values()] == list(mappers)
    patches, truth = fields(1)
    paper, bagged = (rmse(apply(patches), truth) for _, apply in mappers.values())
    assert bagged < 0.85 * paper


def test_green_clearings_are_found_where_the_training_year_had_forest(mappers):
    apply, (later, truth) = mappers["bagged"][1], fields(1, contrast=0.6)
    alone, with_forest = apply(later), apply(later, fields(2, open_share=0)[0])
    assert abs(with_forest.sum() - truth.sum()) < 0.5 * (alone.sum() - truth.sum())
    np.testing.assert_allclose(apply(later, fields(2, open_share=1)[0]), alone, atol=0.011)


def test_trees_count_the_fragments_that_the_masks_rule_out():
    training, (patches, truth) = fields(0, open_share=0.7, grain=2), fields(1, open_share=0.8, grain=2)
    masked = fraction.apply(calibrated(*training)[0], patches).forest == 0
    mapped = fraction.apply(calibrated(*training, bagged=True)[0], patches).forest
    assert truth[masked].sum() > 0.05 * truth.sum()
    assert mapped[masked].sum() == pytest.approx(truth[masked].sum(), rel=0.4)


def test_a_muddy_river_is_not_forest_though_the_training_has_no_water(mappers):
    patches, seen = fields(1, open_share=0)[0], np.zeros(15, np.float32)
    seen[6:9] = 0.2, 0.6, 0.2  # one pixel wide, and blurred
    patches = patches * (1 - seen) + np.multiply.outer([600, 1000, 1200, 600, 60, 40], seen)[:, None, None]
    mapped = mappers["bagged"][1](patches.astype(np.float32)).mean(axis=(0, 1))
    assert mapped[7] < 0.4 and mapped[:4].min() > 0.95


def test_the_papers_line_stays_where_trees_do_no_better():
    truth = np.random.default_rng(0).uniform(0.3, 1, (16, 15, 15)).astype(np.float32)
    patches = np.multiply.outer(spectra.FOREST, truth) + np.multiply.outer(spectra.OPEN_LAND[0], 1 - truth)
    given = SETTINGS._replace(endmembers=np.stack([spectra.FOREST, 0 * spectra.FOREST, spectra.OPEN_LAND[0]]))
    model, notes = fraction.calibrate(
        fraction.fit(patches, given)[0], patches, truth, np.arange(16) % 2 == 0, bagged=True
    )
    assert notes["regression"] == "paper" and not model.regression.has_context


def test_the_index_reaches_as_far_as_the_margin_and_ignores_gaps():
    patches, truth = fields(0)
    model = context.fit(patches.astype(np.int16), truth, 0)
    even = np.broadcast_to(spectra.FOREST[:, None, None], (6, 21, 21)).astype(np.int16)

    def changed_by(value):
        layers = even.copy()
        layers[:, 10, 10] = value
        one, other = (context._features(own, model.weights, model.intercept) for own in (even, layers))
        return abs(np.argwhere((one != other).any(axis=0)) - 10).max()

    assert changed_by(9000) == context.REACH and changed_by(NO_DATA) == 0


def test_the_faint_copy_keeps_forest_and_gaps_and_leaves_out_shores():
    patches = np.array([[[[1000, 1000, 3000, NO_DATA, 3000, 100]]]], np.int16)
    cover = np.array([[[1, 1, 0, np.nan, 0, 0]]], np.float32)
    both, labels = drift.with_faint_copy(patches, cover, patches[0] == 100)
    assert both[0, :, 0].tolist() == [patches.ravel().tolist(), [1000, 1000, 2000, NO_DATA, 2000, 550]]
    np.testing.assert_array_equal(labels[:, 0], [cover.ravel(), [1, 1, 0, np.nan, np.nan, np.nan]])


def test_the_changed_share_counts_clearings_and_not_noise():
    before = np.full((4, 15, 15), 0.8)
    assert drift.changed_share(before, before + np.random.default_rng(0).normal(0, 0.1, before.shape)) < 0.03
    assert drift.changed_share(before, before * (np.arange(4) > 0)[:, None, None]) == pytest.approx(1 / 3)
