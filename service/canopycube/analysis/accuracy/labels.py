"""A labelled sample as it comes back: from a spreadsheet, a GIS or Collect Earth Online."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from canopycube.analysis.accuracy.strata import UNOBSERVED, Theme
from canopycube.errors import InputError
from canopycube.io.spreadsheets import read_rows
from canopycube.io.text import TOTALS, Row, normal_key

UNKNOWN = "unknown"
_REQUIRED = ("id", "layer", "version", "row", "col", "points", "stratum")
# Collect Earth Online puts one of these before each column that was uploaded with the plots or their samples.
_UPLOADED = ("pl_", "smpl_")
_PLOT_ID = "plotid"
_MAPS_OWN = ("map", "stratum")


def read_sample(location: str) -> list[Row]:
    if not (rows := [row for row in read_rows(location, _REQUIRED, _as_drawn) if normal_key(row["id"]) not in TOTALS]):
        raise InputError("The sample has no rows. Give the points that `canopycube sample` drew, with their labels.")
    return rows


def _as_drawn(header: list[str]) -> list[str]:
    """Give columns back the names that they were drawn with."""
    names = list(header)
    for column in (*_REQUIRED, "map", "compared"):
        spellings = [prefix + column for prefix in _UPLOADED] + [column] + [_PLOT_ID, "plot_id"] * (column == "id")
        found = next((spelling for spelling in spellings if spelling in header), column)
        if found != column:
            # QGIS and Collect Earth Online have a `layer` or an `id` of their own.
            names = [column if name == found else "" if name == column else name for name in names]
    return names


def read_labels(rows: Sequence[Row], theme: Theme) -> tuple[list[Row], NDArray[np.str_], list[str]]:
    """Return a row for each point, each point's class or UNKNOWN, and notes on how they were read."""
    choices = [name for name in theme.classes if name != UNOBSERVED] + [UNKNOWN]
    words = {plain(name): name for name in choices}
    codes = {f"{code}{end}": name for code, name in enumerate(theme.classes) if code for end in ("", ".0")}
    spellings = words | codes if theme.kind == "change" else words
    answers, notes = _answers(rows, words)
    # An interpreter flags a plot that cannot be told, and gives no answer.
    answers = [answer or UNKNOWN * (row.get("flagged", "").lower() == "true") for row, answer in zip(rows, answers)]
    if wrong := [(row, answer) for row, answer in zip(rows, answers) if plain(answer) not in spellings]:
        first, answer = wrong[0]
        found = f"the reference {answer!r}" if answer else "no reference"
        more = f", and {len(wrong) - 1} more points need one too" if len(wrong) > 1 else ""
        raise InputError(f"Point {first['id']} has {found}{more}. Write one of: {', '.join(choices)}.")
    labels = [spellings[plain(answer)] for answer in answers]
    points, labels = _agreed(rows, labels) if "flagged" in rows[0] else (list(rows), labels)
    return points, np.array(labels), notes


def _answers(rows: Sequence[Row], words: dict[str, str]) -> tuple[list[str], list[str]]:
    """The column `reference`; or, where that is empty, the answers to the one question that has the classes."""
    if any(row.get("reference") for row in rows):
        return [row["reference"] for row in rows], []
    questions = {
        column: [row[column] for row in rows]
        for column in rows[0]
        if not column.endswith(_MAPS_OWN) and any(plain(row[column]) in words for row in rows)
    }
    questions = questions or _from_shares(rows, words)
    if len(questions) > 1:
        raise InputError(f"The columns {', '.join(questions)} all hold labels. Name the right one `reference`.")
    if not questions:
        return [""] * len(rows), []
    ((question, answers),) = questions.items()
    return answers, [f"The labels are taken from the column {question!r}."] * ("referen" not in question)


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
        earlier = points[key][1] if key in points else UNKNOWN
        if earlier == UNKNOWN:
            points[key] = row, label
        elif label not in (earlier, UNKNOWN):
            raise InputError(f"Point {row['id']} is labelled both {earlier} and {label}. Keep the right row alone.")
    return [row for row, _ in points.values()], [label for _, label in points.values()]


def plain(label: str) -> str:
    return normal_key(label).replace("_", "").lstrip("'").rstrip(".")
