"""Servers that are down, restarted or redeployed, and calls that may have run."""

import base64
import json

import pytest
import trio

from tests.models.mcp_http import Remote, mirror, tool
from tests.models.shop import NOWHERE, until
from tests.server.test_metrics import scrape
from tests.support.server import serving
from xmlpipeline import File, open_organism
from xmlpipeline.errors import Invalid, Unavailable
from xmlpipeline.patterns.runs.tools import tools_named
from xmlpipeline.testing import ScriptedModel, call, open_test_organism


@pytest.fixture
def remote(monkeypatch):
    monkeypatch.setattr("xmlpipeline.models.mcp.server.WANTED_RESTART_DELAY", 0.05)
    remote = Remote()
    remote.start()
    yield remote
    remote.release.set()
    remote.stop()


async def asker(payload, ctx):
    return await ctx.ask("t.look", {"q": payload["text"]}) if payload["text"] else {"text": "no tool"}


async def sender(payload, ctx):
    ctx.send("t.look", {"q": payload["text"]})


def config(remote, *agents, **server):
    handlers = [
        {"name": each.__name__, "handler": each, "payload": {"text": "str"}, "peers": "t"}
        for each in (asker, sender)
    ]
    handlers[0]["retry"] = {"attempts": 2, "backoff": "1ms"}
    mcp = {"t": remote.settings | server}
    return {"models": {"smart": NOWHERE}, "mcp": mcp, "agents": [*handlers, *agents]}


def on_disk(folder, remote):
    """A file whose agents are this module's handlers, with a journal beside it."""
    settings = config(remote)
    for agent in settings["agents"]:
        agent["handler"] = f"{__name__}.{agent['name']}"
    (folder / "organism.yaml").write_text(json.dumps(settings | {"organism": {"replay": "strict"}}))
    return folder / "organism.yaml"


async def eventually(condition):
    async def holds():
        return condition()

    await until(holds)


async def test_work_for_a_server_that_is_down_at_the_start_waits_and_other_work_goes_on(remote):
    remote.stop()
    model = ScriptedModel(call("t.look", q="model"), "Done.")
    settings = config(remote, {"name": "clerk", "model": "smart", "peers": "t"})
    async with open_test_organism(settings, models={"smart": model}) as organism:
        waiting = [await organism.inject(to, {"text": to}, wait=0) for to in ("asker", "sender", "clerk")]
        assert (await organism.inject("asker", {"text": ""})).replies == [{"text": "no tool"}]
        with pytest.raises(Unavailable, match=r"the tools of 't' are not known yet: .* did not start"):
            await organism.inject("t.look", {})
        with pytest.raises(Unavailable, match="not known yet"):
            tools_named(organism.pump.registry, "t")
        assert not model.prompts
        remote.start()
        assert [(await organism.pump.finished(each.thread_id)).status for each in waiting] == [
            "completed"
        ] * 3
    assert sorted(each["q"] for each in remote.calls) == ["asker", "model", "sender"]


async def test_a_wait_for_the_first_list_of_tools_ends_in_a_dead_letter_that_can_be_retried(
    remote, monkeypatch
):
    monkeypatch.setattr("xmlpipeline.pump.unlisted.MAX_WAIT", 0.05)
    remote.stop()
    async with serving(config(remote)) as server:
        failed = await server.inject("sender", {"text": "a"}, wait=True)
        assert "gave up waiting for tools" in failed["error"] and "did not start" in failed["error"]
        remote.start()
        await eventually(lambda: "t.look" in server.organism.pump.registry.agents)
        await server.post(f"/threads/{failed['thread_id']}/retry")
        assert (await server.finished_thread(failed["thread_id"]))["status"] == "completed"


async def test_a_server_that_is_down_shows_in_the_metrics_and_the_log_names_who_waits(remote, caplog):
    remote.stop()
    clerk = {"name": "clerk", "model": "smart", "peers": "t"}
    async with serving(config(remote, clerk) | {"store": "memory"}) as server:
        assert (await scrape(server))["mcp_server_up", "t"] == 0
        thread_id = (await server.inject("clerk", {"text": "Hi"}))["thread_id"]
        why = f"clerk waits in thread {thread_id}: the MCP server 't' did not start"
        await eventually(lambda: why in caplog.text)
        await server.post(f"/threads/{thread_id}/kill")
        remote.start()
        await eventually(lambda: "t.look" in server.organism.pump.registry.agents)
        assert (await scrape(server))["mcp_server_up", "t"] == 1
        remote.stop()
        await server.inject("t.look", {"q": "a"})
        await eventually(lambda: "the MCP server 't' is being reconnected" in caplog.text)
        assert (await scrape(server))["mcp_server_up", "t"] == 0


