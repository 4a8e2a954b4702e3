"""Dead letters as the API shows, retries and dismisses them."""

import json

import pytest

from tests.server.organisms import AUTH, key_of
from tests.server.test_metrics import scrape
from tests.support.dead_letters import at_rest, ids, letters, organism, start
from tests.support.server import ServerProcess, eventually, serving


@pytest.fixture
def served(store):
    return serving(organism(store=store))


async def act(server, action, thread, message_ids=None):
    """The ids that were acted on, and the thread afterwards."""
    answer = await server.post(f"/threads/{thread['id']}/{action}", {"message_ids": message_ids})
    assert answer["thread_id"] == thread["id"]
    return answer["message_ids"], await at_rest(server, thread["id"])


async def refusal(server, action, thread, message_ids=None):
    body = {"message_ids": message_ids}
    reply = await server.http.post(f"/api/v1/threads/{thread['id']}/{action}", json=body)
    return reply.status_code, reply.json().get("message")


def replies(thread):
    return [message["payload"]["text"] for message in thread["messages"] if message["to"] == "console"]


@pytest.mark.parametrize(
    ("chain", "status", "handled"),
    [
        ("copes_then_waits fails", "active", ["fails"]),
        ("copes fails", "completed", ["fails"]),
        ("copes relays fails", "completed", ["relays", "fails"]),
        ("copes_then_waits relays fails", "active", ["relays", "fails"]),
    ],
)
async def test_a_letter_whose_asker_went_on_is_handled_and_a_retry_leaves_it(served, chain, status, handled):
    async with served as server:
        thread = await start(server, chain)
        assert (thread["status"], thread["dead_letters"]) == (status, 0)
        assert letters(thread) == [(agent, True) for agent in handled]
        for path, key in [("/dead-letters", "dead_letters"), ("/messages", "messages")]:
            listed = (await server.get(path))[key]
            assert letters({"messages": listed[::-1]}) == letters(thread)
        code, said = await refusal(server, "retry", thread)
        assert code == 409 and "only if message_ids names them" in said
        assert await at_rest(server, thread["id"]) == thread


async def test_a_handled_letter_is_retried_by_name_with_its_cause_and_answers_the_console(served):
    async with served as server:
        thread = await start(server, "copes relays fails")
        retried, after = await act(server, "retry", thread, ids(thread, "relays"))
        assert retried == ids(thread, "relays", "fails")
        assert (after["status"], letters(after), replies(after)) == ("completed", [], ["coped", "mended"])


async def test_a_letter_is_not_retried_without_an_asker_that_failed_with_it_or_is_at_work(served):
    async with served as server:
        for chain, advice in [("relays fails", "failed with it"), ("hesitates fails", "is still at work")]:
            thread = await start(server, chain)
            asker, letter = thread["messages"]
            assert (letter["handled"], letter["asker_id"], "asker_id" in asker) == (False, asker["id"], False)
            code, said = await refusal(server, "retry", thread, [letter["id"]])
            assert code == 409 and f"{asker['id']}, which {advice}" in said
            assert await at_rest(server, thread["id"]) == thread


async def test_every_view_of_a_thread_counts_its_letters_whatever_its_status(served):
    async with served as server:
        active = await start(server, "hesitates fails")
        killed = await start(server, "copes_then_waits fails", thread_id=(await start(server, "fails"))["id"])
        await server.post(f"/threads/{killed['id']}/kill")
        killed = await at_rest(server, killed["id"])
        failed = await start(server, "relays relays/2 fails")
        reopened = await start(server, "copes fails", thread_id=(await start(server, "fails"))["id"])
        threads = [active, killed, failed, reopened, await start(server, "copes fails")]
        statuses = [thread["status"] for thread in threads]
        assert statuses == ["active", "killed", "error", "completed", "completed"]
        counts = {thread["id"]: count for thread, count in zip(threads, [1, 1, 3, 1, 0], strict=True)}

        async with server.socket() as socket, server.events() as events:
            views = [{"threads": threads}, await server.get("/threads")]
            for view in (*views, await socket.receive(), await events.receive()):
                assert {thread["id"]: thread["dead_letters"] for thread in view["threads"]} == counts
        figures = await scrape(server)
        assert figures["dead_letters",] == 6
        assert figures["handled_dead_letters",] == 3


async def test_a_dismissed_letter_is_announced_keeps_its_error_and_is_never_retried(served):
    async with served as server, server.socket() as socket, server.events() as events:
        thread = await start(server, "fails", thread_id=(await start(server, "fails"))["id"])
        first, second = ids(thread, "fails")
        dismissed, after = await act(server, "dismiss", thread, [first])
        assert (dismissed, after["dead_letters"]) == ([first], 1)
        for feed in (socket, events):
            event = await feed.until(event="dead_letters_dismissed", thread_id=thread["id"])
            assert event["message_ids"] == [first] and event["seq"]
        for path in ("/messages", f"/threads/{thread['id']}/messages"):
            [message] = (await server.get(path, status="dismissed"))["messages"]
            assert message["id"] == first and "out of order" in message["error"] and "handled" not in message
        assert [letter["id"] for letter in (await server.get("/dead-letters"))["dead_letters"]] == [second]

        for action in ("retry", "dismiss"):
            assert (await refusal(server, action, thread, [second, first]))[0] == 404
        retried, after = await act(server, "retry", thread)
        assert (retried, after["status"], after["dead_letters"]) == ([second], "completed", 0)
        assert [(await refusal(server, action, thread))[0] for action in ("retry", "dismiss")] == [409, 409]


