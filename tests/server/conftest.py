import logging

import pytest

from tests.server.organisms import KEYS
from tests.support.llm import llm, llm_server

__all__ = ["llm", "llm_server"]


@pytest.fixture(autouse=True)
def keys_in_the_environment(monkeypatch):
    for role, key in KEYS.items():
        monkeypatch.setenv(f"TEST_{role.upper()}_KEY", key)


@pytest.fixture(autouse=True)
def no_fault_is_logged(caplog):
    """A test that provokes a fault on purpose clears the log."""
    yield
    records = [record for record in caplog.get_records("call") if record.name == "xmlpipeline.server"]
    assert [record.getMessage() for record in records if record.levelno >= logging.ERROR] == []
