"""STAC catalogues, whatever they list."""
