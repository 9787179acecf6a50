"""The tasks that build tree cover or forest fraction from MODIS reflectance, a chunk of a tile at a time."""
