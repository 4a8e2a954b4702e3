"""Commands, run within limits. Nothing that one starts survives it, a cancellation or this process."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, nullcontext, suppress
from pathlib import Path

import attrs
import trio

from xmlpipeline.patterns.teams.replies import decoded, plain
from xmlpipeline.settings import OrganismSpec

ERROR_TAIL = 2000
"""Bytes kept from the end of each of a failed command's streams."""

LOCK_TIMEOUT = 30.0
EXIT_TIMEOUT = 4.0
"""Seconds to wait for a subreaper. One that takes longer goes on by itself, and keeps its lock meanwhile."""

_CUT_WORD = re.compile(r"\A\S{0,256}\s*")
"""It may be the end of a secret, which could no longer be known and masked."""

_SUBREAPER = str(Path(__file__).with_name("subreaper.py"))
_INHERITED = (
    "PATH", "HOME", "USER", "LOGNAME", "SHELL", "LANG", "LC_ALL", "LC_CTYPE", "TZ", "TMPDIR",
    "XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_CACHE_HOME", "XDG_STATE_HOME",
)  # fmt: skip


class CommandFailed(Exception):
    """A command could not start, broke a limit or exited with an error."""

    def __init__(self, reason: str, *streams: bytearray, status: int | None = None) -> None:
        super().__init__("\n".join(filter(None, [reason, *map(_tail, streams)])))
        self.status = status


def _tail(stream: bytearray) -> str:
    text = plain(decoded(bytes(stream[-ERROR_TAIL:])))
    return _CUT_WORD.sub("", text) if len(stream) > ERROR_TAIL else text


@attrs.frozen(kw_only=True)
class Command:
    words: Sequence[str]
    directory: Path
    env: Mapping[str, str] = attrs.field(repr=False)
    stdin: bytes = b""
    timeout: float
    max_output: int
    lock: Path | None = None
    """Commands with the same lock never overlap, even if one was started by a process that has died."""


def minimal_environment(organism: OrganismSpec) -> dict[str, str]:
    """What any program needs in order to run, and no credential."""
    env = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    env = {name: value for name, value in env.items() if value not in organism.redact.secrets}
    # A relative entry would find programs in the repository that is being worked on.
    env["PATH"] = os.pathsep.join(filter(os.path.isabs, env.get("PATH", os.defpath).split(os.pathsep)))
    return env | {"TERM": "dumb", "NO_COLOR": "1"}


async def locate(word: str, env: Mapping[str, str], base: Path) -> str:
    """The absolute path of a program: from `base` if it has a slash, and otherwise on the PATH."""
    if "/" in word:
        return str(base / await trio.to_thread.run_sync(os.path.expanduser, word))
    path = os.pathsep.join(filter(os.path.isabs, env["PATH"].split(os.pathsep)))
    if found := await trio.to_thread.run_sync(shutil.which, word, os.X_OK, path):
        return found
    raise CommandFailed(f"there is no program {word!r} on the PATH")


@asynccontextmanager
async def file_lock(lock: Path) -> AsyncIterator[int]:
    """Take a lock, and give its descriptor. It is free again when all who inherit that have ended."""
    import fcntl  # Here, so that all but teams still works on a system that has none.

    with trio.CancelScope(shield=True):
        descriptor = await trio.to_thread.run_sync(os.open, lock, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        deadline = trio.current_time() + LOCK_TIMEOUT
        while True:
            with suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            if trio.current_time() > deadline:
                raise CommandFailed(f"a process from an earlier turn is still running, and holds {lock}")
            await trio.sleep(0.02)
        yield descriptor
    finally:
        os.close(descriptor)


async def run(command: Command) -> bytes:
    """The command's standard output. Raises `CommandFailed`."""
    try:
        async with file_lock(command.lock) if command.lock else nullcontext() as lock:
            return await _run(command, lock)
    except OSError as error:
        raise CommandFailed(f"it could not be started: {error}") from None


async def _run(command: Command, lock: int | None) -> bytes:
    output, errors = bytearray(), bytearray()
    async with _supervised(command, lock) as process:
        assert process.stdin and process.stdout and process.stderr
        with trio.move_on_after(command.timeout) as timer:
            async with trio.open_nursery() as tasks:
                tasks.start_soon(_write_stdin, process.stdin, command.stdin)
                tasks.start_soon(_keep_tail, process.stderr, errors)
                async for chunk in process.stdout:
                    output += chunk
                    if len(output) > command.max_output:
                        tasks.cancel_scope.cancel()
                await process.wait()
    if len(output) > command.max_output:
        raise CommandFailed(f"it wrote more than {command.max_output} bytes", errors)
    if timer.cancelled_caught:
        raise CommandFailed(f"it ran for longer than {command.timeout:g}s", output, errors)
    if process.returncode != 0:
        raise CommandFailed(
            f"it exited with status {process.returncode}", output, errors, status=process.returncode
        )
    return bytes(output)


@asynccontextmanager
async def _supervised(command: Command, lock: int | None) -> AsyncIterator[trio.Process]:
    theirs, ours = os.pipe()
    with os.fdopen(theirs, "rb"), os.fdopen(ours, "wb") as pipe:
        process = await trio.lowlevel.open_process(
            [sys.executable, "-I", "-S", _SUBREAPER, str(os.getpid()), str(theirs), *command.words],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            cwd=command.directory,
            env=command.env,
            pass_fds=[theirs] if lock is None else [theirs, lock],
            start_new_session=True,  # What kills the server's whole process group must spare the subreaper.
        )
        try:
            yield process
        finally:
            pipe.close()
            with trio.move_on_after(EXIT_TIMEOUT, shield=True):
                for stream in (process.stdin, process.stdout, process.stderr):
                    assert stream is not None
                    await stream.aclose()
                await process.wait()


async def _write_stdin(stream: trio.abc.SendStream, data: bytes) -> None:
    with suppress(trio.BrokenResourceError):  # A program need not read its input.
        async with stream:
            await stream.send_all(data)


async def _keep_tail(stream: trio.abc.ReceiveStream, tail: bytearray) -> None:
    async for chunk in stream:
        tail += chunk
        del tail[: -2 * ERROR_TAIL]
