"""The role `user`: what is open to it, and that it shows nothing but what is the user's own."""

import random
import sqlite3
from functools import partial

import pytest
import trio
import yaml
from trio_websocket import ConnectionRejected

from tests.support.cli import xmlpipeline
from tests.support.kernel import Note
from tests.support.manual import blocks
from tests.support.server import eventually, serving
from tests.support.users import INNER, SECRET, STAFF, User, check_two_users, config, login, token
from tests.test_how_to_threads import shell, write_project
from xmlpipeline.client import Client
from xmlpipeline.journal import JournalError, Query, lists, users
from xmlpipeline.journal.driver import number
from xmlpipeline.pump import Injection, user_router
from xmlpipeline.server.serving import APIS
from xmlpipeline.testing import ScriptedModel, call, open_test_organism
from xmlpipeline.web import user_events
from xmlpipeline.web.audit import READ_ONLY
from xmlpipeline.web.errors import coded_error
from xmlpipeline.web.grants import Grant, Role
from xmlpipeline.web.routing import PATH_PARAMETER, Api, Command

ROUTES = [route for api in APIS for route in api.routes]

OPEN_TO_ALL = {"GET /", "GET /console/{path*}", "GET /health", "GET /api/v1/health"}
OPEN_TO_USERS = {
    "POST /api/v1/inject",
    "POST /api/v1/agents/{name}/ag-ui",
    "POST /mcp",
    "GET /api/v1/threads",
    "GET /api/v1/threads/{id}",
    "GET /api/v1/threads/{id}/messages",
    "POST /api/v1/threads/{id}/cancel",
    "GET /api/v1/events",
    "SOCKET /ws",
    "SOCKET /ws subscribe",
    "SOCKET /ws inject",
    "SOCKET /ws cancel",
}
"""Before you add one, test that it shows a user nothing of another's, and nothing of the inside."""


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("TEST_USERS_SECRET", SECRET)


async def test_every_route_and_command_refuses_a_user_but_those_that_are_listed():
    admitted, headers = set(), login("ann")
    async with serving(config(server={"rate_limit": {"requests": 100_000}})) as server:
        own = (await User(server, "ann").say("wait"))["thread_id"]
        for route in ROUTES:
            path = PATH_PARAMETER.sub(lambda found: "desk" if found[1] == "name" else own, route.path)
            if route.method != "SOCKET":
                method = "HEAD" if route.method == "GET" else route.method  # So that a stream ends.
                if (await server.http.request(method, path, headers=headers)).status_code != 403:
                    admitted.add(route.name)
                continue
            async with server.socket(path) as socket:
                await socket.send({"cmd": "auth", "token": token("ann")})
                if route.name not in OPEN_TO_USERS:
                    assert ((await socket.closed()).code, socket.seen) == (1008, []), route.name
            try:
                async with server.socket(path, headers) as socket:
                    admitted.add(route.name)
                    for name in route.commands:
                        if (await socket.command(name)).get("code") != "FORBIDDEN":
                            admitted.add(f"{route.name} {name}")
            except ConnectionRejected as rejected:
                assert rejected.status_code == 403, route.name
    assert admitted == OPEN_TO_ALL | OPEN_TO_USERS
    assert len(APIS) >= 5


def test_a_route_must_name_a_role_and_cannot_name_the_user_s_which_a_viewer_would_outrank():
    api = Api("Test", prefixes=["/t"], error=coded_error)

    async def view(call) -> Note: ...

    with pytest.raises(TypeError, match="role"):
        api.route("GET", "/t")
    with pytest.raises(TypeError, match="users=True"):
        api.route("GET", "/t", role=Role.USER)(view)
    with pytest.raises(TypeError, match="users=True"):
        api.socket("/t", role=Role.VIEWER, commands={"x": Command(Role.USER, None, view, READ_ONLY)})(view)


async def test_two_users_learn_nothing_of_each_other_or_of_the_inside(store, monkeypatch):
    monkeypatch.setattr(user_events, "CATCH_UP_PAGE", 3)
    async with serving(config(store=store), headers=STAFF) as server:
        seen = await check_two_users(server, server)
    assert [(event["text"], event["call_id"]) for event in seen if event["event"] == "token"] == [
        ("Hello", "c1")
    ] * 2


