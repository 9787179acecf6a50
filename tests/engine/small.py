"""A job that is just large enough to have every stage, and helpers to run it."""

import canopycube
from canopycube.demo import Landscape, write_case
from canopycube.engine import Progress
from canopycube.io.storage import filesystem, visible_files
from tests.cases import assert_same_cube, stored

LANDSCAPE = Landscape((260, 560))


def write_small(folder):
    return write_case(folder, LANDSCAPE, dates=2)


def run(job_file, client, *settings, progress=None):
    return canopycube.run(canopycube.load_job(job_file, settings), client, progress=progress)


def assert_same(cube, other, version=None):
    """The pixels and the overview of a version of `cube` are those of the latest version of `other`."""
    for overview in (1, 4):
        assert_same_cube(stored(cube, version, overview), stored(other, None, overview))


def copy(source, target):
    """Copy a folder to a folder or to S3."""
    for name in visible_files(str(source)):
        fs, path = filesystem(f"{target}/{name}")
        fs.pipe_file(path, (source / name).read_bytes())


def scratch_in(work):
    """The kinds of result that a finished run should not have left."""
    return kinds_in(work) & {"staged", "sample", "thumbnails", "probe"}


def kinds_in(work):
    return {name.removeprefix("done/").partition("/")[0] for name in visible_files(str(work)) if name.count("/") > 1}


class Tally(Progress):
    """Counts the tasks that ran, by stage, and cancels the run once one of `stop_after` has."""

    def __init__(self, stop_after=None):
        self.ran, self.notes, self._stop_after = {}, [], stop_after

    def advance(self, stage):
        self.ran[stage] = self.ran.get(stage, 0) + 1

    def note(self, message):
        self.notes.append(message)

    def is_cancelled(self):
        return self._stop_after in self.ran
