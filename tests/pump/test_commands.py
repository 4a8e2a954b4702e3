import gc
import random

import attrs
import pytest
import trio

from tests.support.kernel import (
    Note,
    agent,
    echo,
    ended,
    events,
    hang,
    history,
    in_state,
    running,
    said,
    start,
    until,
    with_status,
)
from xmlpipeline import AgentError, Forward, Secret
from xmlpipeline.errors import Conflict, Full, Invalid, NotFound, Unavailable
from xmlpipeline.journal import Query
from xmlpipeline.pump import Injection
from xmlpipeline.pump.state import Delivery, LiveThread


def bouncing(to):
    async def bounce(payload, ctx):
        return Forward(to, payload)

    return bounce


async def test_an_endless_exchange_stops_at_the_budget_and_a_retry_or_an_inject_renews_it(store):
    agents = agent("a", bouncing("b"), "b"), agent("b", bouncing("a"), "a"), agent("c", echo)
    async with running(store, *agents, limits={"max_messages": 20}) as organism:
        thread = await start(organism, "a")
        assert (await organism.inject("c", {})).status == "completed"
        stopped = await ended(organism, thread)
        assert (stopped.status, stopped.message_count) == ("error", 20)
        assert "max_messages (20)" in stopped.error
        await organism.pump.retry(thread)
        assert (await ended(organism, thread)).message_count == 40
        outcome = await organism.inject("c", {}, thread_id=thread)
        assert (outcome.status, outcome.error) == ("completed", None)


async def test_a_handler_cannot_catch_its_way_past_the_budget_and_a_retry_goes_on_from_there(store):
    asked = []

    async def greedy(payload, ctx):
        for n in range(7):
            await ctx.ask_all([("b", Note(str(n)))])

    async def record(payload, ctx):
        asked.append(payload.text)
        return payload

    async with running(
        store, agent("a", greedy, "b"), agent("b", record), limits={"max_messages": 9}
    ) as organism:
        outcome = await organism.inject("a", {})
        assert (outcome.status, len(asked)) == ("error", 4)
        await organism.pump.retry(outcome.thread_id)
        assert (await ended(organism, outcome.thread_id)).status == "completed"
    assert asked == list("0123456")


async def test_kill_ends_a_sleeping_step_an_open_ask_and_queued_mail_before_it_is_reported(store):
    unwound = []

    async def begin(payload, ctx):
        for to in ("sleeper", "asker", "asker"):
            ctx.send(to, payload)

    async def sleeper(payload, ctx):
        await ctx.sleep(1000)

    async def asker(payload, ctx):
        await ctx.ask("stubborn", payload)

    async def stubborn(payload, ctx):
        try:
            await trio.sleep_forever()
        except trio.Cancelled:
            with trio.CancelScope(shield=True):
                await trio.sleep(0.05)
            unwound.append(True)
            ctx.emit("late")
            return Note("late")

    handlers = {"begin": begin, "sleeper": sleeper, "asker": asker, "stubborn": stubborn}
    async with running(store, *[agent(name, handler, "*") for name, handler in handlers.items()]) as organism:
        thread = await start(organism, "begin")
        await in_state(organism, "stubborn", "processing")
        with organism.pump.watch() as watcher:
            await organism.pump.kill(thread)
            assert unwound
            [last] = [event for event in await watcher.receive() if event.kind != "agent_state"]
        assert (last.kind, last.fields["status"]) == ("thread_updated", "killed")
        assert [status for *_, status in await history(organism, thread)] == ["done", *["dropped"] * 4]
        assert {(s.state, s.queue_depth) for s in map(organism.pump.status, handlers)} == {("idle", 0)}
        for refused in (organism.pump.kill, organism.pump.retry, lambda t: start(organism, "begin", "", t)):
            with pytest.raises(Conflict):
                await refused(thread)


async def test_kill_cuts_loose_a_step_that_shields_itself(autojump_clock):
    async def shielded(payload, ctx):
        with trio.CancelScope(shield=True):
            await trio.sleep(100)
        return payload

    async with running("memory", agent("a", shielded)) as organism:
        thread = await start(organism, "a")
        await trio.sleep(1)
        await organism.pump.kill(thread)
        assert ((await organism.journal.thread(thread)).status, trio.current_time()) == ("killed", 6)
        await trio.sleep(200)
        assert await history(organism, thread) == [("console", "a", "dropped")]


