"""How much ground each scene of a plan gives, and how much of its files that takes to read."""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio.features import shapes

from canopycube.geo import CHUNK
from canopycube.geo.geometry import project
from canopycube.planning.places import group_by_place
from canopycube.planning.plan import Plan
from canopycube.planning.probing import Files, is_remote, kind_of

# As the steps have them: the patches of a sample, the chips of a scene and of an overlap, and a view task's blocks.
_PATCHES, _CHIPS, _OVERLAP_CHIPS = 48, 8, 32
_PATCH_KM = 112 * 0.03
_PART = 8
_MATCHED_IN_PLACE = 3
_HEAD_BYTES, _REQUEST_BYTES, _BATCH_BYTES = 32 * 2**10, 2 * 2**20, 32 * 2**20


@dataclass(frozen=True)
class Workload:
    """Each array has a value for each scene.

    `pixels` and `blocks` are those of the cube that it fills. `parts` are its view tasks, `overlaps` the scenes that
    it is matched to, and `is_registered` says whether its shift is measured.
    """

    pixels: NDArray[np.float64]
    blocks: NDArray[np.float64]
    parts: NDArray[np.int64]
    overlaps: NDArray[np.int64]
    is_registered: NDArray[np.bool_]
    is_warped: NDArray[np.bool_]
    is_remote: NDArray[np.bool_]
    bytes_read: NDArray[np.float64]
    requests: NDArray[np.float64]
    places: int


def workload_of(plan: Plan, files: dict[str, Files]) -> Workload:
    scenes = [scene for _, scene in plan.all_scenes()]
    density, filled, tile_km, is_warped = np.array([files[kind_of(s)] for s in scenes], float).reshape(-1, 4).T
    layers = np.array([len({own.href for own in (*s.bands.values(), s.thermal, s.qa) if own}) for s in scenes])
    block_km = CHUNK * plan.grid.transform.a / 1000
    whole, inside, touched = _areas_km2(plan, float(tile_km.max(initial=0)) / 2)
    parts = np.array([_parts(plan, plan.coverage[scene.id]) for scene in scenes], int)
    groups = group_by_place(scenes) if plan.job.registration.method != "none" else []
    registered = {scene.id for group in groups if len(group) > 1 or plan.base for scene in group}
    is_registered = np.array([scene.id in registered for scene in scenes], bool)
    overlaps = _overlaps(plan)

    def scattered(count: int) -> NDArray[np.float64]:
        """The area of the tiles that so many patches fall in."""
        return whole * -np.expm1(-count * (_PATCH_KM + tile_km) ** 2 / whole)

    # Where two tasks meet, both read the tiles. The first also reads the sample, of which a part is its own.
    viewed = touched * np.where(parts > 1, (1 + tile_km / (_PART * block_km)) ** 2, 1)
    sampled = scattered(_PATCHES) * (1 - touched / np.maximum(parts, 1) / whole)
    patches = sampled + is_registered * scattered(_CHIPS) / np.maximum(layers - 1, 1)
    patches += 2 * overlaps * scattered(_OVERLAP_CHIPS)
    openings = layers * (parts + 2 * overlaps) + 2 * is_registered
    payload = density * (viewed + patches)
    # A request takes a row of tiles of one file; or several rows, where all of a scene is asked for at once.
    apart = patches - sampled + scattered(_PATCHES)
    rows = layers * (np.sqrt(viewed * parts) / tile_km + apart / (tile_km * (_PATCH_KM + tile_km)))
    is_all_read = (touched > 0.9 * whole) & (density * whole < _BATCH_BYTES)
    in_runs = layers + payload / _REQUEST_BYTES + is_registered * _CHIPS / 2
    blocks = np.array([len(plan.coverage[scene.id]) for scene in scenes], float)
    if shapely.get_num_geometries(plan.region) == 1:
        # Coverage has a margin and counts fill. A compact shape of this area touches so many blocks, on average.
        blocks = np.minimum(blocks, (np.sqrt(inside * filled) / block_km + 1) ** 2)
    return Workload(
        pixels=inside * filled / (block_km / CHUNK) ** 2,
        blocks=blocks,
        parts=parts,
        overlaps=overlaps,
        is_registered=is_registered,
        is_warped=is_warped > 0,
        is_remote=np.array([is_remote(scene) for scene in scenes], bool),
        bytes_read=payload + _HEAD_BYTES * (openings - layers),
        requests=openings + np.where(is_all_read, in_runs, rows),
        places=sum(group[0].id in registered for group in groups),
    )


def _mapped_ground(plan: Plan) -> shapely.Geometry:
    """What is read of the scenes: the region's whole blocks, or the boxes around the parts of a scattered one."""
    if plan.is_scattered:
        assert plan.grid.crs is not None
        return shapely.union_all(shapely.envelope(shapely.get_parts(project(plan.region, plan.grid.crs.proj))))
    mask = np.zeros([math.ceil(side / CHUNK) for side in plan.grid.shape.yx], np.uint8)
    mask[*plan.block_indices.T] = 1
    pieces = shapes(mask, mask > 0, transform=plan.grid.transform * Affine.scale(CHUNK))
    blocks = shapely.MultiPolygon([shapely.geometry.shape(piece) for piece, _ in pieces])
    return blocks.intersection(shapely.box(*plan.grid.boundingbox))


def _areas_km2(plan: Plan, margin_km: float) -> tuple[NDArray[np.float64], ...]:
    """Of each footprint: all of it, the part on mapped ground, and the part within a margin of that."""
    mapped = _mapped_ground(plan)
    areas = [shapely.area(plan.outlines)]
    widened = shapely.union_all(shapely.buffer(shapely.get_parts(mapped), margin_km * 1000, join_style="mitre"))
    areas += [_areas_within(plan.outlines, ground) for ground in (mapped, widened)]
    return tuple(np.maximum(area / 1e6, 1e-6) for area in areas)


def _areas_within(outlines: NDArray, ground: shapely.Geometry) -> NDArray[np.float64]:
    """Only the parts that an outline's edge cuts are intersected with it, since the ground may have thousands."""
    parts = shapely.get_parts(ground)
    tree, part_areas = shapely.STRtree(parts), shapely.area(parts)
    areas = np.zeros(len(outlines))
    for position, outline in enumerate(shapely.make_valid(outlines)):
        whole = tree.query(outline, "contains")
        cut = np.setdiff1d(tree.query(outline), whole, assume_unique=True)
        areas[position] = part_areas[whole].sum() + shapely.area(shapely.intersection(parts[cut], outline)).sum()
    return areas


def _parts(plan: Plan, positions: NDArray[np.int32]) -> int:
    if len(positions) <= _PART**2:
        return min(len(positions), 1)
    rows, cols = (plan.block_indices[positions] // _PART).T
    return len(np.unique(rows * 2**20 + cols))


def _overlaps(plan: Plan) -> NDArray[np.int64]:
    """A scene is matched to a few before it in its own place, and to one in each place that it touches."""
    counts = dict.fromkeys((scene.id for _, scene in plan.all_scenes()), 0)
    for scenes in plan.scenes.values() if plan.job.matching.method != "none" else ():
        groups = group_by_place(scenes)
        tree = shapely.STRtree([group[0].footprint for group in groups])
        for group in groups:
            others = len(tree.query(group[0].footprint, "intersects")) - 1
            counts |= {
                scene.id: min(at, _MATCHED_IN_PLACE) + others // (1 if at else 2) for at, scene in enumerate(group)
            }
    return np.array(list(counts.values()), int)
