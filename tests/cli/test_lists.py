"""The lists' filters, decisions, and an inject with no reply: in the client and on the command line."""

from datetime import UTC, datetime
from functools import partial

import pytest
import trio

from tests.support.cli import xmlpipeline
from tests.support.kernel import agent, echo
from tests.support.server import serving
from xmlpipeline.client import Client, ClientError

TEXT = {"text": "x"}


async def silent(payload, ctx):
    pass


CONFIG = {"agents": [agent("echo", echo), agent("silent", silent), agent("guarded", echo, approval=True)]}


async def cli(server, *words):
    return await trio.to_thread.run_sync(partial(xmlpipeline, *words, "--url", server.url))


async def test_messages_and_approvals_are_filtered_and_a_thread_shows_its_decisions():
    async with serving(CONFIG) as server, Client(server.url) as client:
        first = await client.inject("guarded", TEXT)
        between = datetime.now(UTC)
        second = await client.inject("guarded", TEXT)
        delayed = await client.inject("echo", TEXT, after="1d")
        for expected, page in [
            (second, await client.approvals(thread_id=second.thread_id)),
            (second, await client.approvals(agent="guarded", since=between)),
            (first, await client.approvals(until=between)),
            (first, await client.messages(thread_id=first.thread_id)),
            (delayed, await client.messages(agent="echo", status="active")),
        ]:
            assert [message.id for message in page] == [expected.message_id]
        assert await client.agents(status="error") == []

        [_, row] = (await cli(server, "messages", "--status", "scheduled")).stdout.splitlines()
        assert row.split()[:2] == [delayed.thread_id, delayed.message_id]
        [_, row] = (await cli(server, "approvals", "--thread", first.thread_id)).stdout.splitlines()
        assert row.startswith(first.message_id)
        assert "must not be empty" in (await cli(server, "approvals", "--thread", "")).stderr

        await client.decide(first.message_id, "approve", reason="as agreed")
        [made] = (await client.thread(first.thread_id)).decisions
        assert (made.id, made.decision, made.reason) == (first.message_id, "approve", "as agreed")
        assert "Decision: approve: as agreed" in (await cli(server, "threads", first.thread_id)).stdout


async def test_a_wait_for_a_reply_that_will_not_come_ends_though_the_thread_goes_on():
    async with serving(CONFIG) as server, Client(server.url) as client:
        await client.inject("echo", TEXT, thread_key="k", after="1d")
        with trio.fail_after(30):
            sent = await client.inject("silent", TEXT, thread_key="k", wait_until="reply")
        assert (sent.status, sent.no_reply, sent.error, sent.replies) == ("active", True, None, [])
        result = await cli(server, "inject", "silent", "--thread-key", "k", "--wait-until", "reply")
        assert (result.exit_code, "completed with no reply" in result.stderr) == (0, True)
        late = await client.inject("guarded", TEXT, thread_key="k", wait_until="reply", wait=0.05)
        assert (late.status, late.no_reply) == ("active", False)


async def test_times_and_tags_of_the_wrong_kind_are_named():
    async with serving(CONFIG) as server, Client(server.url) as client:
        for call, words in [
            (partial(client.inject, "echo", TEXT, at="2030-01-01"), "at must be a datetime"),
            (partial(client.inject, "echo", TEXT, tags=["a:b"]), "tags must be a dict"),
            (partial(client.inject, "echo", b"<Note/>", thread_key=""), "thread_key: must not be empty"),
            (partial(client.threads, since="2020-01-01"), "since must be a datetime"),
            (partial(client.threads, tags="a:b"), "tags must be a dict"),
        ]:
            with pytest.raises(ClientError, match=words):
                await call()
