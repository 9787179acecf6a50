import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.azurite import azure, azurite  # noqa: F401
from tests.s3 import s3, s3_server  # noqa: F401

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of real samples and scored cases, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "formats").is_dir():
        pytest.skip("needs the sample files in ../shared")
    return folder


@pytest.fixture(scope="session")
def client():
    """Two worker processes, shared by the tests that do not harm them."""
    from canopycube.engine.cluster import local_cluster

    with local_cluster(2) as running:
        yield running


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    """The job file of two simulated epochs over `Landscape()`. Copy its folder before changing anything."""
    from canopycube.demo import Landscape, write_case

    return write_case(tmp_path_factory.mktemp("case"), Landscape())


@pytest.fixture(scope="session")
def case_cube(case, client, tmp_path_factory):
    """The cube of `case`, to be read only."""
    import canopycube

    output = tmp_path_factory.mktemp("case-cube") / "cube"
    canopycube.run(canopycube.load_job(case, [f"output={output}"]), client)
    return output
