"""Any node answers for the whole organism."""

import random

import trio

from tests.cluster.rig import nodes, refusal, said, shows, start, start_on
from tests.support.kernel import Note, agent
from tests.support.server import eventually


async def test_a_thread_of_another_node_is_signalled_killed_retried_and_approved(store, world):
    async with nodes(store, "ab", world.config) as (a, b):
        thread_id = await start_on(b, "b", "waiter")
        await shows(a, "waiter", state="waiting", current_thread=thread_id)
        assert await refusal(a, f"/threads/{thread_id}/retry") == (
            409,
            f"thread {thread_id} has no dead letters to retry",
        )
        await start(a, "flaky", thread_id=thread_id)
        await shows(a, "flaky", state="error")
        assert len((await a.post(f"/threads/{thread_id}/retry"))["message_ids"]) == 1
        await shows(a, "flaky", state="idle")

        held = (await a.inject("guarded", {"text": "draft"}, thread_id=thread_id))["message_id"]
        assert (await refusal(a, f"/approvals/{held}", {"decision": "edit", "payload": {"no": 1}}))[0] == 422
        await a.post(f"/approvals/{held}", {"decision": "edit", "payload": {"text": " <é>\r\n"}})
        assert (await refusal(a, f"/approvals/{held}", {"decision": "approve"}))[0] == 409
        assert (await a.post(f"/threads/{thread_id}/signals/go", {"value": "went"}))["delivered"]
        assert sorted(await said(a, thread_id)) == [" <é>\r\n 1 on b", "mended on b", "went on b"]

        thread_id = await start_on(b, "b", "gate", "never")
        await eventually(lambda: world.starts)
        await a.post(f"/threads/{thread_id}/kill")
        assert (await a.get(f"/threads/{thread_id}"))["status"] == "killed"
        assert (await refusal(a, "/threads/nope/kill"))[0] == 404


async def test_a_batch_for_the_threads_of_several_nodes_is_taken_whole_once_or_not_at_all(store, world):
    async with nodes(store, "abc", world.config) as (a, b, c):
        threads = [await start_on(a, name, "waiter") for name in "abc"]
        killed = await start_on(a, "c", "waiter")
        await shows(c, "waiter", state="waiting")
        await a.post(f"/threads/{killed}/kill")

        def batch(*ids):
            return {"messages": [{"to": "where", "payload": {"text": "n"}, "thread_id": id_} for id_ in ids]}

        assert (await refusal(a, "/inject/batch", batch(*threads, killed)))[0] == 409
        assert (await refusal(a, "/inject/batch", batch(*threads, "nope")))[0] == 404
        assert (await a.get("/messages", agent="where"))["total"] == 0

        answers = []

        async def send(server):
            body, key = batch(*threads, *threads, None), {"Idempotency-Key": "once"}
            answers.append((await server.http.post("/api/v1/inject/batch", json=body, headers=key)).json())
            assert (await server.get("/messages", agent="console"))["total"] >= 4 + 7

        async with trio.open_nursery() as nursery:
            for server in (a, b, c, a):
                nursery.start_soon(send, server)
        assert answers == [answers[0]] * 4
        for name, thread_id in zip("abc", threads, strict=True):
            await a.post(f"/threads/{thread_id}/signals/go", {"value": "z"})
            assert sorted(await said(a, thread_id)) == [f"n 1 on {name}", f"n 2 on {name}", f"z on {name}"]
        assert (await a.get("/threads"))["total"] == 5


async def test_one_conversation_carried_on_at_random_nodes_keeps_its_count(store, world):
    chance = random.Random(9)
    async with nodes(store, "abc", world.config) as servers:

        async def converse():
            thread_id = None
            for turn in range(1, 9):
                answer = await chance.choice(servers).inject("where", {}, thread_id=thread_id, wait=True)
                thread_id, [reply] = answer["thread_id"], answer["replies"]
                assert (answer["status"], reply["payload"]["text"].split()[0]) == ("completed", str(turn))

        async with trio.open_nursery() as nursery:
            for _ in range(4):
                nursery.start_soon(converse)


async def test_a_pause_and_a_mailbox_s_limit_hold_on_all_nodes(store, world):
    async with nodes(store, "ab", lambda name: world.config(name, limits={"mailbox": 2})) as (a, b):
        await a.post("/agents/where/pause")
        await shows(b, "where", paused=True)
        await b.post("/agents/where/pause")
        threads = [await start(a, "where"), await start(b, "where")]
        await shows(a, "where", queue_depth=2, state="idle")
        assert (await refusal(a, "/inject", {"to": "where", "payload": {}}))[0] == 429
        await b.post("/agents/where/resume")
        assert [await said(a, thread_id) for thread_id in threads] == [[" 1 on a"], [" 1 on b"]]
        events = await a.organism.journal.events_after(0, 100)
    assert [event.fields["paused"] for event in events if event.kind == "agent_updated"] == [True, False]


