import threading

import attrs
import pytest
import trio

from tests.support.kernel import (
    Note,
    agent,
    echo,
    ended,
    events,
    history,
    running,
    said,
    start,
    until,
    with_status,
)
from xmlpipeline import Forward, Secret
from xmlpipeline.errors import Conflict, Invalid, Malformed, NotFound, TooLarge
from xmlpipeline.pump import Injection


def forwarding(to):
    async def forward(payload, ctx):
        return Forward(to, Note(f"{payload.text}>{ctx.name}"))

    return forward


async def count(payload, ctx):
    ctx.state["n"] = ctx.state.get("n", 0) + 1
    if payload.text == "fail":
        raise ValueError("no")
    return Note(f"{ctx.name}={ctx.state['n']}")


async def test_a_forwarded_message_is_answered_to_the_console(store):
    async with running(store, agent("a", forwarding("b"), "b"), agent("b", echo)) as organism:
        outcome = await organism.inject("a", {"text": "x"})
        assert (outcome.status, outcome.replies) == ("completed", [{"text": "x>a"}])
        thread = await organism.journal.thread(outcome.thread_id)
        assert (thread.participants, thread.message_count) == (["console", "a", "b"], 3)
        first, second, third = await with_status(organism, "done")
        assert (first.parent_id, second.parent_id, third.parent_id) == (None, first.id, second.id)


async def test_state_belongs_to_one_actor_of_one_thread_and_a_failed_step_leaves_it_alone(store):
    async with running(store, agent("c", count)) as organism:
        thread = (await organism.inject("c", {})).thread_id
        for to, text in [("c/x", ""), ("c", "fail"), ("c", ""), ("c/x", ""), ("c/y", "")]:
            await organism.inject(to, Note(text), thread_id=thread)
        assert await said(organism, thread) == ["c=1", "c/x=1", "c=2", "c/x=2", "c/y=1"]
        assert (await organism.inject("c", {})).replies == [{"text": "c=1"}]


async def test_an_actor_takes_its_messages_in_order_one_at_a_time(store):
    log = []

    async def fan(payload, ctx):
        for n in range(20):
            ctx.send("one", {"text": str(n)})

    async def one(payload, ctx):
        log.append(payload.text)
        await trio.sleep(0.001)
        log.append(payload.text)

    async with running(store, agent("fan", fan, "one"), agent("one", one)) as organism:
        await organism.inject("fan", {})
    assert log == [str(n) for n in range(20) for _ in range(2)]


@pytest.mark.parametrize(("address", "settings"), [("w/{}", {}), ("w", {"stateless": True})])
async def test_keyed_actors_and_stateless_agents_run_side_by_side(store, address, settings):
    arrived = []

    async def fan(payload, ctx):
        for n in range(3):
            ctx.send(address.format(n), {})

    async def meet(payload, ctx):
        arrived.append(ctx.name)
        await until(lambda: len(arrived) == 3)

    async with running(store, agent("fan", fan, "w"), agent("w", meet, **settings)) as organism:
        assert (await organism.inject("fan", {})).status == "completed"


async def test_what_a_failed_step_sent_never_leaves(store):
    async def send_then_fail(payload, ctx):
        ctx.send("b", payload)
        raise ValueError("late")

    async with running(store, agent("a", send_then_fail, "b"), agent("b", echo)) as organism:
        outcome = await organism.inject("a", {})
        assert (outcome.status, outcome.error) == ("error", "a: ValueError: late")
        assert await history(organism, outcome.thread_id) == [("console", "a", "failed")]


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


def raising(error):
    def act(ctx):
        raise error

    return act


@pytest.mark.parametrize(
    ("act", "complaint"),
    [
        (raising(KeyError("k")), "KeyError: 'k'"),
        (raising(SystemExit(3)), "SystemExit: 3"),
        (raising(Unprintable()), "Unprintable"),
        (raising(ValueError("\0 \ud800" + "x" * 10**5)), "\\x00 \\ud800"),
        (raising(ExceptionGroup("", [OSError("a"), OSError("b")])), "OSError: a; OSError: b"),
        (lambda ctx: 42, "not int"),
        (lambda ctx: Note(5), "text"),
        (lambda ctx: {"total": 1}, "no `reply` declared"),
        (lambda ctx: Forward("asker", Note()), "not a peer of bad"),
        (lambda ctx: ctx.send("askr", Note()), "did you mean 'asker'"),
        (lambda ctx: ctx.send("console", Note("x" * 300_000)), "limits.max_payload"),
        (lambda ctx: ctx.state.update(x={1}), "ctx.state must hold only JSON values"),
        (lambda ctx: ctx.emit("message"), "come from the pump alone"),
    ],
)
async def test_a_bad_step_is_a_dead_letter_its_asker_is_told_and_the_next_is_served(store, act, complaint):
    async def bad(payload, ctx):
        return act(ctx) if payload.text == "bad" else payload

    async def asker(payload, ctx):
        failure, answer = await ctx.ask_all([("bad", Note("bad")), ("bad", Note("good"))])
        assert complaint in str(failure)
        return answer

    agents = agent("asker", asker, "bad"), agent("bad", bad)
    async with running(store, *agents, limits={"max_payload": "200KiB"}) as organism:
        outcome = await organism.inject("asker", {})
        assert (outcome.status, outcome.replies) == ("completed", [{"text": "good"}])
        [letter] = await with_status(organism, "failed")
        [error] = await events(organism, outcome.thread_id, "error")
        assert (error["agent"], error["message_id"], error["error"]) == (
            "bad",
            letter.id,
            letter.progress.error,
        )


