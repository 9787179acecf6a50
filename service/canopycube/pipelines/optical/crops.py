"""Reading only the land under a scattered region, such as farm plots, which fills little of any block."""

import numpy as np
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.geo.blocks import Block
from canopycube.geo.boxes import Box
from canopycube.pipelines.optical.windows import halo_of
from canopycube.planning.plan import Plan
from canopycube.sources.reading import SceneReader
from canopykernels.imagery.observation import blank

# So many parts touch most of a block's source tiles anyway.
_MOST_CROPS = 16


def crops_of(plan: Plan) -> dict[Block, list[Box]]:
    """The boxes to read, counted from the corner of a block's halo. A block that is not listed is read whole."""
    if not plan.is_scattered:
        return {}
    grid = plan.grid
    outlines = {block: outline for block, outline in plan.blocks.items() if outline is not None}
    crops = {block: _boxes_around(outline, block.window(grid), halo_of(grid)) for block, outline in outlines.items()}
    return {block: boxes for block, boxes in crops.items() if 0 < len(boxes) <= _MOST_CROPS}


def _boxes_around(outline: shapely.Geometry, block: GeoBox, halo: int) -> list[Box]:
    boxes = []
    for west, south, east, north in shapely.bounds(shapely.get_parts(outline)) if not outline.is_empty else ():
        left, top = np.floor(~block.transform * (west, north)).clip(0)
        right, bottom = np.ceil(~block.transform * (east, south))
        boxes.append(Box.of(top, left, bottom + 2 * halo, right + 2 * halo))
    return sorted(boxes, key=lambda box: box.edges)


def crop_windows(place: GeoBox, crops: list[Box]) -> list[GeoBox]:
    """The windows that `read_cropped` reads of `place`."""
    return [place[box] for box in _within(place, crops)] if crops else [place]


def read_cropped(reader: SceneReader, place: GeoBox, crops: list[Box]) -> NDArray[np.int16]:
    """The observation on `place`, blank outside any `crops`."""
    if not crops:
        return reader.read(place)
    observed = blank(place.shape.yx)
    for box in _within(place, crops):
        observed[:, *box] = reader.read(place[box])
    return observed


def _within(place: GeoBox, crops: list[Box]) -> list[Box]:
    return [box for crop in crops if not (box := crop.overlap(Box.whole(place.shape.yx))).is_empty]