async def test_exclusive_admits_one_at_a_time_and_outlives_no_waiter_or_holder(store, world):
    async with nodes(store, "abc", world.config) as servers:
        journals, inside, order = [server.organism.journal for server in servers], [], []

        async def enter(journal):
            for _ in range(4):
                async with journal.exclusive("x"):
                    inside.append(journal)
                    await trio.sleep(0.005)
                    assert inside.pop() is journal and not inside
                    order.append(journal)

        async with journals[0].exclusive("x"):
            with trio.move_on_after(0.1) as gave_up:
                await enter(journals[1])
        async with trio.open_nursery() as nursery:
            for journal in journals * 2:
                nursery.start_soon(enter, journal)
        assert gave_up.cancelled_caught and len(order) == 24

        async with journals[2].exclusive("x"):
            servers[2].organism.stop()
            await enter(journals[0])


async def test_a_gone_node_s_lock_lasts_until_what_it_asked_for_under_it_is_done(store, world):
    async with nodes(store, "ab", world.config) as (a, b), trio.open_nursery() as nursery:
        order = []

        async def slow():
            order.append("begun")
            await world.gates["slow"].wait()
            order.append("done")

        async def ask():
            async with a.organism.journal.exclusive("x"):
                await a.organism.pump.on_other_nodes("slow")

        b.organism.pump.services["slow"] = slow
        nursery.start_soon(ask)
        await eventually(lambda: order)
        a.organism.stop()
        await a.organism.stopped.wait()
        with trio.move_on_after(0.2):
            async with b.organism.journal.exclusive("x"):
                order.append("too soon")
        world.gates["slow"].set()
        async with b.organism.journal.exclusive("x"):
            assert order == ["begun", "done"]


async def test_a_reload_changes_every_node_or_none(store, tmp_path):
    def write(name, word, more=""):
        (tmp_path / name).mkdir(exist_ok=True)
        say = f"async def say(payload, ctx): return {{'text': {word!r}}}"
        (tmp_path / name / "says.py").write_text(f"{say}\ndef down(): raise OSError('down')")
        agents = "agents: [{name: say, payload: {text: str}, handler: says.say}]"
        (tmp_path / name / "organism.yaml").write_text(f"{agents}\n{more}")
        return tmp_path / name / "organism.yaml"

    async def words():
        return [(await server.organism.inject("say", {"text": ""})).replies[0]["text"] for server in (a, b)]

    async with nodes(store, "ab", lambda name: write(name, "old")) as (a, b):
        write("a", "new")
        write("b", "new", "limts: {}")
        status, message = await refusal(a, "/organism/reload")
        assert (status, message.startswith("on the node 'b'")) == (422, True)
        assert await words() == ["old", "old"]
        write("b", "new", "resources: {db: says.down}")
        status, message = await refusal(a, "/organism/reload")
        assert (status, message) == (
            422,
            "on the node 'b', the resource 'db' cannot be opened: OSError: down",
        )
        assert await words() == ["old", "old"]
        write("b", "new")
        assert (await a.post("/organism/reload"))["sources_changed"]
        assert await words() == ["new", "new"]
        assert [each["config_differs"] for each in (await a.get("/nodes"))["nodes"]] == [False, False]
        write("b", "other")
        await a.post("/organism/reload")
        assert [each["config_differs"] for each in (await a.get("/nodes"))["nodes"]] == [False, True]
        events = await a.organism.journal.events_after(0, 100)
    assert sum(event.kind == "organism_reloaded" for event in events) == 2


async def test_retention_on_several_nodes_removes_each_thread_once(store, world):
    def config(name):
        return world.config(name, retention={"finished_threads": "200ms"})

    async with nodes(store, "ab", config) as (a, b):
        kept = await start(a, "waiter")
        for server in (a, b) * 5:
            await start(server, "where")

        async def removed():
            return [thread["id"] for thread in (await b.get("/threads"))["threads"]] == [kept]

        await eventually(removed)
        assert ((await a.get("/threads"))["total"], (await a.get("/messages"))["total"]) == (1, 1)


async def test_a_verdict_and_an_approval_reach_the_node_that_holds_the_thread(store, world):
    judged = []

    async def refund(payload, ctx):
        return Note(f"{payload.text}: {ctx.approval and ctx.approval.reason}")

    def config(name):
        def is_large(payload):
            judged.append(name)
            return payload.text == "large"

        return world.config(name) | {
            "agents": [*world.agents(name), agent("refund", refund, approval=is_large)]
        }

    async with nodes(store, "ab", config) as (a, b):
        thread_id = await start_on(b, "b", "waiter")
        await start(a, "refund", "small", thread_id=thread_id)
        held = (await a.inject("refund", {"text": "large"}, thread_id=thread_id))["message_id"]
        await a.post(f"/approvals/{held}", {"decision": "approve", "reason": "Agreed"})
        await a.post(f"/threads/{thread_id}/signals/go", {"value": "went"})
        assert sorted(await said(a, thread_id)) == ["large: Agreed", "small: None", "went on b"]
    assert judged == ["a", "a"]
