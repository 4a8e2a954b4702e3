import gc

import pytest

from tests.support.postgres import running_postgres


def pytest_collection_finish():
    gc.freeze()  # Spares each collection a walk through all that has been imported.


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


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
