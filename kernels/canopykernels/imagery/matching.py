"""Matching scenes to each other in their overlaps: the four adjustments of Hirschmugl et al. (2008, 3.3).

An adjustment is a curve for each band, shape (band, 2, KNOTS): observed values, and what they become.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery import spectra
from canopykernels.imagery.observation import CLOUD, DOUBTFUL, FLAGS, N_BANDS, NIR, NO_DATA, RED, SHADOW, VALID
from canopykernels.neighbourhood import local_max

KNOTS = 33
MIN_PIXELS = 1000
_ENDS = np.array([-32000.0, 32000.0])
_LOWEST = np.iinfo(np.int16).min
_QUANTILES = np.linspace(0.005, 0.995, KNOTS - 2)
# Unchanged pixels lie within this many robust standard deviations of the first principal axis.
_UNCHANGED_SPREADS = 2.0
# Du et al. (2001) trust an overlap whose unchanged pixels correlate this well.
_MIN_CORRELATION = 0.9


class Overlap(NamedTuple):
    """The same clear pixels in two scenes, each of shape (band, n), and what the reference says of them."""

    first: NDArray[np.int16]
    second: NDArray[np.int16]
    forest: NDArray[np.bool_]
    open: NDArray[np.bool_]


# Two scenes by their numbers, the lower first.
Pair = tuple[int, int]
# Yields the overlap of each pair in turn. A region's overlaps need not fit in memory together.
ReadOverlaps = Callable[[Sequence[Pair]], Iterable[Overlap]]
Curves = dict[int, NDArray[np.float64]]


def clear_land(observed: NDArray[np.int16], forest: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Pixels away from cloud, shadow and water, flagged or not. `forest` marks where the reference has forest."""
    clear = observed[FLAGS] & (VALID | CLOUD | SHADOW | DOUBTFUL) == VALID
    if (clear & forest).sum() >= MIN_PIXELS:
        # Cloud is white, where soil is far brighter in red. Without a blue band, green serves.
        short = next(band for band in observed[: RED + 1] if (band[clear] != NO_DATA).any())
        haze = short - 0.5 * observed[RED]
        clear &= haze < np.median(haze[clear & forest]) + 200
        clear &= observed[NIR] > 0.65 * np.median(observed[NIR][clear & forest])
    return clear & ~local_max(~clear & (observed[FLAGS] > 0), 2)


def adjust(bands: NDArray[np.int16], curves: NDArray[np.float64]) -> None:
    """Pass the bands of an observation through their curves, in place."""
    for values, (observed, matched) in zip(bands, curves):
        adjusted = np.rint(np.interp(values, observed, matched)).clip(*_ENDS)
        np.copyto(values, adjusted, casting="unsafe", where=values != NO_DATA)


def adjusted(bands: NDArray[np.int16], curves: NDArray[np.float64]) -> NDArray[np.int16]:
    adjust(copy := bands.copy(), curves)
    return copy


def match_scenes(pairs: Iterable[Pair], read: ReadOverlaps, method: str) -> Curves:
    """Return the curves of every scene that has an overlap. Scenes are numbered from the master outwards.

    Each block of connected scenes is then moved as one, so that its forest lies where the later steps expect it.
    Each overlap is read twice.
    """
    curves: Curves = {}
    for block in _blocks(sorted(pairs)):
        fitted = _all_at_once(block, read) if method == "pca" else _one_by_one(block, read, method)
        counts = _forest_histograms(block, read, fitted)
        if counts[0].sum() < MIN_PIXELS:
            continue
        counts[:, NO_DATA - _LOWEST] = 0
        for band in np.flatnonzero(counts.any(axis=1)):
            shift = spectra.FOREST[band] - _median(counts[band])
            for curve in fitted.values():
                curve[band, 1] += shift
        curves |= fitted
    return curves


