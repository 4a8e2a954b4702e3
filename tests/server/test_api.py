"""The REST routes."""

import json
import uuid

import attrs
import pytest

from tests.server.organisms import agent, echo, organism
from tests.support.server import eventually, serving
from xmlpipeline.journal import Effects
from xmlpipeline.payloads import Secret, parse_xml, read_envelope
from xmlpipeline.pump import Registry
from xmlpipeline.testing import ScriptedModel, open_test_organism
from xmlpipeline.version import __version__

DAN = {"to": "greeter", "payload": {"name": "Dan"}}
XML = {"Content-Type": "application/xml"}


async def listed(server, path, count, **params):
    """The list at a path, once it has that many items."""

    async def complete():
        page = await server.get(path, **params)
        return page["total"] == count and page

    return await eventually(complete)


async def test_an_inject_becomes_a_completed_thread_with_its_messages():
    async with serving(organism()) as server:
        accepted = await server.post("/inject", DAN)
        thread = await server.finished_thread(accepted["thread_id"])
        info = await server.get("/organism")
    assert list(accepted) == ["thread_id", "message_id"]
    assert (thread["status"], thread["message_count"], thread["error"]) == ("completed", 3, None)
    assert thread["participants"] == ["console", "greeter", "shouter"]
    first, second, third = thread["messages"]
    assert first == {
        "id": accepted["message_id"],
        "thread_id": thread["id"],
        "parent_id": None,
        "inject_id": accepted["message_id"],
        "from": "console",
        "to": "greeter",
        "payload_type": "Greeting",
        "payload": {"name": "Dan"},
        "timestamp": thread["created_at"],
        "status": "done",
        "seq": 2,
    }
    assert (second["parent_id"], third["to"]) == (first["id"], "console")
    assert third["payload"] == {"text": "HELLO, DAN!"}
    del info["uptime_seconds"]
    totals = {"agent_count": 8, "active_threads": 0, "total_messages": 3}
    assert info == {"name": "test", "status": "running", **totals}


async def test_an_agent_is_shown_with_its_config_and_its_schema_in_three_forms():
    async with serving(organism()) as server:
        [greeter, *_] = (await server.get("/agents"))["agents"]
        assert greeter == await server.get("/agents/greeter")
        assert (await server.get("/agents/greeter/config"))["peers"] == ["shouter"]
        assert (await server.get("/organism/config"))["organism"]["name"] == "test"
        xsd = await server.http.get("/api/v1/agents/greeter/schema")
        assert "name" in json.dumps(await server.get("/agents/greeter/schema", format="json"))
        await server.inject("greeter", await server.get("/agents/greeter/schema", format="example"))
        assert (await server.http.get("/health")).json() == {"status": "healthy", "version": __version__}
        assert (await server.http.head("/api/v1/health/")).status_code == 200
    assert xsd.headers["content-type"] == "application/xml"
    assert parse_xml(xsd.content).tag.endswith("}schema")
    assert greeter.pop("usage")["total_tokens"] == 0
    assert greeter == {
        "id": str(uuid.uuid5(uuid.uuid5(uuid.NAMESPACE_URL, "urn:xmlpipeline:agent"), "greeter")),
        "name": "greeter",
        "description": "The greeter",
        "is_agent": True,
        "peers": ["shouter"],
        "payload_class": "tests.server.organisms.Greeting",
        "payload_type": "Greeting",
        "state": "idle",
        "paused": False,
        "current_thread": None,
        "queue_depth": 0,
        "last_activity": None,
    }