async def test_a_killed_thread_has_its_letters_dismissed_handled_or_not_and_stays_killed(served):
    async with served as server:
        thread = await start(server, "copes_then_waits fails", thread_id=(await start(server, "fails"))["id"])
        await server.post(f"/threads/{thread['id']}/kill")
        assert (await at_rest(server, thread["id"]))["dead_letters"] == 1
        assert (await refusal(server, "retry", thread))[0] == 409
        dismissed, after = await act(server, "dismiss", thread)
        assert dismissed == ids(thread, "fails")
        assert (after["status"], after["dead_letters"], letters(after)) == ("killed", 0, [])


async def test_retention_removes_a_thread_with_its_dismissed_letters(store):
    async with serving(organism(store=store, retention={"finished_threads": "100ms"})) as server:
        thread = await start(server, "copes_then_waits relays fails")
        assert len((await act(server, "dismiss", thread))[0]) == 2
        await server.post(f"/threads/{thread['id']}/signals/go", {"value": "gone"})

        async def removed():
            return (await server.get("/threads"))["total"] == 0

        await eventually(removed)
        for status in ("dismissed", "done", ""):
            assert (await server.get("/messages", status=status))["total"] == 0


@pytest.mark.parametrize(("mode", "status"), [("warn", "completed"), ("strict", "error")])
async def test_a_divergence_is_announced_and_stays_with_its_thread(mode, status):
    config = organism() | {"organism": {"name": "test", "replay": mode}}
    async with serving(config) as server, server.socket() as socket, server.events() as events:
        thread = await start(server, "wavers")
        assert thread["divergences"] == []
        [message_id], after = await act(server, "retry", thread)
        [shown] = after["divergences"]
        assert (after["status"], shown["agent"], shown["message_id"]) == (status, "wavers", message_id)
        assert shown["strict"] == (mode == "strict") and "attempt 1" in shown["difference"]
        for feed in (socket, events):
            assert shown.items() <= (await feed.until(event="replay_diverged")).items()


@pytest.mark.parametrize("action", ["retry", "dismiss"])
async def test_no_choice_means_all_and_a_wrong_one_changes_nothing(action):
    async with serving(organism(auth=AUTH), headers=key_of("operator")) as server:
        for content in (None, "", " \n", "{}", '{"message_ids": null}'):
            thread = await start(server, "fails")
            reply = await server.http.post(f"/api/v1/threads/{thread['id']}/{action}", content=content)
            assert reply.json() == {"thread_id": thread["id"], "message_ids": ids(thread, "fails")}

        thread = await start(server, "fails")
        own, path = ids(thread, "fails"), f"/api/v1/threads/{thread['id']}/{action}"
        for body, code, said in [
            ({"message_id": own}, 400, "message_ids"),
            ({"messageIds": own}, 400, "messageIds"),
            ({"message_ids": []}, 400, "must not be empty"),
            ({"message_ids": own[0]}, 400, "message_ids"),
            ({"message_ids": own * 1001}, 400, "the limit is 1000"),
            (own, 400, "object"),
            ({"message_ids": [*own, "nope"]}, 404, "no dead letter 'nope'"),
            ({"message_ids": ids(await start(server, "fails"), "fails")}, 404, "no dead letter"),
        ]:
            reply = await server.http.post(path, json=body)
            assert reply.status_code == code and said in reply.json()["message"], reply.text
        assert (await server.http.post(path, headers=key_of("viewer"))).status_code == 403
        assert await at_rest(server, thread["id"]) == thread
        assert (await act(server, action, thread, own * 1000))[0] == own


async def test_what_is_handled_counted_and_dismissed_survives_sigkill(store, tmp_path):
    (tmp_path / "organism.yaml").write_text(json.dumps(organism()))
    with ServerProcess(tmp_path / "organism.yaml", store) as process:
        async with process.connected() as server:
            chains = ["copes_then_waits relays fails", "copes fails", "hesitates fails", "relays fails"]
            threads = [await start(server, chain) for chain in chains]
            threads.append((await act(server, "dismiss", await start(server, "relays fails")))[1])
        process.kill()
        process.start()
        async with process.connected() as server:
            for thread, count in zip(threads, [0, 0, 1, 2, 0], strict=True):
                after = await at_rest(server, thread["id"])
                assert (after["messages"], after["dead_letters"]) == (thread["messages"], count)
            assert (await act(server, "retry", threads[3]))[1]["status"] == "completed"


async def test_a_message_that_a_full_mailbox_refused_is_counted(store):
    async with serving(organism(store=store, limits={"mailbox": 1})) as server:
        await server.post("/agents/fails/pause")
        await server.inject("fails", {"text": "fills it"})
        failed, coped = await start(server, "relays fails"), await start(server, "copes fails")
        assert (letters(failed), failed["dead_letters"]) == ([("relays", False), ("fails", False)], 2)
        assert (letters(coped), coped["dead_letters"]) == ([("fails", True)], 0)


async def test_ids_in_the_url_are_refused_and_nothing_is_dismissed(served):
    async with served as server:
        thread = await start(server, "fails")
        reply = await server.http.post(f"/api/v1/threads/{thread['id']}/dismiss?message_ids=x")
        assert (reply.status_code, "in the request's body" in reply.json()["message"]) == (400, True)
        assert (await at_rest(server, thread["id"]))["dead_letters"] == 1
