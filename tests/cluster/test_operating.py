"""What operators do: mistype the store, try out a backup, and put a proxy in front."""

import re

import pytest
import trio

from tests.cluster.rig import node, said, shows, start, start_on
from tests.support.manual import blocks
from tests.support.postgres import run_sql
from xmlpipeline.config import ConfigError, config_from_mapping
from xmlpipeline.journal import JournalError, open_journal


async def sql(url, statement):
    return await trio.to_thread.run_sync(run_sql, url, statement)


@pytest.mark.parametrize("word", ["postgres", "PostgreSQL", "sqlite"])
def test_the_name_of_a_kind_of_database_is_not_taken_for_a_file(word, tmp_path):
    with pytest.raises(ConfigError, match=f"'{word}' would be a file's name; write memory, postgresql://"):
        config_from_mapping({"store": word}, tmp_path)


@pytest.mark.parametrize("start", ["postgresql:/", "postgres:", "postgresql//", "PostgreSQL://", "sqlite:"])
def test_a_mistyped_url_is_not_taken_for_a_file(start, tmp_path):
    with pytest.raises(ConfigError, match="expected memory, a postgresql:// URL") as caught:
        config_from_mapping({"store": f"{start}me:hunter2@db/shop"}, tmp_path)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("url", "advice"),
    [
        ("postgresql://me:hunter2@/shop?sslmod=require", "an option that PostgreSQL does not know"),
        ("postgresql:///shop?password=a&hunter2=b", "an option that PostgreSQL does not know"),
        ("postgresql://me:1/b?hunter2=c@/shop", "in a password as %2F"),
        ("postgresql://me:%hunter2@/shop", "in a password as %2F"),
    ],
)
async def test_a_url_that_cannot_be_read_gets_advice_that_fits_and_is_not_quoted(url, advice):
    with pytest.raises(JournalError, match=advice) as caught:
        async with open_journal(url):
            pass
    assert "hunter2" not in caught.value.message


async def test_a_node_on_a_restored_backup_leaves_the_nodes_of_the_original_connected(store, world):
    await sql(store, "CREATE DATABASE restored")
    restored = f"{store}&dbname=restored&options="
    async with open_journal(restored), node(store, "a", world.config("a")) as original:
        tag = original.organism.journal.shared.tag
        sessions = f"SELECT pid FROM pg_stat_activity WHERE application_name = '{tag}'"
        before = set(await sql(store, sessions))
        await sql(
            restored,
            f"""INSERT INTO nodes (id, name, tag, organism, started_at, digest, seen_at, expires_at) VALUES
            ('ended', 'b', '{tag}', 'test', 0, '', 0, micros()),
            ('lasting', 'a', '{tag}', 'test', 0, '', micros(), micros() + 3000000)""",
        )
        async with node(restored, "a", world.config("copy")) as copy:
            assert await said(copy, await start(copy, "where")) == [" 1 on copy"]
        assert before <= set(await sql(store, sessions))


async def test_mail_for_a_node_that_is_down_is_queued_but_in_no_queue_depth(store, world):
    async with node(store, "a", world.config("a")) as a:
        await a.post("/agents/where/pause")
        async with node(store, "b", world.config("b")):
            await start_on(a, "b", "where")
            await shows(a, "where", queue_depth=1)
        await shows(a, "where", queue_depth=0)
        assert (await a.get("/messages", status="queued"))["total"] == 1
        async with node(store, "b", world.config("b")):
            await shows(a, "where", queue_depth=1)


def test_the_proxy_of_the_manual_never_shuns_a_node_that_has_been_restarted():
    [example] = blocks("docs/deployment.md", "nginx")
    assert set(re.findall(r"server [\d.:]+(.*?);", example)) == {" max_fails=0"}