def mean_difference(first: NDArray[np.int16], second: NDArray[np.int16]) -> NDArray[np.float64]:
    """For each band, the size of the mean difference of pixels of shape (band, n); NaN without pixels."""
    known = (first != NO_DATA) & (second != NO_DATA)
    total = np.abs(((first.astype(float) - second) * known).sum(axis=1))
    return np.divide(total, known.sum(axis=1), out=np.full(N_BANDS, np.nan), where=known.any(axis=1))


def _blocks(pairs: list[Pair]) -> list[list[Pair]]:
    """Group the pairs whose scenes are connected through overlaps."""
    if not pairs:
        return []
    block_of = _components(np.array(pairs), np.max(pairs) + 1)
    blocks = defaultdict(list)
    for pair in pairs:
        blocks[block_of[pair[0]]].append(pair)
    return list(blocks.values())


def _components(pairs: NDArray[np.int64], scenes: int) -> NDArray[np.int32]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), (scenes, scenes))
    return connected_components(links, directed=False)[1]


def _forest_histograms(pairs: list[Pair], read: ReadOverlaps, curves: Curves) -> NDArray[np.int64]:
    """How often the adjusted forest of these overlaps takes each value from _LOWEST up, shape (band, value)."""
    counts = np.zeros((N_BANDS, 2**16), np.int64)
    for pair, overlap in zip(pairs, read(pairs)):
        for scene, pixels in zip(pair, (overlap.first, overlap.second)):
            for band, values in enumerate(adjusted(pixels[:, overlap.forest], curves[scene])):
                np.add.at(counts[band], values.astype(np.int64) - _LOWEST, 1)
    return counts


def _median(counts: NDArray[np.int64]) -> float:
    """Return the median of the values that a histogram from _LOWEST up counts.

    >>> _median(np.array([1, 0, 1, 0, 0, 2])) - _LOWEST
    3.5
    """
    so_far = counts.cumsum()
    middle = (so_far[-1] - 1) // 2, so_far[-1] // 2
    return float(np.searchsorted(so_far, middle, side="right").mean()) + _LOWEST


def _one_by_one(pairs: list[Pair], read: ReadOverlaps, method: str) -> Curves:
    """Each scene is matched to its neighbours that are matched already."""
    neighbours = defaultdict(list)
    for first, second in pairs:
        neighbours[first].append(second)
        neighbours[second].append(first)
    master = min(neighbours)
    curves = {master: np.stack([_line(1, 0)] * N_BANDS)}
    waiting = sorted(neighbours[master])
    while waiting:
        if (scene := heapq.heappop(waiting)) in curves:
            continue
        matched = sorted(other for other in neighbours[scene] if other in curves)
        observed, target = [], []
        for other, overlap in zip(matched, read([(min(scene, other), max(scene, other)) for other in matched])):
            own, theirs = (overlap.first, overlap.second) if scene < other else (overlap.second, overlap.first)
            observed.append(own)
            target.append(adjusted(theirs, curves[other]))
        bands = zip(np.hstack(observed), np.hstack(target))
        curves[scene] = np.stack([_curve(*_both_known(x, y), method) for x, y in bands])
        for other in neighbours[scene]:
            heapq.heappush(waiting, other)
    return curves


def _curve(x: NDArray, y: NDArray, method: str) -> NDArray[np.float64]:
    if len(x) < MIN_PIXELS or min(x.std(), y.std()) == 0:
        return _line(1, 0)
    if method == "histogram":
        # Steps of a thousandth keep the knots in order where values repeat.
        observed, matched = np.quantile(x, _QUANTILES) + np.arange(KNOTS - 2) / 1000, np.quantile(y, _QUANTILES)
        below, above = _ENDS + (matched - observed)[[0, -1]]
        return np.array([[_ENDS[0], *observed, _ENDS[1]], [below, *matched, above]])
    kept = _unchanged(x, y) if method == "unchanged" else slice(None)
    x, y = x[kept], y[kept]
    return _line(*np.polyfit(x, y, 1)) if _is_linear(x, y) else _line(1, y.mean() - x.mean())


