import pytest


@pytest.fixture
def durable_store(store, tmp_path):
    """Like `store`, but the standalone one is a file, so it survives a restart."""
    return store if "redis" in store else str(tmp_path / "jobs.db")
