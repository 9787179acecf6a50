"""A cube as files that need no canopycube."""