async def test_a_user_is_refused_in_words_that_tell_nothing(monkeypatch):
    async with serving(config(), headers=STAFF) as server:
        ann = User(server, "ann")
        for name in ("inner_who", "inner_who/1", "inner_wh", "system.runs", "console"):
            status, refusal = await ann.inject("", to=name)
            assert (status, refusal["message"]) == (404, f"there is no public agent {name.split('/')[0]!r}")
        for option in ({"tags": {"vip": "yes"}}, {"after": "1d"}, {"at": "2099-01-01T00:00:00"}):
            assert (await ann.inject("", **option))[0] == 403
        xml = partial(server.http.post, content="<Note><text/></Note>", headers=ann.headers)
        assert (await xml("/api/v1/inject?to=desk&tag=vip:yes")).status_code == 403
        assert (await xml("/api/v1/inject?to=inner_who")).status_code == 404
        for query in ("agent=inner_who", "tag=a:b", "q=inner", "user=bob"):
            assert (await ann.request("GET", f"/threads?{query}"))[0] == 403

        # The thread stays active, so its status cannot tell her that no reply will come.
        await ann.say("later", thread_key="k")
        failed = await ann.say("fail", thread_key="k", wait_until="reply")
        assert (failed["status"], failed["error"]) == ("active", "the message could not be handled")

        async def read(*_):
            raise JournalError("cannot reach inner.example")

        with monkeypatch.context() as patch:
            patch.setattr(type(server.organism.journal), "read", read)
            status, refusal = await ann.request("GET", "/threads")
            assert (status, INNER in refusal["message"]) == (503, False)
            assert INNER in (await server.http.get("/api/v1/threads")).text


async def test_a_user_cancels_their_own_thread_and_is_told_only_of_their_inject():
    async with serving(config(), headers=STAFF) as server, server.socket("/ws", login("ann")) as socket:
        ann = User(server, "ann")
        held = await ann.say("hold", "once")
        await eventually(lambda: server.organism.pump.status("inner_guarded").queue_depth)
        async with server.socket("/ws", login("bob")) as bobs:
            assert (await bobs.command("cancel", thread_id=held["thread_id"]))["code"] == "NOT_FOUND"
        assert (await socket.command("cancel", thread_id=held["thread_id"]))["message_ids"] == [
            held["message_id"]
        ]
        assert (await ann.say("hold", "once", wait_until="reply"))["error"] == "cancelled"
        assert (await ann.request("POST", f"/threads/{held['thread_id']}/cancel"))[1]["message_ids"] == []
        async with server.events("/api/v1/events?since=0", headers=ann.headers) as stream:
            told = await stream.until(event="thread_cancelled")
    assert told.keys() == {"event", "thread_id", "timestamp", "seq", "inject_ids"}
    assert told["inject_ids"] == [held["message_id"]]


async def test_a_filter_on_the_socket_cannot_ask_about_the_inside():
    async with serving(config(), headers=STAFF) as server, server.socket("/ws", login("ann")) as socket:
        await socket.command("subscribe", agents=["inner_who", "inner_broken"], events=["*", "token"])
        done = await socket.command("inject", to="desk", payload={"text": "busy"}, wait=True)
        assert [reply["payload"] for reply in done["replies"]] == [{"text": "Hello, ann"}]
        await socket.command("subscribe")
        assert [frame["event"] for frame in socket.seen] == ["connected", "ack", "ack", "ack"]
        assert (await socket.command("inject", to="inner_who", payload={}))["code"] == "NOT_FOUND"


async def test_only_a_valid_sub_makes_a_user_and_only_default_role_makes_one_of_a_token_without_a_role():
    async def status(server, headers, path="/api/v1/threads"):
        return (await server.http.get(path, headers=headers)).status_code

    async with serving(config()) as server:
        for sub in (None, "", "a\nb", "a\0", "x" * 256, ["a"], True):
            assert await status(server, login(sub, azp="app")) == 401, sub
        assert await status(server, login("ann", role="authenticated"), "/api/v1/organism") == 403
        assert await status(server, login("ann", role=["user", "viewer"]), "/api/v1/organism") == 200
        for sub in (42, "auth0|Zoë Ō"):
            assert (await User(server, sub).say("", wait=True))["replies"][0]["payload"]["text"].endswith(
                str(sub)
            )
            assert (await User(server, sub).get("/threads"))["total"] == 1
        viewer = login("vic", role="viewer")
        assert (await server.http.post("/api/v1/inject", json={}, headers=viewer)).status_code == 403
    async with serving(config(auth={"jwt": {"secret_env": "TEST_USERS_SECRET"}})) as server:
        assert (await status(server, login("ann")), await status(server, login("ann", role="user"))) == (
            403,
            200,
        )


