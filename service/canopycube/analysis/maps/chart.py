"""Close looks at one place: a chart of its views as inline SVG, and an image chip as PNG.

The chart has no script, style sheet or font, so it can stand in any page, and holds no text of the user's.
"""

import base64
import datetime as dt
import io
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from canopycube.analysis.history import Loss, ViewHistory
from canopycube.analysis.maps.colours import FOREST, LOSS, UNOBSERVED
from canopycube.analysis.maps.rendering import false_colour
from canopycube.analysis.windows import Window
from canopycube.cube.schema import FALSE_COLOUR_BANDS
from canopycube.geo.boxes import Box

_WIDTH, _HEIGHT = 360, 170
_LEFT, _RIGHT, _TOP, _BOTTOM = 42, 352, 20, 134
_LOSS_TEXT, _QUIET, _LINE = "#8a5a00", "#5b6862", "#b9c3be"
_MOST_TICKS = 6
# In pixels of the cube. With less around it, a clearing cannot be told from the pattern of the land.
_LEAST_CHIP_SIDE = 40
_CHIP_SIDE = 280
_MEASURED, _SPAN = "#27486b", "#e4ebf3"


class Span(NamedTuple):
    """`title` is the product's own word, never a user's."""

    title: str
    start: np.datetime64
    end: np.datetime64


def views_chart(history: ViewHistory, *, since: dt.date | None = None, spans: Sequence[Span] = ()) -> str:
    """Draw how open a place looked in each view, as an SVG element that fills the width it is given.

    Parameters
    ----------
    since : date, optional
        A day to mark, such as a cut-off.
    spans : list of Span, optional
        Days to shade, such as the epochs that someone is asked about.
    """
    losses = history.losses
    marked = [] if since is None else [np.datetime64(since, "D")]
    days = [*history.dates, *marked, *(day for loss in losses for day in (loss.last_forest, loss.first_seen))]
    days += [day for span in spans for day in (span.start, span.end)]
    summary = "; ".join([f"{len(history.dates)} {history.unit}", *map(_describe, losses)])
    parts = [_text(_WIDTH / 2, _HEIGHT / 2, "No usable view", anchor="middle")]
    if len(history.dates):
        time = _TimeAxis(min(days), max(days))
        parts = [*(_span_band(span, time) for span in spans), *(_loss_band(loss, time) for loss in losses)]
        parts += [*_frame(history, time), *_points(history, time)]
        parts += [_text(_RIGHT, 12, _describe(loss), anchor="end", colour=_LOSS_TEXT) for loss in losses[-1:]]
        parts += [_line(time.x(day), _TOP, time.x(day), _BOTTOM, _QUIET, dashed=True) for day in marked]
        parts += [_text(time.x(day), _TOP + 10, f"&#160;{day}", anchor=time.inward(day)) for day in marked]
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {_HEIGHT}" width="100%" role="img" '
        f'aria-label="{summary}" font-family="system-ui, sans-serif" font-size="11">{"".join(parts)}</svg>'
    )


