"""Carrying an object map forward to a new epoch (Beuchle et al. 2012)."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from canopycube.analysis.objects import legend, polygons
from canopycube.analysis.objects.cutting import MAX_EPOCHS, Cutter, Objects
from canopycube.analysis.objects.maps import Excerpt, ObjectMap, open_map
from canopycube.analysis.objects.reflectance import with_stand_ins
from canopycube.analysis.objects.segments import find_segments
from canopycube.analysis.objects.study import Study
from canopycube.analysis.objects.tally import Tally
from canopycube.analysis.objects.tiling import Claim, Tile, map_tiles
from canopycube.analysis.windows import Window, choose_step, grid_of, steps
from canopycube.errors import InputError
from canopycube.io.outputs import delivered
from canopycube.job.objects import GrowingSettings, SegmentSettings, UpdateSettings
from canopycube.sources.scene import BANDS
from canopykernels.objects import updating
from canopykernels.objects.updating import Cover

# What settled each object's new class. The first is CHANGED; the next three are the tests that find no change.
DECISIONS = np.array(["change_vector", "difference", "range", "distance", "kept", "cloud", "spectrum"], object)
CHANGED, _KEPT, _CLOUD, _SPECTRUM = 0, 4, 5, 6


def write_update(study: Study, out: str | os.PathLike[str], *, overwrite: bool = False) -> dict[str, Any]:
    """Write the updated objects to a GeoPackage. Return their totals and, for a sample, the region's estimate."""
    location, settings = polygons.vector_destination(out, study.source, overwrite, (".gpkg",)), study.job.update
    if location == settings.earlier:
        raise InputError(f"{location} is the earlier map, which is kept. Choose another name for the new one.")
    with delivered(location) as path:
        earlier = open_map(settings.earlier or _own_map(study, path.with_suffix(".earlier.gpkg")), study)
        epochs, classes = _history(study, earlier)
        tally, extents = Tally(study, epochs), study.extents()
        updater = _Updater(Cutter.fitted(study.cube, extents.values(), epochs[-1:], settings), settings, epochs)
        tables = map_tiles(study.cube, extents, updater, partial(earlier.excerpt, classes))
        gaps: list[tuple[float, float]] = []
        kept: set[str] = set()

        def counted(found: tuple[pd.DataFrame, tuple[float, float]]) -> pd.DataFrame:
            gaps.append(found[1])
            kept.update(kept_classes(found[0]))
            return tally.add_objects(found[0])

        polygons.write_polygons(polygons.numbered(map(counted, tables)), path, grid_of(study.cube), "objects")
        if not gaps:
            raise InputError(f"No polygon of {earlier.name} lies in the cube. Check its coordinate system.")
    tally.warnings += coverage_warnings(earlier, *np.sum(gaps, axis=0)) + kept_warnings(kept)
    return study.about() | {"file": location, "epoch": epochs[-1]} | tally.sizes(settings.min_area) | tally.summary()


def coverage_warnings(objects: ObjectMap, uncovered_ha: float, overlapping_ha: float) -> list[str]:
    notes = {
        f"leaves at least {uncovered_ha:,.1f} ha of the cube without a polygon. That land is left out": uncovered_ha,
        f"has polygons that overlap on {overlapping_ha:,.1f} ha. The smaller polygon counts there": overlapping_ha,
    }
    return [f"{objects.name} {note}." for note, hectares in notes.items() if hectares]


def kept_classes(objects: pd.DataFrame) -> set[str]:
    automatic = objects["automatic"][objects["decided_by"] == DECISIONS[_KEPT]].unique()
    return {legend.CODES[legend.parse_class(name)] for name in automatic} - {""}


def kept_warnings(kept: set[str]) -> list[str]:
    """A change that was never looked for must not pass for one that was measured."""
    shares = legend.FOREST_SHARE[[Cover[name] for name in kept]]
    if not (missed := ["deforestation"] * bool((shares > 0).any()) + ["reforestation"] * bool((shares < 1).any())):
        return []
    return [
        f"Objects of {', '.join(sorted(kept))} kept their class untested, so {' and '.join(missed)} may be far too "
        "low, and no interval allows for that. Check those objects, or update with update.keep = []."
    ]


def coverage(polygon_at: NDArray, overlap: NDArray, hectares: NDArray) -> tuple[float, float]:
    """The hectares that no polygon covers, and that several do."""
    return float(hectares[polygon_at == 0].sum()), float(hectares[overlap].sum())