async def test_queued_calls_and_their_askers_outlast_a_start_without_the_server(remote, tmp_path):
    file = on_disk(tmp_path, remote)
    async with open_organism(file) as organism:
        await organism.pump.pause("t.look")
        asked = await organism.inject("asker", {"text": "a"}, wait=0)
        await eventually(lambda: organism.pump.status("t.look").queue_depth)
    remote.stop()
    async with open_organism(file) as organism:
        await eventually(lambda: organism.pump.status("asker").state == "waiting")
        remote.start()
        await eventually(lambda: "t.look" in organism.pump.registry.agents)
        await organism.pump.resume("t.look")
        assert (await organism.pump.finished(asked.thread_id)).status == "completed"
    assert remote.calls == [{"q": "a"}]


@pytest.mark.parametrize("status", [404, 400])
async def test_calls_on_a_lost_session_are_made_once_on_a_new_one(remote, status):
    remote.lost_status = status
    async with open_test_organism(config(remote)) as organism:
        remote.sessions.clear()
        sent = [await organism.inject("t.look", {"q": q}, wait=0) for q in "abc"]
        assert [(await organism.pump.finished(each.thread_id)).status for each in sent] == ["completed"] * 3
    assert sorted(each["q"] for each in remote.calls) == ["a", "b", "c"]


async def test_a_refused_call_names_its_status_and_keeps_the_session(remote):
    async with open_test_organism(config(remote)) as organism:
        session = set(remote.sessions)
        for status in (400, 429):
            remote.answer = lambda _, status=status: status
            assert f"answered HTTP {status}" in (await organism.inject("t.look", {})).error
        assert (remote.sessions, len(remote.calls)) == (session, 2)


@pytest.mark.parametrize("failure", [None, 502])
async def test_a_call_that_may_have_run_is_repeated_by_a_person_but_not_by_retry(remote, failure):
    remote.answer = lambda _: failure
    async with open_test_organism(config(remote)) as organism:
        outcome = await organism.inject("asker", {"text": "a"})
        assert "may have run" in outcome.error
        assert len(remote.calls) == 1
        remote.answer = mirror
        await organism.pump.retry(outcome.thread_id)
        assert (await organism.pump.finished(outcome.thread_id)).status == "completed"
    assert len(remote.calls) == 2


async def test_retry_repeats_a_call_that_the_tool_says_has_failed(remote):
    remote.answer = lambda given: mirror(given) | {"isError": len(remote.calls) == 1}
    async with open_test_organism(config(remote)) as organism:
        assert (await organism.inject("asker", {"text": "a"})).replies == [{"text": '{"q": "a"}'}]


@pytest.mark.parametrize(
    ("hints", "status", "calls"), [({}, "error", 1), ({"idempotentHint": True}, "completed", 2)]
)
async def test_a_call_cut_off_by_a_stop_is_repeated_only_if_its_tool_allows(
    remote, tmp_path, hints, status, calls
):
    remote.tools[0]["annotations"], remote.answer = hints, remote.hang
    file = on_disk(tmp_path, remote)
    async with open_organism(file) as organism:
        asked = await organism.inject("asker", {"text": "a"}, wait=0)
        await eventually(lambda: remote.calls)
        organism.stop(grace=0)
    remote.answer = mirror
    async with open_organism(file) as organism:
        assert ((await organism.pump.finished(asked.thread_id)).status, len(remote.calls)) == (status, calls)


async def test_other_tools_are_taken_up_after_a_notice_a_reconnect_and_a_reload(remote, tmp_path):
    async with open_organism(on_disk(tmp_path, remote)) as organism:
        remote.tools.append(tool("noticed"))
        remote.announce()
        await eventually(lambda: "t.noticed" in organism.pump.registry.agents)

        remote.tools.append(tool("reconnected"))
        remote.sessions.clear()
        await organism.inject("t.look", {})
        await eventually(lambda: "t.reconnected" in organism.pump.registry.agents)

        remote.tools[0] = tool("look", {"query": {"type": "string"}})
        assert (await organism.reload()).changed == ["t.look"]
        assert (await organism.inject("t.look", {"query": "a"})).status == "completed"


async def test_a_named_tool_that_is_gone_fails_its_model_and_guards_the_rest(remote):
    settings = config(remote, {"name": "clerk", "model": "smart", "peers": "t.write"}, approval=["write"])
    async with open_test_organism(settings, models={"smart": ScriptedModel()}) as organism:
        assert "there is no such tool" in (await organism.inject("clerk", {"text": "Go"})).error
        assert organism.pump.registry.find("t.look").approval


