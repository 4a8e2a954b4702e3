"""`ctx.start`, and tags from a handler."""

import attrs
import pytest

from tests.support.kernel import Note, agent, echo, ended, history, running, said, with_status
from xmlpipeline import Secret
from xmlpipeline.journal import Query, links


async def test_a_start_makes_or_finds_a_thread_once_and_links_both_ways(store):
    async def front(payload, ctx):
        ctx.start("echo", Note("new"), tags={"from": payload.text})
        ctx.start("echo", payload, thread_key="ledger")
        for _ in range(2):
            ctx.start("echo", Note("once"), thread_key="ledger", idempotency_key="welcome")
        if ctx.attempt == 1:
            raise ValueError("not yet")

    agents = agent("front", front, "echo", retry={"attempts": 2, "backoff": 0}), agent("echo", echo)
    async with running(store, *agents) as organism:
        a, b = [(await organism.inject("front", Note(text))).thread_id for text in "ab"]
        [ledger] = (await organism.journal.threads(Query(key="ledger"))).items
        [of_a] = (await organism.journal.threads(Query(tags=[("from", "a")]))).items
        await ended(organism, ledger.id)
        await ended(organism, of_a.id)
        assert (await organism.journal.totals()).threads == 5
        assert await said(organism, ledger.id) == ["a", "once", "b"]
        assert await history(organism, a) == [("console", "front", "done")]
        assert await history(organism, of_a.id) == [("front", "echo", "done"), ("echo", "console", "done")]
        assert await organism.journal.read(links.of_thread, a, 10) == ([], [of_a.id, ledger.id])
        assert await organism.journal.read(links.of_thread, ledger.id, 10) == ([a, b], [])


@pytest.mark.parametrize("key", [None, "same"])
async def test_a_chain_of_starts_fails_at_its_limit(autojump_clock, key):
    async def again(payload, ctx):
        ctx.start("again", Note(payload.text + "+"), thread_key=key, after="1d")

    async with running("memory", agent("again", again, "again"), limits={"max_start_depth": 3}) as organism:
        await organism.inject("again", {}, thread_key=key)
        for _ in range(3):
            [newest, *_] = (await organism.journal.threads(Query())).items
            await organism.pump.finished(newest.id)
        [letter] = await with_status(organism, "failed")
        assert letter.view == '{"text":"+++"}'
        assert "limits.max_start_depth (3)" in letter.progress.error
        assert (await organism.journal.totals()).messages == 4


@pytest.mark.parametrize(
    ("act", "error"),
    [
        (lambda ctx: ctx.start("stranger", {}), "not a peer of front"),
        (lambda ctx: ctx.start("console", {}), "with a message to an agent"),
        (lambda ctx: ctx.start("echo", {"text": 1}), "text"),
        (lambda ctx: ctx.start("echo", {}, thread_key=""), "a thread_key must be 1 to 200"),
        (
            lambda ctx: [ctx.start("echo", Note(text), idempotency_key="k") for text in "ab"],
            "different request",
        ),
        (lambda ctx: [ctx.start("echo", {}) for _ in range(3)], "limits.max_messages (4)"),
        (lambda ctx: ctx.send("console", {"text": ""}, after=1), "cannot be delayed"),
        (lambda ctx: ctx.tag(order=7), "must be text, not int"),
        (lambda ctx: [ctx.tag({f"t{n}": ""}) for n in range(50)], "at most 50 tags"),
    ],
)
async def test_a_step_that_fails_starts_and_tags_nothing(act, error):
    def front(payload, ctx):
        ctx.tag(seen="yes")
        ctx.start("echo", {})
        act(ctx)

    agents = agent("front", front, "echo"), agent("echo", echo), agent("stranger", echo)
    async with running("memory", *agents, limits={"max_messages": 4}) as organism:
        assert error in (await organism.inject("front", {})).error
        [thread] = (await organism.journal.threads(Query())).items
        assert (thread.tags, thread.message_count) == ({}, 1)


@attrs.frozen
class Login:
    password: Secret


async def test_a_handler_reads_sets_and_removes_tags(store):
    async def login(payload, ctx):
        before = dict(ctx.tags)
        ctx.tag({"order-id": "A1"}, stage=None, hint=f"was {payload.password}")
        return Note(f"{ctx.thread_key} {before} {sorted(ctx.tags)}")

    async with running(store, agent("a", login, payload_class=Login)) as organism:
        outcome = await organism.inject("a", {"password": "hunter2!"}, thread_key="k", tags={"stage": "new"})
        assert outcome.replies == [{"text": "k {'stage': 'new'} ['hint', 'order-id']"}]
        [thread] = (await organism.journal.threads(Query(tags=[("order-id", "A1")]))).items
        assert thread.tags == {"order-id": "A1", "hint": "was ***"}
        assert (await organism.journal.threads(Query(tags=[("stage", "new")]))).total == 0
