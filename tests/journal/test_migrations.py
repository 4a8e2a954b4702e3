"""From format 1 to today's, on each database itself."""

import json
import multiprocessing
import signal
from pathlib import Path

import pytest
import trio

from tests.journal import format_1
from tests.journal.format_1 import contents
from tests.journal.formats import make_dead_letters
from tests.support.server import TIMEOUT, serving
from xmlpipeline import open_organism
from xmlpipeline.errors import Conflict
from xmlpipeline.journal import Query, open_journal
from xmlpipeline.journal.copying import copy_journal
from xmlpipeline.journal.migrations import FORMAT

FOLDER = make_dead_letters.FOLDER
IDS = json.loads((FOLDER / "ids.json").read_text())

# Each script's dead letters: those that are handled, and those that are not.
DEAD_LETTERS = {
    "nobody asked": ([], ["top"]),
    "asker finished": (["a"], []),
    "asker waits": (["a"], []),
    "asker failed with it": ([], ["top", "a"]),
    "asker failed later": (["a"], ["top", "b"]),
    "chain failed": ([], ["top", "a", "b", "c"]),
    "chain caught at the top": (["a", "b", "c"], []),
    "chain caught by one that waits": (["a", "b"], []),
    "chain caught in the middle": (["b", "c"], ["top", "a"]),
    "budget stop": (["a"], ["top", "c", "d"]),
}


def dead_letters(thread):
    letters = [message for message in thread["messages"] if message["status"] == "failed"]
    handled, others = (
        [m["payload"]["name"] for m in letters if m["handled"] is want] for want in (True, False)
    )
    assert thread["dead_letters"] == len(others)
    return handled, others


async def check_and_finish(store):
    async with open_organism(FOLDER / "organism.yaml", store=store) as organism, serving(organism) as server:
        found = {name: dead_letters(await server.get(f"/threads/{id_}")) for name, id_ in IDS.items()}
        assert found == DEAD_LETTERS
        for name in ("asker waits", "chain caught by one that waits"):
            before = await server.get(f"/threads/{IDS[name]}")
            await server.post(f"/threads/{IDS[name]}/signals/go", {"value": None})
            thread = await server.finished_thread(IDS[name])
            assert (thread["status"], thread["message_count"]) == ("completed", before["message_count"])
            assert dead_letters(thread) == DEAD_LETTERS[name]


async def test_a_dead_letter_of_format_1_is_handled_if_its_asker_went_on(store):
    format_1.load(FOLDER.name, store)
    await check_and_finish(store)


async def test_a_kill_at_any_statement_of_the_migration_leaves_format_1_whole(store):
    format_1.load(FOLDER.name, store)
    before = contents(store)
    assert before["journal_format"] == [(1,)]
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload([format_1.__name__])

    def kill_after(statements):
        process = processes.Process(target=format_1.die_while_migrating, args=(store, statements))
        process.start()
        process.join(TIMEOUT)
        assert process.exitcode == -signal.SIGKILL
        return contents(store)

    statements = 1
    while (after := await trio.to_thread.run_sync(kill_after, statements)) == before:
        statements += 1
    assert statements > 10, "it was changed before its commit"
    assert after["journal_format"] == [(FORMAT,)]
    changed = {name for name in before if after[name] != before[name]}
    assert changed == {"journal_format", "head", "deliveries", "threads", "messages"}
    assert "dead_letters_by_thread" in after.keys() - before.keys()
    for table in ("head", "threads", "deliveries", "messages"):
        assert [row[: len(before[table][0])] for row in after[table]] == before[table]
    await check_and_finish(store)


async def test_a_copy_is_in_todays_format_and_its_source_is_not_changed(sqlite_store, postgres_store):
    format_1.load(FOLDER.name, sqlite_store)
    file = trio.Path(sqlite_store)
    before = await file.read_bytes()
    await copy_journal(Path(sqlite_store), postgres_store)
    assert await file.read_bytes() == before
    await check_and_finish(postgres_store)


async def test_a_target_that_is_refused_is_not_migrated(sqlite_store, postgres_store):
    async with open_journal(sqlite_store):
        pass
    format_1.load(FOLDER.name, postgres_store)
    before = contents(postgres_store)
    with pytest.raises(Conflict, match="is not empty"):
        await copy_journal(Path(sqlite_store), postgres_store)
    assert contents(postgres_store) == before


async def test_the_messages_of_format_1_learn_which_inject_they_stem_from(store):
    format_1.load(FOLDER.name, store)
    # A thread's second and third messages become injects, with all that they caused.
    in_chain = f"thread_id = '{IDS['chain caught at the top']}'"
    [_, (second,), (third,), *_] = format_1.select(
        store, f"SELECT id FROM messages WHERE {in_chain} ORDER BY seq"
    )
    change = f"""UPDATE messages SET parent_id = NULL, from_agent = 'console'
        WHERE id IN ('{second}', '{third}') RETURNING id"""
    format_1.select(store, change)
    async with open_journal(store) as journal:
        messages = {m.id: m for m in (await journal.messages(Query(limit=1000))).items}
    assert sum(message.parent_id is None for message in messages.values()) == len(IDS) + 2
    for message in messages.values():
        assert message.inject_id == (
            messages[message.parent_id].inject_id if message.parent_id else message.id
        )
