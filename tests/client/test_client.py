import itertools
import json
import math
import ssl
from contextlib import asynccontextmanager, suppress
from decimal import Decimal
from functools import partial
from pathlib import Path

import pytest
import trio
import trustme

from tests.support import dead_letters
from tests.support.cli import write_organism
from tests.support.server import TIMEOUT, ServerProcess, eventually, serving
from xmlpipeline import open_organism
from xmlpipeline.client import Client, ClientError, Usage, events, transport
from xmlpipeline.client.records import read

ROOT = Path(__file__).parents[2]


async def echo(payload, ctx):
    return {"text": str(payload["n"])}


async def listen(payload, ctx):
    return {"text": await ctx.wait_for("word")}


CONFIG = {
    "agents": [
        {"name": "echo", "description": "Echoes", "payload": {"n": "Decimal"}, "handler": echo},
        {"name": "listen", "description": "Waits", "payload": {"n": "int"}, "handler": listen},
    ]
}


async def until(stream, condition):
    seen = []
    with trio.fail_after(TIMEOUT):
        while not seen or not condition(seen[-1]):
            seen.append(await anext(stream))
    return seen


class Proxy:
    """Stands between a client and a server, and loses answers on demand."""

    def __init__(self, port):
        self.port = port
        self.to_cut = 0
        self.connections = 0
        self.silent_up_to = 0

    @asynccontextmanager
    async def open(self):
        async with trio.open_nursery() as tasks:
            [listener] = await tasks.start(partial(trio.serve_tcp, self._connect, 0, host="127.0.0.1"))
            yield f"127.0.0.1:{listener.socket.getsockname()[1]}"
            tasks.cancel_scope.cancel()

    async def _connect(self, near):
        self.connections += 1
        number = self.connections

        async def copy(source, sink):
            with suppress(trio.BrokenResourceError):
                async for data in source:
                    if sink is near and self.to_cut:
                        self.to_cut -= 1
                        break
                    if number > self.silent_up_to:
                        await sink.send_all(data)
            tasks.cancel_scope.cancel()

        async with await trio.open_tcp_stream("127.0.0.1", self.port) as far, trio.open_nursery() as tasks:
            tasks.start_soon(copy, near, far)
            tasks.start_soon(copy, far, near)


@pytest.mark.parametrize("number", [10**30, Decimal("0.12345678901234567890123")])
async def test_results_are_typed_and_numbers_exact(number):
    async with serving(CONFIG) as server, Client(server.url) as client:
        sent = await client.inject("echo", {"n": number}, wait=math.inf)
        assert (sent.status, sent.replies[0].payload) == ("completed", {"text": str(number)})
        thread = await client.thread(sent.thread_id)
        assert [(m.sender, m.to) for m in thread.messages] == [("console", "echo"), ("echo", "console")]
        assert thread.created_at.tzinfo and thread.usage.total_tokens == 0
        assert [each.id for each in await client.threads(status="completed")] == [thread.id]


def test_new_fields_are_kept_and_missing_ones_are_an_error():
    fields = dict.fromkeys(["input_tokens", "output_tokens", "total_tokens", "calls", "estimated_calls"], 0)
    assert read(Usage, {**fields, "cost": 3}).raw["cost"] == 3
    for broken in ({"calls": 1}, None, []):
        with pytest.raises(ClientError, match="not a valid Usage"):
            read(Usage, broken)


async def test_dead_letters_are_counted_marked_retried_and_dismissed():
    async with serving(dead_letters.organism()) as server, Client(server.url) as client:
        thread_id = (await client.inject("copes", {"text": "fails"}, wait=TIMEOUT)).thread_id
        for _ in range(3):
            await client.inject("fails", {"text": ""}, thread_id=thread_id, wait=TIMEOUT)
        thread = await client.thread(thread_id)
        handled, first, second, third = (message.id for message in thread.messages if message.to == "fails")
        assert [message.id for message in thread.messages if message.handled] == [handled]
        assert [each.dead_letters for each in (thread, *await client.threads())] == [3, 3]
        for call, wrong in itertools.product((client.retry, client.dismiss), ([], first)):
            with pytest.raises(ClientError, match="message_ids"):
                await call(thread_id, wrong)
        assert await client.retry(thread_id, (second,)) == [second]
        assert await client.dismiss(thread_id, [first]) == [first]
        assert await client.retry(thread_id) == [third]
        assert await client.dismiss(thread_id) == [handled]


async def test_a_server_that_counts_no_dead_letters_is_read_and_is_not_asked_to_retry_by_id(monkeypatch):
    async with serving(dead_letters.organism()) as server, Client(server.url) as client:
        sent = await client.inject("fails", {"text": ""}, wait=TIMEOUT)

        def as_released(pairs):
            return {key: value for key, value in pairs if key not in ("dead_letters", "handled")}

        monkeypatch.setattr(transport, "loads", partial(json.loads, object_pairs_hook=as_released))
        thread = await client.thread(sent.thread_id)
        assert (thread.dead_letters, thread.messages[0].handled) == (None, False)
        with pytest.raises(ClientError, match="too old to retry dead letters by id"):
            await client.retry(thread.id, [sent.message_id])
        assert await client.retry(thread.id) == [sent.message_id]


async def test_a_refusal_has_its_code_status_and_details():
    async with serving(CONFIG) as server, Client(server.url) as client:
        with pytest.raises(ClientError) as caught:
            await client.inject("listen", {"n": "x"})
        assert (caught.value.code, caught.value.status, caught.value.details[0].path) == ("INVALID", 422, "n")
        with pytest.raises(ClientError, match="not a JSON number"):
            await client.inject("echo", {"n": math.nan})
        with pytest.raises(ClientError, match="wait is a number of seconds"):
            await client.inject("echo", {"n": 1}, wait=math.nan)
        with pytest.raises(ClientError, match="no thread"):  # It leaves the block as itself, not in a group.
            async with client.events():
                await client.kill("nothing?#")