async def test_lists_are_paged_and_filtered():
    async with serving(organism()) as server:
        ids = [
            (await server.inject(to, {"text": "x"}, wait=True))["thread_id"]
            for to in ("echo", "flaky", "shouter")
        ]

        async def threads(**params):
            return [thread["id"] for thread in (await server.get("/threads", **params))["threads"]]

        page = await server.get("/threads", limit=1, offset=1)
        assert (page["total"], page["limit"], page["offset"]) == (3, 1, 1)
        assert await threads() == ids[::-1]
        assert await threads(status="error") == await threads(agent="flaky") == [ids[1]]
        since = page["threads"][0]["created_at"]
        assert await threads(since=since) == await threads(since=since.replace("Z", " 00:00")) == ids[:0:-1]
        assert (await server.get("/messages", agent="echo"))["total"] == 2
        [reply] = (await server.get(f"/threads/{ids[0]}/messages", offset=1, xml="true"))["messages"]
        assert read_envelope(parse_xml(reply["xml"])).payload.findtext("text") == "x"
        assert (await server.get("/usage", thread_id=ids[0]))["breakdown"] == []


@pytest.mark.parametrize(
    ("content", "headers", "params"),
    [
        (
            '{"to":"greeter","payload":{"name":"Zoë"}}'.encode(),
            {"Content-Type": "application/x-www-form-urlencoded"},
            {},
        ),
        ('\ufeff{"to":"greeter",\r\n"payload":{"name":"Zoë"}}'.encode("utf-16-le"), {}, {}),
        (
            '{"to":"greeter","payload":{"name":"Zoë"}}'.encode("cp1252"),
            {"Content-Type": "text/plain; charset=cp1252"},
            {},
        ),
        ("<Greeting><name>Zoë</name></Greeting>".encode("utf-16"), {}, {"to": "greeter"}),
        (
            '<?xml version="1.0" encoding="ISO-8859-1"?><Greeting><name>Zoë</name></Greeting>'.encode(
                "latin-1"
            ),
            XML,
            {"to": "greeter"},
        ),
        (
            "<envelope><to>greeter</to><payload><Greeting><name>Zoë</name></Greeting></payload></envelope>".encode(),
            XML,
            {},
        ),
        (json.dumps({"to": "greeter", "payload": {"name": "Zoë"}}).encode() + b" " * 70_000, {}, {}),
    ],
    ids=["curl", "utf-16 json", "cp1252 json", "utf-16 xml", "latin-1 xml", "envelope", "large"],
)
async def test_a_body_is_read_however_it_was_saved(content, headers, params):
    async with serving(organism()) as server:
        params = {**params, "wait": "true"}
        reply = await server.http.post("/api/v1/inject", content=content, headers=headers, params=params)
    assert [message["payload"] for message in reply.json()["replies"]] == [{"text": "HELLO, ZOË!"}]


async def test_a_refused_inject_names_its_cause_and_leaves_no_thread():
    cases = [
        ({"json": {"to": "greeter", "payload": {"name": 5}}}, 422, '"path":"name"'),
        ({"json": {"to": "greetr", "payload": {}}}, 404, "did you mean 'greeter'?"),
        ({"json": {**DAN, "thread_id": "nope"}}, 404, "nope"),
        ({"json": {**DAN, "thread": "x"}}, 400, "did you mean 'thread_id'?"),
        ({"json": {**DAN, "wait": -1}}, 400, "wait: must be from 0 to 3600"),
        ({"json": {"to": "echo", "payload": {"text": "x" * 3000}}}, 413, "max_payload"),
        ({"json": [DAN]}, 400, "expected a JSON object"),
        ({"content": b""}, 400, "to: is required"),
        ({"content": b'{"to": '}, 400, "line 1"),
        ({"content": b"<Greeting>", "params": {"to": "greeter"}}, 400, "malformed XML"),
        ({"content": b"<Greeting/>", "params": {"to": "greeter"}}, 422, "name"),
        ({"content": b"<Greeting/>"}, 400, "?to=NAME"),
        ({"json": DAN, "headers": {"Content-Encoding": "gzip"}}, 400, "compressed"),
    ]
    async with serving(organism(limits={"max_payload": 2000})) as server:
        for request, status, words in cases:
            reply = await server.http.post("/api/v1/inject", **request)
            assert (reply.status_code, list(reply.json())) == (status, ["error", "message", "details"]), (
                request
            )
            assert words in reply.text
        assert (await server.get("/threads"))["total"] == 0


