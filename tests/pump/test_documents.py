"""Documents on their way through handlers."""

import copy
import json
import threading

import pytest
import trio
from lxml import etree

from tests.support.documents import BILL, SCHEMA, signed, verifies
from tests.support.kernel import ended, running, until, with_status
from tests.support.server import serving
from xmlpipeline import Forward
from xmlpipeline.client import Client
from xmlpipeline.errors import Conflict
from xmlpipeline.journal import reads
from xmlpipeline.payloads.xsd.reading import Reader
from xmlpipeline.pump import Injection, offloading
from xmlpipeline.testing import open_test_organism

EDITED = BILL.replace("019.90", "5")


@pytest.fixture
def clerk(tmp_path):
    (tmp_path / "bill.xsd").write_text(SCHEMA)

    def clerk(name, handler, **settings):
        return {
            "name": name,
            "handler": handler,
            "schema": str(tmp_path / "bill.xsd"),
            "peers": ["*"],
            **settings,
        }

    return clerk


async def echo(payload, ctx):
    return payload


async def answers(organism, thread_id):
    assert (await ended(organism, thread_id)).error is None
    return [reply.xml for reply in await organism.journal.read(reads.replies, thread_id, 0, "console", True)]


async def begin(organism, to, xml=BILL):
    return (await organism.pump.inject(Injection(to, etree.fromstring(xml)))).thread_id


async def test_a_signed_document_verifies_after_hops_a_retry_an_approval_and_a_restart(store, clerk):
    async def first(payload, ctx):
        return Forward("second", payload)

    async def second(payload, ctx):
        if ctx.attempt == 1:
            raise ValueError("not yet")
        ctx.send("third", await ctx.ask("echo", payload))

    async def third(payload, ctx):
        ctx.send("console", payload)

    agents = [clerk("first", first), clerk("second", second, retry={"attempts": 2, "backoff": 0})]
    agents += [clerk("echo", echo), clerk("third", third, approval=True)]

    async def both_held():
        return len(await with_status(organism, "held")) == 2

    async with running(store, *agents) as organism:
        threads = {each: await begin(organism, "first", signed(BILL, each)) for each in (False, True)}
        await until(both_held)
    async with running(store, *agents) as organism:
        for held in await with_status(organism, "held"):
            await organism.pump.decide(held.id, "approve")
        for exclusive, thread_id in threads.items():
            [xml] = await answers(organism, thread_id)
            assert verifies(xml, exclusive)
            assert not verifies(xml.replace("019.90", "19.90"), exclusive)


async def test_a_plain_copy_is_an_edit_and_a_new_dict_is_a_new_document(clerk):
    async def copier(payload, ctx):
        ctx.send("console", {**payload, "total": 5})
        ctx.send("console", {**await ctx.ask("echo", dict(payload, total=5))})
        ctx.send("console", dict(copy.deepcopy(payload)))
        ctx.send("console", etree.fromstring(payload.xml))
        return {"buyer": {"name": "Z"}, "total": payload["total"]}

    async with running("memory", clerk("copier", copier), clerk("echo", echo)) as organism:
        new = '<bill xmlns="urn:bill"><buyer><name>Z</name></buyer><total>19.90</total></bill>'
        assert await answers(organism, await begin(organism, "copier")) == [EDITED, EDITED, BILL, BILL, new]


async def test_a_document_survives_being_a_result_of_once(sqlite_store, clerk):
    calls = []

    def settle(payload):
        calls.append(payload)
        return [payload | {"total": 5}]

    async def keeper(payload, ctx):
        [kept] = await ctx.once("settle", settle, payload)
        await ctx.wait_for("go")
        ctx.send("console", etree.fromstring(kept.xml))
        return kept

    # The result fits the limit as a dict, and would not with its text.
    limits = {"max_payload": len(BILL) + 100}
    async with running(sqlite_store, clerk("keeper", keeper), limits=limits) as organism:
        thread_id = await begin(organism, "keeper")
        await until(lambda: organism.journal.waits(thread_id))
    async with running(sqlite_store, clerk("keeper", keeper), limits=limits) as organism:
        await organism.pump.signal(thread_id, "go", None)
        assert (await answers(organism, thread_id), len(calls)) == ([EDITED, EDITED], 1)


