"""`ctx.user`."""

import pytest

from tests.recording.rig import export, write
from tests.support.kernel import Note, agent, running
from tests.support.manual import blocks
from tests.test_how_to_threads import write_project
from xmlpipeline import Forward, Refusal
from xmlpipeline.testing import open_test_organism, replay


def agents(seen):
    async def front(payload, ctx):
        ctx.start("middle", payload, thread_key="shared")
        ctx.send("last", Note("sent"))
        return Forward("last", Note("forwarded"))

    async def middle(payload, ctx):
        await ctx.wait_for("go")
        ctx.start("last", Note("started twice"))
        await ctx.ask("last", Note("asked"))

    async def last(payload, ctx):
        seen.append((ctx.user, payload.text))

    return agent("front", front, "*"), agent("middle", middle, "last"), agent("last", last)


async def test_each_step_has_the_user_of_its_work_in_a_shared_thread_and_after_a_restart(store):
    seen = []
    async with running(store, *agents(seen)) as organism:
        for user in ("ann", None, "bob"):
            await organism.inject("front", Note(), user=user)
    async with running(store, *agents(seen)) as organism:
        shared = await organism.inject("last", Note("by staff"), thread_key="shared", wait=0)
        for _ in range(3):
            await organism.pump.signal(shared.thread_id, "go", None)
        await organism.pump.finished(shared.thread_id)
        for thread in (await organism.journal.snapshot()).threads:
            await organism.pump.finished(thread.id)
    texts = ("sent", "forwarded", "asked", "started twice")
    expected = [(user, text) for user in ("ann", None, "bob") for text in texts] + [(None, "by staff")]
    assert sorted(seen, key=repr) == sorted(expected, key=repr)


async def test_a_user_s_thread_stays_theirs_whoever_injects_to_it():
    seen = []
    async with running("memory", *agents(seen)) as organism:
        own = (await organism.inject("last", Note("own"), user="ann", thread_key="k")).thread_id
        await organism.inject("last", Note("by staff"), thread_id=own)
        assert (await organism.inject("last", Note("other"), user="bob", thread_key="k")).thread_id != own
        with pytest.raises(Refusal, match="there is no thread"):
            await organism.inject("last", Note(), user="bob", thread_id=own)
        with pytest.raises(Refusal, match="a user's name must be 1 to 255"):
            await organism.inject("last", Note(), user="")
    assert seen == [("ann", "own"), ("ann", "by staff"), ("bob", "other")]


async def test_a_replay_gives_each_step_its_user(tmp_path):
    file = write(tmp_path, "async def main(payload, ctx):\n    return {'text': ctx.user}", "main")
    async with open_test_organism(file) as organism:
        recording = await export(
            organism, (await organism.inject("main", {"text": ""}, user="ann")).thread_id
        )
    assert (await replay(recording, file)).steps == 1
    recording["steps"][0]["user"] = "bob"
    with pytest.raises(AssertionError, match="bob"):
        await replay(recording, file)


async def test_the_manual_s_test(tmp_path, monkeypatch):
    write_project(tmp_path, "docs/users.md", "shop.py")
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/users.md", "python")[1], names := {})
    await names["test_a_customer_gets_only_their_own_orders"]()