def _is_linear(x: NDArray, y: NDArray) -> bool:
    """Two views of unbroken forest are not: a line through their noise would flatten every clearing."""
    return bool(min(x.std(), y.std()) > 0 and np.corrcoef(x, y)[0, 1] > _MIN_CORRELATION)


def _all_at_once(pairs: list[Pair], read: ReadOverlaps) -> Curves:
    """Gains and offsets that equalize the unchanged pixels of all overlaps, with no master (Du et al. 2001)."""
    scenes, positions = np.unique(pairs, return_inverse=True)
    moments = np.empty((len(pairs), N_BANDS, 4))
    for row, overlap in zip(moments, read(pairs)):
        row[:] = [_moments(*_both_known(x, y)) for x, y in zip(overlap.first, overlap.second)]
    lines = []
    for band in range(N_BANDS):
        is_used = moments[:, band, 0] > 0
        _, first_mean, second_mean, log_ratio = moments[is_used, band].T
        used = positions.reshape(-1, 2)[is_used]
        # The solution of least norm leaves the block's mean gain at one, and so keeps its radiometric resolution.
        solve = _difference_solver(used, len(scenes))
        gains = np.exp(solve(log_ratio))
        offsets = solve(gains[used[:, 1]] * second_mean - gains[used[:, 0]] * first_mean)
        lines.append([_line(gain, offset) for gain, offset in zip(gains, offsets)])
    return dict(zip(scenes.tolist(), np.stack(lines, axis=1)))


def _difference_solver(pairs: NDArray[np.int64], scenes: int) -> Callable[[NDArray], NDArray[np.float64]]:
    """Return a function from each pair's first minus its second to the scenes' values, by least squares and norm."""
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import splu

    places = np.arange(pairs.size, dtype=np.int32) // 2, pairs.ravel().astype(np.int32)
    design = coo_array((np.tile([1.0, -1.0], len(pairs)), places), (len(pairs), scenes))
    # Differences leave the level of each connected group open. One scene holds it, until the mean is taken off.
    group = _components(pairs, scenes)
    held = np.unique(group, return_index=True)[1].astype(np.int32)
    normal = design.T @ design + coo_array((np.ones(len(held)), (held, held)), (scenes, scenes))
    factors = splu(normal.tocsc(), permc_spec="MMD_AT_PLUS_A")

    def solve(differences: NDArray) -> NDArray[np.float64]:
        values = factors.solve(design.T @ differences)
        return values - (np.bincount(group, values) / np.bincount(group))[group]

    return solve


def _moments(x: NDArray, y: NDArray) -> tuple[float, float, float, float]:
    """Whether the band can be used, both means, and the logarithm of the ratio of the spreads."""
    if len(x) < MIN_PIXELS or min(x.std(), y.std()) == 0:
        return 0, 0, 0, 0
    kept = _unchanged(x, y)
    x, y = x[kept], y[kept]
    return 1, x.mean(), y.mean(), np.log(y.std() / x.std()) if _is_linear(x, y) else 0


def _unchanged(x: NDArray, y: NDArray) -> NDArray[np.bool_]:
    """Pixels with a small second principal component."""
    points, kept = np.stack([x, y]), np.ones(len(x), bool)
    for _ in range(4):
        minor_axis = np.linalg.eigh(np.cov(points[:, kept]))[1][:, 0]
        second = minor_axis @ points
        away = np.abs(second - np.median(second))
        kept = away <= _UNCHANGED_SPREADS * 1.4826 * np.median(away) + 1
    return kept


def _both_known(x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
    known = (x != NO_DATA) & (y != NO_DATA)
    return x[known].astype(float), y[known].astype(float)


def _line(gain: float, offset: float) -> NDArray[np.float64]:
    observed = np.linspace(_ENDS[0], _ENDS[1], KNOTS)
    return np.stack([observed, gain * observed + offset])
