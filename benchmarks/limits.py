"""Tries the limits on requests one step past each, on a server whose memory is capped. For Linux.

    python -m benchmarks.limits

Each refusal must name its limit, and stay within `MAX_SECONDS` of processor time and `MAX_MEGABYTES`.
The test suite runs the trials that are not `large`, and checks that docs/limits.md states every limit here.
"""

import json
import os
import re
import resource
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs
import httpx
import trio
from trio_websocket import open_websocket_url

from benchmarks.server import Server

MAX_SECONDS = 3.0
MAX_MEGABYTES = 320
"""Twenty times the largest body."""
ADDRESS_SPACE = 3 << 30

MIB = 1024 * 1024
INJECT = "/api/v1/inject"
XML = f"{INJECT}?to=echo"
DESKS = "/api/orchestrations"
TEAMS = "/api/ensemble/teams"
SOCKET = "/ws"


@attrs.frozen
class Trial:
    """A request of any size. In its path, `{n}` is the size and `{text}` that long; `prepare` gives more."""

    name: str
    limit: int
    path: str
    body: Callable[[int], Any] | None = None
    """Gives text or JSON values. A trial with none is a GET."""
    size: int | None = None
    """What to try, if not one more than the limit."""
    large: bool = False
    repeated: bool = False
    """The limit is on how often the request is made."""

    async def send(self, http: httpx.AsyncClient, names: dict[str, str], size: int) -> tuple[bool, str]:
        """Whether the request was refused as the client's fault, and the reply."""
        path = self.path.format(n=size, text="x" * min(size, 10_000), **names)
        body = self.body and self.body(size)
        content = body if body is None or isinstance(body, str) else json.dumps(body)
        if path == SOCKET:
            async with open_websocket_url(f"ws://127.0.0.1:{http.base_url.port}{path}?events=none") as socket:
                await socket.get_message()
                await socket.send_message(content or "")
                answer = str(await socket.get_message())
            return json.loads(answer)["event"] == "error", answer
        reply = await http.request("GET" if content is None else "POST", path, content=content)
        return reply.is_client_error, reply.text

    def is_named_in(self, text: str) -> bool:
        return re.search(rf"\b{self.limit}\b", text.replace(",", "")) is not None


def _message(**fields: Any) -> dict[str, Any]:
    return {"to": "echo", "payload": {"text": "x"}, **fields}


def _vote(voters: int = 1, **fields: Any) -> dict[str, Any]:
    agents = [{"agent_id": f"a{n}", "executor": "vote", "prompt": "Well?"} for n in range(voters)]
    return {"run_id": os.urandom(8).hex(), "agents": agents, **fields}


def _team(members: int = 1, **fields: Any) -> dict[str, Any]:
    return {"name": "crew", "description": "Mend it", "agents": [{"program": "finisher"}] * members, **fields}


def _task(**fields: Any) -> dict[str, Any]:
    return {"tasks": [{"description": "Say something", **fields}]}


def _chat(text: str) -> dict[str, Any]:
    return {"threadId": "t", "runId": "r", "messages": [{"id": "m", "role": "user", "content": text}]}


def _values(item: str, count: int) -> str:
    """An inject with so many commas and opening brackets, or up to an item's worth fewer."""
    items = (count - 3) // (1 + item.count("[") + item.count("{"))
    return '{"to": "add", "payload": {"numbers": [' + ",".join([item] * items) + "]}}"


def _elements(element: str, count: int) -> str:
    return f"<Text>{element * ((count - 1) // (1 + element.count('=')))}</Text>"


def _attributes(count: int) -> str:
    return "<Text " + " ".join(f'a{n}=""' for n in range(count)) + "/>"


def _text(character: str, size: int) -> dict[str, Any]:
    return _message(payload={"text": character * (size - len("<Text><text></text></Text>"))})


_ENTITY = {"entity_type": "agent", "entity_ref_id": "echo"}
_HOOK = {"event": "after_run", "type": "agent", "config": {"name": "echo"}, "enabled": False}