class _TimeAxis:
    def __init__(self, first: np.datetime64, last: np.datetime64) -> None:
        margin = max((last - first) // 30, np.timedelta64(8, "D"))
        self.first, self.last = first - margin, last + margin

    def x(self, day: np.datetime64) -> float:
        return _LEFT + (_RIGHT - _LEFT) * float((day - self.first) / (self.last - self.first))

    def inward(self, day: np.datetime64) -> str:
        return "start" if self.x(day) < _WIDTH / 2 else "end"

    def ticks(self) -> NDArray[np.datetime64]:
        """The starts of years, or of months if fewer than two years start."""
        for unit in ("datetime64[Y]", "datetime64[M]"):
            starts = np.arange(self.first.astype(unit) + 1, self.last.astype(unit) + 1)
            if len(starts) >= 2:
                break
        return starts[:: max(math.ceil(len(starts) / _MOST_TICKS), 1)]


def _describe(loss: Loss) -> str:
    kind = "Provisional loss" if loss.is_provisional else "Lost"
    return f"{kind} between {loss.last_forest} and {loss.first_seen}"


def _loss_band(loss: Loss, time: _TimeAxis) -> str:
    start, end = time.x(loss.last_forest), time.x(loss.first_seen)
    place = f'x="{start:.1f}" y="{_TOP}" width="{end - start:.1f}" height="{_BOTTOM - _TOP}"'
    return f'<rect {place} fill="{LOSS}" opacity="0.25"/>' + _line(end, _TOP, end, _BOTTOM, LOSS)


def _span_band(span: Span, time: _TimeAxis) -> str:
    start, end = time.x(span.start), time.x(span.end)
    place = f'x="{start:.1f}" y="{_TOP}" width="{end - start:.1f}" height="{_BOTTOM - _TOP}"'
    title = _text(min((start + end) / 2, _WIDTH - 20), _TOP - 5, span.title, anchor="middle")
    return f'<rect {place} fill="{_SPAN}" stroke="#fff"/>' + title


def _frame(history: ViewHistory, time: _TimeAxis) -> list[str]:
    """The axes, the level that parts forest from open land, and the key."""
    parts = [_line(_LEFT, _BOTTOM, _RIGHT, _BOTTOM, _LINE)]
    if history.scale.boundary is None:
        open_at, forest_at = _TOP + 8.0, _y(history, history.scale.forest)
    else:
        boundary = _y(history, history.scale.boundary)
        open_at, forest_at = (_TOP + boundary) / 2, (_BOTTOM + boundary) / 2
        parts.append(_line(_LEFT, boundary, _RIGHT, boundary, _LINE, dashed=True))
    parts.append(_text(_LEFT - 5, open_at + 4, "open", anchor="end"))
    parts.append(_text(_LEFT - 5, forest_at + 4, "forest", anchor="end"))
    for tick in time.ticks():
        x = time.x(tick.astype("datetime64[D]"))
        parts.append(_line(x, _BOTTOM, x, _BOTTOM + 4, _LINE))
        parts.append(_text(min(x, _WIDTH - 24), _BOTTOM + 15, str(tick), anchor="middle"))
    doubtful = "" if history.is_clear.all() else "; hollow ones are doubtful"
    return [*parts, _text(_LEFT, _HEIGHT - 5, f"Dots are {history.unit}{doubtful}")]


def _points(history: ViewHistory, time: _TimeAxis) -> list[str]:
    radius = 3.5 if len(history.dates) < 60 else 2.2
    points = []
    for day, openness, is_clear in zip(history.dates, history.openness.tolist(), history.is_clear):
        boundary = history.scale.boundary
        colour = _MEASURED if boundary is None else LOSS if openness > boundary else FOREST
        place = f'cx="{time.x(day):.1f}" cy="{_y(history, openness):.1f}" r="{radius}"'
        paint = f'stroke="{colour}" fill="{colour if is_clear else "#fff"}"'
        points.append(f"<circle {place} {paint}><title>{day}</title></circle>")
    return points


def _y(history: ViewHistory, openness: float) -> float:
    """A view beyond the scale is drawn at its end."""
    return float(np.interp(openness, (history.scale.lowest, history.scale.highest), (_BOTTOM - 5, _TOP + 5)))


def _line(x1: float, y1: float, x2: float, y2: float, colour: str, *, dashed: bool = False) -> str:
    dashes = ' stroke-dasharray="3 3"' if dashed else ""
    return f'<line x1="{x1:.1f}" y1="{y1:.1f}" x2="{x2:.1f}" y2="{y2:.1f}" stroke="{colour}"{dashes}/>'


def _text(x: float, y: float, text: str, *, anchor: str = "start", colour: str = _QUIET) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" fill="{colour}">{text}</text>'


def chip_box(subject: Box) -> Box:
    """A square around `subject` with enough of its surroundings to judge it by. It may reach past the cube."""
    height, width = subject.shape
    side = max(_LEAST_CHIP_SIDE, math.ceil(1.5 * max(height, width)))
    top, left = subject.top - (side - height) // 2, subject.left - (side - width) // 2
    return Box.of(top, left, top + side, left + side)


def image_chip(window: Window, epoch: str, outline: shapely.Geometry | None = None, *, side: int = _CHIP_SIDE) -> bytes:
    """Draw an epoch's composite in false colour as a small PNG, grey where nothing was seen.

    `outline` is in columns and rows of the cube, and is drawn on top. `side` is that of the picture.
    """
    height, width = window.box.shape
    zoom = side / max(height, width)
    size = max(round(width * zoom), 1), max(round(height * zoom), 1)
    painted = Image.fromarray(false_colour({band: window.read(band, epoch) for band in FALSE_COLOUR_BANDS}))
    chip = Image.new("RGBA", size, UNOBSERVED)
    chip.alpha_composite(painted.resize(size, Image.Resampling.NEAREST))
    pen = ImageDraw.Draw(chip)
    for ring in () if outline is None else shapely.get_rings(shapely.get_parts(outline)):
        corners = (shapely.get_coordinates(ring) - (window.box.left, window.box.top)) * zoom
        pen.line(corners.ravel().tolist(), fill="#fff", width=2, joint="curve")
    encoded = io.BytesIO()
    chip.convert("RGB").save(encoded, "PNG")
    return encoded.getvalue()


def data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
