import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest

import canopycube
from canopycube.server import ServiceClient
from tests.released.surface import breaks, collect, describe

RELEASES = {file.stem: json.loads(file.read_text()) for file in Path(__file__).parent.glob("*.json")}
RELEASED = RELEASES["8d3af5b"]


@pytest.fixture(scope="module")
def current(tmp_path_factory):
    return collect(tmp_path_factory.mktemp("surface"))


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_what_was_released_is_still_there(release, current):
    found = breaks(RELEASES[release], current)
    assert not found, "\n".join(found)


def test_every_command_with_json_has_its_keys_collected(current):
    offering = {name.split()[1] for name in current if name.startswith("command ") and name.endswith(" --json")}
    assert offering == {name.split()[1].rstrip(":") for name in current if name.startswith("json ")}


@pytest.mark.parametrize(
    "name",
    [
        "python canopycube.Result.hectares",
        "python canopycube.Progress.advance(stage)",
        "python cube.canopy.clip",
        "command run --workers",
        "job.change.threshold",
        "route POST /jobs/{job}/retry",
        "json plan: epochs[].name",
    ],
)
def test_a_removal_fails_and_an_addition_passes(name):
    without = {key: promises for key, promises in RELEASED.items() if key != name}
    assert breaks(RELEASED, without) == [f"{name} is gone"]
    assert breaks(RELEASED, RELEASED | {f"{name}_too": {}}) == []


def test_a_method_removed_from_the_code_is_noticed(monkeypatch):
    name = "python canopycube.server.ServiceClient"
    released = {key: promises for key, promises in RELEASED.items() if key.startswith(name)}
    monkeypatch.delattr(ServiceClient, "retry")
    assert f"{name}.retry is gone" in breaks(released, describe(name, ServiceClient))


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, d=3, *, c=2, e=4: None, None),
        (lambda a=0, b=1, c=2: None, None),
        (lambda a, b=1, *, c=2, d: None, "f(d) is new and required"),
        (lambda a, b, *, c=2: None, "f(b) is now required"),
        (lambda b=1, a=0, *, c=2: None, "f(a) had position 0, and now has 1"),
        (lambda a, *, b=1, c=2: None, "f(b) had position 1, and now has None"),
        (lambda a, /, b=1, *, c=2: None, "f(a) lost keyword from its traits"),
        (lambda a, b=1, *, d=2: None, "f(c) is gone"),
    ],
)
def test_signatures_may_only_grow(changed, fault):
    found = breaks(describe("f", lambda a, b=1, *, c=2: None), describe("f", changed))
    assert fault in found if fault else not found


def test_a_job_key_keeps_its_choices():
    narrowed = RELEASED | {"job.preset": RELEASED["job.preset"] | {"accepts": ["default", "new"]}}
    assert breaks(RELEASED, narrowed) == ["job.preset lost paper from its accepts"]


def test_the_root_exports_every_pinned_name():
    pinned = {name.removeprefix("python canopycube.") for name in RELEASED}
    pinned = {name for name in pinned if name.isidentifier()} - {"job", "__version__"}
    assert {"Result", "Progress", "Scene", "BusyError"} <= pinned <= set(canopycube.__all__)


def test_a_type_checker_sees_what_the_root_gives():
    tree = ast.parse(Path(canopycube.__file__).read_text())
    (guard,) = (node for node in tree.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING")
    seen = {}
    exec(compile(ast.Module(guard.body, []), "imports", "exec"), {}, seen)
    assert seen == {name: getattr(canopycube, name) for name in canopycube.__all__}


def test_the_root_and_its_errors_import_nothing_heavy():
    script = "import sys, canopycube; canopycube.BusyError; print(*sys.modules)"
    imported = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not set(imported) & {"numpy", "dask", "rasterio", "zarr", "pydantic"}
