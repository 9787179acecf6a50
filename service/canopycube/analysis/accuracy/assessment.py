"""Accuracy and unbiased areas, from a labelled sample of a cube or from a table of counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from canopycube.analysis.accuracy.estimators import StratifiedSample, estimate
from canopycube.analysis.accuracy.labels import UNKNOWN, UNLABELLED, label_choices, read_labels, read_sample
from canopycube.analysis.accuracy.points import check_strata, drawn_from, labelling_order, look_up, pixels_of
from canopycube.analysis.accuracy.strata import UNOBSERVED, Census, Theme
from canopycube.analysis.stored import open_marked, unit_warnings
from canopycube.analysis.windows import grid_of
from canopycube.cube.versions import VersionChoice
from canopycube.errors import InputError
from canopycube.io.plot_columns import words_of
from canopycube.io.spreadsheets import amounts, read_rows, whole_numbers
from canopycube.io.text import TOTALS, Row, normal_key

_ADVISED_POINTS = 20
_STRAY_PIXELS = 10
_DESCRIPTIONS = {"pixel", "pixels", "px", "npix", "pixeles", "count", "code", "codigo", "id", "value", "gridcode"}
_DESCRIPTIONS |= {"ha", "hectares", "km2", "class", "classe", "clase", "weight", "wi", "share", "proportion", "percent"}


def assess_sample(location: str, sample: str, version: VersionChoice = None) -> dict[str, Any]:
    """Assess a version with a labelled sample. The strata are always those of the version that it was drawn from."""
    rows = read_sample(sample)
    cube, theme = drawn_from(location, rows, sample)
    design = Census.taken(cube, theme)
    if version is None:
        return assess_rows(rows, design, design)
    assessed = open_marked(location, version)
    axis = {"epoch" if theme.kind == "cover" else "period": theme.step}
    return assess_rows(rows, design, Census.taken(assessed, Theme.chosen(assessed, **axis)))


def assess_rows(rows: Sequence[Row], design: Census, assessed: Census, *, allow_gaps: bool = False) -> dict[str, Any]:
    """A sample may be unfinished if it is being labelled in its random order, or with `allow_gaps`."""
    theme = design.theme
    rows, reference, notes = read_labels(rows, theme)
    pixels = pixels_of(rows, grid_of(design.cube))
    mapped, stratum, hectares = look_up(design.cube, theme, pixels)
    check_strata(rows, stratum, theme)
    if assessed is not design:
        mapped = look_up(assessed.cube, theme, pixels)[0]
    warnings = notes + unit_warnings(design.cube) + _unfinished(rows, pixels, reference, theme, allow_gaps)
    known, present = ~np.isin(reference, (UNKNOWN, UNLABELLED)), np.flatnonzero(design.sizes)
    counts = np.bincount(stratum[known], minlength=len(theme.strata))
    left_out = _left_out(rows, reference, stratum, hectares, design)
    warnings += _left_out_warnings(left_out)
    hidden = _hidden_strata(design, counts, stratum[reference == UNKNOWN])
    hidden_ha = float(sum(hectares[stratum == one].mean() * design.sizes[one] for one in hidden))
    known, present = known & ~np.isin(stratum, hidden), np.setdiff1d(present, hidden)
    if hidden:
        names = ", ".join(theme.strata[one] for one in hidden)
        warnings.append(f"Too few points could be told in: {names}. Those {hidden_ha:,.1f} ha are in no class.")
    if not known.any():
        raise InputError("No point has a class yet. Label those that can be told.")
    warnings += _check_counts({theme.strata[s]: int(counts[s]) for s in present if counts[s] < design.sizes[s]})
    sample = StratifiedSample(
        stratum=np.searchsorted(present, stratum[known]),
        mapped=np.array(theme.classes)[np.maximum(mapped[known], 0)],
        reference=reference[known],
        count=np.ones(known.sum(), "int64"),
        hectares=hectares[known],
        sizes=design.sizes[present].astype(float),
        finite=True,
    )
    total_ha = sum(design.mapped_ha.values()) - hidden_ha
    result = _result(sample, theme.classes[1:], assessed.mapped_ha, total_ha, warnings) | left_out
    return result | {"unestimated_ha": hidden_ha, "layer": str(theme), "version": assessed.cube.attrs["version"]}


def _unfinished(
    rows: Sequence[Row], pixels: NDArray[np.int64], reference: NDArray[np.str_], theme: Theme, allow_gaps: bool
) -> list[str]:
    """Points that were picked for labelling, such as the easy ones or the top of a sorted file, are no sample."""
    waiting = np.flatnonzero(reference == UNLABELLED)
    if not waiting.size:
        return []
    done = len(rows) - len(waiting)
    progress = f"Only {done:,} of {len(rows):,} points are labelled so far"
    if done and (reference[labelling_order(rows, pixels)[:done]] != UNLABELLED).all():
        return [f"{progress}. They are a random part of the sample, but the estimates are rough until you finish."]
    if allow_gaps:
        return [f"{progress}, and not in the random order. The estimates may be biased until you label the rest."]
    more = f", and {len(waiting) - 1:,} more points need one too" if len(waiting) > 1 else ""
    raise InputError(
        f"Point {rows[waiting[0]]['id']} has no reference{more}. "
        f"Run canopycube label, or write one of: {', '.join(label_choices(theme))}."
    )


def _hidden_strata(design: Census, told: NDArray[np.int64], untold: NDArray[np.int64]) -> list[int]:
    """The strata that are left out for want of points that could be told, in place of refusing the whole sample.

    Land that the map never saw is often hidden from the labeller too, and so is a class of a few stray pixels.
    """
    return [
        one
        for one in np.unique(untold).tolist()
        if told[one] < 2 and (design.theme.strata[one] == UNOBSERVED or design.sizes[one] <= _STRAY_PIXELS)
    ]


def _left_out(
    rows: Sequence[Row], reference: NDArray[np.str_], stratum: NDArray[np.int64], hectares: NDArray, design: Census
) -> dict[str, Any]:
    """How many points give no class, and how much land those that could not be told stand for."""
    drawn = max(int(whole_numbers(rows, ("row", "col", "points"))[:, 2].max()), len(rows))
    is_unknown, is_labelled = reference == UNKNOWN, reference != UNLABELLED
    tried = np.bincount(stratum[is_labelled], minlength=len(design.sizes))
    own = stratum[is_unknown]
    return {
        "drawn_points": drawn,
        "unknown_points": int(is_unknown.sum()),
        "unlabelled_points": int((~is_labelled).sum()),
        "missing_points": drawn - len(rows),
        "unknown_ha": float((hectares[is_unknown] * design.sizes[own] / tried[own]).sum()),
    }


def _left_out_warnings(left_out: dict[str, Any]) -> list[str]:
    unknown, missing = left_out["unknown_points"], left_out["missing_points"]
    if not unknown + missing:
        return []
    causes = [f"{unknown:,} that could not be told, standing for {left_out['unknown_ha']:,.1f} ha"] * bool(unknown)
    causes += [f"{missing:,} missing from the file"] * bool(missing)
    return [
        f"The estimates leave out {unknown + missing} of the {left_out['drawn_points']} points: "
        f"{', and '.join(causes)}. They are biased if those differ from the rest of their stratum, and the intervals "
        "do not allow for that."
    ]


def assess_counts(location: str) -> dict[str, Any]:
    """Assess a table with the columns `map`, `mapped_ha` and one for each reference class."""
    rows = [row for row in read_rows(location, ("map", "mapped_ha")) if normal_key(row["map"]) not in TOTALS]
    if not rows:
        raise InputError("The counts have no rows. Add one for each class of the map.")
    mapped = {normal_key(row["map"]) for row in rows}
    others = [column for column in rows[0] if column not in ("map", "mapped_ha", *TOTALS)]
    columns = [column for column in others if column in mapped or any(row[column][:1].isdigit() for row in rows)]
    described = [column for column in columns if column not in mapped and _describes_rows(column, rows, mapped)]
    columns = [column for column in columns if column not in described]
    rows, columns, counts, warnings = _without_totals(rows, columns, whole_numbers(rows, columns, empty=0))
    warnings += [f"The column {name!r} does not hold counts of a class, so it is left out." for name in described]
    names, mapped = _class_names(rows, columns), {normal_key(row["map"]) for row in rows}
    _refuse_unlikely_classes(columns, counts, mapped)
    mapped_ha = np.array(amounts(rows, "mapped_ha"))
    if not mapped_ha.any():
        raise InputError("Every mapped_ha is 0. Give the hectares that the map has of each class.")
    present = np.flatnonzero(mapped_ha)
    warnings += _check_counts({rows[index]["map"]: int(counts[index].sum()) for index in present})
    warnings += [
        f"The column {name!r} is taken as a class that the map lacks." for name in columns if name not in mapped
    ]
    stratum, column = np.indices((len(present), len(columns))).reshape(2, -1)
    sample = StratifiedSample(
        stratum=stratum,
        mapped=np.array([row["map"] for row in rows])[present][stratum],
        reference=np.array([names[name] for name in columns])[column],
        count=counts[present].ravel(),
        hectares=np.ones(len(stratum)),
        sizes=mapped_ha[present],
        finite=False,
    )
    areas = {row["map"]: float(hectares) for row, hectares in zip(rows, mapped_ha)}
    return _result(sample, list(names.values()), areas, float(mapped_ha.sum()), warnings)


def _describes_rows(column: str, rows: list[Row], classes: set[str]) -> bool:
    """Whether a column is named as a size or a code, or numbers the classes one by one."""
    cells = [row[column] for row in rows]
    numbering = ([str(first + step) for step in range(len(classes))] for first in (0, 1))
    return bool(words_of(column) & _DESCRIPTIONS) or (len(classes) > 2 and cells in numbering)


def _refuse_unlikely_classes(columns: list[str], counts: NDArray[np.int64], mapped: set[str]) -> None:
    """A class that the map lacks is rare. Codes come before the classes, and pixel counts outweigh them."""
    is_mapped = np.array([column in mapped for column in columns])
    for at, (column, values) in enumerate(zip(columns, counts.T)):
        is_code = not is_mapped[:at].any() and len(set(values)) == len(values) and values[1:].all()
        if column not in mapped and (is_code or values.sum() > counts[:, is_mapped].sum()):
            raise InputError(
                f"The column {column!r} names no class of `map`, and looks like pixel counts or class codes. "
                "Remove it, or if it is a class, give it a row with a mapped_ha of 0."
            )


def _without_totals(
    rows: list[Row], columns: list[str], counts: NDArray[np.int64]
) -> tuple[list[Row], list[str], NDArray[np.int64], list[str]]:
    """Leave out a row and a column that add up the others, in whatever language they are named."""
    found = []
    # The cell where two totals meet may be empty.
    empty = np.array([[not row[column] for column in columns] for row in rows], bool)
    differs = 2 * counts != counts.sum(axis=0)
    is_sum = ~(differs & ~empty).any(axis=1) & (differs.sum(axis=1) <= 1) & (counts.sum(axis=1) > 0)
    if len(rows) > 2 and is_sum.any():
        at = int(np.flatnonzero(is_sum)[-1])
        found.append(f"row {rows[at]['map']!r}")
        rows, counts = rows[:at] + rows[at + 1 :], np.delete(counts, at, axis=0)
    mapped = {normal_key(row["map"]) for row in rows}
    for at, column in enumerate(columns):
        if column not in mapped and (2 * counts[:, at] == counts.sum(axis=1)).all():
            found.append(f"column {column!r}")
            columns, counts = columns[:at] + columns[at + 1 :], np.delete(counts, at, axis=1)
            break
    return rows, columns, counts, [f"The {name} is the sum of the others, so it is left out." for name in found]


def _result(
    sample: StratifiedSample, classes: Sequence[str], mapped_ha: dict[str, float], total_ha: float, warnings: list[str]
) -> dict[str, Any]:
    result = estimate(sample, classes, total_ha)
    for name, figures in result["classes"].items():
        figures["mapped_ha"] = mapped_ha.get(name, 0.0)
    errors = (sample.mapped != sample.reference) * sample.count
    flawless = [name for name in classes if not errors[(sample.mapped == name) | (sample.reference == name)].any()]
    if flawless and not (sample.finite and sample.count.sum() == sample.sizes.sum()):
        warnings.append(f"The sample met no error in {', '.join(flawless)}, so those intervals are too narrow.")
    return result | {"points": int(sample.count.sum()), "warnings": warnings}


def _class_names(rows: Sequence[Row], columns: list[str]) -> dict[str, str]:
    """Each column's class, spelt as in `map`. A class that the map lacks keeps its column's name."""
    names: dict[str, str] = {}
    for row in rows:
        key = normal_key(row["map"])
        if key in names:
            raise InputError(f"The counts list {row['map']!r} twice. Give each class of the map one row.")
        if key not in columns:
            raise InputError(
                f"The counts have no column for {row['map']!r}, line {row.line}. Name columns as in `map`."
            )
        names[key] = row["map"]
    return names | {column: column for column in columns if column not in names}


def _check_counts(points: dict[str, int]) -> list[str]:
    for name, count in points.items():
        if count < 2:
            raise InputError(
                f"The stratum {name!r} has {count} of its points in a class. Label more, as each needs at least 2."
            )
    few = ", ".join(name for name, count in points.items() if count < _ADVISED_POINTS)
    return [f"Intervals may be too narrow, with under {_ADVISED_POINTS} points in each of: {few}."] if few else []
