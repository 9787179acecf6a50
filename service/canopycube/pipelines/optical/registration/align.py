"""The align step: dense tie points for a scene that seems to be off, and the warp that puts it right."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.errors import SceneError
from canopycube.pipelines.optical.registration.chips import PIXEL_METRES, clear_values, one_band, outline_on
from canopycube.sources import Scene
from canopycube.sources.reading import SceneReader
from canopycube.sources.warp import Warp
from canopycube.work.store import WorkStore
from canopykernels.imagery.tie_points import measure_shifts, texture_spectra
from canopykernels.imagery.warping import Field, fit_field

_WINDOW, _MIN_STEP, _MAX_NODES = 64, 32, 28
# Each pass measures what the one before left, on windows that are less bent.
_PASSES = 3
# A field that misses its own tie points by this share of its size is no evidence to move a scene on.
_MAX_ERROR_SHARE = 0.5


@dataclass(frozen=True)
class Alignment:
    lattice: GeoBox
    scene: Scene
    base: Scene
    tolerance_metres: float
    local: bool


def align_scene(work: WorkStore, key: str, alignment: Alignment) -> None:
    try:
        note = find_warp(alignment)
    except SceneError:
        note = {"status": "unconfirmed"}  # Whether the damage costs a scene its place is for staging to say.
    work.finish(key, note)


def find_warp(alignment: Alignment) -> dict[str, Any]:
    """Return the scene's status and evidence and, if it is to be moved, the fields of its `warp`."""
    nodes = _Nodes(alignment)
    base, warp, applied = nodes.spectra(alignment.base, None), None, np.zeros((len(nodes.places), 2))
    for _ in range(_PASSES):
        shifts = applied + measure_shifts(nodes.spectra(alignment.scene, warp), base)
        if (field := fit_field(nodes.places, shifts, nodes.places, local=alignment.local)) is None:
            return {"status": "unconfirmed"}
        warp, applied = nodes.warp(field), field.shifts
        if field.model == "shift":
            break
    assert field is not None
    measured = field.shifts[~np.isnan(shifts[:, 0])] * PIXEL_METRES
    (down, right), size = measured.mean(axis=0), float(np.sqrt(np.square(measured).sum(axis=1).mean()))
    metres = {"east_m": right, "north_m": -down, "rms_m": size, "error_m": field.error * PIXEL_METRES}
    note = {name: round(float(value), 1) for name, value in metres.items()} | {"tie_points": field.ties}
    if size <= alignment.tolerance_metres:
        return note | {"status": "in place"}
    if metres["error_m"] > _MAX_ERROR_SHARE * size:
        return note | {"status": "unconfirmed"}
    return note | {"status": "moved", "model": field.model, "warp": warp}


class _Nodes:
    """Windows in rows and columns over the ground that the scene shares with its base."""

    def __init__(self, alignment: Alignment) -> None:
        self._lattice = alignment.lattice
        shared = alignment.scene.footprint.intersection(alignment.base.footprint)
        left, top, right, bottom = map(round, outline_on(self._lattice, shared).bounds)
        self._step = max(_MIN_STEP, -(-max(right - left, bottom - top) // _MAX_NODES))
        self._tops, self._lefts = (
            np.arange(first, max(last - _WINDOW // 2, first + 1), self._step)
            for first, last in ((top, bottom), (left, right))
        )
        self.places = np.indices((len(self._tops), len(self._lefts)), float).reshape(2, -1).T

    def spectra(self, scene: Scene, warp: Warp | None) -> NDArray[np.complex64]:
        rows, starts = [], self._lefts - self._lefts[0]
        corners = (self._lattice.transform * Affine.translation(self._lefts[0], top) for top in self._tops)
        places = [GeoBox((_WINDOW, starts[-1] + _WINDOW), corner, self._lattice.crs) for corner in corners]
        with SceneReader(one_band(scene), warp) as reader:
            reader.prefetch(places)
            for place in places:
                strip = clear_values(reader.read(place))
                rows.append(texture_spectra(np.stack([strip[:, start : start + _WINDOW] for start in starts])))
        return np.concatenate(rows)

    def warp(self, field: Field) -> Warp:
        x, y = self._lattice.transform * (self._lefts[0] + _WINDOW / 2, self._tops[0] + _WINDOW / 2)
        nodes = field.shifts.reshape(len(self._tops), len(self._lefts), 2)
        metres = (nodes[:1, :1] if field.model == "shift" else nodes) * PIXEL_METRES
        east, north = metres[..., 1].round(1).tolist(), (-metres[..., 0]).round(1).tolist()
        return Warp(float(x), float(y), float(self._step * PIXEL_METRES), east, north)
