"""The columns that say where a plot is and how large, in the names and spellings that people give them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from canopycube.errors import InputError
from canopycube.io.confinement import permit_crs
from canopycube.io.shapes import is_geometry_text
from canopycube.io.text import decimal_marks, parse_amount, parse_number

# What the EU's information system assumes for a point that declares no area.
DEFAULT_POINT_HA = 4.0
# A larger figure in a column with no unit is more likely square metres than hectares.
_MAX_UNITLESS_HA = 1000
_MAX_POINT_HA = 100_000
_LONGITUDES = ({"longitude", "longitud", "lon", "long", "lng", "bujur"}, {"x", "easting", "xcoord"})
_LATITUDES = ({"latitude", "latitud", "lat", "lintang"}, {"y", "northing", "ycoord"})
_GEOMETRIES = {"geometry", "geom", "wkt", "geo", "geojson", "geoshape", "polygon", "coordinates"}
_ONE_CORNER = ({"vertex"}, {"vertice"}, {"corner"}, {"sommet"})
_CRS = {"crs", "epsg", "srid"}
_AREAS = {"area", "size", "superficie", "surface", "luas", "flache"}
_RADII = {"radius", "raio", "radio", "rayon", "buffer"}
_HECTARES_IN = dict.fromkeys(("ha", "has", "hectare", "hectares", "hectareas", "hektar"), 1.0) | {
    **dict.fromkeys(("m2", "sqm"), 1e-4),
    **dict.fromkeys(("km2", "sqkm"), 100.0),
    **dict.fromkeys(("acre", "acres", "ac"), 0.40468564224),
}
_METRES_IN = dict.fromkeys(("m", "metres", "meters", "metros"), 1.0) | {"km": 1000.0}
# Any other word, as in `basal area` or `forest_ha`, means that the figure is not the size of the plot.
_FILLERS = {"plot", "farm", "field", "parcel", "parcelle", "parcela", "lote", "talhao", "lahan", "total", "declared"}
_FILLERS |= {"in", "of", "em", "en", "de", "da", "do", "del", "la"}
_EU_PROPERTIES = {"productionplace", "producername", "producercountry"}
_ANGLE = re.compile(
    r"(?P<before>[NSEWOL-])?\s*(?P<degrees>\d+(?:[.,]\d+)?)\s*[°ºo:d ]?\s*"
    r"(?:(?P<minutes>\d+(?:[.,]\d+)?)\s*['’′´:m ]?\s*"
    r"(?:(?P<seconds>\d+(?:[.,]\d+)?)\s*[\"”″'’′´]*)?)?\s*(?P<after>[NSEWOL])?"
)


def words_of(title: Any) -> set[str]:
    """The words of a column's title, without case or accents.

    Examples
    --------
    >>> sorted(words_of("Área (m²)")), sorted(words_of("plotAreaHa"))
    (['area', 'm2'], ['area', 'ha', 'plot'])
    """
    plain = unicodedata.normalize("NFKD", str(title)).encode("ascii", "ignore").decode()
    return set(re.findall(r"[a-z\d]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower()))


def rank_header(cells: list[str]) -> int:
    """How much a row looks like the header of a table of places."""
    known = _GEOMETRIES.union(*_LONGITUDES, *_LATITUDES)
    is_data = any(is_geometry_text(cell) or re.match(r"-?\d+[.,]\d", cell) for cell in cells)
    return -1 if is_data else sum(len(words_of(cell) & known) for cell in cells) * (sum(map(bool, cells)) > 1)


class PlaceColumns:
    """Where a table keeps its geometry: as text in one column, or as longitudes and latitudes.

    A boundary's corners may stand side by side, in numbered columns, or one to a row, with a number in `corner`.
    """

    def __init__(self, rows: Sequence[Mapping[str, str]]) -> None:
        titles = list(rows[0]) if rows else []
        written = [title for title in titles if any(is_geometry_text(row[title]) for row in rows)]
        self.shapes = written or [title for title in titles if words_of(title) and words_of(title) <= _GEOMETRIES]
        self.lon, self.lat = (_coordinate_column(titles, names) for names in (_LONGITUDES, _LATITUDES))
        self.crs = next((title for title in titles if words_of(title) & _CRS), None)
        lons, lats = (_numbered_columns(titles, names) for names in (_LONGITUDES, _LATITUDES))
        self._pairs = [(lons[number], lats[number]) for number in sorted(lons.keys() & lats.keys())]
        counters = (title for title in titles if words_of(title) - {"index", "number", "no", "id"} in _ONE_CORNER)
        self.corner = next((title for title in counters if all(row[title].isdigit() for row in rows)), None)

    def __bool__(self) -> bool:
        return bool(self.shapes or self._pairs or (self.lon and self.lat))

    def features(self, rows: Sequence[Mapping[str, str]]) -> list[slice]:
        """The rows of each feature. Another boundary starts wherever the corners' numbers start again."""
        if self.shapes or not self.corner:
            return [slice(at, at + 1) for at in range(len(rows))]
        numbers = [int(row[self.corner]) for row in rows]
        starts = [at for at, number in enumerate(numbers) if not at or number <= numbers[at - 1]]
        return [slice(*ends) for ends in pairwise([*starts, len(rows)])]

    def geometry(self, rows: Sequence[Mapping[str, str]]) -> Any:
        """A feature's geometry as written. Of a boundary and a point, the boundary is taken."""
        row = rows[0]
        if shape := max((row[title] for title in self.shapes), key=len, default=""):
            return shape
        places = _places([row], self._pairs)
        if not places and self.lon and self.lat:
            places = _places(rows, [(self.lon, self.lat)])
        return {"type": "Point" if len(places) == 1 else "Polygon", "coordinates": places}

    def declared_crs(self, row: Mapping[str, str]) -> str | None:
        if not (text := row[self.crs] if self.crs else ""):
            return None
        crs = f"EPSG:{text}" if text.isdigit() else text.replace(" ", "")
        permit_crs(crs)
        return crs


