"""A job database of schema 1, which every later release must list and resume.

`python -m tests.released.stored_jobs`, run with the Python of 8d3af5b, made it: a real service was killed in the middle
of a job. It is kept as SQL, with the service's root replaced by `ROOT`. Never make it again with later code.
"""

import hashlib
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from tests.processes import wait_until
from tests.released.inputs import write_inputs
from tests.server.services import Service

DUMP = Path(__file__).parents[1] / "cube" / "schema-1.sql"
ROOT = "/srv/canopycube"
NAMES = ("finished", "interrupted", "queued", "cancelled")
_DATABASE = Path(".canopycube-service", "jobs.sqlite")


def submit(service, name):
    """Post the job called `name`, which is also its output and its idempotency key."""
    text = (service.root / "job.toml").read_text()
    return service.post_job(text, key=name, set=[f"name={name}", f"output={name}"])


def restore(root):
    """Put the database where a service that starts in `root` finds it."""
    file = root / _DATABASE
    file.parent.mkdir()
    with closing(sqlite3.connect(file)) as database:
        database.executescript(_moved(DUMP.read_text(), ROOT, str(root)))


def _moved(sql, old_root, new_root):
    for name in NAMES:
        sql = sql.replace(_cube_id(f"{old_root}/{name}"), _cube_id(f"{new_root}/{name}"))
    return sql.replace(old_root, new_root)


def _cube_id(output):
    return hashlib.sha256(output.encode()).hexdigest()[:12]


def main(root):
    write_inputs(root)
    with Service(root, "--workers", 1, "--max-running", 1) as service:
        service.reaches(submit(service, "finished").json()["id"], "succeeded")
        ids = {name: submit(service, name).json()["id"] for name in NAMES[1:]}
        service.client.cancel(ids["cancelled"])
        wait_until(
            lambda: any(stage["done"] for stage in service.client.status(ids["interrupted"])["stages"]), "a task"
        )
    with closing(sqlite3.connect(root / _DATABASE)) as database:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        lines = [*database.iterdump(), f"PRAGMA user_version = {version};", "PRAGMA journal_mode = WAL;", ""]
    DUMP.write_text(_moved("\n".join(lines), str(root), ROOT))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder).resolve() / "root")