async def test_an_ask_that_is_spelled_otherwise_after_a_restart_is_not_made_again(sqlite_store, clerk):
    asked = []

    async def ledger(payload, ctx):
        asked.append(payload.xml)

    def asker(rewrite):
        async def handler(payload, ctx):
            await ctx.ask("ledger", rewrite(payload))
            await ctx.wait_for("go")

        return clerk("asker", handler, replay="strict"), clerk("ledger", ledger)

    async with running(sqlite_store, *asker(lambda p: json.loads(json.dumps(p, default=float)))) as organism:
        thread_id = await begin(organism, "asker")
        await until(lambda: organism.journal.waits(thread_id))
    async with running(sqlite_store, *asker(lambda payload: payload)) as organism:
        await organism.pump.signal(thread_id, "go", None)
        await answers(organism, thread_id)
    assert len(asked) == 1
    assert asked[0] != BILL


async def test_an_idempotent_repeat_may_be_spelled_otherwise_but_not_say_otherwise(store, clerk):
    async with running(store, clerk("a", echo), clerk("b", echo)) as organism:

        async def inject(total, to="a"):
            return await organism.pump.inject(Injection(to, {"buyer": {"name": ""}, "total": total}), key="k")

        assert await inject("19.9") == await inject("19.90")
        for other in (("19.91",), ("19.90", "b")):
            with pytest.raises(Conflict):
                await inject(*other)


async def test_the_client_sends_elements_and_a_person_edits_the_json_view(clerk):
    async with (
        serving({"agents": [clerk("held", echo, approval=True)]}) as server,
        Client(server.url) as client,
    ):
        for edit in (lambda view: view | {"total": 5}, lambda view: etree.fromstring(EDITED)):
            accepted = await client.inject("held", etree.fromstring(BILL))
            [held] = (await client.approvals()).items
            await client.decide(held.id, "edit", payload=edit(held.payload))
            assert await answers(server.organism, accepted.thread_id) == [EDITED]


async def test_the_test_kit_takes_an_element_and_so_does_an_answer(clerk):
    async def marker(payload, ctx):
        return etree.fromstring(payload.xml.replace("019.90", "5"))

    async with open_test_organism({"agents": [clerk("marker", marker)]}) as organism:
        assert (await organism.inject("marker", etree.fromstring(BILL))).replies[0]["total"] == 5


async def test_a_long_document_is_never_read_on_the_event_loop(sqlite_store, clerk, monkeypatch):
    async def editor(payload, ctx):
        answer = await ctx.ask("echo", payload | {"total": 6})
        return Forward("held", answer)

    readers, read = set(), Reader.read
    monkeypatch.setattr(Reader, "read", lambda *args: readers.add(threading.current_thread()) or read(*args))
    monkeypatch.setattr(offloading, "MAX_INLINE_MEMBERS", 10)
    long = BILL.replace("first", "x" * offloading.MAX_INLINE_CHARACTERS)
    agents = clerk("editor", editor), clerk("echo", echo), clerk("held", echo, approval=True)
    async with running(sqlite_store, *agents) as organism:
        thread_id = await begin(organism, "editor", long)
        await until(lambda: with_status(organism, "held"))
    async with running(sqlite_store, *agents) as organism:
        [held] = await with_status(organism, "held")
        with trio.fail_after(30):
            await organism.pump.decide(held.id, "edit", payload=json.loads(held.view) | {"total": 5})
        assert await answers(organism, thread_id) == [long.replace("019.90", "5")]
    assert readers
    assert threading.current_thread() not in readers


async def test_a_long_document_that_no_longer_fits_becomes_a_dead_letter(sqlite_store, clerk, tmp_path):
    agents = [clerk("held", echo, approval=True)]
    async with running(sqlite_store, *agents) as organism:
        thread_id = await begin(
            organism, "held", BILL.replace("first", "x" * offloading.MAX_INLINE_CHARACTERS)
        )
    (tmp_path / "bill.xsd").write_text(SCHEMA.replace('"total"', '"sum"'))
    async with running(sqlite_store, *agents) as organism:
        assert "no longer fits" in (await ended(organism, thread_id)).error
