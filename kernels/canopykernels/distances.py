"""Distances on the ground, as pixels of a grid."""

# Landsat's pixels, on which the rules about neighbours were measured, and Sentinel-2's finest.
USUAL_METRES, FINEST_METRES = 30, 10


def in_pixels(metres: float, pixel_metres: float) -> int:
    """Return how many pixels a rule's distance spans.

    An edge mixes whole pixels however large they are, so pixels over 30 m count as 30 m. No sensor is finer than 10 m.

    Examples
    --------
    >>> [in_pixels(60, size) for size in (57, 30, 20, 10)]
    [2, 2, 3, 6]
    """
    return round(metres / min(max(pixel_metres, FINEST_METRES), USUAL_METRES))
