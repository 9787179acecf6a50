import pytest

from canopycube.io import hosts, network, ranges
from tests.sources.provider import Provider


@pytest.fixture(autouse=True)
def _quick_and_offline(monkeypatch, tmp_path):
    """Keep retries short and caches apart. No test knows the address of a real service."""
    monkeypatch.setenv("CANOPYCUBE_RETRY_SECONDS", "0.5")
    monkeypatch.setenv("CANOPYCUBE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(network, "_SERVICES", {name: f"offline://{name}" for name in network._SERVICES})
    monkeypatch.setattr(network, "_tokens", {})
    monkeypatch.setattr(ranges, "_shelf", {})
    monkeypatch.setattr(hosts, "_hosts", {})


@pytest.fixture
def serve(monkeypatch):
    """Start a provider for a folder, and point every named catalogue and S3 at it."""
    started = []

    def start(folder, dialect="planetary-computer"):
        started.append(provider := Provider(folder, dialect))
        for name, value in provider.environment.items():
            monkeypatch.setenv(name, value)
        provider.publish_landsat()
        return provider

    yield start
    for provider in started:
        provider.close()
