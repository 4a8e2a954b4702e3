"""The tests of the REST API, again with PostgreSQL in place of the store in memory."""

import pytest

from tests.server.conftest import keys_in_the_environment, no_fault_is_logged  # noqa: F401
from tests.server.test_api import *  # noqa: F403
from tests.support import server


@pytest.fixture(autouse=True)
def on_postgres(monkeypatch, postgres):
    opened = server.open_organism
    monkeypatch.setattr(server, "open_organism", lambda config: opened(config, store=postgres.new_store()))
