"""What an object map says once it is corrected: its hectares, and how far the automatic classes agreed."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.analysis.objects import legend
from canopycube.analysis.objects.maps import Excerpt, ObjectMap, open_map
from canopycube.analysis.objects.study import Study
from canopycube.analysis.objects.tally import Tally
from canopycube.analysis.objects.updating import (
    CHANGED,
    DECISIONS,
    coverage,
    coverage_warnings,
    kept_classes,
    kept_warnings,
)
from canopycube.analysis.windows import WINDOW, Window, map_windows, steps
from canopycube.errors import InputError
from canopycube.geo.areas import pixel_hectares
from canopykernels.objects.updating import Cover

# The paper's groups of classes: for change, and for classes.
_CHANGE_GROUPS = np.array(["", "tree", "tree", "other", "other", "other", "none", "none"])
_CLASS_GROUPS = np.array(["", "TC/TCM", "TC/TCM", "OWL", "OL/WA", "OL/WA", "CS/ND", "CS/ND"])
_CHANGE_NAMES = np.array(["no change", "change"])


def review(study: Study, location: str | os.PathLike[str]) -> dict[str, Any]:
    """Add up an object map from its polygons and `class_` columns, since editing leaves its other columns stale."""
    objects = open_map(location, study)
    if not (epochs := list(objects.dated_columns(study))):
        example = f"class_{steps(study.cube, 'epoch')[-1]}"
        raise InputError(f"{objects.name} has no column of classes for an epoch. Give it one such as {example}.")
    classes = np.column_stack([objects.classes(f"class_{epoch}") for epoch in epochs])
    tally, gaps, covered = Tally(study, epochs), [], False
    boxes = [(unit, box) for unit, extent in study.extents().items() for box in extent.tiles(WINDOW)]
    measure = partial(_measure, objects.grid, steps(study.cube, "epoch")[0])
    work = ((box, objects.excerpt(classes, box)) for _, box in boxes)
    for (unit, _), (found, hectares, gap) in zip(boxes, map_windows(study.cube, measure, work, large_results=True)):
        tally.add(unit, found, hectares)
        gaps.append(gap)
        covered |= len(found) > 0
    if not covered:
        raise InputError(f"No polygon of {objects.name} lies in the cube. Check its coordinate system.")
    tally.warnings += coverage_warnings(objects, *np.sum(gaps, axis=0))
    if _is_update(objects, epochs):
        tally.warnings += kept_warnings(kept_classes(objects.attributes))
    result = study.about() | {"file": objects.name, "objects": len(classes)} | tally.summary()
    return result | ({"agreement": _agreement(objects, classes)} if _is_update(objects, epochs) else {})


def _measure(
    grid: GeoBox, any_epoch: str, window: Window, excerpt: Excerpt
) -> tuple[NDArray, NDArray, tuple[float, float]]:
    polygon_at, overlap = excerpt.burnt(grid[window.box])
    inside = ~np.isnan(window.read("clear_count", any_epoch))
    hectares = pixel_hectares(grid[window.box]) * inside
    areas = np.bincount(polygon_at.ravel(), hectares.ravel(), len(excerpt.classes) + 1)[1:]
    return excerpt.classes[areas > 0], areas[areas > 0], coverage(polygon_at, overlap, hectares)


def _is_update(objects: ObjectMap, epochs: list[str]) -> bool:
    return len(epochs) > 1 and {"automatic", "decided_by"} <= set(objects.attributes)


def _agreement(objects: ObjectMap, classes: NDArray[np.int64]) -> dict[str, Any]:
    # A polygon that the user drew has no automatic class to agree with.
    automatic = objects.attributes["automatic"].map(legend.parse_class).to_numpy(np.int64)
    detected = (objects.attributes["decided_by"] == DECISIONS[CHANGED]).to_numpy(bool)
    ours = automatic > 0
    return agreement_tables(classes[ours, -2], automatic[ours], classes[ours, -1], detected[ours])


def agreement_tables(before: NDArray, automatic: NDArray, corrected: NDArray, detected: NDArray) -> dict[str, Any]:
    """Tables 2 to 5 of Beuchle et al. (2012), in objects. Rows are automatic, and columns corrected.

    `detected` marks the objects that failed all three tests. Change is judged only where both epochs were seen.
    """
    seen = np.max([before, automatic, corrected], axis=0) < Cover.CS
    regrouped = [_CHANGE_GROUPS[classes] != _CHANGE_GROUPS[before] for classes in (automatic, corrected)]
    pairs: Mapping[str, tuple[NDArray, NDArray, NDArray]] = {
        "change": (_CHANGE_NAMES, detected[seen], (corrected != before)[seen]),
        "grouped_change": (_CHANGE_NAMES, regrouped[0][seen], regrouped[1][seen]),
        "changed_objects": (legend.CODES, automatic[detected], corrected[detected]),
        "classes": (legend.CODES, automatic, corrected),
        "grouped_classes": (_CLASS_GROUPS, automatic, corrected),
    }
    return {title: _matrix(*pair) for title, pair in pairs.items()}


def _matrix(names: NDArray, rows: NDArray, columns: NDArray) -> dict[str, Any]:
    kinds = [name for name in dict.fromkeys(names.tolist()) if name]
    position = np.array([kinds.index(name) if name else 0 for name in names.tolist()])
    counts = np.zeros((len(kinds), len(kinds)), np.int64)
    np.add.at(counts, (position[rows.astype(int)], position[columns.astype(int)]), 1)

    def errors(totals: NDArray) -> dict[str, float | None]:
        return {
            kind: 1 - hits / total if total else None for kind, hits, total in zip(kinds, counts.diagonal(), totals)
        }

    return {
        "counts": {kind: dict(zip(kinds, row)) for kind, row in zip(kinds, counts.tolist())},
        "commission": errors(counts.sum(axis=1)),
        "omission": errors(counts.sum(axis=0)),
        "overall": float(counts.trace() / counts.sum()) if counts.any() else None,
    }
