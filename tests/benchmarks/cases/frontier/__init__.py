"""A simulated forest frontier with known truth, as Landsat Collection 2 Level-2 folders on two overlapping paths.

It tests edges, cloud, seams and speed. Every date is dry season, so it is no claim about real land.
"""
