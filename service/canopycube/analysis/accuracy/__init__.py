"""Samples, and the unbiased areas that follow from them."""
