"""NASA's Harmonized Landsat and Sentinel-2, version 2."""
