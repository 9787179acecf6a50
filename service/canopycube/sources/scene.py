"""A scene, and the listing of a source's scenes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from canopycube.sources.stored_scene import BANDS, Conditions, Edition, Instrument, Layer, QaLayout, StoredScene

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["BANDS", "Conditions", "Edition", "Instrument", "Layer", "Listing", "PassedOver", "QaLayout", "Scene"]


@dataclass(frozen=True, slots=True)
class Scene(StoredScene):
    """One acquisition: its `id`, `sensor`, `date`, `footprint`, `cloud_cover`, and the files of its `bands`."""

    def load(self) -> xr.Dataset:
        """Read the whole scene on its own grid: reflectance from 0 to 1, with NaN for fill."""
        from canopycube.sources.scene_dataset import load_scene

        return load_scene(self)


@dataclass(frozen=True, slots=True)
class PassedOver:
    """Something in a source that is not used. `damaged` marks a wanted scene that is corrupt or incomplete."""

    id: str
    reason: str
    damaged: bool = False


@dataclass(frozen=True)
class Listing:
    """What a source holds. Scenes are sorted by date, then id.

    `stand_ins` gives, for a scene's id, those that `best` left out in its favour, the next choice first.
    `tables` gives the table of the job that each id came from.
    """

    scenes: list[Scene]
    passed_over: list[PassedOver]
    stand_ins: Mapping[str, list[Scene]] = field(default_factory=dict)
    tables: Mapping[str, str] = field(default_factory=dict)
