"""The columns that say where a plot is, in the names and spellings that people give them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import pairwise, zip_longest
from typing import Any

import shapely

from canopycube.errors import InputError
from canopycube.io.confinement import permit_crs
from canopycube.io.shapes import is_geometry_text
from canopycube.io.text import Table, parse_number

LONGITUDES = ({"longitude", "longitud", "lon", "long", "lng", "bujur"}, {"x", "easting", "xcoord", "este", "leste"})
LATITUDES = ({"latitude", "latitud", "lat", "lintang"}, {"y", "northing", "ycoord", "norte"})
_GEOMETRIES = {"geometry", "geom", "wkt", "geo", "geojson", "geoshape", "polygon", "coordinates"}
_CORNERS = {"vertex", "vertice", "corner", "sommet"}
# These number the corners of a plot only if they start again for the next one.
_POINTS = {"point", "ponto", "punto", "titik", "order", "ordem", "orden", "ordre", "seq", "sequence"}
_NUMBER_WORDS = {"index", "number", "no", "id"}
_PLOTS = {"plot", "parcel", "parcela", "parcelle", "lote", "talhao", "polygon", "poligono"}
_OWNERS = _PLOTS | {"id", "code", "codigo", "name", "nome", "nombre", "nom", "farm", "farmer", "finca"}
_UNIT_WORDS = {"deg", "degrees", "decimal", "dd", "ha", "hectares", "acres", "m", "m2", "km2"}
_MINUTES = {"min", "minute", "minutes", "minuto", "minutos", "menit"}
_SECONDS = {"sec", "second", "seconds", "secondes", "seg", "segundo", "segundos", "detik"}
_SOUTH_OR_WEST = re.compile(r"[(\[°º_ ](s|south|sul|sur|sud|w|west|oeste|ouest)[)\]]?$", re.IGNORECASE)
_CRS = {"crs", "epsg", "srid"}
_ANGLE = re.compile(
    r"(?P<before>[NSEWOL-])?\s*(?P<degrees>\d+(?:[.,]\d+)?)\s*[°ºo:d ]?\s*"
    r"(?:(?P<minutes>\d+(?:[.,]\d+)?)\s*['’′´:m ]?\s*"
    r"(?:(?P<seconds>\d+(?:[.,]\d+)?)\s*[\"”″'’′´]*)?)?\s*(?P<after>[NSEWOL])?"
)


def words_of(title: Any) -> set[str]:
    """The words of a column's title, without case or accents.

    Examples
    --------
    >>> sorted(words_of("Área (m²)")), sorted(words_of("plotAreaHa")), sorted(words_of("AREAHA, sq. km"))
    (['area', 'm2'], ['area', 'ha', 'plot'], ['area', 'ha', 'km2'])
    """
    plain = unicodedata.normalize("NFKD", str(title)).encode("ascii", "ignore").decode()
    plain = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower()
    plain = re.sub(r"sq(?:uare)?[\W_]*(?:(k)(?:ilo)?)?m(?:et[a-z]+)?(?![a-z])", r" \1m2", plain)
    return set(re.findall(r"[a-z\d]+", re.sub(r"\barea(?=(ha|m2|km2)\b)", "area ", plain)))


def rank_header(cells: list[str]) -> int:
    """How much a row looks like the header of a table of places."""
    known = _GEOMETRIES.union(*LONGITUDES, *LATITUDES)
    is_data = any(is_geometry_text(cell) or re.match(r"-?\d+[.,]\d", cell) for cell in cells)
    return -1 if is_data else sum(len(words_of(cell) & known) for cell in cells) * (sum(map(bool, cells)) > 1)


def with_whole_titles(table: Table) -> Table:
    """Join a header of two rows: one with units under the titles, or with some titles merged into the row above."""

    def is_unit(cell: str) -> bool:
        return words_of(cell) <= _UNIT_WORDS

    header, records = table.header, table.records
    if sum(map(bool, table.above)) > 1:
        pairs = zip_longest(table.above, header, fillvalue="")
        header = [f"{upper} {title}".strip() if is_unit(title) else title for upper, title in pairs]
    if records and any(map(words_of, records[0][1])) and all(map(is_unit, records[0][1])):
        header = [f"{title} {unit}".strip() for title, unit in zip_longest(header, records[0][1], fillvalue="")]
        records = records[1:]
    return Table(header, records)


class PlaceColumns:
    """Where a table keeps its geometry: as text in one column, or as longitudes and latitudes.

    A boundary's corners may stand side by side, in numbered columns, or one to a row.
    """

    def __init__(self, rows: Sequence[Mapping[str, str]]) -> None:
        titles = list(rows[0]) if rows else []
        written = [title for title in titles if any(is_geometry_text(row[title]) for row in rows)]
        self.shapes = written or [title for title in titles if words_of(title) and words_of(title) <= _GEOMETRIES]
        self.lon, self.lat = (_coordinate_column(titles, names) for names in (LONGITUDES, LATITUDES))
        self.crs = next((title for title in titles if words_of(title) & _CRS), None)
        lons, lats = (_numbered_columns(titles, names) for names in (LONGITUDES, LATITUDES))
        self._pairs = [(lons[number], lats[number]) for number in sorted(lons.keys() & lats.keys())]
        self._spread = _spread_coordinates(rows, titles, self.lon, self.lat) if self.lon and self.lat else {}

    def __bool__(self) -> bool:
        return bool(self.shapes or self._pairs or (self.lon and self.lat))

    def features(self, rows: Sequence[Mapping[str, str]]) -> list[slice]:
        """The rows of each feature. A row that only returns to a boundary's first corner belongs to it."""
        if self.shapes or not (self.lon and self.lat) or not (starts := _boundary_starts(rows)):
            return [slice(at, at + 1) for at in range(len(rows))]
        found: list[slice] = []
        for start, stop in pairwise([*starts, len(rows)]):
            first = rows[found[-1].start] if found and stop - start == 1 else {}
            is_closing = all(first.get(title) == rows[start][title] for title in (self.lon, self.lat))
            found.append(slice(found.pop().start if is_closing else start, stop))
        return found

    def repeated_name(self, rows: Sequence[Mapping[str, str]]) -> str | None:
        """The column in which one plot's name runs on over several points, as it would over its corners."""
        titles = [] if self.shapes or self._pairs else list(rows[0])
        named = (title for title in titles if words_of(title) & _PLOTS and words_of(title) <= _OWNERS)
        return next((title for title in named if _are_long(_changes(rows, title), len(rows))), None)

    def geometry(self, rows: Sequence[Mapping[str, str]]) -> Any:
        """A feature's geometry as written. Of a boundary and a point, the boundary is taken."""
        row = rows[0]
        if shape := max((row[title] for title in self.shapes), key=len, default=""):
            return shape
        places = _places([row], self._pairs)
        if not places and self.lon and self.lat:
            places = _places([self._joined(row) for row in rows], [(self.lon, self.lat)])
        if len(places) == 4 and not shapely.LinearRing(places).is_simple:
            # The corners are in reading order, not around the plot.
            places = shapely.get_coordinates(shapely.MultiPoint(places).convex_hull).tolist()
        return {"type": "Point" if len(places) == 1 else "Polygon", "coordinates": places}

    def _joined(self, row: Mapping[str, str]) -> dict[str, str]:
        """A row with each coordinate in one cell, and the hemisphere that its title names."""
        cells = dict(row)
        for title, others in self._spread.items():
            cells[title] = " ".join(row[own] for own in (title, *others)).strip() if row[title] else ""
            if _SOUTH_OR_WEST.search(title) and re.fullmatch(r"\d{1,3}(\D.*)?(?<![NSEWOL])", cells[title]):
                cells[title] = f"-{cells[title]}"
        return cells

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