async def test_a_stream_never_passes_to_or_from_a_user(tmp_path, monkeypatch):
    monkeypatch.setattr("xmlpipeline.web.grants.RECHECK_SECONDS", 0.01)
    monkeypatch.setenv("TEST_KEY", "a-key-of-changing-role")

    def write(role):
        auth = config()["auth"] | {"keys": [{"key_env": "TEST_KEY", "role": role}]}
        (tmp_path / "organism.yaml").write_text(
            yaml.safe_dump({"agents": [], "store": "memory", "auth": auth})
        )
        return tmp_path / "organism.yaml"

    key = {"X-API-Key": "a-key-of-changing-role"}
    async with serving(write("viewer")) as server:
        for first, second, code in (("ann", "bob", "FORBIDDEN"), ("ann", "ann", None)):
            async with server.socket("/ws", login(first)) as socket:
                assert (await socket.command("auth", token=token(second))).get("code") == code
        async with server.socket("/ws", key) as socket, server.events(headers=key) as stream:
            assert (await socket.command("auth", token=token("ann")))["code"] == "FORBIDDEN"
            write("user")
            await server.organism.reload()
            assert (await socket.closed()).code == 1008
            await stream.rest()


async def test_a_user_s_stream_ends_when_the_organism_stops_though_the_last_events_were_others():
    async with serving(config(), headers=STAFF) as server, server.socket("/ws", login("ann")) as socket:
        await socket.until(event="connected")
        await server.inject("inner_who", {}, wait=True)
        server.organism.stop()
        assert (await socket.closed()).code == 1001


async def test_the_rate_limit_counts_each_user_apart_from_their_address_and_across_their_sockets():
    async with serving(config(server={"rate_limit": {"requests": 3}})) as server:

        async def statuses(headers, count):
            return [
                (await server.http.get("/api/v1/threads", headers=headers)).status_code for _ in range(count)
            ]

        assert await statuses(login("127.0.0.1"), 4) == [200, 200, 200, 429]
        assert await statuses(STAFF, 2) + await statuses({}, 2) == [200, 200, 401, 429]
        async with server.socket("/ws", login("bob:1")) as socket:
            assert await statuses(login("bob:1", jti="another token"), 1) == [200]
            assert [(await socket.command("subscribe")).get("code") for _ in range(2)] == [
                None,
                "RATE_LIMITED",
            ]


def rows_read(db, work):
    """A measure of the database's work that does not depend on the machine."""
    if isinstance(db, sqlite3.Connection):
        steps = []
        db.set_progress_handler(lambda: steps.append(1), 10)
        work(db)
        db.set_progress_handler(None, 0)
        return len(steps)
    sql = """SELECT CAST(SUM(pg_stat_get_xact_tuples_returned(oid)) AS bigint) FROM pg_class
        WHERE relnamespace = CAST(current_schema() AS regnamespace)"""
    before = number(db, sql)
    work(db)
    return number(db, sql) - before


def anns_reading(db):
    for query in (Query(user="ann"), Query(user="ann", status="active"), Query(user="ann", key="k")):
        [thread] = lists.threads(db, query).items
    users.summary(db, thread.id, "ann")
    assert len(users.events_between(db, "ann", 0, users.position(db, "ann").seq, 100)) == 2


async def test_a_user_s_list_and_resumed_stream_cost_no_more_when_others_have_many_threads(store):
    async with serving(config(store=store)) as server:
        pump = server.organism.pump
        await pump.inject(Injection("desk", Note(), subject="ann", by="ann", thread_key="k", after="1d"))
        alone = await pump.journal.read(rows_read, anns_reading)
        for batch in range(2):
            await pump.inject_all(
                [Injection("desk", Note(), subject=f"u{batch}-{n % 9}", after="1d") for n in range(1000)]
            )
        await pump.commit(lambda db: db.execute("ANALYZE"))
        assert 0 < await pump.journal.read(rows_read, anns_reading) < alone + 200  # A scan would add 600.


