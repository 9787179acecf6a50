"""The coarse map that trains every acquisition, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import shapely

from canopycube.sources.maps import layers
from canopycube.sources.maps.layers import Tile


@dataclass(frozen=True)
class Reference:
    """One year of a reference map, as plain data. It holds percent cover, or classes if `forest_values` names some."""

    source: str
    year: int | None
    tiles: tuple[Tile, ...] = field(repr=False)
    footprint: shapely.Geometry = field(repr=False)
    forest_values: tuple[int, ...] = ()
    water_values: tuple[int, ...] = ()
    unknown_values: tuple[int, ...] = ()
    points_across: int = 1

    @property
    def fingerprint(self) -> str:
        legend = self.forest_values, self.water_values, self.unknown_values
        return layers.tiles_fingerprint(self.tiles, legend, self.points_across)

    def describe(self) -> dict[str, Any]:
        """Return what a cube records about the map."""
        classes = {"forest_values": list(self.forest_values), "water_values": list(self.water_values)}
        return {
            "source": self.source,
            "year": self.year,
            "kind": "classes" if self.forest_values else "percent cover",
            **(classes if self.forest_values else {}),
            "files": [tile.name for tile in self.tiles],
            "fingerprint": self.fingerprint,
        }