def _spread_coordinates(
    rows: Sequence[Mapping[str, str]], titles: list[str], lon: str, lat: str
) -> dict[str, list[str]]:
    """The columns that follow each coordinate's own with the rest of it: minutes, seconds, and a hemisphere."""
    rest: dict[str, list[str]] = {}
    hemispheres: dict[str, str] = {}
    for title, letters in ((lon, "EWOL"), (lat, "NS")):
        after = titles[titles.index(title) + 1 :]
        is_split = len(after) > 1 and words_of(after[0]) & _MINUTES and words_of(after[1]) & _SECONDS
        rest[title] = after[:2] if is_split else []
        for other in after[len(rest[title]) :][:1]:
            if (cells := {row[other] for row in rows} - {""}) and cells <= set(letters):
                hemispheres[title] = other
    # Alone, a column of S and N is as likely yes and no.
    return {title: rest[title] + ([hemispheres[title]] if len(hemispheres) == 2 else []) for title in rest}


def _boundary_starts(rows: Sequence[Mapping[str, str]]) -> list[int]:
    """Where the corners' numbers start again or the plot's name changes; nowhere if the rows are not corners."""
    kinds = {title: words_of(title) - _NUMBER_WORDS for title in rows[0]}
    counters = [title for names in (_CORNERS, _POINTS) for title in kinds if kinds[title] and kinds[title] <= names]
    if not counters:
        return []
    counter = counters[0]
    named = (_changes(rows, title) for title in kinds if title != counter and words_of(title) & _OWNERS)
    renamed = {at for starts in named if _are_long(starts, len(rows)) for at in starts}
    numbers = [int(found[1]) for row in rows if (found := re.fullmatch(r"[A-Za-z]{0,2}[- ]?(\d+)", row[counter]))]
    is_numbered = len(numbers) == len(rows)
    again = {at for at in range(len(rows)) if not at or numbers[at] <= numbers[at - 1]} if is_numbered else set()
    if kinds[counter] <= _CORNERS:
        return sorted(again | renamed)
    return sorted(again) if len(renamed) > 1 and renamed <= again else []


def _changes(rows: Sequence[Mapping[str, str]], title: str) -> list[int]:
    """The rows at which a column takes another value. An empty cell repeats the one above, as merged cells do."""
    filled = [(at, row[title]) for at, row in enumerate(rows) if row[title]]
    return [0, *(at for (_, earlier), (at, value) in pairwise(filled) if value != earlier)] if filled else []


def _are_long(starts: list[int], end: int) -> bool:
    """Whether most runs of rows could be a boundary. One that is too short must not undo the others."""
    lengths = [stop - start for start, stop in pairwise([*starts, end])]
    return 2 * sum(length >= 3 for length in lengths) > len(lengths)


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
