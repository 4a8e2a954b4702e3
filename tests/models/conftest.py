import pytest

from tests.models.raw_server import RawServer
from tests.models.shop import Shop
from tests.support.llm import llm, llm_server  # noqa: F401


@pytest.fixture
async def raw_server(nursery):
    return await RawServer().start(nursery)


@pytest.fixture
def shop():
    return Shop()
