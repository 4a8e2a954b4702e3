"""Runs one command, and outlives everything that it starts. This file is a program, not a module.

    python -I -S subreaper.py SERVER_PID PIPE_FD COMMAND...

The server holds the other end of the pipe, a pipe that closes when it gives up the command or dies.
Then, or when the command ends, all that is left is killed. An inherited lock is held until then.

On Linux a subreaper adopts its orphaned descendants, so neither `setsid` nor a double fork gets away. It
signals only children that it has not reaped, whose pids cannot have been reused. There are two subreapers,
one inside the other, so that either clears up if the other is killed. Elsewhere, only the command's
process group can be reached.
"""

import ctypes
import os
import select
import signal
import sys
import time

GRACE = 1.0
"""Seconds between SIGTERM and SIGKILL."""

_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_CANNOT_RUN = 127


def main() -> None:
    server, pipe = int(sys.argv[1]), int(sys.argv[2])
    outer = os.getpid()
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    if child := os.fork():
        os._exit(_supervise(child, server, pipe, 2 * GRACE))
    os.setpgid(0, 0)
    inner = os.getpid()
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    if child := os.fork():
        os._exit(_supervise(child, outer, pipe, GRACE))
    os.close(pipe)
    _exec(sys.argv[3:], inner)


def _exec(command: list[str], subreaper: int) -> None:
    os.setsid()
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    for ignored_by_python in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(ignored_by_python, signal.SIG_DFL)
    try:
        if os.getppid() == subreaper:
            os.execv(command[0], command)
    except OSError as error:
        os.write(2, os.fsencode(f"cannot run {command[0]}: {error.strerror}\n"))
    os._exit(_CANNOT_RUN)


def _supervise(child: int, parent: int, pipe: int, grace: float) -> int:
    """Wait for the child to end or to be unwanted, kill what is left, and return an exit code."""
    woken, waker = os.pipe()
    os.set_blocking(waker, False)
    signal.set_wakeup_fd(waker, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, *_STOP_SIGNALS):
        signal.signal(number, lambda *_: None)
    events = select.poll()
    events.register(woken, select.POLLIN)
    events.register(pipe, select.POLLIN)
    # A fork of the server would keep the pipe open after its death, hence the look at the parent.
    while not _has_ended(child) and os.getppid() == parent:
        ready = [descriptor for descriptor, _ in events.poll(250)]
        if pipe in ready or (ready and set(os.read(woken, 4096)) & set(_STOP_SIGNALS)):
            break
    if not _has_ended(child):
        _signal(-child, signal.SIGTERM)
        deadline = time.monotonic() + grace
        while not _has_ended(child) and time.monotonic() < deadline:
            time.sleep(0.005)
    _signal(-child, signal.SIGKILL)
    _signal(child, signal.SIGKILL)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    _kill_orphans()
    return code if code >= 0 else 128 - code


def _has_ended(child: int) -> bool:
    """Whether the child has ended. Only orphans are reaped: as a zombie, it keeps its group's number."""
    while ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT):
        if ended.si_pid == child:
            return True
        os.waitpid(ended.si_pid, 0)
    return False


def _kill_orphans() -> None:
    """Kill every descendant. Each death hands us the next generation, until there is none."""
    while True:
        try:
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
        except ChildProcessError:
            return
        for pid in _children():
            _signal(pid, signal.SIGKILL)
        time.sleep(0.002)


def _children() -> list[int]:
    me = os.getpid()
    try:
        with open(f"/proc/{me}/task/{me}/children") as listed:
            return [int(pid) for pid in listed.read().split()]
    except FileNotFoundError:  # Not every kernel is built with that file.
        return [int(name) for name in os.listdir("/proc") if name.isdigit() and _parent_of(name) == me]


def _parent_of(pid: str) -> int | None:
    try:
        with open(f"/proc/{pid}/stat", "rb") as stat:
            return int(stat.read().rpartition(b")")[2].split()[1])
    except (OSError, IndexError):
        return None


def _signal(target: int, number: int) -> None:
    try:
        os.kill(target, number)
    except (ProcessLookupError, PermissionError):
        return


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


if __name__ == "__main__":
    main()
