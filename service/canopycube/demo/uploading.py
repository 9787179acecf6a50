"""Putting the demo's inputs on S3, for workers that share no disk with the client."""

from functools import partial
from pathlib import Path

from canopycube.cube.repository import refuse_foreign_output
from canopycube.demo.products import NOTICE_FILE
from canopycube.errors import InputError
from canopycube.io.retry import FIRST_CONTACT_SECONDS, persist
from canopycube.io.storage import visible_files, write_whole


def upload_demo(folder: Path, output: str) -> str:
    """Copy the demo in `folder` to a prefix beside the cube `output`, and return its job file there."""
    persist(partial(refuse_foreign_output, output), FIRST_CONTACT_SECONDS)
    target = f"{output.rstrip('/')}.inputs"
    present = persist(lambda: set(visible_files(target)))
    if present and NOTICE_FILE not in present:
        raise InputError(f"{target} holds something else, and was left untouched. Give another --output.")
    scenes = (f"scenes/{name}" for name in visible_files(str(folder / "scenes")))
    for name in (NOTICE_FILE, *scenes, "tree-cover.tif", "job.toml"):
        persist(partial(write_whole, f"{target}/{name}", (folder / name).read_bytes()))
    return f"{target}/job.toml"