async def test_waiting_gives_only_the_replies_to_this_message_or_says_that_it_is_still_active():
    async with serving(organism()) as server:
        first = await server.inject("echo", {"text": "one"}, wait=True)
        second = await server.inject("echo", {"text": "two"}, wait=True, thread_id=first["thread_id"])
        hanging = await server.inject("hanger", {"text": ""}, wait=0.01)
        failed = await server.inject("flaky", {"text": "this"}, wait=True)
    assert second["thread_id"] == first["thread_id"]
    assert [reply["payload"] for reply in second["replies"]] == [{"text": "two"}]
    assert (hanging["status"], hanging["replies"]) == ("active", [])
    assert (failed["status"], "cannot stand this" in failed["error"]) == ("error", True)


async def test_a_repeat_with_the_same_idempotency_key_changes_nothing():
    async with serving(organism(), headers={"Idempotency-Key": "k"}) as server:
        assert await server.post("/inject", DAN) == await server.post("/inject", DAN)
        other = await server.http.post("/api/v1/inject", json={"to": "echo", "payload": {"text": ""}})
        assert (other.status_code, (await server.get("/threads"))["total"]) == (409, 1)


async def test_a_batch_is_taken_whole_or_not_at_all():
    async with serving(organism()) as server:
        wrong = {"to": "greeter", "payload": {}}
        for messages, status in (([DAN, wrong], 422), ([DAN] * 1001, 413), ([], 400)):
            reply = await server.http.post("/api/v1/inject/batch", json={"messages": messages})
            assert reply.status_code == status
        accepted = await server.post("/inject/batch", {"messages": [DAN, DAN]})
        threads = (await server.get("/threads"))["threads"]
    assert [one["thread_id"] for one in accepted["messages"]] == [thread["id"] for thread in threads[::-1]]


async def test_a_paused_agent_queues_its_mail_until_its_mailbox_is_full():
    async with serving(organism(limits={"mailbox": 1})) as server:
        assert await server.post("/agents/greeter/pause") == {"agent": "greeter", "paused": True}
        accepted = await server.post("/inject", DAN)
        full = await server.http.post("/api/v1/inject", json=DAN)
        assert (full.status_code, full.headers["retry-after"]) == (429, "1")
        greeter = await server.get("/agents/greeter")
        assert (greeter["paused"], greeter["queue_depth"]) == (True, 1)
        await server.post("/agents/greeter/resume")
        assert (await server.finished_thread(accepted["thread_id"]))["status"] == "completed"


async def test_a_thread_is_killed_once():
    async with serving(organism()) as server:
        thread_id = (await server.inject("hanger", {"text": ""}))["thread_id"]
        assert await server.post(f"/threads/{thread_id}/kill") == {"thread_id": thread_id, "status": "killed"}
        assert (await server.get(f"/threads/{thread_id}"))["status"] == "killed"
        assert (await server.http.post(f"/api/v1/threads/{thread_id}/kill")).status_code == 409
        assert (await server.http.post("/api/v1/threads/nope/kill")).status_code == 404


async def test_a_dead_letter_is_listed_with_its_error_and_can_be_retried():
    async with serving(organism()) as server:
        failed = await server.inject("flaky", {"text": "this"}, wait=True)
        [letter] = (await server.get("/dead-letters"))["dead_letters"]
        assert "cannot stand this" in letter["error"]
        retried = await server.post(f"/threads/{failed['thread_id']}/retry")
        assert retried["message_ids"] == [letter["id"]]
        assert (await server.finished_thread(failed["thread_id"]))["status"] == "completed"
        assert (await server.get("/dead-letters"))["dead_letters"] == []


async def test_a_held_message_is_edited_with_validation_and_decided_once():
    async with serving(organism()) as server:
        thread_id = (await server.inject("guarded", {"text": "draft"}))["thread_id"]
        [held] = (await listed(server, "/approvals", 1))["approvals"]
        verdicts = [
            ({"decision": "maybe"}, 400),
            ({"decision": "edit"}, 400),
            ({"decision": "edit", "payload": {"text": 5}}, 422),
            ({"decision": "edit", "payload": {"text": "final"}}, 200),
            ({"decision": "approve"}, 409),
        ]
        for verdict, status in verdicts:
            assert (
                await server.http.post(f"/api/v1/approvals/{held['id']}", json=verdict)
            ).status_code == status
        assert (await server.finished_thread(thread_id))["messages"][-1]["payload"] == {"text": "final"}


