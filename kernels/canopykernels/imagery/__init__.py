"""One acquisition's pixels: their layout, normalization, clouds, terrain and placement."""
