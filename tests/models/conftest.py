import pytest

from tests.models.shop import Shop
from tests.models.wire import Wire
from tests.support.llm import llm, llm_server  # noqa: F401


@pytest.fixture
async def wire(nursery):
    return await Wire().start(nursery)


@pytest.fixture
def shop():
    return Shop()
