"""Thread keys, tags, titles, and the inject that each message stems from."""

import json

import pytest
import trio

from tests.support.kernel import Note, agent, echo, ended, events, hang, running, said
from xmlpipeline import Forward
from xmlpipeline.errors import Conflict, Malformed
from xmlpipeline.journal import Query, labels
from xmlpipeline.pump import Injection


async def count(payload, ctx):
    ctx.state["n"] = ctx.state.get("n", 0) + 1
    return Note(str(ctx.state["n"]))


async def test_callers_with_one_new_key_share_a_thread_that_outlives_a_restart(store):
    receipts = []

    async def call(organism):
        receipts.append(await organism.pump.inject(Injection("a", {}, thread_key="ticket-1")))

    async with running(store, agent("a", count)) as organism:
        async with trio.open_nursery() as callers:
            for _ in range(20):
                callers.start_soon(call, organism)
        await ended(organism, receipts[0].thread_id)
    async with running(store, agent("a", count)) as organism:
        await call(organism)
        [thread_id] = {receipt.thread_id for receipt in receipts}
        assert (await ended(organism, thread_id)).key == "ticket-1"
        assert await said(organism, thread_id) == [str(n) for n in range(1, 22)]


async def test_a_key_is_its_subjects_own_and_is_free_again_after_a_kill(store):
    async with running(store, agent("a", hang)) as organism:
        batch = [Injection("a", {}, thread_key=key) for key in ("x", "y", "x")]
        x, y, again = (each.thread_id for each in await organism.pump.inject_all(batch, key="once"))
        assert x == again != y
        other = await organism.pump.inject(Injection("a", {}, thread_key="x", subject="ann"), key="once")
        assert other.thread_id != x
        assert (await organism.journal.thread(other.thread_id)).subject == "ann"

        async with trio.open_nursery() as tasks:
            tasks.start_soon(organism.pump.kill, x)
            await trio.lowlevel.checkpoint()
            await trio.lowlevel.checkpoint()
            new, old = (each.thread_id for each in await organism.pump.inject_all(batch[:2]))
        assert old == y
        assert new not in (x, y, other.thread_id)
        assert (await organism.pump.inject(batch[0])).thread_id == new


async def test_tags_add_up_and_watchers_hear_of_them(store):
    async with running(store, agent("a", echo)) as organism:
        first = await organism.pump.inject(
            Injection("a", {}, tags={"plan": "free", "名": "ü'\u200c"}), key="k"
        )
        await ended(organism, thread_id := first.thread_id)
        await organism.pump.inject(Injection("a", {}, thread_id, tags={"plan": "pro"}))
        assert (await ended(organism, thread_id)).tags == (tags := {"plan": "pro", "名": "ü'\u200c"})
        told = await events(organism, thread_id, "thread_created", "thread_updated")
        assert [each["tags"] for each in told if "tags" in each] == [tags | {"plan": "free"}, tags]
        with pytest.raises(Malformed, match="at most 50 tags, and this would make 51"):
            await organism.pump.inject(Injection("a", {}, thread_id, tags={str(n): "" for n in range(49)}))
        with pytest.raises(Conflict, match="different request"):
            await organism.pump.inject(Injection("a", {}, tags={"plan": "pro"}), key="k")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"thread_key": ""}, "1 to 200 characters long, not 0"),
        ({"thread_key": "k" * 201}, "not 201"),
        ({"thread_key": "a\nb"}, r"control character '\\n'"),
        ({"thread_key": 7}, "must be text, not int"),
        ({"thread_key": "k", "thread_id": "t"}, "not both"),
        ({"tags": {"a:b": "c"}}, "colon"),
        ({"tags": {"n" * 65: "c"}}, "not 65"),
        ({"tags": {"order": 1}}, "the value of the tag 'order' must be text"),
        ({"tags": ["a"]}, "a dict"),
    ],
)
async def test_a_wrong_key_or_tag_is_refused_with_its_cause(options, cause):
    async with running("memory", agent("a", echo)) as organism:
        with pytest.raises(Malformed, match=cause):
            await organism.pump.inject(Injection("a", {}, **options))
        assert (await organism.journal.totals()).threads == 0


async def test_every_message_names_its_inject_and_the_first_gives_the_title(store):
    async def front(payload, ctx):
        ctx.send("b", payload)
        return Forward("b", await ctx.ask("b", payload))

    async with running(store, agent("a", front, "b"), agent("b", echo)) as organism:
        batch = [Injection("a", Note(text), thread_key="k") for text in ("one", "two")]
        one, two = await organism.pump.inject_all(batch)
        await ended(organism, one.thread_id)
        page = await organism.journal.thread_messages(one.thread_id, Query())
        assert page.total == 14
        causes = {(json.loads(m.view)["text"], m.inject_id) for m in page.items}
        assert causes == {("one", one.message_id), ("two", two.message_id)}
        assert await organism.journal.read(labels.titles, [one.thread_id, "none"]) == {one.thread_id: "one"}


@pytest.mark.parametrize(
    ("view", "title"),
    [
        ('{"order":{"id":12,"paid":true},"card":"***","note":"say \\"hi\\":\\n now"}', '12, say "hi": now'),
        ('{"body":"long","Subject":"Refund"}', "Refund"),
        ('{"text":"' + "é" * 100, "é" * 79 + "…"),
        ('{"text":"cut \\u00', "cut"),
        ('{"name":"scan.pdf","data":"' + "JVBE" * 50, "scan.pdf"),
        ("{}", ""),
        ('{"n": 1, "tasks": [{"description": "first"}, {"description": "second"}]}', "first"),
        ('{"description": "long", "subject": "short"}', "short"),
    ],
)
def test_a_title_is_one_short_line_of_the_payloads_values(view, title):
    assert labels.title_of(view) == title
