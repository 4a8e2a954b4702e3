"""The examples in docs/payloads.md."""

import json
import re
from pathlib import Path

import yaml

from tests.support.documents import BILL, SCHEMA
from xmlpipeline.payloads import class_type, inline_type, parse_xml, read_envelope, xsd_type

PAGE = (Path(__file__).parents[2] / "docs/payloads.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_the_class_example_has_the_xml_json_and_envelope_shown():
    namespace = {"__name__": "manual"}
    exec(blocks("python")[0], namespace)
    order = class_type(namespace["Order"])
    document, *_, envelope = blocks("xml")
    payload = order.from_json(json.loads(blocks("json")[0]))
    assert payload.xml == document.strip()
    assert json.loads(payload.view) == json.loads(blocks("json")[0])
    assert order.from_xml(read_envelope(parse_xml(envelope)).payload).value.sku == "AB123"


def test_the_pydantic_example_has_its_alias_and_its_secret():
    namespace = {"__name__": "manual"}
    exec(blocks("python")[1], namespace)
    payload = class_type(namespace["Webhook"]).check({"url": "https://example.com/", "token": "hunter2"})
    assert json.loads(payload.view) == {"url": "https://example.com/", "maxTries": 3, "token": "***"}


async def test_the_handlers_that_edit_a_document_change_what_they_say(tmp_path):
    handlers = {}
    for block in blocks("python"):
        if "(invoice, ctx)" in block:
            exec(block, handlers)
    (tmp_path / "bill.xsd").write_text(SCHEMA)
    kind = xsd_type(tmp_path / "bill.xsd", None, "bill")
    forward = await handlers["discount"](kind.from_xml(BILL).value, None)
    assert kind.check(forward.payload).xml == BILL.replace("019.90", "14.90")
    stamped = await handlers["stamp"](kind.from_xml(BILL).value, None)
    assert kind.from_xml(stamped).xml == BILL.replace("<p:buyer", "<!--checked--><p:buyer")


def test_the_inline_example_compiles():
    kind = inline_type("Ask", yaml.safe_load(blocks("yaml")[0])["payload"], "ask")
    assert kind.json_schema()["required"] == ["question", "tone", "sources"]
