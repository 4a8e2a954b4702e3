import json
import time
from contextlib import asynccontextmanager
from functools import partial

import jwt
import pytest
import trio
import yaml
from cryptography.hazmat.primitives.asymmetric import ec
from trio_websocket import ConnectionRejected

from tests.server.organisms import AUTH, KEYS, key_of, organism
from tests.support.server import serving
from xmlpipeline.config import config_from_mapping
from xmlpipeline.server import jwks
from xmlpipeline.server.access import AccessControl
from xmlpipeline.server.connection import Timeouts
from xmlpipeline.server.serving import APIS
from xmlpipeline.web.errors import HttpError
from xmlpipeline.web.grants import Role
from xmlpipeline.web.routing import PATH_PARAMETER

ROUTES = [route for api in APIS for route in api.routes]
SECRET = "0123456789abcdef" * 4
JWT_AUTH = {"jwt": {"secret_env": "TEST_JWT_SECRET", "issuer": "us", "audience": "organism"}}


@pytest.fixture(autouse=True)
def jwt_secret(monkeypatch):
    monkeypatch.setenv("TEST_JWT_SECRET", SECRET)


def bearer(key=SECRET, algorithm="HS256", headers=None, **claims):
    claims = {"iss": "us", "aud": "organism", "role": "viewer", **claims}
    return {"Authorization": f"Bearer {jwt.encode(claims, key, algorithm, headers)}"}


async def status_of(server, headers, method="GET", path="/api/v1/organism"):
    if method != "SOCKET":
        return (await server.http.request(method, path, headers=headers)).status_code
    try:
        async with server.socket(path, headers):
            return 101
    except ConnectionRejected as rejected:
        return rejected.status_code


async def test_every_route_refuses_a_missing_credential_a_wrong_one_and_too_low_a_role():
    unlimited = {"rate_limit": {"requests": 100_000}}
    async with serving(organism(auth=AUTH, server=unlimited)) as server:
        for route in (route for route in ROUTES if route.role is not None):
            path = PATH_PARAMETER.sub("x", route.path)
            if route.method == "SOCKET":
                async with server.socket(path) as socket:
                    await socket.send({"cmd": "subscribe", "type": "ping"})
                    assert ((await socket.closed()).code, socket.seen) == (1008, []), route.name
            else:
                assert await status_of(server, {}, route.method, path) == 401, route.name
            assert await status_of(server, {"X-API-Key": "wrong"}, route.method, path) == 401, route.name
            for lower in list(Role)[1 : list(Role).index(route.role)]:  # test_users.py tries the first.
                assert await status_of(server, key_of(lower), route.method, path) == 403, route.name


async def test_every_route_refuses_a_foreign_origin():
    async with serving(organism()) as server:
        for route in ROUTES:
            path = PATH_PARAMETER.sub("x", route.path)
            assert await status_of(server, {"Origin": "http://evil.example"}, route.method, path) == 403


def test_only_reading_is_ever_open_and_no_api_route_but_health():
    for route in ROUTES:
        if route.role is None:
            assert route.method == "GET"
            assert route.path in ("/", "/console/{path*}", "/health", "/api/v1/health")


def test_in_every_api_a_viewer_only_reads_and_only_an_admin_reloads_stops_or_launches_programs():
    reading = {route.name for route in ROUTES if route.method in ("GET", "SOCKET")}
    below_operator = {route.name for route in ROUTES if route.role in (None, Role.VIEWER)}
    recordings = {"GET /api/v1/threads/{id}/steps/{message_id}", "GET /api/v1/threads/{id}/export"}
    assert below_operator == reading - recordings - {"GET /api/v1/audit"} | {
        "POST /api/knowledge/export",
        "POST /auth/login",
    }
    assert {route.name for route in ROUTES if route.role == Role.ADMIN} == {
        "GET /api/v1/audit",
        "POST /api/v1/organism/reload",
        "POST /api/v1/organism/stop",
        "DELETE /api/v1/threads/{id}",
        "POST /api/ensemble/teams",
    }
    assert {route.path for route in ROUTES if route.method == "SOCKET"} == {"/ws", "/ws/runs", "/ws/terminal"}


