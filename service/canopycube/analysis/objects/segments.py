"""One set of segments for several dates, each classed for every epoch (Hirschmugl et al., section 4)."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from canopycube.analysis.objects import legend, polygons
from canopycube.analysis.objects.cutting import Cutter, Objects
from canopycube.analysis.objects.study import Study
from canopycube.analysis.objects.tally import Tally
from canopycube.analysis.objects.tiling import Claim, Tile, map_tiles
from canopycube.analysis.windows import Window, choose_step, grid_of, steps
from canopycube.io.outputs import delivered
from canopycube.job.objects import SegmentSettings
from canopycube.sources.scene import BANDS
from canopykernels.objects.updating import Cover, cover_from_shares


def find_segments(study: Study, settings: SegmentSettings) -> Iterator[pd.DataFrame]:
    """Yield a table for each tile, with polygons in the cube's CRS."""
    extents = study.extents()
    cutter = Cutter.fitted(study.cube, extents.values(), _epochs(study, settings), settings)
    return polygons.numbered(map_tiles(study.cube, extents, _Segmenter(cutter, settings)))


def segment_table(study: Study) -> pd.DataFrame:
    return polygons.gathered(find_segments(study, study.job.segments), grid_of(study.cube))


def write_segments(study: Study, out: str | os.PathLike[str], *, overwrite: bool = False) -> dict[str, Any]:
    """Write the segments to a .gpkg or .geojson file, and return their totals."""
    location, settings = polygons.vector_destination(out, study.source, overwrite), study.job.segments
    tally = Tally(study, _epochs(study, settings))
    tables = find_segments(study, settings)
    with delivered(location) as path:
        polygons.write_polygons(map(tally.add_objects, tables), path, grid_of(study.cube), "objects")
    return study.about() | {"file": location} | tally.sizes(settings.min_area) | tally.summary(_names(settings))


def _epochs(study: Study, settings: SegmentSettings) -> list[str]:
    chosen = {choose_step(study.cube, "epoch", name) for name in settings.epochs}
    return [name for name in steps(study.cube, "epoch") if name in chosen or not chosen]


def _names(settings: SegmentSettings) -> NDArray[np.object_]:
    return legend.CODES if settings.legend == "trees" else legend.PLAIN


@dataclass(frozen=True)
class _Segmenter:
    cutter: Cutter
    settings: SegmentSettings

    def __call__(self, window: Window, work: tuple[Tile, None]) -> tuple[pd.DataFrame, Claim] | None:
        if (objects := self.cutter.cut(window, work[0])) is None:
            return None
        epochs, classes = list(self.cutter.epochs), []
        columns: dict[str, NDArray] = {}
        for epoch in epochs:
            tree, water = objects.shares(epoch)
            attributes = {"tree_cover": 100 * tree} | _spectral_attributes(objects, epoch)
            classes.append(self._classes(attributes, tree, water))
            columns |= {f"{name}_{epoch}": values.round(4) for name, values in attributes.items()}
        return objects.report(legend.class_columns(epochs, np.array(classes).T, _names(self.settings)) | columns)

    def _classes(self, attributes: dict[str, NDArray], tree: NDArray, water: NDArray) -> NDArray[np.int64]:
        if self.settings.legend == "trees":
            return cover_from_shares(tree, water)
        ranges = [(attributes[name].round(4), *ends) for name, ends in self.settings.forest.items()]
        forest = np.all([(low <= values) & (values <= high) for values, low, high in ranges], axis=0)
        unknown = np.isnan([tree, *(values for values, _, _ in ranges)]).any(axis=0)
        return np.select([unknown, forest, water > 0.5], [Cover.CS, Cover.TC, Cover.WA], Cover.OL)


def _spectral_attributes(objects: Objects, epoch: str) -> dict[str, NDArray[np.float64]]:
    """The mean and standard deviation of NDVI and of each band."""
    seen, layers = objects.seen(epoch), {band: objects.window.read(band, epoch) for band in BANDS}
    ndvi = (layers["nir"] - layers["red"]) / np.maximum(layers["nir"] + layers["red"], 1e-3)
    attributes = {}
    for name, layer in ({"ndvi": ndvi.clip(-1, 1)} | layers).items():
        attributes[name] = mean = objects.mean(layer, seen)
        attributes[f"{name}_sd"] = np.sqrt((objects.mean(layer**2, seen) - mean**2).clip(0))
    return attributes
