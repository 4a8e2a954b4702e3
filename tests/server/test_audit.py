import re
from typing import get_type_hints

import attrs
import pytest
import trio

from tests.server.organisms import AUTH, key_of, organism
from tests.support.server import eventually, serving
from xmlpipeline.errors import Unavailable
from xmlpipeline.server.serving import APIS
from xmlpipeline.web.audit import READ_ONLY, Action
from xmlpipeline.web.grants import Role

ROUTES = [route for api in APIS for route in api.routes]
CHANGES = [
    pytest.param(route.role, route.action, route.view, id=route.name)
    for route in ROUTES
    if route.method not in ("GET", "SOCKET")
] + [
    pytest.param(command.role, command.action, command.perform, id=f"{route.name} {name}")
    for route in ROUTES
    for name, command in route.commands.items()
]
OPERATOR, ADMIN = "TEST_OPERATOR_KEY", "TEST_ADMIN_KEY"


@pytest.mark.parametrize(("role", "action", "view"), CHANGES)
def test_whatever_changes_something_declares_its_action(role, action, view):
    assert action is not None, "give it an `action`, as xmlpipeline.web.audit describes"
    assert action is not READ_ONLY or role == Role.VIEWER


@pytest.mark.parametrize("route", [r for r in ROUTES if isinstance(r.action, Action)], ids=lambda r: r.name)
def test_an_action_names_only_what_its_route_has(route):
    hints = get_type_hints(route.view)
    for path in re.findall(r"\{(.*?)\}", f"{route.action.name}{route.action.target}{route.action.detail}"):
        first, *rest = path.split(".")
        cls = hints["return" if first == "reply" else first]
        for name in rest:
            cls = attrs.fields_dict(attrs.resolve_types(cls))[name].type


async def trail(server, **query):
    reply = await server.http.get("/api/v1/audit", params=query, headers=key_of("admin"))
    return reply.json()["entries"]


async def post(server, path, role="operator", **body):
    return await server.http.post(path, json=body, headers=key_of(role))


async def test_acts_over_http_and_the_socket_are_listed_with_who_did_them(store):
    async with (
        serving(organism(auth=AUTH, store=store)) as server,
        server.socket(headers=key_of("admin")) as socket,
    ):
        thread = (await post(server, "/api/v1/inject", to="hanger", payload={"text": "x"})).json()[
            "thread_id"
        ]
        await post(server, f"/api/v1/threads/{thread}/signals/go")
        await socket.command("kill", thread_id=thread)
        await post(server, "/api/v1/agents/echo/pause")
        made = (await post(server, "/api/orchestrations", name="desk")).json()["id"]
        assert (await post(server, f"/api/v1/threads/{thread}/kill")).status_code == 409
        assert (await post(server, "/api/v1/agents/echo/resume", "viewer")).status_code == 403

        entries = await trail(server)
        assert [(e["by"], e["action"], e["target"], e["detail"], e["confirmed"]) for e in entries] == [
            (OPERATOR, "orchestration.create", made, None, True),
            (OPERATOR, "agent.pause", "echo", None, True),
            (ADMIN, "thread.kill", thread, None, True),
            (OPERATOR, "thread.signal", thread, "go", True),
        ]
        assert await trail(server, limit=2, before=entries[0]["at"]) == entries[1:3]
        assert await trail(server, target=thread) == entries[2:]
        assert await trail(server, by=ADMIN) == await trail(server, action="thread.kill") == entries[2:3]


async def test_an_act_whose_client_leaves_stays_listed_as_unconfirmed():
    async with serving(organism(auth=AUTH)) as server:
        async with trio.open_nursery() as calls:
            calls.start_soon(lambda: post(server, "/api/tools/hanger/invoke", input="x"))
            await eventually(lambda: server.organism.pump.status("hanger").state != "idle")
            calls.cancel_scope.cancel()
        [entry] = await trail(server)
        assert (entry["action"], entry["target"], entry["confirmed"]) == ("tool.invoke", "hanger", False)


async def test_entries_older_than_the_retention_go_as_new_ones_come(store):
    async with serving(organism(auth=AUTH, store=store, audit={"retention": "1h"})) as server:
        await post(server, "/api/v1/agents/echo/pause")
        await server.organism.pump.commit(lambda db: db.execute("UPDATE audit SET at = at - 7200000000"))
        await post(server, "/api/v1/agents/echo/resume")
        await post(server, "/api/v1/agents/waiter/pause")
        assert [entry["target"] for entry in await trail(server)] == ["waiter", "echo"]


async def test_an_act_that_cannot_be_recorded_is_not_done_unless_it_is_a_stop(monkeypatch, caplog):
    async def unavailable(job):
        raise Unavailable("the disk is full")

    async with serving(organism(auth=AUTH)) as server:
        monkeypatch.setattr(server.organism.pump, "commit", unavailable)
        assert (await post(server, "/api/v1/agents/echo/pause")).status_code == 503
        assert not server.organism.pump.status("echo").paused
        assert (await post(server, "/api/v1/organism/stop", "admin")).is_success
        assert f"lacks organism.stop by '{ADMIN}'" in caplog.text


async def test_an_injected_message_has_its_own_by_and_no_entry(store):
    async with (
        serving(organism(auth=AUTH, store=store)) as server,
        server.socket(headers=key_of("admin")) as socket,
    ):
        message = {"to": "echo", "payload": {"text": "x"}}
        thread = (await post(server, "/api/v1/inject", **message, wait=True)).json()["thread_id"]
        await socket.until(event="message")
        assert socket.seen[-1]["message"]["by"] == OPERATOR
        await socket.command("inject", **message, thread_id=thread, wait=True)
        await post(server, "/api/v1/inject/batch", messages=[{**message, "thread_id": thread, "after": "1h"}])
        reply = await server.http.get(f"/api/v1/threads/{thread}", headers=key_of("viewer"))
        assert [each.get("by") for each in reply.json()["messages"]] == [
            OPERATOR,
            None,
            ADMIN,
            None,
            OPERATOR,
        ]
        assert await trail(server) == []
