import pytest


@pytest.fixture
def store(tmp_path):
    """A fresh store on disk, which outlives an organism."""
    return str(tmp_path / "journal.db")
