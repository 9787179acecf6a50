"""Forest and its change from optical scenes, after Hansen et al. (2008)."""
