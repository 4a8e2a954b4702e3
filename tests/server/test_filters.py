"""Each list acts on each filter, and a decision keeps its reason."""

from tests.server.organisms import organism
from tests.support.server import eventually, serving

TEXT = {"text": "x"}


async def test_the_lists_of_messages_take_a_thread_and_a_thread_s_status():
    async with serving(organism()) as server:
        done = (await server.inject("echo", TEXT, wait=True))["thread_id"]
        await server.inject("flaky", TEXT, wait=True)
        held = [(await server.inject("guarded", TEXT))["thread_id"] for _ in range(2)]
        totals = {
            "/messages?status=active": 2,
            "/messages?status=error&agent=flaky": 1,
            f"/messages?thread_id={done}": 2,
            f"/threads/{done}/messages?status=completed": 2,
            f"/threads/{done}/messages?status=killed": 0,
            f"/approvals?thread_id={held[0]}": 1,
            "/approvals?status=held": 2,
            "/approvals?status=done": 0,
            "/dead-letters?status=error": 1,
            "/dead-letters?status=active": 0,
        }
        assert {path: (await server.get(path))["total"] for path in totals} == totals


async def test_agents_are_paged_and_filtered():
    async def names(**query):
        return [agent["name"] for agent in (await server.get("/agents", **query))["agents"]]

    async with serving(organism()) as server:
        await server.inject("echo", TEXT, wait=True)
        await server.inject("hanger", TEXT)
        assert await eventually(lambda: names(status="processing")) == ["hanger"]
        assert await names(limit=2, offset=1) == ["shouter", "echo"]
        assert await names(agent="waiter") == ["waiter"]
        assert await names(since="2020-01-01") == ["echo", "hanger"]
        assert (await server.get("/agents", limit=1))["total"] == len(await names())


async def test_the_reason_for_any_decision_is_kept_with_the_thread():
    async with serving(organism()) as server:
        for verdict in ({"decision": "approve"}, {"decision": "deny"}, {"decision": "edit", "payload": TEXT}):
            held = await server.inject("guarded", TEXT)
            await server.post(f"/approvals/{held['message_id']}", {**verdict, "reason": "as agreed"})
            [kept] = (await server.get(f"/threads/{held['thread_id']}"))["decisions"]
            assert (kept["id"], kept["reason"]) == (held["message_id"], "as agreed")


async def test_an_empty_key_or_search_is_refused_and_does_not_list_everyone_s_threads():
    async with serving(organism()) as server:
        await server.inject("echo", TEXT, wait=True)
        paths = [f"threads?{query}" for query in ("key=", "user=", "tag=", "tag=a:b&tag=", "q=", "q=%20")]
        for path in [*paths, "messages?thread_id=", "approvals?thread_id=", "dead-letters?thread_id="]:
            reply = await server.http.get(f"/api/v1/{path}")
            assert (reply.status_code, "must not be empty" in reply.text) == (400, True), path
        assert (await server.http.get("/api/v1/threads?status=&agent=&since=")).json()["total"] == 1
