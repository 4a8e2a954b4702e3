"""The README, the tutorial and the page on handlers, followed as written."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
import yaml

from tests.support.llm import llm, llm_server  # noqa: F401
from tests.support.manual import ROOT, blocks
from tests.support.server import ServerProcess
from xmlpipeline.testing import open_test_organism

ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT), "COLUMNS": "200"}


def python(folder, *words, **variables):
    done = subprocess.run(
        [sys.executable, *words],
        cwd=folder,
        env=ENVIRONMENT | variables,
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_tutorial_and_the_readme_s_request(tmp_path, llm):  # noqa: F811
    page, demo = "docs/tutorial.md", tmp_path / "demo"
    start, look, ask, add, crash, order = blocks(page, "sh")
    price, kettle, waiter = blocks(page, "yaml")
    menu, kitchen = blocks(page, "python")

    def shell(block):
        commands = [shlex.split(line) for line in block.splitlines()]
        return "".join(python(demo, "-m", *words, XMLPIPELINE_URL=server.url) for words in commands)

    def append(text):
        with (demo / "organism.yaml").open("a") as file:
            file.write(text)

    python(tmp_path, "-m", *start.splitlines()[0].split())
    with ServerProcess(demo / "organism.yaml") as server:
        [curl] = [block for block in blocks("README.md", "sh") if block.startswith("curl")]
        words = [*shlex.split(curl.replace("localhost:8765", server.url)), "--noproxy", "*"]
        assert b"HELLO, DAN!" in subprocess.check_output(words)
        assert "HELLO, DAN!" in shell(look)

        (demo / "handlers/menu.py").write_text(menu)
        append(price)
        assert "2 x green: 6 euros" in shell(ask)

        (demo / "handlers/kitchen.py").write_text(kitchen)
        append(kettle)
        assert "cups_so_far" in shell(add)

        shell(crash)
        server.kill()
        server.start()
        assert server.http.get("/api/v1/threads?status=active&agent=kettle").json()["total"] == 1

        append(waiter.replace("http://localhost:11434/v1", llm.base_url()))
        llm.call_tool("kettle", {"tea": "mint"}).reply("It is served.")
        assert "It is served." in shell(order)
        assert "cups_so_far" in llm.heard(1)


def test_the_handlers_page_prints_what_it_says(tmp_path):
    page = "docs/handlers.md"
    shop, program = blocks(page, "python")
    (tmp_path / "shop.py").write_text(shop)
    (tmp_path / "organism.yaml").write_text(*blocks(page, "yaml"))
    assert [python(tmp_path, "-c", program)] == blocks(page, "text")


def test_the_functions_page_answers_what_it_says(tmp_path):
    page = "docs/functions.md"
    (tmp_path / "shop.py").write_text(*blocks(page, "python"))
    (tmp_path / "organism.yaml").write_text(*blocks(page, "yaml"))
    asked, answer = map(json.loads, blocks(page, "json"))
    program = f"""
import json, trio, xmlpipeline
async def main():
    async with xmlpipeline.open_organism("organism.yaml", store="memory") as organism:
        print(json.dumps((await organism.inject("look_up", {asked})).replies))
trio.run(main)"""
    assert json.loads(python(tmp_path, "-c", program)) == [answer]


async def test_the_approvals_page_holds_only_large_refunds():
    page = "docs/approvals.md"
    shop = {}
    exec(*blocks(page, "python"), shop)
    [refund] = yaml.safe_load(*blocks(page, "yaml"))["agents"]
    refund |= {key: shop[refund[key].removeprefix("shop.")] for key in ("function", "approval")}
    async with open_test_organism({"agents": [refund]}, approve=False) as organism:
        small, large = [await organism.inject("refund", {"order_id": "A", "amount": n}) for n in (100, 101)]
    assert (small.replies, large.replies) == ([{"text": "Refunded 100 for A: a small amount"}], [])


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/*/README.md")]
    broken = []
    for page in pages:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
    readme = pages[0].read_text(encoding="utf-8")
    listed = [page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/**/*.md")]
    assert [path for path in listed if f"({path})" not in readme] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
