"""A labelled sample as it comes back: from a spreadsheet, a GIS or Collect Earth Online."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from canopycube.analysis.accuracy.strata import UNOBSERVED, Theme
from canopycube.errors import InputError
from canopycube.io.spreadsheets import read_rows
from canopycube.io.text import TOTALS, Row, normal_key

UNKNOWN, UNLABELLED = "unknown", ""
REFERENCE = "reference"
REQUIRED = ("id", "layer", "version", "row", "col", "points", "stratum")
# Collect Earth Online puts one of these before each column that was uploaded with the plots or their samples.
_UPLOADED = ("pl_", "smpl_")
_PLOT_ID = "plotid"
_MAPS_OWN = ("map", "stratum")


def read_sample(location: str) -> list[Row]:
    return points_among(read_rows(location, REQUIRED, as_drawn))


def points_among(table: Sequence[Row]) -> list[Row]:
    if not (rows := [row for row in table if normal_key(row["id"]) not in TOTALS]):
        raise InputError("The sample has no rows. Give the points that `canopycube sample` drew, with their labels.")
    return rows


def as_drawn(header: list[str]) -> list[str]:
    """Give columns back the names that they were drawn with."""
    names = list(header)
    for column in (*REQUIRED, "map", "compared"):
        spellings = [prefix + column for prefix in _UPLOADED] + [column] + [_PLOT_ID, "plot_id"] * (column == "id")
        found = next((spelling for spelling in spellings if spelling in header), column)
        if found != column:
            # QGIS and Collect Earth Online have a `layer` or an `id` of their own.
            names = [column if name == found else "" if name == column else name for name in names]
    return names


def label_choices(theme: Theme) -> list[str]:
    return [name for name in theme.classes if name != UNOBSERVED] + [UNKNOWN]


def read_labels(rows: Sequence[Row], theme: Theme) -> tuple[list[Row], NDArray[np.str_], list[str]]:
    """Return a row for each point, each point's class or UNKNOWN or UNLABELLED, and notes on how they were read."""
    words = _words(theme)
    codes = {f"{code}{end}": name for code, name in enumerate(theme.classes) if code for end in ("", ".0")}
    spellings = words | {"": UNLABELLED} | (codes if theme.kind == "change" else {})
    column, answers = _answers(rows, words)
    notes = [f"The labels are taken from the column {column!r}."] * ("referen" not in column)
    # An interpreter flags a plot that cannot be told, and gives no answer.
    answers = [answer or UNKNOWN * (row.get("flagged", "").lower() == "true") for row, answer in zip(rows, answers)]
    if wrong := [(row, answer) for row, answer in zip(rows, answers) if plain(answer) not in spellings]:
        first, answer = wrong[0]
        more = f", and {len(wrong) - 1} more points have other words" if len(wrong) > 1 else ""
        choices = ", ".join(label_choices(theme))
        raise InputError(f"Point {first['id']} has the reference {answer!r}{more}. Write one of: {choices}.")
    labels = [spellings[plain(answer)] for answer in answers]
    points, labels = _agreed(rows, labels) if "flagged" in rows[0] else (list(rows), labels)
    return points, np.array(labels), notes


def label_column(rows: Sequence[Row], theme: Theme) -> str:
    """The column from which `read_labels` takes the labels. The sample may lack it."""
    return _answers(rows, _words(theme))[0]


def _words(theme: Theme) -> dict[str, str]:
    return {plain(name): name for name in label_choices(theme)} | {plain("cannot tell"): UNKNOWN}


def _answers(rows: Sequence[Row], words: dict[str, str]) -> tuple[str, list[str]]:
    """The column `reference`; or, where that is empty, the one question that has the classes. Then its answers."""
    if any(row.get(REFERENCE) for row in rows):
        return REFERENCE, [row[REFERENCE] for row in rows]
    questions = {
        column: [row[column] for row in rows]
        for column in rows[0]
        if not column.endswith(_MAPS_OWN) and any(plain(cell) in words for cell in {row[column] for row in rows})
    }
    questions = questions or _from_shares(rows, words)
    if len(questions) > 1:
        raise InputError(f"The columns {', '.join(questions)} all hold labels. Name the right one `reference`.")
    return next(iter(questions.items()), (REFERENCE, [UNLABELLED] * len(rows)))


def _from_shares(rows: Sequence[Row], words: dict[str, str]) -> dict[str, list[str]]:
    """Collect Earth Online's table of plots has a column `question:answer` with each answer's percent."""
    questions: dict[str, list[str]] = {}
    for column in rows[0]:
        question, _, answer = column.rpartition(":")
        if question and plain(answer) in words:
            answers = questions.setdefault(question, [""] * len(rows))
            for at, row in enumerate(rows):
                if row[column].partition(".")[0] == "100":
                    answers[at] = answer
    return questions


def _agreed(rows: Sequence[Row], labels: list[str]) -> tuple[list[Row], list[str]]:
    """Collect Earth Online gives a point one row for each of its interpreters."""
    points: dict[tuple[str, str], tuple[Row, str]] = {}
    for row, label in zip(rows, labels):
        key = row["row"], row["col"]
        earlier = points[key][1] if key in points else UNLABELLED
        if earlier == UNLABELLED or (earlier == UNKNOWN and label != UNLABELLED):
            points[key] = row, label
        elif label not in (earlier, UNKNOWN, UNLABELLED):
            raise InputError(f"Point {row['id']} is labelled both {earlier} and {label}. Keep the right row alone.")
    return [row for row, _ in points.values()], [label for _, label in points.values()]


def plain(label: str) -> str:
    return normal_key(label).replace("_", "").lstrip("'").rstrip(".")
