"""The storage of a conversation of 200 turns against one of 20, on a real server with a mock provider.

python -m benchmarks.recordings
"""

import json
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

import httpx
import trio
from llmock.pytest_plugin import LLMock
from llmock.testing import LLMockServer

from benchmarks.server import Server
from xmlpipeline.testing import replay

HANDLERS = """
async def chat(payload, ctx):
    answer = await ctx.ask("writer", payload)
    ctx.state.setdefault("history", []).append([payload.text, answer.text])
    return answer
"""
RECORDED = """SELECT (SELECT SUM(LENGTH(state) + LENGTH(value)) FROM recordings)
    + (SELECT SUM(LENGTH(name) + LENGTH(value)) FROM recording_parts)"""


def conversation(folder: Path, llm: LLMock, provider: str, turns: int) -> dict[str, float]:
    """Sizes are in bytes. The journal's is without what an empty one takes."""
    model = {"provider": provider, "model": "mock", "base_url": llm.base_url(provider)}
    agents = [
        {"name": "chat", "handler": "chat.chat", "payload": {"text": "str"}, "peers": ["writer"]},
        {"name": "writer", "model": "smart", "payload": {"text": "str"}, "prompt": "Answer briefly."},
    ]
    (folder / "chat.py").write_text(HANDLERS)
    (file := folder / "organism.yaml").write_text(json.dumps({"models": {"smart": model}, "agents": agents}))
    store = folder / "journal.db"
    with (
        Server("xmlpipeline", "run", str(file), "--store", str(store)) as server,
        httpx.Client(base_url=f"{server.url}/api/v1", trust_env=False, timeout=60) as http,
    ):
        empty = _sizes(store)[0]
        for turn in range(turns):
            llm.reset().reply(f"Answer {turn:03}. " * 40)
            body = {"to": "chat", "payload": {"text": f"Question {turn:03}? " * 20}, "thread_key": "one"}
            outcome = http.post("/inject?wait=60", json=body).raise_for_status().json()
            assert outcome["status"] == "completed", outcome
        thread = f"/threads/{outcome['thread_id']}"
        exported = http.get(f"{thread}/export").raise_for_status()
        last = http.get(f"{thread}/steps/{exported.json()['steps'][-1]['message_id']}").raise_for_status()
        assert last.json()["calls"][0]["request"] == llm.requests[-1].body
        journal, recorded = _sizes(store)
    began = time.perf_counter()
    assert trio.run(replay, exported.json(), file).steps == 2 * turns
    seconds = round(time.perf_counter() - began, 2)
    return {
        "journal": journal - empty,
        "recordings": recorded,
        "export": len(exported.content),
        "replay": seconds,
    }


def _sizes(store: Path) -> tuple[int, int]:
    with closing(sqlite3.connect(f"file:{store}?mode=ro", uri=True)) as db:
        pages, free, size = (
            db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return (pages - free) * size, db.execute(RECORDED).fetchone()[0]


if __name__ == "__main__":
    with LLMockServer() as mock:
        for provider in ("openai", "anthropic"):
            runs = []
            for turns in (20, 200):
                with tempfile.TemporaryDirectory() as scratch:
                    runs.append(conversation(Path(scratch), LLMock(mock), provider, turns))
            for name, short in runs[0].items():
                print(f"{provider:<10}{name:<12}{runs[1][name]:>10} : {short:<10}{runs[1][name] / short:.1f}")