async def test_a_declared_reply_is_what_answers_are_checked_against(store):
    async def total(payload, ctx):
        return {"total": int(payload.text) if payload.text.isdigit() else payload.text}

    async with running(store, agent("a", total, reply={"total": "int"})) as organism:
        assert (await organism.inject("a", Note("7"))).replies == [{"total": 7}]
        assert "total" in (await organism.inject("a", Note("seven"))).error


async def test_a_plain_handler_blocks_nobody_and_can_use_its_context(store):
    release = threading.Event()

    def slow(payload, ctx):
        release.wait(30)
        ctx.emit("progress")
        ctx.send("console", Note("sent"))
        return trio.from_thread.run(ctx.ask, "quick", Note("asked"))

    async with running(store, agent("slow", slow, "quick"), agent("quick", echo)) as organism:
        thread = await start(organism, "slow")
        assert (await organism.inject("quick", {})).status == "completed"
        assert organism.pump.status("slow").state == "processing"
        release.set()
        await ended(organism, thread)
        assert await said(organism, thread) == ["sent", "asked"]


async def test_a_context_is_useless_once_its_step_has_ended(store):
    kept = []

    async def keep(payload, ctx):
        kept.append(ctx)

    async with running(store, agent("a", keep, "a")) as organism:
        await organism.inject("a", {})
        with pytest.raises(RuntimeError, match="has ended"):
            kept[0].send("a", {})
        with pytest.raises(RuntimeError, match="has ended"):
            await kept[0].ask("a/other", {})


@pytest.mark.parametrize(
    ("bad", "refusal"),
    [
        (Injection("a", {"text": 1}), Invalid),
        (Injection("b", {}), NotFound),
        (Injection("a/", {}), Malformed),
        (Injection("a", {}, "no-such\0thread"), NotFound),
        (Injection("a", {"text": "é" * 600}), TooLarge),
    ],
)
async def test_a_refused_inject_leaves_nothing_behind_not_even_the_rest_of_its_batch(store, bad, refusal):
    async with running(store, agent("a", echo), limits={"max_payload": 1024}) as organism:
        with pytest.raises(refusal):
            await organism.pump.inject(bad)
        with pytest.raises(refusal):
            await organism.pump.inject_all([Injection("a", {}), bad])
        await organism.inject("a", {})
        assert (await organism.journal.totals()).threads == 1


async def test_an_idempotency_key_gives_one_message_at_once_and_across_a_restart(store):
    receipts = []

    async def inject(organism):
        receipts.append(await organism.pump.inject(Injection("a", {}), key="k"))

    for _ in range(2):
        async with running(store, agent("a", echo)) as organism:
            async with trio.open_nursery() as nursery:
                for _ in range(3):
                    nursery.start_soon(inject, organism)
            assert (await ended(organism, receipts[0].thread_id)).message_count == 2
            assert (await organism.journal.totals()).threads == 1
            with pytest.raises(Conflict, match="different request"):
                await organism.pump.inject(Injection("a", Note("other")), key="k")
    assert receipts == [receipts[0]] * 6


@attrs.frozen
class Login:
    password: Secret


async def test_a_secret_field_stays_out_of_errors_events_and_the_log(store, caplog):
    async def leak(payload, ctx):
        ctx.emit("progress", detail={"used": [payload.password]})
        raise ValueError(f"{payload.password} is wrong")

    async with running(store, agent("a", leak, payload_class=Login)) as organism:
        with organism.pump.watch() as watcher:
            outcome = await organism.inject("a", {"password": "hunter22"})
            seen = await watcher.receive()
    assert outcome.error == "a: ValueError: *** is wrong"
    assert [e.fields["detail"] for e in seen if e.kind == "progress"] == [{"used": ["***"]}]
    assert "is wrong" in caplog.text
    assert "hunter22" not in caplog.text
