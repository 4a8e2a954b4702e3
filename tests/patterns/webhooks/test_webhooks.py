import asyncio
import hmac
import json
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
import trio
from standardwebhooks import Webhook

from tests.cluster.rig import nodes
from tests.support.kernel import agent, echo
from tests.support.server import serving
from xmlpipeline import Inject
from xmlpipeline.config import ConfigError, load_config
from xmlpipeline.errors import NotFound
from xmlpipeline.patterns.webhooks import signatures
from xmlpipeline.testing import open_test_organism, send_webhook

SECRET = "whsec_c2l4dGVlbiBieXRlcyBvZiBhIHRlc3Qga2V5"
BODY = '{"text": "Grüße"}\r\n'.encode("latin-1")


@pytest.fixture(autouse=True)
def secrets(monkeypatch):
    monkeypatch.setenv("HOOK_SECRET", SECRET)
    monkeypatch.setenv("OPERATOR_KEY", "o" * 32)
    monkeypatch.setenv("VIEWER_KEY", "v" * 32)


def config(*webhooks, **sections):
    return {"agents": [agent("work", echo)], "webhooks": list(webhooks), **sections}


def hook(function, name="in", **settings):
    return {"name": name, "function": function, **settings}


def anything(request):
    return Inject("work", {"text": request.body.decode("latin-1")})


def as_listed(request):
    return [Inject("work", **each) for each in json.loads(request.body)]


def sign(scheme, body, age=0, secret=SECRET):
    at = int(time.time()) - age
    if scheme == "standard":
        signature = Webhook(secret).sign("msg_1", datetime.fromtimestamp(at, UTC), body)
        return {
            "Webhook-Id": "msg_1",
            "webhook-timestamp": str(at),
            "webhook-signature": f"v1,b2xk {signature}",
        }
    if scheme == "github":
        return {"X-Hub-Signature-256": "sha256=" + hmac.digest(secret.encode(), body, "sha256").hex()}
    digest = hmac.digest(secret.encode(), b"%d.%b" % (at, body), "sha256").hex()
    return {"Stripe-Signature": f"t={at},v1={'0' * 64},v1={digest},v0=ab"}


async def stored(server):
    return (await server.organism.journal.totals()).threads


AUTH = {
    "keys": [{"key_env": "OPERATOR_KEY", "role": "operator"}, {"key_env": "VIEWER_KEY", "role": "viewer"}]
}


@pytest.mark.parametrize("scheme", ["stripe", "github", "standard"])
async def test_only_what_the_sender_signed_just_now_is_let_in(scheme):
    async with serving(
        config(hook(anything, signature=scheme, secret_env="HOOK_SECRET"), auth=AUTH)
    ) as server:

        async def status(headers, body=BODY):
            return (await server.http.post("/hooks/in", content=body, headers=headers)).status_code

        good = sign(scheme, BODY)
        refused = [{}, {"X-API-Key": "o" * 32}, sign(scheme, BODY, secret="whsec_b3RoZXI=")]
        refused += [{**good, name: junk} for name in good for junk in (b"\xff", "t=,v1", "nan", "9" * 5000)]
        refused += [] if scheme == "github" else [sign(scheme, BODY, 310), sign(scheme, BODY, -310)]
        assert {await status(headers) for headers in refused} == {401}
        changed = [BODY[:at] + bytes([BODY[at] ^ 1]) + BODY[at + 1 :] for at in range(len(BODY))]
        assert {await status(good, body) for body in [*changed, BODY.strip()]} == {401}
        assert await stored(server) == 0

        large = b"x" * 100_000
        assert [await status(sign(scheme, body, 280), body) for body in (BODY, large, b"")] == [200] * 3
        assert await stored(server) == 3


def test_the_example_in_github_s_documentation_is_accepted():
    digest = "757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17"
    request = SimpleNamespace(body=b"Hello, World!", headers={"X-Hub-Signature-256": f"sha256={digest}"})
    signatures.check_github("It's a Secret to Everybody", request)
    with pytest.raises(signatures.BadSignature):
        signatures.check_github("It's a secret to everybody", request)


async def test_with_no_signature_it_needs_an_operator_unless_it_is_open():
    async def own_check(request):
        if request.headers["x-TOKEN"] != request.query["limit"]:
            raise PermissionError("wrong token")

    async with serving(config(hook(anything), hook(own_check, "own", open=True), auth=AUTH)) as server:
        post = server.http.post
        keys = [{}, {"X-API-Key": "v" * 32}, {"X-API-Key": "o" * 32}]
        assert [(await post("/hooks/in", headers=key)).status_code for key in keys] == [401, 403, 200]
        assert [(await post("/hooks/ni", headers=key)).status_code for key in keys] == [401, 403, 404]
        assert (await post("/hooks/own?limit=a&limit=b", headers={"X-Token": "a"})).json() == {"messages": []}
        assert (await post("/hooks/own?limit=a", headers={"X-Token": "b"})).status_code == 401


