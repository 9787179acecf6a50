"""Finished maps that a job reads: tree cover and elevation."""
