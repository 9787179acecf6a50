"""A cube as pictures."""
