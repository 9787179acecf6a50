import zarr

from canopycube.cube import views
from canopycube.cube.repository import create_repository, open_repository, with_split_manifests
from canopycube.geo import CHUNK

SHAPE = 70 * CHUNK, 120 * CHUNK
# Four manifests' worth: other days, and other places.
CHUNKS = [(10_000, 0, 0), (10_001, 1, 1), (15_000, 0, 0), (20_000, 0, 0), (20_000, 69, 119)]


def commit(repository, chunks, value):
    """As a run does: through a fork."""
    session = repository.writable_session("main")
    fork = session.fork()
    layout = {"shape": (views.DAYS, *SHAPE), "chunks": (1, CHUNK, CHUNK), "dimension_names": views.VARIABLE.dims}
    array = zarr.open_group(fork.store).require_array(views.PATH, dtype="uint8", **layout)
    for day, row, col in chunks:
        array[day, row * CHUNK, col * CHUNK] = value
    session.merge(fork)
    session.commit("views")


def values(cube):
    array = zarr.open_array(open_repository(str(cube)).readonly_session("main").store, path=views.PATH, mode="r")
    return [int(array[day, row * CHUNK, col * CHUNK]) for day, row, col in CHUNKS]


def test_a_new_day_writes_only_its_own_manifest(tmp_path):
    repository = with_split_manifests(create_repository(str(tmp_path)), SHAPE)
    commit(repository, CHUNKS, 1)
    first = set((tmp_path / "manifests").iterdir())
    commit(repository, CHUNKS[-1:], 2)
    assert (len(first), len(set((tmp_path / "manifests").iterdir()) - first)) == (4, 1)
    assert values(tmp_path) == [1, 1, 1, 1, 2]


def test_a_cube_whose_manifests_are_whole_can_be_added_to(tmp_path):
    commit(repository := create_repository(str(tmp_path)), CHUNKS, 1)
    commit(with_split_manifests(repository, SHAPE), CHUNKS[-1:], 2)
    assert values(tmp_path) == [1, 1, 1, 1, 2]
