"""The process in which a dry run loads today's files, so that the server's own modules stay as they are.

Each line that it reads is a request in JSON, and it answers each with a line. The first request is the
file's path and the running MCP tools. Each later one is a list of messages, as `why_refused` takes them.
"""

import faulthandler
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TextIO

import attrs

from xmlpipeline.config import apply_env, load_config
from xmlpipeline.errors import Refusal
from xmlpipeline.journal import agent_of, memos
from xmlpipeline.models import TOOL_REPLY
from xmlpipeline.patterns import PATTERNS
from xmlpipeline.pump import PermanentError, Registry
from xmlpipeline.pump.failures import agent_is_gone
from xmlpipeline.pump.recovery import read_payload
from xmlpipeline.pump.replay.calls import name_of
from xmlpipeline.pump.replay.payloads import read_stored
from xmlpipeline.reloading.changes import Outline
from xmlpipeline.serialization import Unreadable

MAX_LIFE = 120
"""Seconds after which it ends itself, in case an import hangs and the server has been killed."""


class Checker:
    """Today's files, loaded. No resource is opened, and no MCP server started."""

    def __init__(self, path: Path, tools: Mapping[str, tuple[str, str]]) -> None:
        """`tools` has the server and the own name of each running MCP tool. Raises `ConfigError`."""
        apply_env(path)
        self.spec = spec = load_config(path)
        builtin = [agent for pattern in PATTERNS for agent in pattern.agents(spec)]
        self._registry = Registry(spec, [*spec.agents, *builtin], types=[TOOL_REPLY])
        self.removed_tools = [
            name
            for name, (server, tool) in tools.items()
            if server not in spec.mcp or {"*", tool}.isdisjoint(spec.mcp[server].tools)
        ]

    def why_refused(self, recipient: str, xml: str, stored: Mapping[str, str]) -> str | None:
        """For a message, with the memos of its step by key."""
        name = agent_of(recipient)
        if (agent := self._registry.agents.get(name)) is None:
            is_tool = "." in name and name.partition(".")[0] in self.spec.mcp
            return None if is_tool and name not in self.removed_tools else agent_is_gone(name)
        try:
            read_payload(agent.payload, xml)
        except PermanentError as error:
            return str(error)
        reasons = (self._why_unreadable(key, memos.decode(key, text)) for key, text in stored.items())
        return next(filter(None, reasons), None) if agent.deterministic else None

    def _why_unreadable(self, key: str, memo: memos.Memo) -> str | None:
        registry, name = self._registry, name_of(key).partition(":")[2]
        try:
            match None if memo.nested or memo.optional else memo.state:
                case memos.Reply(memos.StoredPayload() as payload, agent):
                    read_stored(registry, payload, agent or name.rpartition(":")[0], memo.task is None)
                case memos.Returned(text):
                    registry.codec.decode_value(text, registry.types)
        except Unreadable as error:
            is_once = isinstance(memo.state, memos.Returned)
            return f"the result of once({name!r}) cannot be read: {error}" if is_once else str(error)
        return None


def main() -> None:
    faulthandler.dump_traceback_later(MAX_LIFE, exit=True)
    # Users' modules may read and print as they are imported.
    with open(os.dup(0)) as requests, open(os.dup(1), "w") as answers, open(os.devnull, "r+") as nothing:
        os.dup2(nothing.fileno(), 0)
        os.dup2(nothing.fileno(), 1)
        _serve(requests, answers)
    os._exit(0)  # They may also have started threads.


def _serve(requests: TextIO, answers: TextIO) -> None:
    def answer(value: Any) -> None:
        print(json.dumps(value), file=answers, flush=True)

    path, tools = json.loads(requests.readline())
    try:
        checker = Checker(Path(path), tools)
    except Refusal as refusal:
        answer({"refusal": refusal.message, "details": [attrs.astuple(each) for each in refusal.details]})
        return
    spec = checker.spec
    outline = Outline.of(spec, spec.agents, started_with=spec)
    answer({"outline": attrs.asdict(outline), "removed_tools": checker.removed_tools})
    for line in requests:
        reasons = (checker.why_refused(*message) for message in json.loads(line))
        answer([reason and spec.redact(reason) for reason in reasons])
