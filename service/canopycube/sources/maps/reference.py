"""The coarse map that trains every acquisition, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import shapely

from canopycube.sources.maps import layers
from canopycube.sources.maps.layers import Tile


@dataclass(frozen=True)
class Reference:
    """One year of a reference map, as plain data. It holds percent cover, or classes if `forest_values` names some.

    `full_cover` is the value of a closed canopy. `loss_tiles` and `mask_tiles` are Global Forest Change's `lossyear`
    and `datamask`. `is_stored` tells the user's own files from a catalogue's.
    """

    source: str
    year: int | None
    tiles: tuple[Tile, ...] = field(repr=False)
    footprint: shapely.Geometry = field(repr=False)
    forest_values: tuple[int, ...] = ()
    water_values: tuple[int, ...] = ()
    unknown_values: tuple[int, ...] = ()
    points_across: int = 1
    full_cover: int = 100
    loss_tiles: tuple[Tile, ...] = field(default=(), repr=False)
    mask_tiles: tuple[Tile, ...] = field(default=(), repr=False)
    product: str = ""
    is_stored: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def all_tiles(self) -> tuple[Tile, ...]:
        return *self.tiles, *self.loss_tiles, *self.mask_tiles

    @property
    def fingerprint(self) -> str:
        legend = self.forest_values, self.water_values, self.unknown_values, self.full_cover
        loss_until = self.year if self.loss_tiles else None
        return layers.tiles_fingerprint(self.all_tiles, legend, self.points_across, loss_until)

    def describe(self) -> dict[str, Any]:
        """Return what a cube records about the map."""
        classes = {"forest_values": list(self.forest_values), "water_values": list(self.water_values)}
        return {
            "source": self.source,
            "year": self.year,
            "kind": "classes" if self.forest_values else "percent cover",
            **(classes if self.forest_values else {}),
            "product": self.product or None,
            "files": list(dict.fromkeys(tile.name for tile in self.all_tiles)),
            "bands": list(dict.fromkeys(tile.band_name or str(tile.band) for tile in self.all_tiles)),
            "warnings": list(self.warnings),
            "fingerprint": self.fingerprint,
        }
