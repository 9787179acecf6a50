from tests.analysis.conftest import chunks_read, command, planted  # noqa: F401
