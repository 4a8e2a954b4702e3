import gc

import pytest

from tests.support.postgres import running_postgres
from xmlpipeline.pump import health


def pytest_collection_finish():
    gc.freeze()  # Spares each collection a walk through all that has been imported.


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture
def frequent_checks(monkeypatch):
    """The journal is checked, and after a failure tried again, many times a second."""
    monkeypatch.setattr(health, "CHECK_INTERVAL", 0.05)
    monkeypatch.setattr(health, "PROBE_INTERVAL", 0.05)


@pytest.fixture
def sqlite_store(tmp_path):
    return str(tmp_path / "journal.db")


@pytest.fixture
def postgres_store(postgres):
    return postgres.new_store()


@pytest.fixture(params=["sqlite", "postgres"])
def store(request):
    """A fresh store, which outlives an organism. The test runs once on each database."""
    return request.getfixturevalue(f"{request.param}_store")
