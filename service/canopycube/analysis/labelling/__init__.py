"""Labelling a sample by eye: its file, and what a person is shown of each point."""
