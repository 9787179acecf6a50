"""Microsoft's emulator of Azure storage on loopback. The fixture `azure` is a fresh prefix on it."""

import base64
import os
import shutil
import sysconfig
import uuid

import pytest

from tests.processes import free_ports, is_listening, kill, start, wait_until

CONTAINER = "cube"
KEY = base64.b64encode(b"a-secret-for-tests").decode()


@pytest.fixture(scope="session")
def azurite(tmp_path_factory):
    """The variables that lead to the emulator. They hold a key, so that no client looks for an identity elsewhere."""
    blob = pytest.importorskip("azure.storage.blob", reason="needs canopycube[azure]")
    program = shutil.which("azurite-blob", path=sysconfig.get_path("scripts")) or shutil.which("azurite-blob")
    if not program:
        pytest.skip("needs Azurite, which `make test` installs where there is npm")
    folder, (port,) = tmp_path_factory.mktemp("azurite"), free_ports(1)
    flags = ["--blobHost", "127.0.0.1", "--blobPort", port, "--inMemoryPersistence", "--silent"]
    flags += ["--skipApiVersionCheck", "--disableTelemetry"]
    log = folder / "log"
    process = start([program, *flags], log, cwd=folder, env=os.environ | {"AZURITE_ACCOUNTS": f"tester:{KEY}"})
    try:
        wait_until(lambda: is_listening(port) or process.poll() is not None, "Azurite")
        assert process.poll() is None, log.read_text()
        connection = f"AccountName=tester;AccountKey={KEY};BlobEndpoint=http://127.0.0.1:{port}/tester;"
        blob.BlobServiceClient.from_connection_string(connection).create_container(CONTAINER)
        yield {"AZURE_STORAGE_CONNECTION_STRING": connection}
    finally:
        kill(process)


@pytest.fixture
def azure(azurite, monkeypatch):
    for name, value in azurite.items():
        monkeypatch.setenv(name, value)
    return f"az://{CONTAINER}/{uuid.uuid4().hex[:8]}"
