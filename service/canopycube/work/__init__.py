"""The work store, the keys of its results, and the tasks that make them."""