async def test_odd_tools_are_mended_or_left_out_and_stop_no_other(remote):
    remote.tools += [
        {"name": "bare"},
        {"name": "untyped", "inputSchema": {"properties": {"x": True}}, "outputSchema": 1},
        {"inputSchema": {}},
        tool("bad", {"x": {"type": "text"}}),
        tool("worse", required=True),
        tool("letters", {"x": {"type": "string", "pattern": r"^\p{L}+$"}}),
        tool("task") | {"execution": {"taskSupport": "required"}},
        tool("a/b"),
        tool("a_b"),
        tool("a_b"),
    ]
    async with open_test_organism(config(remote)) as organism:
        tools = {a.shown["tool"]: a.name for a in organism.pump.registry.agents.values() if "mcp" in a.shown}
        assert list(tools) == ["look", "bare", "untyped", "letters", "a/b", "a_b"]
        assert tools["a_b"] == "t.a_b"
        for name in tools.values():
            assert (await organism.inject(name, {})).status == "completed"
        with pytest.raises(Invalid):
            await organism.inject("t.letters", {"x": 1})


async def test_a_reply_has_data_and_files_and_can_be_passed_on_as_text(remote):
    blob = base64.b64encode(b"\x89PNG").decode()
    content = [
        {"type": "text", "text": "Found."},
        {"type": "image", "data": blob, "mimeType": "image/png"},
        {"type": "resource", "resource": {"uri": "file:///a/b.bin", "blob": blob}},
        {"type": "resource_link", "uri": "file:///c", "name": "c"},
    ]
    remote.answer = lambda _: {"content": content, "structuredContent": {"ids": [17]}}
    seen = []

    async def reader(_payload, ctx):
        seen.append(await ctx.ask("t.look", {}))
        return seen[0]

    agent = {"name": "reader", "handler": reader, "payload": {"text": "str"}, "peers": "t"}
    async with open_test_organism(config(remote, agent)) as organism:
        assert (await organism.inject("reader", {"text": ""})).replies == [{"text": seen[0].text}]
    assert (seen[0].data, seen[0].truncated) == ({"ids": [17]}, False)
    assert seen[0].files == [
        File(b"\x89PNG", "image/png"),
        File(b"\x89PNG", "application/octet-stream", "b.bin"),
    ]
    assert seen[0].text.splitlines()[::3] == ["Found.", "[resource_link: file:///c] c"]


async def test_a_model_is_given_an_image_once_and_as_an_image(remote):
    blocks = [{"type": "image", "data": base64.b64encode(b"\x89PNG").decode(), "mimeType": "image/png"}]
    remote.answer = lambda _: {"content": blocks, "structuredContent": {"content": blocks}}
    model = ScriptedModel(call("t.look"), "Done.")
    settings = config(remote, {"name": "clerk", "model": "smart", "peers": "t"})
    async with open_test_organism(settings, models={"smart": model}) as organism:
        await organism.inject("clerk", {"text": "Go"})
    result = model.prompts[1].turns[-1]
    assert [file.media_type for file in result.files] == ["image/png"]
    assert blocks[0]["data"] not in result.text


async def test_a_text_that_fits_stays_whole_when_its_copy_as_data_does_not(remote):
    text = "a" * 5000
    remote.answer = lambda _: {
        "content": [{"type": "text", "text": text}],
        "structuredContent": {"result": text},
    }
    async with open_test_organism(config(remote) | {"limits": {"max_payload": 8000}}) as organism:
        assert (await organism.inject("t.look", {})).replies == [{"text": text}]


async def test_a_result_too_large_for_a_message_is_cut_and_says_so(remote):
    remote.answer = lambda _: {"content": [{"type": "text", "text": "<" * 9000}]}
    async with open_test_organism(config(remote) | {"limits": {"max_payload": 8000}}) as organism:
        with trio.fail_after(20):
            [reply] = (await organism.inject("t.look", {})).replies
    assert reply["truncated"]
    assert reply["text"].startswith("<" * 1500)
    assert "limits.max_payload is 8000" in reply["text"]


async def test_tools_that_one_node_finds_are_known_to_the_others(remote, tmp_path, postgres_store):
    file = on_disk(tmp_path, remote)
    async with (
        open_organism(file, store=postgres_store, node="a") as first,
        open_organism(file, store=postgres_store, node="b") as second,
    ):
        remote.tools.append(tool("fresh"))
        remote.announce()  # Only one session is told.
        await eventually(lambda: all("t.fresh" in node.pump.registry.agents for node in (first, second)))
        assert (await second.inject("t.fresh", {})).status == "completed"