async def test_a_long_thread_comes_whole():
    async def flood(payload, ctx):
        for n in range(1100):
            ctx.send("console", {"text": str(n)})

    agent = {"name": "flood", "description": "Sends", "payload": {"n": "int"}, "handler": flood}
    config = {"limits": {"max_messages": 2000}, "agents": [agent]}
    async with serving(config) as server, Client(server.url) as client:
        thread = await client.thread((await client.inject("flood", {"n": 1}, wait=TIMEOUT)).thread_id)
        assert [message.payload["text"] for message in thread.messages[1:]] == list(map(str, range(1100)))


async def test_an_inject_whose_answer_is_lost_is_repeated_harmlessly_and_a_signal_is_not_repeated():
    async with serving(CONFIG) as server, (proxy := Proxy(server.port)).open() as url, Client(url) as client:
        proxy.to_cut = 2
        sent = await client.inject("listen", {"n": 1})
        assert (proxy.to_cut, (await client.threads()).total) == (0, 1)
        proxy.to_cut = 1
        with pytest.raises(ClientError, match="cannot reach"):
            await client.signal(sent.thread_id, "word", "hello")
        assert (await server.finished_thread(sent.thread_id))["messages"][1]["payload"] == {"text": "hello"}


async def test_patience_runs_out():
    async with serving(CONFIG) as server, (proxy := Proxy(server.port)).open() as url:
        proxy.to_cut = 10**6
        async with Client(url, patience=0.1) as client:
            with pytest.raises(ClientError, match="cannot reach"):
                await client.status()
        assert proxy.connections > 1


async def test_a_connection_that_goes_silent_is_replaced(monkeypatch):
    monkeypatch.setattr(events, "IDLE_TIMEOUT", 0.4)
    async with (
        serving(CONFIG) as server,
        (proxy := Proxy(server.port)).open() as url,
        Client(url) as client,
        client.events(kinds=["message"]) as stream,
    ):
        proxy.silent_up_to = proxy.connections
        await server.inject("listen", {"n": 1})
        seen = await until(stream, lambda event: event.message)
        assert [event.kind for event in seen[:3]] == ["connected", "disconnected", "connected"]


async def test_a_seq_that_the_journal_never_had_is_a_gap():
    async with serving(CONFIG) as server, Client(server.url) as client, client.events(since=999) as stream:
        await until(stream, lambda event: event.kind == "gap")
        assert (await anext(stream)).seq == 0


async def test_events_and_a_waiting_inject_ride_out_a_crash(tmp_path):
    def journalled(seen):
        return [(event.seq, event.kind) for event in seen if event.seq and event.kind != "connected"]

    async def wait_for_slow():
        assert (await client.inject("slow", {"text": "s"}, wait=math.inf)).replies[0].payload == {"text": "s"}

    def is_last(event):
        return event.message and event.message.payload == {"text": "last"}

    with ServerProcess(write_organism(tmp_path)) as server:
        async with Client(server.url, patience=100) as client, client.events() as stream:
            async with trio.open_nursery() as tasks:
                tasks.start_soon(wait_for_slow)
                await eventually((tmp_path / "started").exists)
                for n in range(20):
                    await client.inject("echo", {"text": str(n)})
                seen = await until(stream, lambda event: event.message and event.message.to == "console")
                server.kill()
                (tmp_path / "go").touch()
                tasks.start_soon(trio.to_thread.run_sync, server.start)
                await client.inject("echo", {"text": "meanwhile"})
            await client.inject("echo", {"text": "last"})
            seen += await until(stream, is_last)
            async with client.events(since=0) as replay:
                assert journalled(seen) == journalled(await until(replay, is_last))
            assert "disconnected" in {event.kind for event in seen}
            assert (await client.threads()).total == 23


async def test_tls_and_keys_serve_both_requests_and_events(tmp_path, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    monkeypatch.setenv("OPS_KEY", "clé-of-the-operator")
    settings = (
        "server: {tls: {cert: server.pem, key: server.pem}}\nauth: {keys: [{key_env: OPS_KEY, role: admin}]}"
    )
    file = write_organism(tmp_path, settings)
    async with serving(file, tls=ssl.create_default_context(cafile=tmp_path / "ca.pem")) as server:
        for options, reason in [
            ({}, "certificate verify failed"),
            ({"ca": tmp_path / "ca.pem"}, "send a key"),
        ]:
            with pytest.raises(ClientError, match=reason):
                async with Client(server.url, **options) as client, client.events():
                    pass
        async with (
            Client(server.url, key="clé-of-the-operator", ca=tmp_path / "ca.pem") as client,
            client.events() as stream,
        ):
            assert (await anext(stream)).kind == "connected"
            monkeypatch.setenv("OPS_KEY", "another-key-altogether")
            await server.organism.reload()
            with pytest.raises(ClientError):
                await client.status()
            with pytest.raises(ClientError) as caught:
                await until(stream, lambda event: False)
            assert caught.value.code == "UNAUTHORIZED"


async def test_the_manuals_example_runs(capsys):
    example = {"__name__": "example"}
    exec((ROOT / "docs/client.md").read_text().partition("```python\n")[2].partition("```")[0], example)
    async with open_organism(ROOT / "organism.yaml", store="memory") as hello, serving(hello) as server:
        await example["main"](server.url)
    printed = capsys.readouterr().out
    assert "HELLO, DAN!" in printed and "response-handler -> console" in printed
