"""The columns that say how large a plot is, in the names and units that people give them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from canopycube.io.plot_columns import LATITUDES, LONGITUDES, words_of
from canopycube.io.text import decimal_marks, parse_amount

# What the EU's information system assumes for a point that declares no area.
DEFAULT_POINT_HA = 4.0
# A larger figure in a column with no unit is more likely square metres than hectares.
_MAX_UNITLESS_HA = 1000
_MAX_POINT_HA = 100_000
_AREAS = {"area", "size", "superficie", "surface", "luas", "flache"}
_RADII = {"radius", "raio", "radio", "rayon", "buffer"}
_HECTARES_IN = dict.fromkeys(("ha", "has", "hectare", "hectares", "hectareas", "hektar"), 1.0) | {
    "m2": 1e-4,
    "km2": 100.0,
    **dict.fromkeys(("acre", "acres", "ac"), 0.40468564224),
}
_METRES_IN = dict.fromkeys(("m", "metres", "meters", "metros"), 1.0) | {"km": 1000.0}
# Any other word, as in `basal area` or `forest_ha`, means that the figure is not the size of the plot.
_FILLERS = {"plot", "farm", "field", "parcel", "parcelle", "parcela", "lote", "talhao", "lahan", "total", "declared"}
_FILLERS |= {"finca", "predio", "fazenda", "imovel", "kebun", "land", "num", "gps", "estimated", "planted", "crop"}
_FILLERS |= {"cocoa", "cacao", "cacau", "coffee", "cafe", "oil", "palm", "sawit", "rubber", "soy", "soja"}
_FILLERS |= {"in", "of", "em", "en", "de", "da", "do", "del", "la"}
_UNITS = {"unit", "units", "uom", "unidad", "unidade", "unite", "satuan"}
_BEFORE_UNIT = re.compile(r"\s*(?=(?:sq\w*\W+)?[^\W\d][\w²]*\.?$|$)")
_EU_PROPERTIES = {"productionplace", "producername", "producercountry"}


class SizeColumns:
    """The attributes that give a point its area or radius."""

    def __init__(self, rows: Sequence[Mapping[str, Any]]) -> None:
        titles = dict.fromkeys(title for row in rows for title in row)
        named = [title for title in titles if _is_size(words_of(title) - _FILLERS)]
        # A column of names, such as Area = North, is no size.
        self.titles = [title for title in named if any(re.match(r"[\s'-]*[.,]?\d", str(r.get(title))) for r in rows)]
        self.is_expected = bool(self.titles) or any(str(title).lower() in _EU_PROPERTIES for title in titles)
        of_units = (title for title in titles if words_of(title) & _UNITS)
        self._unit = next((title for title in of_units if words_of(title) <= _UNITS | _AREAS | _FILLERS), None)
        places = [title for title in titles if words_of(title) & (LONGITUDES[0] | LATITUDES[0])]
        self._marks = _marks(rows, self.titles) or _marks(rows, places)

    def hectares(self, row: Mapping[str, Any]) -> float | None:
        """The area that a row declares; None if it is empty or 0."""
        unit = str(row.get(self._unit) or "") if self._unit else ""
        sizes = (self._size(title, row[title], unit) for title in self.titles if row.get(title) not in (None, ""))
        return next(filter(None, sizes), None)

    def _size(self, title: str, value: Any, unit_of_row: str) -> float:
        """The unit is that of the cell, or else of its title, or else of the row's column of units."""
        is_stored = isinstance(value, int | float)
        number, unit = ("", "") if is_stored else re.split(_BEFORE_UNIT, str(value).strip(), maxsplit=1)
        is_radius = bool(words_of(title) & _RADII)
        units = _METRES_IN if is_radius else _HECTARES_IN
        unit = unit or " ".join(words_of(title) & units.keys()) or ("" if is_radius else unit_of_row)
        stated = words_of(unit) & units.keys()
        if unit and not stated:
            wanted = "metres" if is_radius else "hectares"
            raise ValueError(f"its {title}, {number or value} {unit}, is not a number of {wanted}")
        size = (
            float(value) if is_stored else parse_amount(number, self._marks or ({"."} if "," not in number else set()))
        )
        scaled = size * (units[min(stated)] if stated else 1)
        hectares = math.pi * scaled**2 / 1e4 if is_radius else scaled
        if size < 0 or not hectares <= (_MAX_POINT_HA if stated or is_radius else _MAX_UNITLESS_HA):
            remedy = "give a boundary, or name the unit in the column's title, as in area_m2"
            raise ValueError(f"its {title} of {value} is out of range for a point; {remedy}")
        return hectares


def _is_size(words: set[str]) -> bool:
    is_radius = bool(words & _RADII) and words <= _RADII | _METRES_IN.keys()
    return is_radius or (bool(words) and words <= _AREAS | _HECTARES_IN.keys())


def _marks(rows: Sequence[Mapping[str, Any]], titles: Iterable[str]) -> set[str]:
    cells = (row.get(title) for title in titles for row in rows)
    return {mark for cell in cells if isinstance(cell, str) for mark in decimal_marks(cell)}
