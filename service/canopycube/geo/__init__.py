"""Geometry, grids and their tilings, and true areas."""

# The side of a block, which is also a stored chunk of the cube, in pixels.
CHUNK = 512