async def test_five_deliveries_at_once_are_one_inject_even_if_their_bytes_differ(store):
    async def deliver(server, name, number):
        event = {"payload": {"text": f"try {number}"}, "idempotency_key": "evt_1", "thread_key": "customer"}
        replies.append((await server.http.post(f"/hooks/{name}", json=[event])).json())

    replies, both = [], config(hook(as_listed), hook(as_listed, "other"), store=store)
    shared = store.startswith("postgresql")
    async with nodes(store, "ab", lambda name: both) if shared else serving(both) as opened:
        servers = opened if shared else [opened]
        async with trio.open_nursery() as tasks:
            for number in range(5):
                tasks.start_soon(deliver, servers[number % len(servers)], "in", number)
        assert replies == replies[:1] * 5
        await deliver(servers[0], "other", 5)
        thread = await servers[0].finished_thread(replies[0]["messages"][0]["thread_id"])
        injected = [message["id"] for message in thread["messages"] if message["from"] == "console"]
        assert injected == [reply["messages"][0]["message_id"] for reply in replies[4:]]


async def test_each_inject_of_a_list_has_its_own_key():
    async with serving(config(hook(as_listed))) as server:

        async def deliver(*keys):
            reply = await server.http.post(
                "/hooks/in", json=[{"payload": {}, "idempotency_key": k} for k in keys]
            )
            return [message["message_id"] for message in reply.json()["messages"]]

        a, b, again, unkeyed = await deliver("a", "b", "a", None)
        same, c, other = await deliver("b", "c", None)
        assert (again, same, len({a, b, c, unkeyed, other}), await stored(server)) == (a, b, 5, 5)


@pytest.mark.parametrize("own", [False, True])
async def test_a_function_may_run_on_asyncio(own):
    async def function(request):
        return Inject("work", {"text": await asyncio.sleep(0.001, "slept")})

    settings = (
        config(hook(function, loop="asyncio"))
        if own
        else config(hook(function), organism={"loop": "asyncio"})
    )
    async with open_test_organism(settings) as organism:
        assert (await send_webhook(organism, "in", b""))[0].replies == [{"text": "slept"}]


GOOD = Inject("work", {}, idempotency_key="first")


@pytest.mark.parametrize(
    ("result", "logged"),
    [
        (ValueError(f"cannot use {SECRET}"), "ValueError: cannot use ***"),
        (NotFound("no such order"), "no such order"),
        (PermissionError(13, "Permission denied"), "Permission denied"),
        (SystemExit(1), "SystemExit"),
        (trio.sleep_forever, "more than its timeout"),
        ({"to": "work"}, "and gave a dict"),
        ([GOOD, Inject("wrok", {})], "did you mean 'work'?"),
        ([GOOD, Inject("work", {"text": []})], "text"),
        ([GOOD, Inject(None, {})], "an agent's name"),
        ([GOOD, Inject("work", {}, thread_id="gone")], "there is no thread 'gone'"),
        ([GOOD, Inject("work", {}, thread_key="k" * 1000)], "thread_key"),
        ([GOOD, Inject("work", {}, tags={"n": None})], "tag"),
        ([GOOD, Inject("work", {}, idempotency_key="")], "idempotency key"),
        ([GOOD, Inject("work", {}, after="soon")], "after"),
        ([GOOD] * 1001, "at most 1000"),
    ],
)
async def test_a_function_that_fails_gives_a_500_and_stores_nothing(result, logged, caplog):
    results = [GOOD, result]

    async def function(request):
        if isinstance(outcome := results.pop(), BaseException):
            raise outcome
        return await outcome() if callable(outcome) else outcome

    signed = hook(anything, "signed", signature="github", secret_env="HOOK_SECRET")
    async with serving(config(hook(function, open=True, timeout="50ms"), signed)) as server:
        failed = await server.http.post("/hooks/in")
        assert (failed.status_code, failed.json()["message"]) == (500, "the server failed; its log says why")
        assert (await stored(server), logged in caplog.text) == (0, True)
        assert ((await server.http.post("/hooks/in")).status_code, await stored(server)) == (200, 1)


@pytest.mark.parametrize(
    ("settings", "line", "problem"),
    [
        ("signature: stripe", 4, "needs 'secret_env'"),
        ("secret_env: HOOK_SECRET", 4, "needs 'signature'"),
        ("signature: strype\n    secret_env: HOOK_SECRET", 4, "stripe"),
        ("signature: github\n    secret_env: UNSET_SECRET", 5, "is not set"),
        ("signature: standard\n    secret_env: NOT_BASE64", 5, "whsec_ and then base64"),
        ("signature: github\n    secret_env: HOOK_SECRET\n    open: true", 6, "'open' is for"),
        ("open: true\n  - {name: b, function: tests.support.kernel.echo}", 5, "takes (payload, ctx)"),
    ],
)
def test_a_mistake_has_its_line_and_its_cause(tmp_path, monkeypatch, settings, line, problem):
    monkeypatch.setenv("NOT_BASE64", "whsec_not base64")
    file = tmp_path / "organism.yaml"
    file.write_text(f"webhooks:\n  - name: a\n    function: json.loads\n    {settings}\n")
    with pytest.raises(ConfigError) as refused:
        load_config(file)
    [mistake] = refused.value.details
    assert f"organism.yaml:{line}:" in mistake.path
    assert problem in mistake.problem


async def test_a_test_organism_needs_no_secret_and_raises_the_function_s_own_error(autojump_clock):
    async with open_test_organism(
        config(hook(as_listed, signature="stripe", secret_env="UNSET"))
    ) as organism:
        [outcome] = await send_webhook(organism, "in", [{"payload": {"text": "paid"}}])
        assert outcome.replies == [{"text": "paid"}]
        with pytest.raises(json.JSONDecodeError):
            await send_webhook(organism, "in", "not JSON")
