"""The pages on threads, followed as written."""

import json
import re
import shlex

import trio

from tests.server.test_docs import sample
from tests.support.cli import xmlpipeline
from tests.support.manual import blocks
from tests.support.server import serving


def write_project(folder, page, module):
    (folder / "organism.yaml").write_text(*blocks(page, "yaml"))
    (folder / module).write_text(blocks(page, "python")[0])
    return folder / "organism.yaml"


async def shell(server, line):
    result = await trio.to_thread.run_sync(xmlpipeline, *shlex.split(line)[1:], "--url", server.url)
    assert result.exit_code == 0, result.output
    return result.stdout


async def test_a_follow_up(tmp_path):
    page = "docs/how-to/follow-up.md"
    async with serving(write_project(tmp_path, page, "desk.py")) as server:
        noted, listed = [await shell(server, line) for line in blocks(page, "sh")[0].splitlines()]
        assert noted == "text: Noted\n"
        [reminder] = (await server.get("/messages", status="scheduled"))["messages"]
        assert all(word in listed for word in (reminder["thread_id"], "active", "ticket-1001"))
        assert f"{reminder['id']}  [scheduled for " in await shell(
            server, f"xmlpipeline threads {reminder['thread_id']}"
        )
        await shell(server, f"xmlpipeline unschedule {reminder['thread_id']} {reminder['id']}")
        assert (await server.get("/threads", status="active"))["total"] == 0


async def test_the_follow_up_s_own_test(tmp_path, monkeypatch, autojump_clock):
    page = "docs/how-to/follow-up.md"
    write_project(tmp_path, page, "desk.py")
    monkeypatch.chdir(tmp_path)
    exec(blocks(page, "python")[1], names := {})
    await names["test_only_the_last_message_is_followed_up"](autojump_clock)


async def test_remembering_a_customer(tmp_path):
    page = "docs/how-to/remember-a-customer.md"
    async with serving(write_project(tmp_path, page, "shop.py")) as server:
        _, again, listed = [await shell(server, line) for line in blocks(page, "sh")[0].splitlines()]
        assert [again] == blocks(page, "text")
        assert "customer-42" in listed and len(listed.splitlines()) == 2
        assert (await server.get("/threads", tag="order:A2"))["total"] == 1


async def test_the_threads_page_s_requests():
    bodies = [json.loads(body) for body in re.findall(r"-d '(.*)'", blocks("docs/threads.md", "sh")[0])]
    async with sample() as server:
        *_, answer = [await server.post("/inject", body) for body in bodies]
        assert "ADA" in str([reply["payload"] for reply in answer["replies"]])
        [thread] = (await server.get("/threads", key="ticket-1001", tag="plan:pro"))["threads"]
        assert (thread["title"], thread["waiting_on"]) == ("Dan", ["timer"])
        later = await shell(server, "xmlpipeline inject greeter name=Cy --at 2099-01-01T09:00 --tag a:b")
        assert later.strip() in await shell(server, "xmlpipeline threads --tag a:b --since 2020-01-01")