async def test_a_pause_lets_the_running_step_finish_and_lasts_across_a_restart(store):
    go = trio.Event()

    async def slow(payload, ctx):
        await go.wait()
        return Note(f"{payload.text}{ctx.attempt}")

    async with running(store, agent("a", slow)) as organism:
        thread = await start(organism, "a", "w")
        await in_state(organism, "a", "processing")
        await organism.pump.pause("a")
        for text in "xyz":
            await start(organism, "a", text, thread)
        go.set()
        assert await until(lambda: said(organism, thread)) == ["w1"]
    async with running(store, agent("a", slow)) as organism:
        status = organism.pump.status("a")
        assert (status.paused, status.queue_depth, status.state) == (True, 3, "idle")
        await organism.pump.resume("a")
        await ended(organism, thread)
        assert await said(organism, thread) == ["w1", "x1", "y1", "z1"]


async def test_a_full_mailbox_refuses_its_own_mail_and_nobody_else_s(store):
    async def sender(payload, ctx):
        ctx.send("full", payload)
        return payload

    agents = agent("full", echo), agent("other", echo), agent("sender", sender, "full")
    async with running(store, *agents, limits={"mailbox": 2}) as organism:
        await organism.pump.pause("full")
        await start(organism, "full")
        with pytest.raises(Full):
            await organism.pump.inject_all([Injection("full", {})] * 2)
        await start(organism, "full")
        with pytest.raises(Full, match=r"limits\.mailbox is 2"):
            await start(organism, "full")
        assert (await organism.inject("other", {})).status == "completed"
        outcome = await organism.inject("sender", Note("x"))
        assert (outcome.replies, organism.pump.status("full").queue_depth) == ([{"text": "x"}], 2)
        assert "mailbox is full" in outcome.error


async def test_a_busy_thread_starves_no_other(store):
    order = []

    async def flood(payload, ctx):
        for n in range(200):
            ctx.send(f"w/{n}", Note("flood"))

    async def work(payload, ctx):
        order.append(payload.text)

    async with running(store, agent("flood", flood, "w"), agent("w", work, concurrency=1)) as organism:
        await organism.pump.pause("w")
        busy = await start(organism, "flood")
        await until(lambda: organism.pump.status("w").queue_depth == 200)
        await start(organism, "w", "single")
        await organism.pump.resume("w")
        await ended(organism, busy)
    assert order.index("single") == 1


async def test_retries_back_off_keep_the_actor_s_order_and_end_in_one_error(autojump_clock):
    runs = []

    async def flaky(payload, ctx):
        runs.append((payload.text, ctx.attempt, trio.current_time()))
        assert payload.text == "good"

    async with running("memory", agent("a", flaky, retry={"attempts": 3, "backoff": "2s"})) as organism:
        thread = await start(organism, "a", "bad")
        await start(organism, "a", "good", thread)
        assert (await ended(organism, thread)).status == "error"
        assert [len(await events(organism, thread, kind)) for kind in ("step_retried", "error")] == [2, 1]
    assert runs == [("bad", 1, 0), ("bad", 2, 2), ("bad", 3, 6), ("good", 1, 6)]


@pytest.mark.parametrize("attempts", [1, 2], ids=["by hand", "by the pump"])
async def test_a_retry_repeats_what_failed_and_nothing_that_had_worked(store, attempts):
    done = []

    async def order(payload, ctx):
        await ctx.ask("reserve", payload)
        return await ctx.ask("ship", payload)

    async def reserve(payload, ctx):
        done.append("reserve")

    async def ship(payload, ctx):
        await ctx.once("label", done.append, "label")
        assert ctx.attempt == 2
        return Note("shipped")

    retry = {"attempts": attempts, "backoff": 0}
    agents = agent("order", order, "*", retry=retry), agent("reserve", reserve), agent("ship", ship)
    async with running(store, *agents) as organism:
        outcome = await organism.inject("order", {})
        if attempts == 1:
            assert outcome.status == "error"
            assert len(await organism.pump.retry(outcome.thread_id)) == 2
        thread = await ended(organism, outcome.thread_id)
        assert (thread.status, thread.error, await said(organism, thread.id)) == (
            "completed",
            None,
            ["shipped"],
        )
        with pytest.raises(Conflict, match="no dead letters"):
            await organism.pump.retry(thread.id)
    assert done == ["reserve", "label"]


