"""Rivers painted into training. Trees that never saw water take whatever is dark in SWIR for closed forest."""

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery.observation import NO_DATA

# Clear and muddy water, in the units of `spectra`. Each river lies somewhere between them.
WATERS = np.array([[200, 250, 150, 100, 50, 30], [700, 1100, 1300, 900, 150, 80]], float)
# In pixels: a river's half-width, MODIS's blur, and how far from the bank the painted pixels are learnt from.
_HALF_WIDTHS, _BLUR, _BANK = (0.2, 2), 0.6, 1.5
_RIVERS_PER_PATCH = 0.5


def with_shores(
    patches: NDArray[np.int16], cover: NDArray[np.float32], waters: NDArray[np.float64], seed: int
) -> tuple[NDArray[np.int16], NDArray[np.float32]]:
    """Add copies of some patches, shape (layer, patch, y, x), with a straight river through the middle of each.

    `waters` holds the layers of WATERS, with NaN for one that a river leaves as it is.
    """
    from scipy.special import ndtr

    rng, count = np.random.default_rng(seed), int(np.ceil(_RIVERS_PER_PATCH * len(cover)))
    chosen = rng.permutation(len(cover))[:count]
    angle, shift, muddy = rng.random((3, count, 1, 1))
    half_width = rng.uniform(*_HALF_WIDTHS, (count, 1, 1))
    rows, cols = np.indices(cover.shape[1:]) - len(cover[0]) // 2
    across = rows * np.sin(np.pi * angle) + cols * np.cos(np.pi * angle) + shift
    seen = ndtr((half_width - across) / _BLUR) - ndtr((-half_width - across) / _BLUR)
    flooded = (np.minimum(across + 0.5, half_width) - np.maximum(across - 0.5, -half_width)).clip(0)
    painted = patches[:, chosen]
    for layer, (clear, turbid) in zip(painted, waters.T):
        if np.isfinite(clear):
            mixed = (1 - seen) * layer + seen * (clear + muddy * (turbid - clear))
            np.copyto(layer, np.rint(mixed), "unsafe", layer != NO_DATA)
    left = np.where(abs(across) < half_width + _BANK, cover[chosen] * (1 - flooded), np.nan)
    return np.hstack([patches, painted]), np.vstack([cover, left], dtype=np.float32)
