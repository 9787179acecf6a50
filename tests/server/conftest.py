import shutil
import tomllib

import pytest

from tests.server.browsers import chromium
from tests.server.services import TOKEN, Service


@pytest.fixture(scope="session")
def service(case, client, tmp_path_factory):
    """A service with a token, on the shared cluster. Its root holds a copy of `case` in the folder "case"."""
    root = tmp_path_factory.mktemp("service") / "root"
    shutil.copytree(case.parent, root / "case")
    with Service(root, "--scheduler", client.scheduler.address, "--max-area", 5000, token=TOKEN) as running:
        yield running


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def job(case, request):
    """The settings of `case` for a root that holds it, with an output of this test's own."""
    inputs = {"landsat": {"source": "case/scenes"}, "reference": {"source": "case/tree-cover.tif"}}
    settings = tomllib.loads(case.read_text()) | inputs | {"output": f"cubes/{request.node.originalname}"}
    return settings | {"epochs": [{key: str(value) for key, value in epoch.items()} for epoch in settings["epochs"]]}


@pytest.fixture
def own_root(case, tmp_path):
    shutil.copytree(case.parent, tmp_path / "root" / "case")
    return tmp_path / "root"