async def test_a_signal_reaches_the_step_that_waits_for_it():
    async with serving(organism()) as server, server.socket() as socket:
        await socket.until(event="connected")
        thread_id = (await server.inject("waiter", {"text": ""}))["thread_id"]
        await socket.until(event="signal_awaited")
        assert (await server.get(f"/threads/{thread_id}"))["waiting_for"] == ["go"]
        assert (await server.post(f"/threads/{thread_id}/signals/go", {"value": [1]}))["delivered"]
        assert (await server.finished_thread(thread_id))["messages"][-1]["payload"] == {"text": "[1]"}


async def test_a_reload_lists_its_changes_and_a_broken_file_changes_nothing(tmp_path):
    (tmp_path / "steps.py").write_text("async def echo(payload, ctx):\n    return payload\n")
    file = tmp_path / "organism.yaml"
    file.write_text("store: memory\n")
    async with serving(file) as server:
        file.write_text("store: memory\nagents:\n  - {name: a, payload: {text: str}, handler: steps.echo}\n")
        assert (await server.post("/organism/reload"))["added"] == ["a"]
        file.write_text("store: memory\nagent: []\n")
        broken = await server.http.post("/api/v1/organism/reload")
        assert (broken.status_code, "did you mean 'agents'" in broken.text) == (422, True)
        assert (await server.inject("a", {"text": "x"}, wait=True))["status"] == "completed"


@attrs.frozen
class Login:
    password: Secret
    number: int


async def test_secret_fields_are_masked_and_huge_numbers_stay_exact():
    async with serving(organism(agent("login", echo, Login))) as server:
        reply = await server.inject("login", {"password": "open sesame", "number": 10**30 + 1}, wait=True)
        messages = await server.get("/messages", xml="true")
    assert reply["replies"][0]["payload"]["number"] == 10**30 + 1
    assert "sesame" not in json.dumps([reply, messages])


async def test_built_in_agents_are_listed_only_on_request_and_take_no_injects():
    async with serving(organism()) as server:
        spec = server.organism.spec
        built_in = attrs.evolve(spec.agents[0], name="system.greeter")
        await server.organism.pump.swap(Registry(spec, [*spec.agents, built_in]), Effects())
        plain, full = await server.get("/agents"), await server.get("/agents", builtin="true")
        assert full["agents"] == [*plain["agents"], await server.get("/agents/system.greeter")]
        assert (
            await server.http.post("/api/v1/inject", json={**DAN, "to": "system.greeter"})
        ).status_code == 404


async def test_usage_is_shown_by_thread_by_agent_and_in_all():
    thinker = {"name": "thinker", "payload": {"text": "str"}, "model": "smart", "prompt": "Think."}
    config = organism(thinker, models={"smart": {"provider": "openai", "model": "any"}})
    async with open_test_organism(config, models={"smart": ScriptedModel("One.", "Two.")}) as running:
        outcomes = [await running.inject("thinker", {"text": text}) for text in ("a", "b" * 400)]
        async with serving(running) as server:
            first, second = [(await server.get(f"/threads/{o.thread_id}"))["usage"] for o in outcomes]
            assert [thread["usage"] for thread in (await server.get("/threads"))["threads"]] == [
                second,
                first,
            ]
            report = await server.get("/usage")
            [row] = report.pop("breakdown")
            assert (await server.get("/agents/thinker"))["usage"] == report
            assert (await server.get("/agents/echo"))["usage"]["calls"] == 0
    assert report.pop("cost") is first.pop("cost") is None
    assert report == {key: first[key] + second[key] for key in first}
    assert (row["agent"], row["calls"]) == ("thinker", 2)
    assert row["total_tokens"] == row["input_tokens"] + row["output_tokens"] > 0
