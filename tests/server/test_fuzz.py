"""Seeded nonsense for every way in. FUZZ_ROUNDS and FUZZ_SEED make a longer or another run."""

import copy
import json
import os
import random
from urllib.parse import quote

from tests.server.organisms import organism
from tests.support.server import serving
from xmlpipeline.server.serving import APIS
from xmlpipeline.web.routing import PATH_PARAMETER

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 200))
SEED = int(os.environ.get("FUZZ_SEED", 1))

TEXTS = [
    "",
    " ",
    "\0",
    "a\0",
    "\ud800",
    "é",
    "\r\n",
    "%",
    "..",
    "-1",
    "1e999",
    "9" * 30,
    "nan",
    "true",
    "x" * 300,
]
TEXTS += [
    "echo",
    "echo/",
    "echo/\0",
    "console",
    "system.x",
    "0001-01-01T00:00+23:00",
    "9999-12-31T23:59-23:00",
]
VALUES = [
    *TEXTS,
    None,
    True,
    0,
    -1,
    0.001,
    1e308,
    2**63,
    10**400,
    float("nan"),
    [],
    [[]],
    [None],
    {},
    {"\0": {}},
]
SPLICES = [
    b"\0",
    b"\xff",
    b'"',
    b"\\u",
    b"<",
    b"&",
    b"[" * 5000,
    b"<a>" * 300,
    b"_x0000_",
    b"_xD800_",
    b"1e400",
]
SPLICES += [b"0.12345678901234567890123", b"9" * 5000, b"<!DOCTYPE a>", b"\xef\xbb\xbf"]

MESSAGE = {"to": "echo", "payload": {"text": "x"}, "thread_id": None}
COMMANDS = [
    {"cmd": "inject", **MESSAGE, "to": "shouter", "wait": False, "idempotency_key": None},
    {"cmd": "subscribe", "threads": ["x"], "agents": ["echo"], "events": ["message"], "batch": False},
    {"cmd": "kill", "thread_id": "x", "id": 1},
    {"cmd": "pause", "agent": "hanger"},
    {"cmd": "resume", "agent": "hanger"},
    {"cmd": "auth", "token": "x", "id": 1},
]
PAYLOAD = b"<Text><text>x</text></Text>"
ENVELOPE = b"<envelope><to>echo</to><thread_id>x</thread_id><payload>%s</payload></envelope>" % PAYLOAD


def mutated(rng, value):
    """The value with one part, at any depth, replaced, removed or added."""
    if not isinstance(value, dict | list) or not value or rng.random() < 0.1:
        return rng.choice(VALUES)
    value = copy.copy(value)
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.1:
        del value[key]
    elif rng.random() < 0.1 and isinstance(value, dict):
        value[rng.choice(TEXTS)] = rng.choice(VALUES)
    else:
        value[key] = mutated(rng, value[key])
    return value


def spliced(rng, data):
    start = rng.randrange(len(data))
    return data[:start] + rng.choice(SPLICES) + data[start + rng.choice([0, 1, 10_000]) :]


def nonsense(rng, value):
    if rng.random() < 0.3:
        return spliced(rng, json.dumps(value).encode())
    return json.dumps(mutated(rng, value)).encode()


def in_url(rng):
    return quote(rng.choice(TEXTS), safe="", errors="surrogatepass")


def assert_no_fault(reply):
    assert reply.status_code < 500, (reply.request.url, reply.request.content, reply.text)
    if not reply.is_success:
        assert list(reply.json()) == ["error", "message", "details"]


async def test_no_body_causes_a_fault(store):
    rng = random.Random(SEED)
    async with serving(organism(store=store)) as server:
        hanging = (await server.inject("hanger", {"text": ""}))["thread_id"]
        held = (await server.inject("guarded", {"text": ""}))["message_id"]
        statuses = set()
        for _ in range(ROUNDS):
            path, content = rng.choice(
                [
                    ("/inject", nonsense(rng, {**MESSAGE, "wait": False})),
                    ("/inject", spliced(rng, ENVELOPE)),
                    (
                        f"/inject?to=echo&thread_id={in_url(rng)}",
                        spliced(rng, PAYLOAD),
                    ),
                    ("/inject/batch", nonsense(rng, {"messages": [MESSAGE, MESSAGE]})),
                    (f"/threads/{hanging}/signals/go", nonsense(rng, {"value": [1]})),
                    (f"/approvals/{held}", nonsense(rng, {"decision": "edit", "payload": {"text": 1}})),
                ]
            )
            odd_headers = [
                {"Content-Type": f"text/xml; charset={in_url(rng)}"},
                {"Idempotency-Key": b"\xff\t."},
            ]
            headers = rng.choice([{}, {}, {}, *odd_headers])
            reply = await server.http.post(f"/api/v1{path}", content=content, headers=headers)
            assert_no_fault(reply)
            statuses.add(reply.status_code)
    assert {200, 400, 404, 422} <= statuses


async def test_no_path_or_query_causes_a_fault(store):
    rng = random.Random(SEED)
    skipped = ("/events", "/stop", "/openapi.json", "/ws")
    routes = [
        route
        for route in APIS[0].routes
        if route.path.startswith("/api") and not route.path.endswith(skipped)
    ]
    async with serving(organism(store=store)) as server:
        hanging = (await server.inject("hanger", {"text": ""}))["thread_id"]
        for _ in range(ROUNDS):
            route = rng.choice(routes)
            path = PATH_PARAMETER.sub(lambda _: rng.choice([in_url(rng), in_url(rng), hanging]), route.path)
            name = rng.choice(list(route.query.fields) if route.query else ["x"])
            assert_no_fault(await server.http.request(route.method, f"{path}?{name}={in_url(rng)}"))


async def test_every_frame_gets_one_answer_and_the_socket_stays_open(store):
    rng = random.Random(SEED)
    async with serving(organism(store=store)) as server, server.socket() as socket:
        for _ in range(3 * ROUNDS):
            frame = nonsense(rng, rng.choice(COMMANDS))
            await socket.send(frame)
            while "cmd" not in (answer := await socket.receive()):
                pass
            assert answer["event"] in ("ack", "error")
            assert answer.get("code") not in ("INTERNAL", "UNAVAILABLE"), frame
        await socket.send({"cmd": "subscribe", "id": "last"})
        assert (await socket.until(cmd="subscribe"))["id"] == "last"