TRIALS = [
    Trial("Body", 16 * MIB, INJECT, lambda n: " " * n, large=True),
    Trial("Body of a webhook", 16 * MIB, "/hooks/hook", lambda n: " " * n, large=True),
    Trial("JSON values", 2 * MIB, INJECT, lambda n: _values("0", n), large=True),
    Trial("JSON values, all lists", 2 * MIB, INJECT, lambda n: _values("[]", n), 10_000_000, large=True),
    Trial("JSON values in a frame", 2 * MIB, SOCKET, lambda n: _values("[]", n), 10_000_000, large=True),
    Trial("JSON values of a vote", 2 * MIB, "/api/run/submit",
          lambda n: _values("{}", n), 10_000_000, large=True),
    Trial("JSON values over MCP", 2 * MIB, "/mcp", lambda n: _values("[]", n), 10_000_000, large=True),
    Trial("JSON values in a chat's text", 2 * MIB, "/api/v1/agents/add/ag-ui",
          lambda n: _chat(_values("[]", n)), 10_000_000, large=True),
    Trial("XML elements", MIB, XML, lambda n: _elements("<a/>", n), large=True),
    Trial("XML elements, a full body", MIB, XML, lambda n: _elements("<a/>", n), 4_000_000, large=True),
    Trial("XML attributes in all", MIB, XML, lambda n: _elements('<a b="" c=""/>', n), 3_000_000, large=True),
    Trial("XML of an edit", MIB, "/api/v1/approvals/any",
          lambda n: {"decision": "edit", "xml": _elements("<a/>", n)}, 4_000_000, large=True),
    Trial("Payload", 4 * MIB, INJECT, lambda n: _text("x", n), large=True),
    Trial("Payload that escapes make larger", 4 * MIB, INJECT,
          lambda n: _text("&", n), 16_000_000, large=True),
    Trial("Payload of many numbers", 4 * MIB, INJECT, lambda n: _values("0", n), 2 * MIB, large=True),
    Trial("JSON depth", 72, INJECT, lambda n: "[" * n + "]" * n),
    Trial("JSON depth, far past it", 72, INJECT, lambda n: "[" * n + "]" * n, 1_000_000, large=True),
    Trial("JSON depth in a frame", 72, SOCKET, lambda n: "[" * n + "]" * n),
    Trial("XML depth", 64, XML, lambda n: "<a>" * n + "</a>" * n),
    Trial("XML depth, far past it", 64, XML, lambda n: "<a>" * n + "</a>" * n, 1_000_000, large=True),
    Trial("Attributes of an element", 256, XML, _attributes),
    Trial("Attributes, far past it", 256, XML, _attributes, 1_000_000, large=True),
    Trial("Digits", 4000, INJECT, lambda n: _values("1" * n, 4)),
    Trial("Batch", 1000, f"{INJECT}/batch", lambda n: {"messages": [_message()] * n}, large=True),
    Trial("Batch, far past it", 1000, f"{INJECT}/batch",
          lambda n: {"messages": [_message()] * n}, 300_000, large=True),
    Trial("Wait", 3600, INJECT, lambda n: _message(wait=n)),
    Trial("Thread key", 200, INJECT, lambda n: _message(thread_key="x" * n)),
    Trial("Actor key", 200, INJECT, lambda n: _message(to="echo/" + "x" * n)),
    Trial("Tags", 50, INJECT, lambda n: _message(tags={f"t{i}": "" for i in range(n)})),
    Trial("Tag name", 64, INJECT, lambda n: _message(tags={"x" * n: ""})),
    Trial("Tag value", 200, INJECT, lambda n: _message(tags={"t": "x" * n})),
    Trial("Signal name", 200, "/api/v1/threads/{thread}/signals/{text}", lambda n: {}),
    Trial("Signal value", 4 * MIB, "/api/v1/threads/{thread}/signals/s",
          lambda n: {"value": "x" * n}, large=True),
    Trial("Unread signals", 1000, "/api/v1/threads/{quiet}/signals/s{n}",
          lambda n: {}, large=True, repeated=True),
    Trial("Messages to retry", 1000, "/api/v1/threads/{thread}/retry", lambda n: {"message_ids": ["x"] * n}),
    Trial("Reason", 2000, "/api/v1/approvals/any", lambda n: {"decision": "deny", "reason": "x" * n}),
    Trial("Page of messages", 1000, "/api/v1/messages?limit={n}"),
    Trial("Page of the audit trail", 1000, "/api/v1/audit?limit={n}"),
    Trial("Page of runs", 1000, "/api/runs?limit={n}"),
    Trial("Page of teams", 1000, TEAMS + "?limit={n}"),
    Trial("Search text", 200, "/api/v1/threads?q={text}"),
    Trial("Names in a filter", 1000, SOCKET, lambda n: {"cmd": "subscribe", "threads": ["x"] * n}),
    Trial("Tasks", 100, "/api/runs", lambda n: {"tasks": [{"description": " "}] * n}),
    Trial("Tools of a task", 128, "/api/runs", lambda n: _task(tools=["unknown"] * n)),
    Trial("Iterations of a task", 1000, "/api/runs", lambda n: _task(maxIterations=n, model="unknown")),
    Trial("Tags of a run", 8192, "/api/runs",
          lambda n: {"tags": {"t": "x" * (n - 9)}, **_task(model="unknown")}),
    Trial("Directive", 10_000, "/api/runs/any/inject", lambda n: {"content": "x" * n}),
    Trial("Voters", 200, "/api/run/submit", _vote),
    Trial("Attempts of a voter", 20, "/api/run/submit", lambda n: _vote(retry={"max_attempts": n})),
    Trial("Copies for voters", 64 * MIB, "/api/run/submit",
          lambda n: _vote(64, shared_inputs="x" * (n // 64)), large=True),
    Trial("Configuration", 32_768, DESKS,
          lambda n: {"name": "d", "orchestrator_config": {"a": "x" * (n - 9)}}),
    Trial("Entities", 100, DESKS + "/{desk}/entities", lambda n: _ENTITY, large=True, repeated=True),
    Trial("Hooks", 100, DESKS + "/{desk}/hooks", lambda n: _HOOK, large=True, repeated=True),
    Trial("Copies for entities", 64 * MIB, DESKS + "/{desk}/run/stream",
          lambda n: {"message": "x" * (n // 100 + 1)}, large=True),
    Trial("Orchestrations", 1000, DESKS, lambda n: {"name": "d"}, 1000, large=True, repeated=True),
    Trial("Members", 16, TEAMS, lambda n: _team(n, templateName="unknown")),
    Trial("A team's task", 100_000, TEAMS, lambda n: _team(description="x" * n, templateName="unknown")),
    Trial("A team's message", 100_000, TEAMS + "/any", lambda n: {"content": "x" * n}),
]  # fmt: skip


async def prepare(http: httpx.AsyncClient) -> dict[str, str]:
    """Make what the trials' paths name."""
    names = {"desk": (await http.post(DESKS, json={"name": "desk", "strategy": "parallel"})).json()["id"]}
    for name in ("thread", "quiet"):
        names[name] = (await http.post(INJECT, json=_message(to="wait"))).json()["thread_id"]
    return names


def _megabytes(pid: int, field: str) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


def _reset_peak(pid: int) -> None:
    Path(f"/proc/{pid}/clear_refs").write_text("5")


def _seconds(pid: int) -> float:
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


async def _run(server: Server) -> bool:
    pid, all_fine = server.process.pid, True
    resource.prlimit(pid, resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
    async with httpx.AsyncClient(base_url=server.url, trust_env=False, verify=False, timeout=120) as http:
        names = await prepare(http)
        for trial in TRIALS:
            size = trial.size or trial.limit + 1
            for earlier in range(1, size) if trial.repeated else ():
                refused, reply = await trial.send(http, names, earlier)
                assert not refused, f"{trial.name}: {reply}"
            _reset_peak(pid)
            before, began = _megabytes(pid, "VmRSS"), _seconds(pid)
            refused, reply = await trial.send(http, names, size)
            seconds, megabytes = _seconds(pid) - began, _megabytes(pid, "VmHWM") - before
            verdict = "" if refused and trial.is_named_in(reply) else f"WRONG ANSWER: {reply[:200]}"
            if seconds > MAX_SECONDS or megabytes > MAX_MEGABYTES:
                verdict += " TOO COSTLY"
            print(f"{trial.name:<36}{size:>12,}{seconds:>7.2f} s{megabytes:>6.0f} MB  {verdict}", flush=True)
            all_fine &= not verdict
    return all_fine


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Server.of("history", Path(folder, "journal.db")) as server:
        sys.exit(not trio.run(_run, server))


if __name__ == "__main__":
    main()
