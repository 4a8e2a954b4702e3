"""Against real server processes. The library's takes a second to start, so few tests use it."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import trio

from tests.models.shop import NOWHERE, until
from xmlpipeline import open_organism
from xmlpipeline.errors import Invalid, Unavailable
from xmlpipeline.models.json_schema import validation
from xmlpipeline.models.mcp.arguments import ToolArguments
from xmlpipeline.testing import ScriptedModel, call, open_test_organism

COMMAND = [sys.executable, str(Path(__file__).with_name("mcp_tools.py"))]
BARE = [sys.executable, "-S", str(Path(__file__).with_name("mcp_bare.py"))]


def config(server, peers="kit"):
    agents = [{"name": "clerk", "model": "smart", "peers": peers}]
    return {"store": "memory", "models": {"smart": NOWHERE}, "mcp": {"kit": server}, "agents": agents}


async def text_from(organism, tool, **arguments):
    outcome = await organism.inject(f"kit.{tool}", arguments)
    return outcome.error or outcome.replies[0]["text"]


async def ended(pid):
    async def is_gone():
        try:
            os.kill(int(pid), 0)
        except ProcessLookupError:
            return True

    return await until(is_gone)


async def test_each_tool_is_an_agent_with_a_schema_that_a_model_can_call(monkeypatch):
    monkeypatch.setenv("NOT_FOR_SERVERS", "private")
    calls = [
        call("kit.add", a=1),
        call("kit.points_sum", points=[{"x": 1}, {"x": 2, "y": 3}]),
        call("kit.fail"),
    ]
    model = ScriptedModel(calls, "Done.")
    server = {"command": COMMAND, "env": {"COLOUR": "blue"}, "approval": ["fail"]}
    approved = []

    def approve(agent):
        approved.append(agent)
        return True

    async with open_test_organism(config(server), models={"smart": model}, approve=approve) as organism:
        assert (await organism.inject("clerk", {"text": "Go"})).status == "completed"
        assert '<xs:element name="a" type="xs:integer"' in organism.pump.registry.find("kit.add").payload.xsd
        for wrong in ({"a": "one"}, {"a": -1}, {}, {"a": 1, "c": 2}):
            with pytest.raises(Invalid):
                await organism.inject("kit.add", wrong)
        assert await text_from(organism, "variable", name="COLOUR") == "blue"
        assert await text_from(organism, "variable", name="NOT_FOR_SERVERS") == "unset"
        pid = await text_from(organism, "pid")
    await ended(pid)
    added, summed, failed = model.prompts[1].turns[-3:]
    assert (added.text, summed.text, failed.failed, approved) == ("11", "6", True, ["kit.fail"])
    assert "out of paper" in failed.text
    assert model.prompts[0].tools[0].description == "Adds two numbers."


async def test_a_server_that_dies_is_restarted_and_its_caller_gets_an_error(caplog):
    async with open_test_organism(config({"command": BARE})) as organism:
        first = await text_from(organism, "pid")
        assert await text_from(organism, "die") == (
            "kit.die: the MCP server 'kit' went away during the call. "
            "The call may have run, so it is not repeated"
        )
        second = await text_from(organism, "pid")
        os.kill(int(second), signal.SIGKILL)

        async def noticed_with_no_call_made():
            return caplog.text.count("is being restarted") == 2

        await until(noticed_with_no_call_made)
        third = await text_from(organism, "pid")
    assert len({int(first), int(second), int(third)}) == 3


async def test_a_program_whose_line_is_too_long_is_restarted(monkeypatch, caplog):
    async with open_test_organism(config({"command": BARE})) as organism:
        monkeypatch.setattr("xmlpipeline.models.mcp.line_limit.MAX_LINE_BYTES", 200)
        [first] = {await text_from(organism, "pid") for _ in range(5)}  # More than that in all.
        with monkeypatch.context() as lowered:
            lowered.setattr("xmlpipeline.models.mcp.line_limit.MAX_LINE_BYTES", 20)
            assert "went away during the call" in await text_from(organism, "pid")
        monkeypatch.undo()
        assert "wrote a line of more than 20 bytes" in caplog.text
        await ended(first)
        assert int(await text_from(organism, "pid")) != int(first)


async def test_a_reload_keeps_an_unchanged_server_and_lets_a_call_end_on_a_changed_one(tmp_path, monkeypatch):
    file = tmp_path / "organism.yaml"
    file.write_text(json.dumps(config({"command": BARE})))
    async with open_organism(file, stand_in=lambda alias: ScriptedModel()._attempt) as organism:
        first = await text_from(organism, "pid")

        file.write_text(json.dumps(config({"command": BARE}, peers="kit.ad")))
        with pytest.raises(Invalid, match=r"no such tool; did you mean 'kit\.add'"):
            await organism.reload()
        file.write_text(json.dumps(config({"command": ["no-such-program-here"]})))
        with pytest.raises(Invalid, match="the MCP server 'kit' did not start"):
            await organism.reload()
        file.write_text(json.dumps(config({"command": BARE, "tools": ["pid"]})))
        assert "kit.add" in (await organism.reload()).removed
        assert await text_from(organism, "pid") == first

        monkeypatch.setattr("xmlpipeline.models.mcp.server.REFRESH_WAIT", 0.05)  # It is busy with the call.
        slow = await organism.inject("kit.pid", {"after": str(tmp_path / "go")}, wait=0)
        file.write_text(json.dumps(config({"command": BARE, "env": {"NEW": "1"}})))
        await organism.reload()
        assert await text_from(organism, "pid") != first
        (tmp_path / "go").touch()
        assert (await organism.pump.finished(slow.thread_id)).status == "completed"
        await ended(first)


async def test_a_server_is_reached_over_streamable_http_and_its_loss_is_an_error():
    process = await trio.lowlevel.open_process([*COMMAND, "http"], stdout=subprocess.PIPE)
    try:
        url = f"http://127.0.0.1:{int(await process.stdout.receive_some())}/mcp"
        async with open_test_organism(config({"url": url, "timeout": "2s"})) as organism:
            assert await text_from(organism, "add", a=1, b=2) == "3"
            assert "went away" in await text_from(organism, "die")
            assert "is down" in await text_from(organism, "add", a=1)
    finally:
        process.kill()
        await process.wait()
        await process.stdout.aclose()


@pytest.mark.parametrize(
    ("server", "reason"),
    [
        ({"command": ["no-such-program-here"]}, "No such file"),
        ({"command": [sys.executable, "-c", "pass"]}, "Connection closed"),
        ({"command": [sys.executable, "-c", "import sys; sys.stdin.read()"], "timeout": "100ms"}, "timeout"),
    ],
)
async def test_a_server_that_cannot_start_is_named_with_the_reason(server, reason):
    async with open_test_organism(config(server)) as organism:
        with pytest.raises(Unavailable, match=f"the MCP server 'kit' did not start: .*{reason}"):
            await organism.inject("kit.add", {})


def test_arguments_that_xml_cannot_name_go_together_in_one_field():
    schema = {"type": "object", "properties": {"$top": {"type": "integer"}}, "required": ["$top"]}
    kind = ToolArguments("List", schema, "kit.list/payload")
    payload = kind.from_xml(kind.from_json(kind.example()).xml)
    assert kind.arguments(payload.value) == {"$top": 1}
    with pytest.raises(Invalid):
        kind.from_json({"arguments": {"$top": "many"}})


async def test_a_schema_that_may_be_slow_is_checked_within_a_time_limit_before_the_call(monkeypatch):
    async with open_test_organism(config({"command": BARE})) as organism:
        assert (await text_from(organism, "spell", word="aaa")).isdigit()
        assert "word: 'b' does not match" in await text_from(organism, "spell", word="b")
        monkeypatch.setattr(validation, "CPU_TIMEOUT", 0.05)
        assert "it took over 0.05s" in await text_from(organism, "spell", word="a" * 60 + "!")


async def test_standard_error_is_logged_masked_and_bounded_and_explains_a_failed_start(caplog, capfd):
    caplog.set_level("INFO", "xmlpipeline")
    program = (
        "import os; key = os.environ['API_KEY'].encode()\n"
        "os.write(2, b'x' * 1990 + key + b'y' * 200_000 + b'\\n\\xff is no text\\nbad key ' + key)"
    )
    server = {"command": [sys.executable, "-c", program], "env": {"API_KEY": "hunter2-first\nhunter2-second"}}
    async with open_test_organism(config(server)) as organism:
        with pytest.raises(Unavailable, match=r"(?s)did not start: .*is no text\s+bad key \*\*\*") as caught:
            await organism.inject("kit.add", {})
    starts = caplog.text.count("mcp kit: bad key ***")
    assert len(caplog.text) < 10_000 * starts
    assert "hunter" not in caplog.text + str(caught.value) + capfd.readouterr().err
