"""Agents whose types are existing XSDs: their files, their replies, and the invoices example."""

import os
import sys
from pathlib import Path

import attrs
import httpx
import pytest
import trio
import yaml
from lxml import etree

from tests.payloads.schema_files import DOCUMENT, OTHER, element, importing, schema, text, write
from tests.server.organisms import AUTH, KEYS, key_of
from tests.support.cli import xmlpipeline
from tests.support.manual import ROOT, blocks
from tests.support.server import eventually, serving
from xmlpipeline.config import ConfigError, load_config
from xmlpipeline.testing import ScriptedModel, call, open_test_organism

OPTIONAL = "".join(text(f"optional{n:0600}", 'minOccurs="0"') for n in range(60))
FILES = {
    "a.xsd": importing("https://example.com/other.xsd"),
    "other.xsd": OTHER,
    "large.xsd": schema(element("r", '<xs:element name="n" type="xs:int"/>' + OPTIONAL) + text("s")),
}
ECHO = {"name": "echo", "handler": "tests.server.organisms.echo", "schema": "a.xsd"}
LARGE_REPLY = {"reply_schema": "large.xsd", "reply_root": "r"}


def organism(directory, *agents, **sections):
    config = {"store": "memory", "agents": list(agents), **sections}
    write(directory, FILES | {"organism.yaml": yaml.safe_dump(config)})
    return directory / "organism.yaml"


async def test_the_served_xsd_compiles_behind_a_proxy_for_whoever_may_read_it(tmp_path, monkeypatch):
    for role, key in KEYS.items():
        monkeypatch.setenv(f"TEST_{role.upper()}_KEY", key)
    proxy = "https://proxy.invalid/under/"

    class Served(etree.Resolver):
        def resolve(self, url, public_id, context):
            assert url.startswith(proxy)
            reply = httpx.get(url.replace(proxy, f"{server.url}/"), headers=key_of("viewer"), trust_env=False)
            return self.resolve_string(reply.raise_for_status().content, context, base_url=url)

    def compile_served():
        parser = etree.XMLParser()
        parser.resolvers.add(Served())
        return etree.XMLSchema(etree.parse(f"{proxy}api/v1/agents/echo/schema", parser))

    async with serving(organism(tmp_path, ECHO, auth=AUTH)) as server:
        assert (await trio.to_thread.run_sync(compile_served))(etree.fromstring(DOCUMENT))
        assert (await server.http.get("/api/v1/agents/echo/schema/other.xsd")).status_code == 401
        unrelated = await server.http.get("/api/v1/agents/echo/schema/large.xsd", headers=key_of("admin"))
        assert unrelated.status_code == 404


def test_the_files_that_schemas_writes_compile_alone(tmp_path):
    file = organism(tmp_path / "in", ECHO | {"reply_schema": "a.xsd"})
    assert xmlpipeline("schemas", file, "--out", tmp_path / "out").exit_code == 0
    (tmp_path / "in/other.xsd").unlink()
    for name in ("payload.xsd", "reply.xsd"):
        assert etree.XMLSchema(etree.parse(tmp_path / "out/agents/echo" / name))(etree.fromstring(DOCUMENT))


def test_an_imported_file_is_watched_and_counts_in_the_digest(tmp_path):
    file = organism(tmp_path, ECHO | {"schema": "large.xsd", "root": "r", "reply_schema": "a.xsd"})
    before = load_config(file)
    assert tmp_path / "other.xsd" in before.sources
    write(tmp_path, {"other.xsd": OTHER.replace("xs:int", "xs:long")})
    assert load_config(file).digest != before.digest


@pytest.mark.parametrize(
    ("keys", "mistake"),
    [
        ({"reply_root": "r"}, "needs 'reply_schema'"),
        ({"reply_schema": "large.xsd"}, "name one with `reply_root:`"),
        ({"reply_schema": "a.xsd", "reply": {"text": "str"}}, "cannot both be given"),
        ({"catalog": "a.xsd"}, "not an XML catalog"),
    ],
)
def test_a_mistake_in_the_xsd_keys_is_named(tmp_path, keys, mistake):
    with pytest.raises(ConfigError, match=mistake):
        load_config(organism(tmp_path, ECHO | keys))


async def test_a_handlers_reply_must_pass_its_reply_schema(tmp_path):
    file = organism(tmp_path, ECHO | {"schema": "large.xsd", "root": "r", "reply_schema": "a.xsd"})
    async with open_test_organism(file) as running:
        outcome = await running.inject("echo", {"n": 1})
    assert outcome.status == "error"
    assert "not a valid r" in outcome.error


async def test_a_model_is_shown_the_required_parts_of_a_large_tool_and_reply(tmp_path):
    models = {"smart": {"provider": "openai", "model": "m", "base_url": "http://127.0.0.1:9/v1"}}
    clerk = {"name": "clerk", "model": "smart", "peers": ["echo"], **LARGE_REPLY}
    echo = ECHO | {"schema": "large.xsd", "root": "r", **LARGE_REPLY}
    file = organism(tmp_path, clerk, echo, models=models)
    answer = {"n": 2, f"optional{7:0600}": "kept"}
    model = ScriptedModel(call("echo", n=1), {"n": "many"}, answer)
    async with open_test_organism(file, models={"smart": model}) as running:
        outcome = await running.inject("clerk", {"text": "Count"})
    assert outcome.replies == [answer]
    assert list(model.prompts[0].tools[0].schema["properties"]) == ["n"]
    assert "optional0" not in repr(model.prompts[0])
    assert "'many' is not a valid value" in model.prompts[2].turns[-1].text


def test_check_says_which_schemas_are_cut(tmp_path):
    [_, note] = xmlpipeline("check", organism(tmp_path, ECHO | LARGE_REPLY)).stdout.splitlines()
    assert note.startswith("echo: the schema of its reply, r, is too large for a prompt")


async def test_the_invoices_example_does_what_its_readme_says(tmp_path, monkeypatch):
    monkeypatch.setenv("LEDGER", str(tmp_path))
    example, readme = ROOT / "examples/invoices", "examples/invoices/README.md"
    _, refused, send, approve = blocks(readme, "sh")
    async with serving(attrs.evolve(load_config(example / "organism.yaml"), store="memory")) as server:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        env = os.environ | {"PATH": path, "XMLPIPELINE_URL": server.url, "no_proxy": "*"}

        async def run(script, **options):
            return await trio.run_process(["sh", "-ec", script], env=env, cwd=ROOT, **options)

        refusal = await run(refused, check=False, capture_stderr=True)
        assert blocks(readme, "text")[0].strip() in refusal.stderr.decode()
        await run(send)

        async def held():
            return (await server.get("/approvals"))["approvals"]

        [message] = await eventually(held)
        assert list(tmp_path.iterdir()) == []
        await run(approve)
        thread = await server.finished_thread(message["thread_id"])
    assert thread["messages"][-1]["payload"] == {"invoice": "INV-1001", "costCentre": "4200"}
    _, sent = (example / "invoice.xml").read_text(encoding="utf-8").strip().split("\n", 1)
    assert (tmp_path / "INV-1001.xml").read_text(encoding="utf-8") == sent.replace("unknown", "4200")
