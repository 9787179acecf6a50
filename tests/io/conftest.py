from tests.sources.conftest import _quick_and_offline, serve  # noqa: F401