def _coordinate_column(titles: list[str], names: tuple[set[str], ...]) -> str | None:
    # Of several, such as `lat` and `village lat`, the plainest title is the plot's own.
    found = ([title for title in titles if words_of(title) & spellings] for spellings in names)
    return min(next(filter(None, found), []), key=lambda title: len(words_of(title)), default=None)


def _numbered_columns(titles: list[str], names: tuple[set[str], ...]) -> dict[int, str]:
    found = ((re.fullmatch(r"([a-z]+)[\W_]*(\d+)", title.lower()), title) for title in titles)
    return {int(match[2]): title for match, title in found if match and match[1] in set().union(*names)}


def _places(rows: Sequence[Mapping[str, str]], columns: list[tuple[str, str]]) -> list[list[float]]:
    return [
        _pair(lon, row[lon]) if lon == lat else [_coordinate(lon, row[lon]), _coordinate(lat, row[lat])]
        for row in rows
        for lon, lat in columns
        if row[lon] or row[lat]
    ]


def _pair(title: str, text: str) -> list[float]:
    """Longitude and latitude from one cell, in the order that a title such as `lat, lon` gives."""
    halves = re.split(r"\s*;\s*|,\s+|\s+" if re.search(r"[;\s]", text) else ",", text.strip("() "))
    if len(halves) != 2:
        raise ValueError(f"its {title}, {text!r}, is not two numbers")
    pair = [_coordinate(title, half) for half in halves]
    return pair[::-1] if re.search(r"lat.*(lon|lng)", title.lower()) else pair


def _coordinate(title: str, text: str) -> float:
    """Decimal degrees or metres, or degrees, minutes and seconds. O is west and L is east, as in Portuguese."""
    try:
        return parse_number(text, decimal_comma=True)
    except InputError:
        found = _ANGLE.fullmatch(text.replace("−", "-"))
    parts = [parse_number(found[part] or "0", True) for part in ("degrees", "minutes", "seconds")] if found else []
    if not found or max(parts[1:]) >= 60:
        raise ValueError(f"its {title}, {text!r}, is not a coordinate" if text else f"its {title} is empty")
    sign = -1 if {found["before"], found["after"]} & set("SWO-") else 1
    return sign * (parts[0] + parts[1] / 60 + parts[2] / 3600)


class SizeColumns:
    """The attributes that give a point its area or radius."""

    def __init__(self, rows: Sequence[Mapping[str, Any]]) -> None:
        titles = dict.fromkeys(title for row in rows for title in row)
        named = [title for title in titles if _is_size(words_of(title) - _FILLERS)]
        # A column of names, such as Area = North, is no size.
        self.titles = [title for title in named if any(re.match(r"[\s'-]*[.,]?\d", str(r.get(title))) for r in rows)]
        self.is_expected = bool(self.titles) or any(str(title).lower() in _EU_PROPERTIES for title in titles)
        places = [title for title in titles if words_of(title) & (_LONGITUDES[0] | _LATITUDES[0])]
        self._marks = _marks(rows, self.titles) or _marks(rows, places)

    def hectares(self, row: Mapping[str, Any]) -> float | None:
        """The area that a row declares; None if it is empty or 0."""
        sizes = (self._size(title, row[title]) for title in self.titles if row.get(title) not in (None, ""))
        return next(filter(None, sizes), None)

    def _size(self, title: str, value: Any) -> float:
        number, unit = re.split(r"\s*(?=[^\W\d][\w²]*\.?$|$)", str(value).strip(), maxsplit=1)
        is_radius = bool(words_of(title) & _RADII)
        units = _METRES_IN if is_radius else _HECTARES_IN
        stated = (words_of(unit) or words_of(title)) & units.keys()
        if isinstance(value, int | float):
            size, stated = float(value), words_of(title) & units.keys()
        elif unit and not stated:
            raise ValueError(f"its {title}, {value!r}, is not a number of {'metres' if is_radius else 'hectares'}")
        else:
            size = parse_amount(number, self._marks or ({"."} if "," not in number else set()))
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