async def test_the_client_and_the_command_line_serve_a_user_and_find_a_user_s_threads_for_staff(monkeypatch):
    async with serving(config()) as server, Client(server.url, key=token("ann")) as client:

        async def cli(key, *words):
            monkeypatch.setenv("XMLPIPELINE_KEY", key)
            return (await trio.to_thread.run_sync(partial(xmlpipeline, *words, "--url", server.url))).output

        async with client.events() as events:
            done = await client.inject("desk", {"text": "busy"}, wait_until="reply")
            kinds = [(await anext(events)).kind for _ in range(5)]
        assert kinds == ["connected", "thread_created", "message", "message", "thread_updated"]
        thread = await client.thread(done.thread_id)
        assert (thread.user, len(thread.messages)) == ("ann", 2)

        assert "text: Hello, bob" in await cli(token("bob"), "inject", "desk", "text=hi")
        assert (await cli(token("bob"), "inject", "desk", "text=fail")).endswith("The thread failed\n")
        staff = token("staff", role="viewer")
        _, row = (await cli(staff, "threads", "--user", "ann")).splitlines()
        assert (thread.id in row, "User: ann" in await cli(staff, "threads", thread.id)) == (True, True)


async def test_the_manual_s_commands_and_the_tokens_of_a_model(tmp_path, monkeypatch):
    page, env = "docs/users.md", {"JWT_SECRET": SECRET}
    monkeypatch.setenv("XMLPIPELINE_KEY", token("ann"))
    models = {"smart": ScriptedModel(call("my_orders"), "<think>inner</think>On its way.")}
    async with (
        open_test_organism(write_project(tmp_path, page, "shop.py"), models=models, env=env) as organism,
        serving(organism) as server,
        server.events("/api/v1/events?events=*,token,reasoning", headers=login("ann")) as stream,
    ):
        await stream.until(event="connected")
        answer, listed = [await shell(server, line) for line in blocks(page, "sh")[0].splitlines()]
        await stream.until(event="thread_updated")
    assert (answer, "chat-1" in listed) == ("text: On its way.\n", True)
    kinds = ["connected", "thread_created", "message", "token", "message", "thread_updated"]
    assert [event["event"] for event in stream.seen] == kinds
    assert [word for word in (INNER, "my_orders", "smart", "shipped") if word in str(stream.seen)] == []


@pytest.mark.parametrize("seed", range(3))
async def test_a_user_gets_each_event_once_though_queues_overflow_and_streams_break(seed, monkeypatch):
    monkeypatch.setattr(user_router, "MAX_QUEUED_EVENTS", 12)
    monkeypatch.setattr(user_events, "CATCH_UP_PAGE", 4)
    chance, ann, seen = random.Random(seed), Grant(Role.USER, name="ann"), []
    async with serving(config()) as server, trio.open_nursery() as tasks:
        organism, pump = server.organism, server.organism.pump

        async def watch():
            while True:
                async with user_events.watch_as(pump, ann, seen[-1] if seen else 0) as watcher:
                    for _ in range(chance.randint(1, 9)):
                        seen.extend(event.seq for event in await watcher.receive())
                        for _ in range(chance.choice([0, 0, 60])):
                            await trio.lowlevel.checkpoint()

        async def nothing_queued():
            return not (await pump.journal.messages(Query(status="queued"))).total

        tasks.start_soon(watch)
        for _ in range(40):
            user, key = chance.choice(["ann", "ann", "bob"]), chance.choice("abc")
            text, wait = chance.choice(["", "busy", "later"]), chance.choice([0, 0, 30])
            await organism.inject(
                "desk", Note(text), user=user, thread_key=key, wait=wait, wait_until="reply"
            )
            if chance.random() < 0.1:
                pump.user_router.fall_behind()
        last = await organism.inject("desk", Note(), user="ann")
        await eventually(nothing_queued)
        journalled = await pump.journal.events_after(0, 10_000)
        own = {thread.id for thread in (await pump.journal.threads(Query(user="ann"))).items}
        expected = [e.seq for e in journalled if e.thread_id in own and user_events._shown(e, "ann")]
        await eventually(lambda: seen and seen[-1] == expected[-1])
        tasks.cancel_scope.cancel()
    assert (seen, last.thread_id in own, pump._events.watchers) == (expected, True, [])
