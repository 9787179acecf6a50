"""Sentinel-2 Level-2A: STAC items and SAFE products."""
