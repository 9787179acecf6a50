"""Landsat products: their names, metadata, files and catalogue items."""
