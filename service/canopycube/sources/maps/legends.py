"""Published maps of tree cover and land cover: how their files are named, and what their values mean."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Legend:
    """The meaning of a map's values. With no `forest` classes, they are percent cover.

    `neither` trains no class. `codes` is every value that the product can hold, where that is known.
    """

    title: str
    forest: tuple[int, ...] = ()
    water: tuple[int, ...] = ()
    neither: tuple[int, ...] = ()
    codes: frozenset[int] = frozenset()

    def with_classes(self, forest: tuple[int, ...], water: tuple[int, ...]) -> Legend:
        """Return the legend with the user's classes, where there are any, in place of its own."""
        forest = forest or tuple(value for value in self.forest if value not in water)
        water = water or tuple(value for value in self.water if value not in forest)
        neither = tuple(value for value in self.neither if value not in (*forest, *water))
        return replace(self, forest=forest, water=water, neither=neither)


PERCENT = Legend("percent cover")
MOD44B = Legend("MOD44B")
GFC = Legend("Global Forest Change")
GFC_FIRST_YEAR = 2000

# Open woodland of 15 to 40 % canopy (62, 72, 82) is neither closed forest nor open land.
# Nor are the mosaics 40 and 100, which may be mostly trees or have few.
ESA_CCI = Legend(
    "ESA CCI Land Cover",
    forest=(50, 60, 61, 70, 71, 80, 81, 90, 160, 170),
    water=(210,),
    neither=(0, 40, 62, 72, 82, 100),
    codes=frozenset((*range(0, 230, 10), 11, 12, 61, 62, 71, 72, 81, 82, 121, 122, 151, 152, 153, 201, 202)),
)
WORLDCOVER = Legend("ESA WorldCover", (10, 95), (80,), (0,), frozenset((*range(0, 110, 10), 95)))
IMPACT_OBSERVATORY = Legend("Impact Observatory land cover", (2,), (1,), (0, 10))
ALOS = Legend("ALOS forest/non-forest", (1, 2), (4,), (0,))
# Woody savanna (8) has 30 to 60 % tree cover.
IGBP = Legend("MCD12Q1 (IGBP)", (1, 2, 3, 4, 5), (17,), (0, 8), frozenset(range(18)))
# Savanna (4) and plantations (9) may be open or closed, and 27 was not observed. Other countries' collections add
# classes above Brazil's last, 62, and some of them are forest. 1 and 2 only head groups of classes, so they
# give away its maps of other things, such as clearing or the age of regrowth.
MAPBIOMAS = Legend(
    "MapBiomas",
    forest=(3, 5, 6, 49),
    water=(26, 31, 33),
    neither=(0, 4, 9, 27, *range(63, 100)),
    codes=frozenset(range(100)) - {1, 2},
)

# PRODES writes a clearing of 2019 as 19, and an older one that was first noticed in 2019, a residue, as 59.
PRODES_CLEARED = {year - 2000: year for year in range(2000, 2032)}
PRODES_RESIDUES = {year - 1960: year for year in range(2010, 2032)}
PRODES_FOREST = 100
PRODES_NON_FOREST = 101
PRODES_WATER = 91
# The first is that of the releases up to 2022.
PRODES_CLOUD = (32, 99)
# The Amazon's code 7 holds all that was cleared up to this year.
PRODES_FIRST_YEAR = 2007
PRODES = Legend(
    "PRODES",
    forest=(PRODES_FOREST,),
    water=(PRODES_WATER,),
    neither=PRODES_CLOUD,
    codes=frozenset((*PRODES_CLEARED, *PRODES_RESIDUES, *PRODES_CLOUD, PRODES_FOREST, PRODES_NON_FOREST, PRODES_WATER)),
)

# The values of `reference.legend`.
BY_SETTING = {
    "percent": PERCENT,
    "mapbiomas": MAPBIOMAS,
    "prodes": PRODES,
    "esa-worldcover": WORLDCOVER,
    "esa-cci-lc": ESA_CCI,
    "igbp": IGBP,
}


def prodes_in(year: int, last_year: int) -> Legend:
    """Return the legend of a PRODES map as of an earlier year: what was cleared later was still forest."""
    later = range(year + 1, last_year + 1)
    standing = tuple(code for code, cleared in PRODES_CLEARED.items() if cleared in later)
    undated = tuple(code for code, noticed in PRODES_RESIDUES.items() if noticed in later)
    return replace(PRODES, forest=(*standing, PRODES_FOREST), neither=(*PRODES_CLOUD, *undated))


@dataclass(frozen=True)
class Product:
    """Patterns for a product's names: of any of its files or bands, of its map, and of its other layers."""

    legend: Legend
    names: str
    layer: str = ""
    other_layers: str = ""

    def is_other_layer(self, name: str) -> bool:
        return mentions(name, self.other_layers) and not mentions(name, self.layer)


_PRODUCTS = (
    Product(
        MOD44B,
        "MOD44B|Percent_(Tree_Cover|NonTree|NonVegetated)",
        "Percent_Tree_Cover(?!_SD)",
        "NonTree|NonVegetated|_SD(?![a-z])|Quality|Cloud",
    ),
    Product(GFC, "Hansen_GFC|treecover2000|lossyear|datamask", "treecover", "loss|gain|datamask|first|last"),
    Product(MAPBIOMAS, r"mapbiomas|brasil_coverage|(?<![a-z_])classification_\d{4}$"),
    Product(PRODES, "prodes|PDigital"),
    Product(WORLDCOVER, "WorldCover", other_layers="InputQuality"),
    Product(ESA_CCI, "ESACCI-LC|C3S-LC|lccs_class", other_layers="qualityflag"),
    Product(IGBP, "MCD12Q1|LC_Type1", "LC_Type1", "LC_Type|LC_Prop|(?<![a-z])(QC|LW)(?![a-z])"),
)
UNKNOWN = Product(PERCENT, "", r"tree.?(canopy.?)?cover(?!.*(sd|error|uncert))")


def recognise(names: list[str]) -> Product:
    """Return the product that the names of a file and its bands point to, or UNKNOWN."""
    return next((product for product in _PRODUCTS if any(mentions(name, product.names) for name in names)), UNKNOWN)


def mentions(name: str, pattern: str) -> bool:
    return bool(pattern and re.search(pattern, name, re.IGNORECASE))
