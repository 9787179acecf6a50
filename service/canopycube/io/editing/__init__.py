"""Changing one cell of a user's table, in its own format, and leaving all the rest as it is."""
