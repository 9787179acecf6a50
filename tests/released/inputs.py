"""The simulated job that these tests run."""

from canopycube.demo import Landscape, write_case


def write_inputs(folder):
    """Write two small epochs of scenes, a tree-cover map and a job into `folder`. Return the job file."""
    return write_case(folder, Landscape((200, 260)), years=(2016, 2022), dates=2)
