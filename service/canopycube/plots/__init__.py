"""Checking farm plots for tree-cover loss since a day, with the evidence for each."""

# The cut-off of Regulation (EU) 2023/1115.
CUT_OFF = "2020-12-31"
# About one Landsat pixel, which is the least that the imagery can tell.
TOLERANCE_HA = 0.1
# So many pages of evidence make a report that a browser still opens with ease.
PAGES = 2500