@pytest.mark.parametrize("attempts", [1, 2], ids=["by hand", "by the pump"])
@pytest.mark.parametrize("fault", ["raises", "hangs"])
async def test_a_retry_leaves_alone_a_failure_that_the_step_had_dealt_with(autojump_clock, attempts, fault):
    charged = []

    async def order(payload, ctx):
        try:
            await ctx.ask("card", payload, timeout=1)
        except AgentError:
            await ctx.ask("invoice", payload)
        assert ctx.attempt == 2
        return Note("paid")

    async def charge(payload, ctx):
        charged.append(ctx.name)
        if ctx.name == "card":
            assert fault == "hangs"
            await trio.sleep_forever()

    retry = {"attempts": attempts, "backoff": 0}
    agents = agent("order", order, "*", retry=retry), agent("card", charge), agent("invoice", charge)
    async with running("memory", *agents) as organism:
        outcome = await organism.inject("order", {})
        if attempts == 1:
            assert await organism.pump.retry(outcome.thread_id) == [outcome.message_id]
        assert (await ended(organism, outcome.thread_id)).status == "completed"
    assert charged == ["card", "invoice"]


async def pay_twice(payload, ctx):
    answers = await ctx.ask_all([("pay", Note("first")), ("pay", Note("second"))])
    return Note(
        " ".join(a.reason + ":" + a.message if isinstance(a, AgentError) else a.text for a in answers)
    )


async def test_approvals_wait_across_a_restart_and_each_is_decided_once(store):
    agents = agent("a", pay_twice, "pay"), agent("pay", echo, approval=True)
    async with running(store, *agents) as organism:
        thread = await start(organism, "a")
        first, second = await until(lambda: with_status(organism, "held"))
    async with running(store, *agents) as organism:
        await organism.pump.decide(second.id, "deny", reason="too much", by="ops")
        await organism.pump.decide(first.id, "approve")
        with pytest.raises(Conflict):
            await organism.pump.decide(first.id, "approve")
        with pytest.raises(NotFound):
            await organism.pump.decide("other", "approve")
        assert (await ended(organism, thread)).status == "completed"
        assert await said(organism, thread) == ["first denied:denied: too much"]
        assert len(await events(organism, thread, "approval_requested")) == 2
        decided = await events(organism, thread, "approval_decided")
        assert [(e["decision"], e["by"]) for e in decided] == [("deny", "ops"), ("approve", None)]


async def test_an_edit_is_validated_and_a_kill_withdraws_what_is_still_held(store):
    async with running(store, agent("a", pay_twice, "pay"), agent("pay", echo, approval=True)) as organism:
        thread = await start(organism, "a")
        first, second = await until(lambda: with_status(organism, "held"))
        with pytest.raises(Invalid):
            await organism.pump.decide(second.id, "edit", payload={"text": 3})
        await organism.pump.decide(second.id, "edit", payload={"text": "less"})
        [answer] = await until(lambda: organism.journal.replies(thread, 0, "a"))
        assert answer.view == '{"text":"less"}'
        await organism.pump.kill(thread)
        assert [s for _, to, s in await history(organism, thread) if to == "pay"] == [
            "dropped",
            "replaced",
            "done",
        ]
        assert (await events(organism, thread, "approval_decided"))[-1]["decision"] == "withdrawn"
        with pytest.raises(Conflict):
            await organism.pump.decide(first.id, "approve")


async def test_stop_lets_a_running_step_finish_cancels_one_past_the_grace_and_keeps_the_rest(store):
    async def slow(payload, ctx):
        await organism.stopping.wait()
        return Note(f"{payload.text}{ctx.attempt}")

    async with running(store, agent("slow", slow), agent("stuck", hang)) as organism:
        thread = await start(organism, "slow", "x")
        await start(organism, "slow", "y", thread)
        await start(organism, "stuck", "z", thread)
        await in_state(organism, "stuck", "processing")
        organism.stop(grace=0.3)
        await until(lambda: said(organism, thread))
        with pytest.raises(Unavailable, match="stop"):
            await start(organism, "slow")
        await organism.stopped.wait()
        assert await said(organism, thread) == ["x1"]

    async def quick(payload, ctx):
        return Note(f"{payload.text}{ctx.attempt}")

    async with running(store, agent("slow", quick), agent("stuck", quick)) as again:
        await ended(again, thread)
        assert sorted(await said(again, thread)) == ["x1", "y1", "z2"]


