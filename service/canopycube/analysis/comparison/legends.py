"""What the values of a raster of loss mean."""

from __future__ import annotations

import re
from dataclasses import dataclass

from canopycube.analysis.comparison.losses import CALENDAR_YEARS, Calendar
from canopycube.errors import InputError
from canopycube.sources.maps import legends as products

# A value stands for a year of loss, or for one of these.
NO_LOSS, UNDATED, NOT_COVERED, UNEXPECTED = 0, 1, -1, -2
YEARS = range(1970, 2081)
_WORDS = {"loss": UNDATED, "none": NO_LOSS, "nodata": NOT_COVERED}
_PAIR = re.compile(r"\s*(\w+|-\d+)\s*[=:]\s*(\w+|-\d+)\s*")
# Files that do not tag their no-data value mostly use one of these.
_FILLS = dict.fromkeys((-32768, -9999, -1, 255, 65535), NOT_COVERED)
CHOICES = "gfc, prodes, year, or pairs such as 3=loss,0=nodata or 1=2019,2=2020"


@dataclass(frozen=True)
class LossLegend:
    """The meaning of each value, and `otherwise` of the rest. `first_year` is the first for which loss is mapped.

    A map that `watches_once` does not look again at land that it has seen cleared.
    """

    title: str
    meanings: dict[int, int]
    otherwise: int = UNEXPECTED
    first_year: int | None = None
    calendar: Calendar = CALENDAR_YEARS
    watches_once: bool = False

    @property
    def years(self) -> list[int]:
        return [meaning for meaning in self.meanings.values() if meaning in YEARS]


GFC = LossLegend(
    products.GFC.title,
    _FILLS | {0: NO_LOSS} | {code: products.GFC_FIRST_YEAR + code for code in range(1, 40)},
    first_year=products.GFC_FIRST_YEAR + 1,
)
# PRODES watches only primary forest. A residue was cleared at an unknown time before it was noticed. Codes 1, 3 and 5
# are no year's, and show the other legend of its oldest rasters.
PRODES = LossLegend(
    products.PRODES.title,
    _FILLS
    | dict.fromkeys(products.PRODES.codes - {1, 3, 5}, NOT_COVERED)
    | {code: year for code, year in products.PRODES_CLEARED.items() if year > products.PRODES_FIRST_YEAR}
    | {products.PRODES_FOREST: NO_LOSS},
    first_year=products.PRODES_FIRST_YEAR + 1,
    calendar=Calendar(months_early=5),
    watches_once=True,
)
YEAR = LossLegend("years of loss", _FILLS | {0: NO_LOSS} | {year: year for year in YEARS})
_NAMED = {"gfc": GFC, "prodes": PRODES, "year": YEAR}


def parse_legend(text: str) -> LossLegend:
    """Return a legend by its name, or from pairs of a value and its meaning. Other values then mean no loss.

    Examples
    --------
    >>> parse_legend("1=2019, 2=2020").meanings
    {1: 2019, 2: 2020}
    """
    if named := _NAMED.get(text.strip().lower()):
        return named
    meanings = {}
    for pair in re.split("[,;]", text.lower().replace("no-data", "nodata")):
        found = _PAIR.fullmatch(pair)
        value, meaning = sorted(found.groups(), key=_WORDS.__contains__) if found else ("", "")
        is_year = meaning.isdecimal() and int(meaning) in YEARS
        if not value.lstrip("-").isdecimal() or not (is_year or meaning in _WORDS):
            raise InputError(f"The legend cannot be read at {pair.strip()!r}. Give {CHOICES}.")
        meanings[int(value)] = int(meaning) if is_year else _WORDS[meaning]
    if max(meanings.values()) < UNDATED:
        raise InputError(f"The legend {text!r} names no value as loss. Give {CHOICES}.")
    return LossLegend("a stated legend", meanings, otherwise=NO_LOSS)