async def test_a_viewer_on_the_socket_of_task_runs_can_watch_but_not_steer():
    async with serving(organism(auth=AUTH)) as server, server.socket("/ws/runs", key_of("viewer")) as socket:
        for request in ("run_request", "run_control", "review_decision"):
            await socket.send({"type": request, "requestId": request})
            assert (await socket.until(requestId=request))["error"] == "FORBIDDEN"
        await socket.send({"type": "subscribe", "requestId": "last"})
        assert (await socket.until(requestId="last"))["type"] == "subscribe_ack"


async def test_a_key_works_in_either_header_and_health_needs_none():
    async with serving(organism(auth=AUTH)) as server:
        assert await status_of(server, key_of("viewer")) == 200
        assert await status_of(server, {"Authorization": f"bearer {KEYS['viewer']}"}) == 200
        assert await status_of(server, {"X-API-Key": b"\xff\xfe"}) == 401
        assert await status_of(server, {}, path="/health") == 200
        assert (await server.http.get("/api/v1/agents")).headers["www-authenticate"] == "Bearer"


async def test_hosts_and_origins_are_let_in_only_if_ours_or_listed():
    settings = {"origins": ["https://app.example"], "hosts": ["proxy.example"]}
    async with serving(organism(server=settings)) as server:
        cases = [
            ({"Host": "localhost:1"}, 200),
            ({"Host": "[::1]:80"}, 200),
            ({"Host": "Proxy.example", "Origin": "https://proxy.example"}, 200),
            ({"Origin": server.url}, 200),
            ({"Host": "evil.example", "Origin": "http://evil.example"}, 403),
            ({"Host": "127.0.0.1.evil.example"}, 403),
            ({"Host": "[::"}, 403),
            ({"Origin": "null"}, 403),
            ({"Origin": "http://127.0.0.1:1"}, 403),
            ({"Origin": "http://app.example"}, 403),
        ]
        assert [(headers, await status_of(server, headers)) for headers, _ in cases] == cases


async def test_a_listed_origin_gets_cors_on_preflights_and_on_refusals():
    origin = {"Origin": "https://app.example"}
    async with serving(organism(auth=AUTH, server={"origins": [origin["Origin"]]})) as server:
        asking = {**origin, "Access-Control-Request-Method": "POST"}
        preflight = await server.http.options("/api/v1/inject", headers=asking)
        refusal = await server.http.post("/api/v1/inject", headers=origin)
    assert (preflight.status_code, refusal.status_code) == (204, 401)
    assert "X-API-Key" in preflight.headers["access-control-allow-headers"]
    for reply in (preflight, refusal):
        assert reply.headers["access-control-allow-origin"] == origin["Origin"]


async def test_guessing_is_braked_but_one_stale_key_locks_nobody_out():
    async with serving(organism(auth=AUTH)) as server:
        assert {await status_of(server, {"X-API-Key": "stale"}) for _ in range(12)} == {401}
        assert await status_of(server, key_of("admin")) == 200
        guesses = [await status_of(server, {"X-API-Key": f"guess-{n}"}) for n in range(10)]
        assert guesses == [401] * 9 + [429]
        assert await status_of(server, key_of("admin")) == 429


async def test_a_guesser_locks_out_no_end_user_who_shares_its_address():
    async with serving(organism(auth=AUTH | JWT_AUTH)) as server:
        status = partial(status_of, server, path="/api/v1/threads")
        assert [await status({"X-API-Key": f"guess-{n}"}) for n in range(11)] == [401] * 10 + [429]
        assert await status(bearer(role="user", sub="ann")) == 200
        refused = [bearer(key=SECRET[::-1], role="user", sub="ann"), bearer(role="admin"), key_of("admin")]
        assert [await status(headers) for headers in refused] == [429] * 3


async def test_the_rate_limit_counts_requests_and_socket_commands_together():
    async with serving(organism(server={"rate_limit": {"requests": 3}})) as server, server.socket() as socket:
        assert await status_of(server, {}) == 200
        assert (await socket.command("subscribe"))["event"] == "ack"
        assert (await socket.command("subscribe"))["code"] == "RATE_LIMITED"
        assert await status_of(server, {}) == 429
        assert await status_of(server, {}, path="/health") == 200


