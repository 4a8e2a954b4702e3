"""The MCP server, over a real socket, with the official client."""

import json
from base64 import b64decode
from contextlib import asynccontextmanager
from decimal import Decimal

import attrs
import httpx2
import pytest
import trio
import yaml
from mcp import Client, MCPError
from mcp.client.streamable_http import streamable_http_client

from tests.support.manual import blocks
from tests.support.server import eventually, serving
from tests.support.users import AUTH, SECRET, login
from xmlpipeline import File
from xmlpipeline.config import ConfigError, config_from_mapping
from xmlpipeline.web.users import NOT_HANDLED

# The client's HTTP library leaves its generators open when it has read the frame that it wanted.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Async generator 'http(core|x)2[.]:ResourceWarning",
)

HEADERS = {"accept": "application/json, text/event-stream"}


@attrs.frozen
class Amount:
    amount: Decimal


@attrs.frozen
class Files:
    files: list[File]


async def desk(payload, ctx):
    match payload.text:
        case "fail":
            raise ValueError("an inner reason")
        case "silence":
            return None
        case "files":
            return Files(
                [File(b"png", "image/png"), File(b"wav", "audio/wav"), File(b"%", "application/pdf", "a b")]
            )
        case "two":
            ctx.send("console", {"text": "A note."})
        case "secret":
            return {"text": SECRET}
    ctx.state["count"] = ctx.state.get("count", 0) + 1
    return {"text": f"{ctx.state['count']}: {payload.text}"}


async def pay(payload: Amount, ctx):
    return {"text": f"Paid {payload.amount}."}


def config(**more):
    agents = [
        {"name": "desk", "handler": f"{__name__}.desk", "payload": {"text": "str"}, "public": True},
        {"name": "pay", "handler": f"{__name__}.pay", "description": "Pays."},
        {"name": "held", "handler": f"{__name__}.pay", "approval": True},
        {"name": "inner", "handler": f"{__name__}.pay"},
    ]
    return {"agents": agents, "mcp_server": {"agents": ["desk", "pay", "held"]}, **more}


@asynccontextmanager
async def connected(server, headers=None, **options):
    async with (
        httpx2.AsyncClient(headers=headers, trust_env=False, verify=False, timeout=30) as http,
        Client(streamable_http_client(f"{server.url}/mcp", http_client=http), **options) as client,
    ):
        yield client


async def names(client):
    return [tool.name for tool in (await client.list_tools()).tools]


async def said(client, text, **meta):
    result = await client.call_tool(
        "desk", {"text": text}, meta={f"xmlpipeline/{k}": v for k, v in meta.items()}
    )
    return result.is_error, result.content[0].text


def rpc(method, **params):
    return {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}


@pytest.mark.parametrize("mode", ["auto", "legacy"])
async def test_the_client_lists_and_calls_the_offered_agents(mode):
    async with serving(config()) as server, connected(server, mode=mode) as client:
        tools = {tool.name: tool for tool in (await client.list_tools()).tools}
        assert [*tools] == ["desk", "pay", "held"]
        assert (tools["pay"].description, tools["pay"].input_schema["required"]) == ("Pays.", ["amount"])
        result = await client.call_tool("desk", {"text": "é <b>"})
        assert (result.is_error, result.structured_content) == (False, {"text": "1: é <b>"})
        assert (await server.finished_thread(result.meta["xmlpipeline/thread_id"]))["message_count"] == 2
        assert await said(client, "silence") == (False, "Done, with no reply.")
        two = await client.call_tool("desk", {"text": "two"})
        assert [part.text for part in two.content] == ["A note.", "1: two"]
        failed, reason = await said(client, "fail")
        assert failed and "an inner reason" in reason
        wrong = await client.call_tool("pay", {"amount": "much"})
        assert wrong.is_error and "amount" in wrong.content[0].text
        with pytest.raises(MCPError, match="no tool 'inner'"):
            await client.call_tool("inner", {"amount": 1})
        _, image, audio, other = (await client.call_tool("desk", {"text": "files"})).content
        assert (image.type, b64decode(image.data), audio.type) == ("image", b"png", "audio")
        assert (other.resource.uri, b64decode(other.resource.blob)) == ("attachment:a%20b", b"%")


async def test_keys_in_meta_name_a_thread_and_make_a_repeat_harmless():
    async with serving(config()) as server, connected(server) as client:
        for key, text in [("a", "1: x"), ("b", "2: x"), ("a", "1: x")]:
            assert await said(client, "x", thread_key="k", idempotency_key=key) == (False, text)
        assert await said(client, "x", thread_key=5) == (True, "a thread_key must be text, not int")
        assert (await said(client, "x", idempotency_key=[1]))[0]


async def test_an_amount_keeps_all_its_digits():
    body = json.dumps(rpc("tools/call", name="pay", arguments={"amount": 0}))
    body = body.replace('"amount": 0', '"amount": 12345678901234567.90')
    async with serving(config()) as server:
        reply = await server.http.post(
            "/mcp", content=body, headers={**HEADERS, "content-type": "application/json"}
        )
    assert "Paid 12345678901234567.90." in reply.text


@pytest.mark.parametrize(("decision", "text"), [("approve", "Paid 5."), ("deny", "too much")])
async def test_a_call_waits_for_its_approval_and_reports_progress(decision, text):
    async def decide(*_):
        [held] = await eventually(approvals)
        await server.post(f"/approvals/{held['id']}", {"decision": decision, "reason": "too much"})

    async def approvals():
        return (await server.get("/approvals"))["approvals"]

    async with serving(config()) as server, connected(server) as client:
        result = await client.call_tool("held", {"amount": 5}, progress_callback=decide)
    assert result.is_error == (decision == "deny") and text in result.content[0].text


