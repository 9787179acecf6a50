"""3 × 3 operations on contiguous images. The outermost pixels of a result mean nothing: callers keep a halo."""

import numpy as np
from numpy.typing import NDArray

from canopykernels.compiled import inlined, kernel


@inlined
def shifted(image: NDArray, down: int, right: int) -> NDArray:
    """The flattened interior of an image, moved by a pixel. Loops over such views vectorize."""
    width = image.shape[1]
    start = (1 + down) * width + 1 + right
    return image.reshape(-1)[start : start + max(image.size - 2 * width - 2, 0)]


@inlined
def nine(image: NDArray) -> tuple[NDArray, ...]:
    return (
        shifted(image, -1, -1),
        shifted(image, -1, 0),
        shifted(image, -1, 1),
        shifted(image, 0, -1),
        shifted(image, 0, 0),
        shifted(image, 0, 1),
        shifted(image, 1, -1),
        shifted(image, 1, 0),
        shifted(image, 1, 1),
    )


@kernel
def mean_and_spread(image: NDArray, mean: NDArray, spread: NDArray) -> None:
    """Write the local mean and standard deviation, which trees split exactly as they would the variance."""
    a, b, c, d, centre, e, f, g, h = nine(image)
    border = image.shape[1] + 1
    for out in (mean.reshape(-1), spread.reshape(-1)):
        out[:border], out[-border:] = 0, 0
    means, spreads = shifted(mean, 0, 0), shifted(spread, 0, 0)
    for i in range(len(centre)):
        total = squares = np.float32(0)
        for value in (a[i], b[i], c[i], d[i], e[i], f[i], g[i], h[i]):
            step = np.float32(value) - np.float32(centre[i])
            total += step
            squares += step * step
        total *= np.float32(1 / 9)
        means[i] = np.int16(np.float32(centre[i]) + total)
        spreads[i] = np.int16(np.sqrt(max(squares * np.float32(1 / 9) - total * total, np.float32(0))))


@kernel
def local_mean(image: NDArray) -> NDArray:
    out = image.copy()
    (a, b, c, d, e, f, g, h, k), means = nine(image), shifted(out, 0, 0)
    for i in range(len(means)):
        total = np.float32(0)
        for value in (a[i], b[i], c[i], d[i], e[i], f[i], g[i], h[i], k[i]):
            total += np.float32(value)
        means[i] = total * np.float32(1 / 9)
    return out


def local_count(mask: NDArray[np.bool_], steps: int = 1) -> NDArray[np.uint8]:
    """How many pixels are set within `steps`, which is at most 7."""
    flat = mask.reshape(-1).view(np.uint8)
    for stride in (1, mask.shape[1]):
        total = flat.copy()
        for gap in range(stride, (steps + 1) * stride, stride):
            total[gap:] += flat[:-gap]
            total[:-gap] += flat[gap:]
        flat = total
    return flat.reshape(mask.shape)


def local_max(image: NDArray, steps: int = 1) -> NDArray:
    """The maximum within `steps` pixels. On a mask, that is dilation."""
    return _spread(np.maximum, image, steps)


def local_min(image: NDArray, steps: int = 1) -> NDArray:
    """The minimum within `steps` pixels. On a mask, that is erosion."""
    return _spread(np.minimum, image, steps)


def _spread(extreme: np.ufunc, image: NDArray, steps: int) -> NDArray:
    flat = image.reshape(-1).view(np.uint8) if image.dtype == bool else image.reshape(-1)
    for gap in (1, image.shape[1]) * steps:
        wider = flat.copy()
        extreme(wider[gap:], flat[:-gap], out=wider[gap:])
        extreme(wider[:-gap], flat[gap:], out=wider[:-gap])
        flat = wider
    return flat.view(image.dtype).reshape(image.shape)


@kernel
def fill_edges(layers: NDArray, valid: NDArray) -> None:
    """Give each invalid pixel beside valid ones a neighbour's values, so that gaps do not show as texture."""
    height, width = valid.shape
    for y in range(1, height - 1):
        for x in range(1, width - 1):
            if valid[y, x]:
                continue
            for down, right in ((-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)):
                if valid[y + down, x + right]:
                    for layer in range(len(layers)):
                        layers[layer, y, x] = layers[layer, y + down, x + right]
                    break


@kernel
def ratio(top: NDArray, bottom: NDArray, top_offset: float, bottom_offset: float, out: NDArray) -> None:
    """Write (top + offset) / (bottom + offset) in thousandths."""
    above, below, result = top.reshape(-1), bottom.reshape(-1), out.reshape(-1)
    for i in range(len(result)):
        divisor = max(np.float32(below[i]) + np.float32(bottom_offset), np.float32(50))
        value = np.float32(1000) * (np.float32(above[i]) + np.float32(top_offset)) / divisor
        result[i] = np.int16(min(max(value, np.float32(-32000)), np.float32(32000)))
