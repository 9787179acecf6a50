"""The reasons to doubt a built map, each just short of its limit and just past it."""

from dataclasses import replace

import pytest

from canopycube.pipelines.modis.record import modis_warnings
from canopycube.planning.modis import Series
from canopycube.planning.plan import make_plan
from tests.pipelines.modis.jobs import TRAINING, YEARS, job_of

LATER = str(YEARS[1])


@pytest.fixture(scope="module")
def plans(site):
    return {method: make_plan(job_of(site, "unused", method, TRAINING)) for method in ("metrics", "unmixing")}


def warned(plan, model=(), carried=(), **changes):
    record = {"model": dict(model), "drifts": {LATER: dict(carried)}}
    return " ".join(modis_warnings(plan.job, [replace(plan.modis[0], **changes)], [record]))


def scored(*scores):
    return {"set_aside_errors": {"after": {str(side): {"r2": r2} for side, r2 in enumerate(scores)}}}


@pytest.mark.parametrize(
    ("part", "fine", "doubtful", "words"),
    [
        ("model", {"set_aside_rmse": 19}, {"set_aside_rmse": 21}, "off by 21 points"),
        ("model", scored(0.5, 0.81, None), scored(0.5, 0.79, None), "only R² 0.79"),
        ("carried", {"drift": [0.02] * 6 + [0.5]}, {"drift": [0] * 5 + [-0.04]}, "reflectance differs by 0.04"),
        ("carried", {}, {"drift": None}, "too little clear forest"),
        ("carried", {"changed": 0.14}, {"changed": 0.16}, "16% of its forest"),
    ],
)
def test_what_the_tasks_noted(plans, part, fine, doubtful, words):
    assert warned(plans["unmixing"], **{part: fine}) == ""
    assert words in warned(plans["unmixing"], **{part: doubtful})


def test_training_that_is_old_or_absent(plans):
    plan = plans["unmixing"]
    old = warned(plan, training=replace(plan.modis[0].training, year=YEARS[1] - 5))
    assert old.startswith(f"Epoch {LATER}: its model is carried over from {YEARS[1] - 5}") and old.count("Epoch") == 1
    assert "uncalibrated" in warned(plan, training=None)


def test_an_epoch_that_borrows_another_epochs_map(plans):
    plan = plans["unmixing"]
    series = dict.fromkeys(plan.modis[0].series, plan.modis[0].series[LATER])
    assert warned(plan, series=series).startswith(f"Epoch {YEARS[0]}: it has no MODIS")


def test_months_that_are_few_in_one_tile_or_unlike_the_trainings(plans):
    plan, own = plans["metrics"], plans["metrics"].modis[0]

    def thinned(series, tile):
        kept = (g for g in series.granules if tile not in g.name or g.date.month in (6, 7, 8))
        return Series(series.dates, tuple(kept))

    assert warned(plan) == ""
    few = warned(plan, series={**own.series, LATER: thinned(own.series[LATER], "h12v10")})
    assert few.startswith(f"Epoch {LATER}: part of the MODIS map has granules in only")
    assert "which shifts the metrics" in warned(plan, training_series=thinned(own.training_series, "MOD"))
