"""Matching scenes to each other in their overlaps: the four adjustments of Hirschmugl et al. (2008, 3.3).

An adjustment is a curve for each band, shape (band, 2, KNOTS): observed values, and what they become.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery import spectra
from canopykernels.imagery.observation import CLOUD, DOUBTFUL, FLAGS, N_BANDS, NIR, NO_DATA, RED, SHADOW, VALID
from canopykernels.neighbourhood import local_max

KNOTS = 33
MIN_PIXELS = 1000
_ENDS = np.array([-32000.0, 32000.0])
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


Overlaps = dict[tuple[int, int], Overlap]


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


def match_scenes(overlaps: Overlaps, method: str) -> dict[int, NDArray[np.float64]]:
    """Return the curves of every scene that has an overlap. Scenes are numbered from the master outwards.

    Each block of connected scenes is then moved as one, so that its forest lies where the later steps expect it.
    """
    curves: dict[int, NDArray[np.float64]] = {}
    for block in _blocks(overlaps):
        fitted = _all_at_once(block) if method == "pca" else _one_by_one(block, method)
        forest = [adjusted(o.first[:, o.forest], fitted[first]) for (first, _), o in block.items()]
        forest += [adjusted(o.second[:, o.forest], fitted[second]) for (_, second), o in block.items()]
        pixels = np.concatenate(forest, axis=1)
        if pixels.shape[1] >= MIN_PIXELS:
            for band, values in enumerate(pixels):
                known = values[values != NO_DATA]
                for curve in fitted.values() if len(known) else ():
                    curve[band, 1] += spectra.FOREST[band] - np.median(known)
            curves |= fitted
    return curves


def mean_difference(first: NDArray[np.int16], second: NDArray[np.int16]) -> NDArray[np.float64]:
    """For each band, the size of the mean difference of pixels of shape (band, n); NaN without pixels."""
    known = (first != NO_DATA) & (second != NO_DATA)
    total = np.abs(((first.astype(float) - second) * known).sum(axis=1))
    return np.divide(total, known.sum(axis=1), out=np.full(N_BANDS, np.nan), where=known.any(axis=1))


def _blocks(overlaps: Overlaps) -> list[Overlaps]:
    blocks: list[Overlaps] = []
    for pair, overlap in sorted(overlaps.items()):
        joined = [block for block in blocks if any(scene in other for other in block for scene in pair)]
        blocks = [block for block in blocks if not any(block is other for other in joined)]
        blocks.append({key: value for block in joined for key, value in block.items()} | {pair: overlap})
    return blocks


def _one_by_one(overlaps: Overlaps, method: str) -> dict[int, NDArray[np.float64]]:
    """Each scene is matched to its neighbours that are matched already."""
    sides = {pair: (o.first, o.second) for pair, o in overlaps.items()}
    sides |= {pair[::-1]: pixels[::-1] for pair, pixels in sides.items()}
    curves = {min(sides)[0]: np.stack([_line(1, 0)] * N_BANDS)}
    while waiting := [own for own, other in sides if other in curves and own not in curves]:
        scene = min(waiting)
        pairs = [(own, other) for own, other in sorted(sides) if own == scene and other in curves]
        observed = np.concatenate([sides[pair][0] for pair in pairs], axis=1)
        target = np.concatenate([adjusted(sides[pair][1], curves[pair[1]]) for pair in pairs], axis=1)
        curves[scene] = np.stack([_curve(*_both_known(x, y), method) for x, y in zip(observed, target)])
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


def _all_at_once(overlaps: Overlaps) -> dict[int, NDArray[np.float64]]:
    """Gains and offsets that equalize the unchanged pixels of all overlaps, with no master (Du et al. 2001)."""
    scenes = sorted({scene for pair in overlaps for scene in pair})
    design = np.array([[(scene == first) - (scene == second) for scene in scenes] for first, second in overlaps], float)
    lines = []
    for band in range(N_BANDS):
        moments = np.array([_moments(*_both_known(o.first[band], o.second[band])) for o in overlaps.values()])
        used, first_mean, second_mean, log_ratio = moments.T
        # The solution of least norm leaves the block's mean gain at one, and so keeps its radiometric resolution.
        solver = np.linalg.pinv(design * used[:, None])
        gains = np.exp(solver @ log_ratio)
        offsets = solver @ ((design < 0) @ gains * second_mean - (design > 0) @ gains * first_mean)
        lines.append([_line(gain, offset) for gain, offset in zip(gains, offsets)])
    return dict(zip(scenes, np.stack(lines, axis=1)))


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
