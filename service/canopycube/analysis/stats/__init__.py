"""Mapped areas, and other figures of a cube."""
