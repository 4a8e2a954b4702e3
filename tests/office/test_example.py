"""What can be checked of the office with no browser."""

import re
from pathlib import Path

from xmlpipeline.testing import messages, open_test_organism

OFFICE = Path(__file__).parents[2] / "examples" / "office"


def test_the_scene_passes_its_own_tests(npm):
    assert re.search(r"pass [1-9]", npm("test"))


async def test_the_newsroom_prints_every_story_and_tones_down_the_one_that_fails(autojump_clock):
    async with open_test_organism(OFFICE / "organism.yaml") as organism:
        outcome = await organism.inject("editor", {})
        sent = await messages(organism, outcome.thread_id)
    assert outcome.status == "completed"
    assert sorted(payload["headline"] for _, to, payload in sent if to == "console") == [
        "A look at the history of coffee",
        "A look at the price of coffee",
        "A look at the science of coffee",
        "Some thoughts on the future of coffee",
    ]


def test_the_newsroom_lists_the_origin_that_npm_start_serves():
    [port] = re.findall(r"port: (\d+)", (OFFICE / "vite.config.js").read_text())
    assert f"origins: [http://localhost:{port}]" in (OFFICE / "organism.yaml").read_text()
