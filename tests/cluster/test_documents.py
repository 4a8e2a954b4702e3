"""Documents across journals and nodes."""

from functools import partial

import trio
from lxml import etree

from tests.cluster.rig import node, nodes
from tests.support.cli import xmlpipeline
from tests.support.documents import BILL, SCHEMA
from xmlpipeline.pump import Injection


async def test_a_document_keeps_its_text_when_copied_and_when_edited_on_another_node(
    sqlite_store, store, tmp_path
):
    seen = []

    async def keep(payload, ctx):
        seen.append(payload.xml)

    (tmp_path / "bill.xsd").write_text(SCHEMA)
    config = {"agents": [{"name": "held", "handler": keep, "schema": "bill.xsd", "approval": True}]}
    async with node(sqlite_store, None, config, tmp_path) as old:
        copied = await old.organism.pump.inject(Injection("held", etree.fromstring(BILL)))
    await trio.to_thread.run_sync(partial(xmlpipeline, "copy-journal", sqlite_store, store))
    async with nodes(store, "ab", lambda name: config, tmp_path) as (a, b):
        await a.post(f"/approvals/{copied.message_id}", {"decision": "approve"})
        await a.finished_thread(copied.thread_id)
        there = await b.organism.pump.inject(Injection("held", etree.fromstring(BILL), node="b"))
        passed = await a.organism.pump.inject(Injection("held", etree.fromstring(BILL), there.thread_id))
        view = (await a.get("/approvals"))["approvals"][0]["payload"]
        await a.post(f"/approvals/{there.message_id}", {"decision": "edit", "payload": view | {"total": 5}})
        await a.post(f"/approvals/{passed.message_id}", {"decision": "approve"})
        await a.finished_thread(there.thread_id)
    assert seen == [BILL, BILL.replace("019.90", "5"), BILL]