async def test_a_jwt_is_checked_for_signature_algorithm_issuer_audience_expiry_and_role():
    cases = [
        (bearer(), 200),
        (bearer(role=["other", "admin"], iat=time.time() + 5), 200),
        (bearer(sub=17), 200),
        (bearer(role="king"), 403),
        (bearer(role={"admin": 1}), 403),
        (bearer(key=SECRET[::-1]), 401),
        (bearer(key=None, algorithm="none"), 401),
        (bearer(iss="them"), 401),
        (bearer(aud="other"), 401),
        (bearer(exp=1), 401),
        (bearer(exp=[]), 401),
        (bearer(exp=10**400), 401),
        ({"Authorization": "Bearer a.b.c"}, 401),
    ]
    async with serving(organism(auth=JWT_AUTH)) as server:
        assert [await status_of(server, headers) for headers, _ in cases] == [status for _, status in cases]


async def test_only_a_genuine_token_is_told_which_claim_is_wrong_and_it_is_no_failed_login():
    faults = [("aud", "other"), ("aud", None), ("iss", "them"), ("nbf", time.time() + 3600)]
    async with serving(organism(auth=JWT_AUTH)) as server:

        async def reason(**claims):
            return (await server.http.get("/api/v1/organism", headers=bearer(**claims))).json()["message"]

        for number, (claim, value) in enumerate(faults * 3):
            assert f"`{claim}`" in await reason(jti=str(number), **{claim: value})
        assert await reason(key=SECRET[::-1], aud="other") == "the key or token is not valid"
        assert await status_of(server, bearer()) == 200


async def test_an_expiring_token_ends_its_socket_and_its_stream(monkeypatch):
    now = time.time()
    headers = bearer(exp=int(now) + 600)
    async with (
        serving(organism(auth=JWT_AUTH)) as server,
        server.socket(headers=headers) as socket,
        server.events(headers=headers) as events,
    ):
        await socket.until(event="connected")
        monkeypatch.setattr(time, "time", lambda: now + 601)
        closed = await socket.closed()
        assert (closed.code, closed.reason) == (1008, "the token has expired")
        assert [event["event"] for event in await events.rest()] == ["connected"]


