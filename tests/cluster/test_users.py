import pytest

from tests.cluster.rig import nodes, said
from tests.support.kernel import Note
from tests.support.server import eventually
from tests.support.users import SECRET, STAFF, User, check_two_users, config
from xmlpipeline.pump import Injection


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("TEST_USERS_SECRET", SECRET)


async def test_two_users_learn_nothing_of_each_other_through_another_node(store):
    async with nodes(store, "ab", config) as (a, b):
        b.http.headers.update(STAFF)
        await check_two_users(a, b)


async def test_a_start_brings_its_user_to_a_thread_that_another_node_holds(store):
    async with nodes(store, "ab", config) as (a, b):
        b.http.headers.update(STAFF)
        waiting = Injection("desk", Note("wait"), node="b", thread_key="inner log")
        log = (await a.organism.pump.inject(waiting)).thread_id
        await a.organism.pump.inject(Injection("desk", Note("busy"), node="a", subject="ann"))

        async def relayed():
            return (await b.get(f"/threads/{log}/messages", agent="console"))["total"] == 2

        await eventually(relayed)
        await b.post(f"/threads/{log}/signals/inner_signal", {})
        assert await said(b, log) == ["inner ann", "Hello, None"]
        assert (await User(b, "ann").get("/threads"))["total"] == 1
