"""A pixel through time: composites, change and degradation."""
