"""A reload's dry run: today's files are loaded in another process, which is shown each unfinished message."""

import json
import subprocess
import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import attrs
import trio

from xmlpipeline.errors import Invalid, Problem, Unavailable
from xmlpipeline.journal import MessageStatus, reads, secret_fields, unfinished
from xmlpipeline.models.mcp.arguments import ToolArguments
from xmlpipeline.pump import StreamPump
from xmlpipeline.pump.failures import storable
from xmlpipeline.pump.masking import Masker
from xmlpipeline.reloading.changes import Changes, Outline, compare
from xmlpipeline.settings.environment import process_variables

TIMEOUT = 45.0
"""Seconds for all of it, which is less than clients and proxies usually wait for an answer."""
MAX_LISTED = 1000
MAX_REASON_LENGTH = 1000

_PROGRAM = (
    "import json, sys; sys.path[:] = json.loads(sys.argv.pop());"
    "from xmlpipeline.reloading.checker import main; main()"
)


@attrs.frozen
class RefusedMessage:
    """An unfinished message that today's files would refuse."""

    thread_id: str
    message_id: str
    to: str
    status: MessageStatus
    begun: Annotated[
        bool, "Its step has asked, waited or called `once`, and keeps its old code until a restart"
    ]
    reason: str


@attrs.define
class DryRun:
    """What a reload would do."""

    changes: Changes
    would_break: list[RefusedMessage] = attrs.field(factory=list)
    """The oldest, up to `MAX_LISTED`."""
    would_break_total: int = 0
    checked: int = 0
    unchecked: int = 0
    """How many unfinished messages there was no time for."""


class _Checker:
    """The other end of `checker.main`."""

    def __init__(self, process: trio.Process) -> None:
        self._process = process

    async def ask(self, request: object) -> Any:
        process, answer = self._process, bytearray()
        assert process.stdin is not None and process.stdout is not None
        with suppress(trio.BrokenResourceError):
            await process.stdin.send_all(await trio.to_thread.run_sync(_line, request))
        while not answer.endswith(b"\n"):
            if not (data := await process.stdout.receive_some()):
                raise Invalid(
                    f"today's files ended the process that tried them (code {await process.wait()})"
                )
            answer += data
        return await trio.to_thread.run_sync(json.loads, answer)


async def dry_run(pump: StreamPump, path: Path, running: Outline, turn: trio.Lock) -> DryRun:
    """Raises `Invalid` if the files do not load. Those that share a `turn` run one at a time."""
    deadline, result = trio.current_time() + TIMEOUT, None
    after, last = 0, await pump.journal.read(reads.head)
    with trio.move_on_at(deadline):
        async with turn, _open_checker() as checker:
            result = DryRun(await _load(pump, checker, path, running))
            while page := await pump.journal.read(unfinished.page, after, last):
                reasons = await checker.ask([(m.recipient, m.xml, memos) for m, memos in page])
                await _add(pump, result, page, reasons)
                after = page[-1].message.seq
            return result
    if result is None:
        raise Unavailable(f"today's files had not loaded after {TIMEOUT:g} s")
    result.unchecked = await pump.journal.read(unfinished.count, after, last)
    return result


async def _load(pump: StreamPump, checker: _Checker, path: Path, running: Outline) -> Changes:
    agents, code = pump.registry.agents.values(), pump.registry.spec.code
    tools = {
        a.name: (a.shown["mcp"], a.shown["tool"]) for a in agents if isinstance(a.payload, ToolArguments)
    }
    answer = await checker.ask([str(path), tools])
    if "refusal" in answer:
        raise Invalid(answer["refusal"], [Problem(*each) for each in answer["details"]])
    new = Outline(**answer["outline"])
    kept = {n: d for n, d in running.agents.items() if n in tools and n not in answer["removed_tools"]}
    code_changed = code is not None and await trio.to_thread.run_sync(code.is_outdated)
    return compare(running, attrs.evolve(new, agents={**new.agents, **kept}), code_changed)


async def _add(
    pump: StreamPump, result: DryRun, page: Sequence[unfinished.Step], reasons: Sequence[str | None]
) -> None:
    refused = [(step, reason) for step, reason in zip(page, reasons, strict=True) if reason is not None]
    if listed := refused[: MAX_LISTED - len(result.would_break)]:
        # A reason may quote a field that was secret when its message was sent, and is not today.
        thread_ids = [step.message.thread_id for step, _ in listed]
        secrets = await pump.journal.read(secret_fields.messages_by_thread, thread_ids)
        registry = pump.registry

        def shown(step: unfinished.Step, reason: str) -> RefusedMessage:
            m = step.message
            text = Masker(registry, secrets.get(m.thread_id, [m])).text(reason)
            text = storable(text[:MAX_REASON_LENGTH])
            return RefusedMessage(m.thread_id, m.id, m.recipient, m.progress.status, bool(step.memos), text)

        result.would_break += await trio.to_thread.run_sync(lambda: [shown(*each) for each in listed])
    result.would_break_total += len(refused)
    result.checked += len(page)


@asynccontextmanager
async def _open_checker() -> AsyncIterator[_Checker]:
    command = [sys.executable, "-P", "-c", _PROGRAM, json.dumps(list(map(str, sys.path)))]
    pipe = subprocess.PIPE
    try:
        process = await trio.lowlevel.open_process(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=process_variables()
        )
    except OSError as error:
        raise Unavailable(f"cannot start a process to try today's files in: {error}") from None
    assert process.stdin is not None and process.stdout is not None
    try:
        async with process.stdin, process.stdout:
            yield _Checker(process)
    finally:
        process.kill()
        with trio.CancelScope(shield=True):
            await process.wait()


def _line(request: object) -> bytes:
    return json.dumps(request).encode() + b"\n"