@asynccontextmanager
async def key_server(keys, fetches):
    async def answer(stream):
        fetches.append(await stream.receive_some())
        body = json.dumps({"keys": keys}).encode()
        await stream.send_all(b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n%s" % (len(body), body))

    async with trio.open_nursery() as nursery:
        [listener] = await nursery.start(partial(trio.serve_tcp, answer, 0, host="127.0.0.1"))
        yield f"http://127.0.0.1:{listener.socket.getsockname()[1]}/keys"
        nursery.cancel_scope.cancel()


def signing_key(key_id):
    private = ec.generate_private_key(ec.SECP256R1())
    public = jwt.algorithms.ECAlgorithm.to_jwk(private.public_key(), as_dict=True)
    return {**public, "kid": key_id}, bearer(private, "ES256", {"kid": key_id})


async def test_public_keys_are_fetched_once_and_again_when_they_rotate(monkeypatch):
    (old, by_old), (new, by_new) = signing_key("old"), signing_key("new")
    symmetric = {**jwt.algorithms.HMACAlgorithm.to_jwk(SECRET, as_dict=True), "kid": "shared"}
    keys, fetches = [old, symmetric], []
    async with key_server(keys, fetches) as url:
        auth = {"jwt": {"jwks_url": url, "audience": "organism"}}
        async with serving(organism(auth=auth)) as server:
            assert await status_of(server, by_old) == 200
            assert await status_of(server, bearer(headers={"kid": "old"})) == 401
            assert await status_of(server, bearer(headers={"kid": "shared"})) == 401
            assert await status_of(server, by_new) == 401
            assert len(fetches) == 1
            keys[:] = [new]
            monkeypatch.setattr(jwks, "RETRY_SECONDS", 0)
            assert await status_of(server, by_new) == 200
            assert await status_of(server, by_old) == 401


async def test_a_provider_without_keys_is_a_503_and_not_a_wrong_token():
    async with key_server([], []) as url, serving(organism(auth={"jwt": {"jwks_url": url}})) as server:
        assert await status_of(server, signing_key("any")[1]) == 503


async def test_a_socket_logs_in_with_its_first_frame_and_each_command_needs_its_role():
    async with serving(organism(auth=AUTH)) as server, server.socket() as socket:
        assert (await socket.command("auth", token=KEYS["viewer"], id=1))["role"] == "viewer"
        assert (await socket.receive())["event"] == "connected"
        commands = {
            "inject": {"to": "echo", "payload": {"text": ""}},
            "cancel": {"thread_id": "x"},
            "kill": {"thread_id": "x"},
            "pause": {"agent": "echo"},
            "resume": {"agent": "echo"},
        }
        for cmd, fields in commands.items():
            assert (await socket.command(cmd, **fields))["code"] == "FORBIDDEN"
        assert (await socket.command("auth", token="wrong"))["code"] == "UNAUTHORIZED"
        assert (await socket.command("auth", token=KEYS["operator"]))["role"] == "operator"
        assert (await socket.command("pause", agent="echo"))["event"] == "ack"


@pytest.mark.parametrize("frame", [None, "{", {"cmd": "auth", "token": "wrong"}, {"cmd": "auth", "token": 5}])
async def test_a_socket_that_does_not_log_in_is_closed_having_seen_nothing(frame):
    bounds = Timeouts(login=30 if frame else 0.05)
    async with serving(organism(auth=AUTH), timeouts=bounds) as server, server.socket() as socket:
        if frame:
            await socket.send(frame)
        assert ((await socket.closed()).code, socket.seen) == (1008, [])


async def test_a_reload_withdraws_a_key_from_requests_and_open_sockets(tmp_path):
    file = tmp_path / "organism.yaml"
    file.write_text(yaml.safe_dump({"store": "memory", "auth": AUTH}))
    async with (
        serving(file, headers=key_of("admin")) as server,
        server.socket(headers=key_of("viewer")) as gone,
        server.socket(headers=key_of("admin")) as kept,
    ):
        file.write_text(yaml.safe_dump({"store": "memory", "auth": {"keys": AUTH["keys"][1:]}}))
        await server.post("/organism/reload")
        assert await status_of(server, key_of("viewer")) == 401
        assert (await gone.closed()).code == 1008
        assert (await kept.command("subscribe"))["event"] == "ack"


async def test_a_reload_cannot_leave_a_public_server_open(tmp_path):
    specs = [config_from_mapping({"auth": AUTH}, tmp_path)]
    access = AccessControl(lambda: specs[-1], loopback=False)
    specs.append(config_from_mapping({"store": "memory"}, tmp_path))
    with pytest.raises(HttpError, match="send a key"):
        await access.authenticate(None, "192.0.2.1")
    assert (await access.authenticate(KEYS["viewer"], "192.0.2.1")).role == Role.VIEWER


async def test_a_configured_secret_is_in_no_reply_or_event():
    secret, key = KEYS["admin"], key_of("operator")
    async with (
        serving(organism(auth=AUTH), headers=key) as server,
        server.socket(headers=key) as socket,
        server.events(headers=key) as events,
    ):
        shown = [
            await server.inject(to, {"text": secret}, wait=True) for to in ("announcer", "echo", "flaky")
        ]
        for watcher in (socket, events):
            await watcher.until(event="thread_updated", status="error")
            shown.append(watcher.seen)
        for path in (
            "/messages?xml=true",
            "/dead-letters",
            "/threads",
            "/organism/config",
            f"/agents/{secret}",
        ):
            shown.append((await server.http.get(f"/api/v1{path}")).json())
    assert shown[1]["replies"][0]["payload"] == {"text": "***"}
    assert secret not in json.dumps(shown)


async def test_a_caller_is_named_by_its_key_or_else_its_variable_or_by_its_tokens_subject(tmp_path):
    keys = [{**key, "name": "Zoë's desk"} if key["role"] == "admin" else key for key in AUTH["keys"]]
    spec = config_from_mapping({"auth": {"keys": keys, **JWT_AUTH}}, tmp_path)
    access = AccessControl(lambda: spec, loopback=True)
    token = bearer(sub="auth0|42")["Authorization"].removeprefix("Bearer ")
    names = [(await access.authenticate(each, "")).name for each in (KEYS["admin"], KEYS["viewer"], token)]
    assert names == ["Zoë's desk", keys[0]["key_env"], "auth0|42"]
