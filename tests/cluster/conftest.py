import pytest

from tests.cluster.rig import World
from tests.support.llm import llm, llm_server

__all__ = ["llm", "llm_server"]


@pytest.fixture
def world():
    return World()


@pytest.fixture
def store(postgres_store):
    return postgres_store
