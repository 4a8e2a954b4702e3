"""From SQLite to PostgreSQL."""

from functools import partial

import trio

from tests.cluster.rig import node, said, shows, start, start_on
from tests.support.cli import xmlpipeline


async def history(server):
    lists = [await server.get(path) for path in ("/threads", "/approvals", "/dead-letters")]
    return [
        *lists,
        await server.get("/threads", agent="where"),
        await server.get("/messages", agent="where", xml=True),
    ]


async def copy(*arguments):
    done = await trio.to_thread.run_sync(partial(xmlpipeline, "copy-journal", *arguments))
    return done.exit_code, done.stdout + done.stderr


async def test_history_is_kept_and_unfinished_work_goes_on(sqlite_store, store, world):
    async with node(sqlite_store, None, world.config("old")) as old:
        talk = await start(old, "where", "é'?\\ \0\r\n")
        await said(old, talk)
        await said(old, await start(old, "flaky"))
        waiting, pinned = await start(old, "waiter"), await start_on(old, "local", "gate", "x")
        held = (await old.inject("guarded", {}))["message_id"]
        await old.post("/agents/talker/pause")
        await shows(old, "waiter", state="waiting")
        code, text = await copy(sqlite_store, store)
        assert (code, "in use by another process" in text) == (1, True)
        before = await history(old)

    code, text = await copy(sqlite_store, store)
    assert (code, "threads: 5 (3 active)" in text, "--node local" in text) == (0, True, True)
    code, text = await copy(sqlite_store, store)
    assert (code, "is not empty" in text) == (1, True)

    async with node(store, "local", world.config("new")) as new:
        assert await history(new) == before
        await shows(new, "talker", paused=True)
        world.gates["x"].set()
        await new.post(f"/threads/{waiting}/signals/go", {"value": "went"})
        await new.post(f"/approvals/{held}", {"decision": "approve"})
        await start(new, "where", "again", thread_id=talk)
        assert (await said(new, talk))[1] == "again 2 on new"
        assert [await said(new, waiting), await said(new, pinned)] == [["went on new"], ["x on new"]]


async def test_what_cannot_be_copied_is_refused_with_the_reason(sqlite_store, store, world, tmp_path):
    async with node(sqlite_store, None, world.config("old")), node(store, "a", world.config("a")):
        pass
    (tmp_path / "notes.db").write_text("not a database, though long enough to be taken for one")
    for source, target, reason in [
        (tmp_path / "missing.db", store, "there is no journal at"),
        (tmp_path / "notes.db", store, "not a database"),
        (sqlite_store, tmp_path / "other.db", "must be a postgresql:// URL"),
    ]:
        code, text = await copy(source, target)
        assert (code, reason in text) == (1, True), text
    async with node(store, "a", world.config("a")):
        assert "a node is running" in (await copy(sqlite_store, store))[1]
    assert not (tmp_path / "missing.db").exists()