async def test_a_call_whose_time_is_up_says_that_its_work_goes_on():
    async with serving(config(mcp_server={"agents": ["held"], "timeout": "50ms"})) as server:
        async with connected(server) as client:
            result = await client.call_tool("held", {"amount": 5})
        assert result.is_error and "Do not call again" in result.content[0].text
        assert (await server.get(f"/threads/{result.meta['xmlpipeline/thread_id']}"))["waiting_on"] == [
            "approval"
        ]


async def test_a_call_is_under_the_thread_s_budget():
    agents = [
        {"name": "circle", "handler": f"{__name__}.circle", "payload": {"text": "str"}, "peers": ["circle"]}
    ]
    organism = {"agents": agents, "mcp_server": {"agents": ["circle"]}, "limits": {"max_messages": 5}}
    async with serving(organism) as server, connected(server) as client:
        result = await client.call_tool("circle", {"text": "x"})
    assert result.is_error and "max_messages" in result.content[0].text


async def circle(payload, ctx):
    ctx.send("circle", payload)


async def test_access_is_that_of_an_inject(monkeypatch):
    monkeypatch.setenv("TEST_USERS_SECRET", SECRET)
    async with serving(config(auth=AUTH)) as server:
        foreign = {**login("o", role="operator"), "origin": "https://elsewhere.example"}
        for headers, status in [({}, 401), (login("v", role="viewer"), 403), (foreign, 403)]:
            assert (
                await server.http.post("/mcp", json=rpc("ping"), headers=HEADERS | headers)
            ).status_code == status
        for name in ("ann", "bob"):
            async with connected(server, login(name)) as client:
                assert await names(client) == ["desk"]
                assert await said(client, name, thread_key="k", idempotency_key="k") == (False, f"1: {name}")
                assert await said(client, "fail") == (True, NOT_HANDLED)
                assert SECRET not in (await said(client, "secret"))[1]
                with pytest.raises(MCPError, match="no tool 'pay'"):
                    await client.call_tool("pay", {"amount": 1})


async def test_the_tools_follow_a_reload(tmp_path):
    def write(**section):
        agents = [{"name": name, "function": "echo.echo"} for name in "ab"]
        file.write_text(yaml.safe_dump({"store": "memory", "agents": agents, **section}))

    file = tmp_path / "organism.yaml"
    (tmp_path / "echo.py").write_text("def echo(text: str) -> str:\n    return text\n")
    write()
    async with serving(file) as server:
        assert (await server.http.post("/mcp", json=rpc("ping"), headers=HEADERS)).status_code == 404
        write(mcp_server={"agents": ["a"]})
        await server.post("/organism/reload")
        async with connected(server) as client:
            assert await names(client) == ["a"]
            write(mcp_server={"agents": ["b"]})
            await server.post("/organism/reload")
            assert await names(client) == ["b"]


async def test_a_request_that_is_not_mcp_is_refused_at_once():
    async with serving(config()) as server:
        assert (await server.http.get("/mcp", headers=HEADERS)).status_code == 405
        with trio.fail_after(10):
            for body in (b"", b"{", b"[]", b"\xff", b'{"jsonrpc": "2.0"}'):
                headers = {**HEADERS, "content-type": "application/json"}
                assert (await server.http.post("/mcp", content=body, headers=headers)).status_code == 400


@pytest.mark.parametrize(
    ("section", "mistake"),
    [({"agents": ["dsk"]}, "did you mean 'desk'"), ({"agents": ["desk"], "timeout": "2h"}, "at most 1h")],
)
def test_a_mistake_in_the_section_is_named(section, mistake, tmp_path):
    with pytest.raises(ConfigError) as raised:
        config_from_mapping(config(mcp_server=section), tmp_path)
    assert mistake in str(raised.value.details)


async def test_the_manual_s_client_calls_the_manual_s_tool(tmp_path, monkeypatch):
    monkeypatch.setenv("TEST_KEY", SECRET)
    page, names = "docs/mcp-server.md", {}
    shop, client = blocks(page, "python")
    (tmp_path / "shop.py").write_text(shop)
    (tmp_path / "organism.yaml").write_text(
        blocks(page, "yaml")[0] + "auth: {keys: [{key_env: TEST_KEY, role: operator}]}"
    )
    exec(client, names)
    async with serving(tmp_path / "organism.yaml") as server:
        assert await names["track"](f"{server.url}/mcp", SECRET) == "A1 is on its way."


async def test_the_name_of_an_mcp_server_offers_all_of_its_tools():
    async with serving(config()) as first:
        organism = {"mcp": {"shop": {"url": f"{first.url}/mcp"}}, "mcp_server": {"agents": ["shop"]}}
        async with serving(organism) as second, connected(second) as client:
            assert await names(client) == ["shop.desk", "shop.pay", "shop.held"]
            assert (await client.call_tool("shop.desk", {"text": "x"})).structured_content["text"] == "1: x"


async def test_a_call_with_no_reply_is_done_though_its_thread_has_other_work():
    async with serving(config()) as server, connected(server) as client:
        await server.inject("desk", {"text": "later"}, thread_key="k", after="1d")
        assert await said(client, "silence", thread_key="k") == (False, "Done, with no reply.")
