"""Forest or not in one acquisition: features, labels and the fitted model."""
