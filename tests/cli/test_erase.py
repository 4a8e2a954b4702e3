from functools import partial

import trio

from tests.support.cli import xmlpipeline
from tests.support.kernel import Note, agent, echo, hang, running, start
from tests.support.server import serving
from xmlpipeline.journal import search


async def test_threads_are_found_by_their_text_and_erased_though_one_is_refused(monkeypatch):
    async with (
        running("memory", agent("echo", echo), agent("hang", hang)) as organism,
        serving(organism) as server,
    ):

        async def cli(*words):
            return await trio.to_thread.run_sync(partial(xmlpipeline, *words, "--url", server.url))

        old, kept, new = [(await organism.inject("echo", Note(t))).thread_id for t in ("Zoë", "Ada", "ZOË")]
        active = await start(organism, "hang")
        found = (await cli("threads", "--search", "zoë")).stdout
        assert [thread_id in found for thread_id in (old, kept, new)] == [True, False, True]
        assert "is empty" in (await cli("threads", "--search", "")).stderr

        monkeypatch.setattr(search, "TIME_LIMIT", 0)
        monkeypatch.setattr(search, "CHARACTERS_PER_READ", 1)
        cut_short = await cli("threads", "--search", "zoë")
        assert new in (await cli("threads", "--search", "zoë", *cut_short.stderr.split()[-2:])).stdout

        erased = await cli("erase", old, active, new, "unknown")
        assert sorted(erased.stdout.splitlines()) == sorted([f"Erased {old}", f"Erased {new}"])
        assert erased.exit_code != 0
        assert f"{active} is active" in erased.stderr
        assert "no thread 'unknown'" in erased.stderr
        assert [thread["id"] for thread in (await server.get("/threads"))["threads"]] == [active, kept]
