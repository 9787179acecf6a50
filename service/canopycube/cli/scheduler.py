"""What --scheduler does for the commands that read a cube."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def cluster_at(scheduler: str | None) -> Iterator[None]:
    """Make the cluster at `scheduler` the place where dask computes."""
    if scheduler is None:
        yield
        return
    import dask

    from canopycube.engine.cluster import connect

    with connect(None, scheduler, None, 0) as client, dask.config.set(scheduler=client):
        yield