async def test_mail_for_an_agent_that_is_gone_after_a_restart_is_a_dead_letter_and_its_asker_is_told(store):
    async def asker(payload, ctx):
        answers = await ctx.ask_all([(to, Note(to)) for to in ("one", "two", "three")])
        return Note(" ".join(type(answer).__name__ for answer in answers))

    async with running(
        store, agent("a", asker, "*"), *[agent(n, hang) for n in ("one", "two", "three")]
    ) as organism:
        thread = await start(organism, "a")
        await in_state(organism, "three", "processing")
    async with running(store, agent("a", asker, "*"), agent("one", echo), agent("three", echo)) as organism:
        await ended(organism, thread)
        assert await said(organism, thread) == ["Note AgentError Note"]
        [letter] = await with_status(organism, "failed")
        assert letter.progress.error == "the agent two is no longer in the organism"


async def test_retention_removes_finished_threads_whole_and_leaves_active_ones(store):
    async def keep(payload, ctx):
        ctx.state["x"] = 1
        await ctx.once("k", int)
        assert payload.text

    agents = agent("a", keep), agent("stuck", hang)
    async with running(store, *agents, retention={"finished_threads": "0.1s"}) as organism:
        active = await start(organism, "stuck")
        await organism.pump.inject_all([Injection("a", Note("ok")), Injection("a", Note())], key="k")

        async def only_one_left():
            return (await organism.journal.totals()).threads == 1

        await until(only_one_left)
        assert [thread.id for thread in (await organism.journal.threads(Query())).items] == [active]
        assert (await organism.journal.messages(Query(agent="a"))).total == 0
        expected = {"messages": 1, "deliveries": 1, "events": 1, "participants": 1}
        for table in (*expected, "memos", "states", "records"):
            sql = f"SELECT COUNT(*) FROM {table}"
            assert await organism.journal.read(
                lambda db, q=sql: next(iter(db.execute(q)))[0]
            ) == expected.get(table, 0)
        assert await organism.journal.events_after(0, 10) is None


async def test_memory_is_back_to_its_starting_size_after_a_thousand_threads_of_every_fate(store):
    async def fate(payload, ctx):
        ctx.state["seen"] = True
        return await ctx.ask("end", payload)

    async def end(payload, ctx):
        assert payload.text != "fail"
        if payload.text == "kill":
            await ctx.wait_for("never")

    def alive():
        gc.collect()
        return sum(type(o) in (LiveThread, Delivery) for o in gc.get_objects())

    fates = random.Random(1).choices(["ok", "fail", "kill"], [8, 1, 1], k=1000)
    async with running(store, agent("a", fate, "end"), agent("end", end)) as organism:
        pump, before = organism.pump, alive()
        receipts = await pump.inject_all([Injection("a", Note(fate)) for fate in fates])
        async with trio.open_nursery() as nursery:
            for fate, receipt in zip(fates, receipts, strict=True):
                nursery.start_soon(pump.kill if fate == "kill" else pump.finished, receipt.thread_id)
        for status, fate in {"completed": "ok", "error": "fail", "killed": "kill"}.items():
            assert (await organism.journal.threads(Query(status=status))).total == fates.count(fate)
        await pump.pause("a")  # A commit of nothing much, so that no worker thread still holds a large one.
        assert alive() <= before
        assert (pump._engine.threads.live, pump._events._waiters) == ({}, {})
        assert {(s.queue_depth, s.current_thread) for s in map(pump.status, ["a", "end"])} == {(0, None)}


@attrs.frozen
class Transfer:
    note: str
    pins: list[Secret]


@pytest.mark.parametrize(
    ("note", "pin", "left"),
    [("rent", "pin-4711", {"pins": ["***"]}), ("for key-0123456789", "pin-4711", {"note": "for ***"})],
    ids=["field", "configured"],
)
async def test_an_edit_that_leaves_a_mask_for_a_secret_is_refused(monkeypatch, note, pin, left):
    got = []

    async def pay(payload, ctx):
        got.append(payload)

    monkeypatch.setenv("OPS_KEY", "key-0123456789")
    auth = {"keys": [{"key_env": "OPS_KEY", "role": "admin"}]}
    payer = agent("pay", pay, approval=True) | {"payload_class": Transfer}
    async with running("memory", payer, auth=auth) as organism:
        held = await organism.inject("pay", Transfer(note, [pin]), wait=0)
        with pytest.raises(Invalid, match="in place of a secret"):
            await organism.pump.decide(held.message_id, "edit", payload={"note": "", "pins": [pin]} | left)
        edit = Transfer("***rent***" if note == "rent" else "rent", ["pin-0815"])
        await organism.pump.decide(held.message_id, "edit", payload=edit)
        assert await until(lambda: got) == [edit]
