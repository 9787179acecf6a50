"""Finding the scenes that are misplaced, and the warps that put them right."""
