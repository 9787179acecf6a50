"""Ties between sensors: one shift that moves a tile's scenes onto the path and row that it overlaps most.

Within a place, only a scene that is far off is moved. Between sensors even a small shift counts, because all of one's
scenes share it, and every edge would seem to move where that sensor starts.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.pipelines.optical.registration.align import Alignment
from canopycube.sources import Scene

Verdicts = Mapping[str, Mapping[str, Any]]

# A place lies where its first few scenes do. Later ones then leave its tie, and all work that follows from it, alone.
_FIRST_SCENES = 5
# The smallest shift that is made, as a share of registration.tolerance: 6 m, what the two archives claim between them.
_TOLERANCE_SHARE = 0.25
# A tie point's window is 2 km wide, and a tie needs several.
_LEAST_SQUARE_DEGREES = 0.04**2


@dataclass(frozen=True)
class Tie:
    """`alignment` measures one base against the other, and `correction` leads from the bases to their places."""

    members: list[str]
    alignment: Alignment
    correction: NDArray[np.float64]

    @property
    def bases(self) -> tuple[Scene, Scene]:
        return self.alignment.scene, self.alignment.base

    def shift(self, note: Mapping[str, Any], tolerance_metres: float) -> tuple[float, float] | None:
        """Whole metres east and north, given the alignment's note; None if it is too small or too uncertain to make."""
        if "error_m" not in note:
            return None
        east, north = np.rint(np.add(self.correction, (note["east_m"], note["north_m"]))).tolist()
        size = np.hypot(east, north)
        standard_error = note["error_m"] / np.sqrt(note["tie_points"])
        return (east, north) if size > max(_TOLERANCE_SHARE * tolerance_metres, 3 * standard_error) else None


def ties_between(groups: list[list[Scene]], verdicts: Verdicts, lattice: GeoBox) -> list[Tie]:
    """One tie for each place that is a tile and overlaps a place that is not."""
    tiles = [group for group in groups if group[0].tile]
    anchors = [group for group in groups if not group[0].tile and group[0].place]
    if not tiles or not anchors:
        return []
    bases = [_base_of(group, verdicts) for group in anchors]
    footprints = np.array([base.footprint for base in bases], object)
    ties = []
    for group in tiles:
        own = _base_of(group, verdicts)
        shared = shapely.area(shapely.intersection(footprints, own.footprint))
        best = int(shared.argmax())
        if shared[best] > _LEAST_SQUARE_DEGREES:
            correction = _typical_shift(group, verdicts) - _typical_shift(anchors[best], verdicts)
            alignment = Alignment(lattice, own, bases[best], tolerance_metres=0, local=False)
            ties.append(Tie([scene.id for scene in group], alignment, correction))
    return ties


def _base_of(group: list[Scene], verdicts: Verdicts) -> Scene:
    return next((scene for scene in group if verdicts.get(scene.id, {}).get("status") == "base"), group[0])


def _typical_shift(group: list[Scene], verdicts: Verdicts) -> NDArray[np.float64]:
    """Metres east and north by which a place's scenes lie from its base."""
    base = _base_of(group, verdicts).id
    own = (verdicts.get(scene.id, {}) for scene in group)
    agreeing = [each for each in own if each.get("status") == "in place" and each["base"] == base]
    return np.median([(0, 0), *((each["east_m"], each["north_m"]) for each in agreeing[:_FIRST_SCENES])], axis=0)
