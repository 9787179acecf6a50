"""Resampling an observation to another grid, with the same result whatever window is asked for."""

import numpy as np
from numpy.typing import NDArray

from canopykernels.compiled import kernel
from canopykernels.imagery.observation import FLAGS, NO_DATA, VALID

KNOT_STEP = 32


@kernel
def resample(
    source: NDArray, source_yx: tuple[int, int], knots: NDArray, start_yx: tuple[int, int], taps: int, out: NDArray
) -> None:
    """Fill `out` by bilinear interpolation among valid pixels. Flags come from the nearest pixel.

    Parameters
    ----------
    source, out : ndarray of int16, shape (layer, y, x)
        Observations; `out` starts blank.
    source_yx : the row and column of `source` in its raster.
    knots : ndarray of float64, shape (2, y, x)
        The raster row and column, with pixel centres at whole numbers, of every KNOT_STEP-th output pixel.
    start_yx : the row and column of `out`, counted from the first knot.
    taps : int
        Each output pixel is the mean of taps × taps samples, so that a finer source is averaged, not picked from.
    """
    height, width = source.shape[1:]
    pixels = source.reshape(len(source), -1)
    count = out.shape[2]
    rows, cols = np.empty(count), np.empty(count)
    corner, weights = np.empty(count, np.uint32), np.empty((4, count), np.float32)
    sums, totals = np.empty((FLAGS, count), np.float32), np.empty((FLAGS, count), np.float32)
    below, beside = np.uint32(width), np.uint32(1)
    for y in range(out.shape[1]):
        sums[:], totals[:] = 0, 0
        for tap in range(taps * taps):
            down, right = (tap // taps + 0.5) / taps - 0.5, (tap % taps + 0.5) / taps - 0.5
            _interpolate(knots[0], start_yx[0] + y, start_yx[1], down, right, rows)
            _interpolate(knots[1], start_yx[0] + y, start_yx[1], down, right, cols)
            for x in range(count):
                top, side = np.floor(rows[x]), np.floor(cols[x])
                v, u = np.float32(rows[x] - top), np.float32(cols[x] - side)
                top, side = top - source_yx[0], side - source_yx[1]
                inside = (top >= 0) & (top < height - 1) & (side >= 0) & (side < width - 1)
                corner[x] = np.uint32(top * width + side) if inside else np.uint32(0)
                flags = pixels[FLAGS, corner[x] + below * (v >= 0.5) + beside * (u >= 0.5)] if inside else 0
                out[FLAGS, y, x] |= flags
                scale, one = np.float32(flags & VALID), np.float32(1)
                weights[0, x], weights[1, x] = (one - v) * (one - u) * scale, (one - v) * u * scale
                weights[2, x], weights[3, x] = v * (one - u) * scale, v * u * scale
            for layer in range(FLAGS):
                _accumulate(pixels[layer], corner, below, weights, sums[layer], totals[layer])
        for layer in range(FLAGS):
            for x in range(count):
                mean = np.rint(sums[layer, x] / max(totals[layer, x], np.float32(1e-6)))
                out[layer, y, x] = np.int16(mean) if totals[layer, x] > 0 else np.int16(NO_DATA)


@kernel
def _interpolate(knots: NDArray, y: int, first_x: int, down: float, right: float, out: NDArray) -> None:
    row, v = y // KNOT_STEP, (y % KNOT_STEP + down) / KNOT_STEP
    for col in range(first_x // KNOT_STEP, (first_x + len(out) - 1) // KNOT_STEP + 1):
        start = knots[row, col] + v * (knots[row + 1, col] - knots[row, col])
        slope = (knots[row, col + 1] + v * (knots[row + 1, col + 1] - knots[row, col + 1]) - start) / KNOT_STEP
        offset = col * KNOT_STEP - first_x
        for x in range(max(offset, 0), min(offset + KNOT_STEP, len(out))):
            out[x] = start + (x - offset + right) * slope


@kernel
def _accumulate(layer: NDArray, corner: NDArray, below: int, weights: NDArray, sums: NDArray, totals: NDArray) -> None:
    around = np.empty((4, len(corner)), np.int16)
    for x, first in enumerate(corner):
        around[0, x], around[1, x] = layer[first], layer[first + np.uint32(1)]
        around[2, x], around[3, x] = layer[first + below], layer[first + below + np.uint32(1)]
    for neighbour in range(4):
        values, weight = around[neighbour], weights[neighbour]
        for x in range(len(corner)):
            used = weight[x] if values[x] != NO_DATA else np.float32(0)
            sums[x] += used * np.float32(values[x])
            totals[x] += used
