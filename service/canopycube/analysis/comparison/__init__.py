"""Comparing a cube's loss with that of another map. This measures agreement, and never accuracy."""