def _own_map(study: Study, path: Path) -> Path:
    """Segment the epochs before the new one, and class each object by the cube's forest in it."""
    settings = study.job.update
    growing = settings.model_dump(include=set(GrowingSettings.model_fields))
    epochs = _epochs_before(study, choose_step(study.cube, "epoch", settings.epoch))[-MAX_EPOCHS:]
    tables = find_segments(study, SegmentSettings(**growing, epochs=tuple(epochs), legend="trees"))
    polygons.write_polygons(tables, path, grid_of(study.cube), "objects")
    return path


def _epochs_before(study: Study, new: str) -> list[str]:
    epochs = steps(study.cube, "epoch")
    if new == epochs[0]:
        raise InputError(f"Updating needs an epoch before {new!r}. Add one to the job, or set update.epoch later.")
    return epochs[: epochs.index(new)]


def _history(study: Study, earlier: ObjectMap) -> tuple[list[str], NDArray[np.int64]]:
    """The epochs of the new map, the last being the new one, and every earlier polygon's class in the others."""
    starts = {epoch.name: epoch.start for epoch in study.job.epochs}
    dated, new = earlier.dated_columns(study), study.job.update.epoch
    if new is None and dated:
        new = next((name for name, day in starts.items() if day > max(dated.values())), None)
        if new is None:
            raise InputError(
                f"{earlier.name} already reaches {list(dated)[-1]}, and the cube has no later epoch. Add one to the "
                "job and run it, or name the epoch to do again in update.epoch."
            )
    new = choose_step(study.cube, "epoch", new)
    previous = _epochs_before(study, new)[-1]
    columns = {name: f"class_{name}" for name, day in dated.items() if day < starts[new]}
    if not columns and "class" in earlier.attributes:
        columns = {previous: "class"}
    if not columns or list(columns)[-1] not in starts:
        raise InputError(f"{earlier.name} has no classes for an epoch of the cube. Give it a column class_{previous}.")
    return [*columns, new], np.column_stack([earlier.classes(column) for column in columns.values()])


@dataclass(frozen=True)
class _Updater:
    cutter: Cutter
    settings: UpdateSettings
    epochs: list[str]

    def __call__(self, window: Window, work: tuple[Tile, Excerpt]) -> tuple[Any, Claim] | None:
        tile, earlier = work
        polygon_at, overlap = earlier.burnt(self.cutter.grid[window.box])
        zone_of = np.arange(len(earlier.classes))
        if self.settings.dissolve:
            zone_of = np.unique(earlier.classes, axis=0, return_inverse=True)[1].ravel()
        if (objects := self.cutter.cut(window, tile, np.r_[0, zone_of + 1][polygon_at])) is None:
            return None
        parent = np.zeros(len(objects.own), np.int64)
        parent[objects.labels] = polygon_at
        history = earlier.classes[parent - 1]
        new, decision = self._decide(objects, history[:, -1])
        columns = legend.class_columns(self.epochs, np.column_stack([history, new]), legend.CODES)
        table, claim = objects.report(columns | {"automatic": legend.CODES[new], "decided_by": DECISIONS[decision]})
        return (table, coverage(polygon_at, overlap, objects.hectares * tile.in_core())), claim

    def _decide(self, objects: Objects, classes: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        before, after = (_spectra(objects, epoch) for epoch in self.epochs[-2:])
        known = updating.signatures(before, classes)
        limits = self.settings.model_dump(include={"difference", "spread", "distance"})
        test = updating.unchanged_by(before, after, classes, known, **limits)
        kept = np.isin(classes, [Cover[name] for name in self.settings.keep])
        decision = np.select([np.isnan(after[:, 0]), classes >= Cover.CS, kept], [_CLOUD, _SPECTRUM, _KEPT], test)
        likeliest = updating.likeliest_class(before, after, classes, known)
        tests = [decision == _CLOUD, (decision == CHANGED) | (decision == _SPECTRUM)]
        return np.select(tests, [Cover.CS, likeliest], classes), decision


def _spectra(objects: Objects, epoch: str) -> NDArray[np.float64]:
    """Each object's mean reflectance, shape (object, band), with stand-ins for bands that the sensor lacks."""
    seen = objects.seen(epoch)
    means = np.array([objects.mean(objects.window.read(band, epoch), seen) for band in BANDS])
    return with_stand_ins(means, ~np.isnan(means).all(axis=0)).T
