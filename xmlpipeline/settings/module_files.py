"""The files that an organism's own code is made of: modules that it imports, and data that it reads then."""

import ast
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from importlib.machinery import ModuleSpec
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

_READ_EVENTS = frozenset({"open", "os.listdir", "os.scandir"})
_reading = threading.local()


def is_installed(path: str) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(path).parts)


def is_own(path: str | None, directory: Path) -> bool:
    """Whether a file is under the organism's folder, and is not of a package that is installed there."""
    real = Path(os.path.realpath(path)) if path else None
    return real is not None and real.is_relative_to(directory) and not is_installed(str(real))


def content(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError:
        return None


def stamp(path: Path) -> tuple[int, ...]:
    """What changes when a file is written, or when a folder gains or loses an entry."""
    try:
        if path.is_dir():
            return (hash(frozenset(name for name in os.listdir(path) if not name.startswith((".", "__py")))),)
        status = path.stat()
    except OSError:
        return ()
    return status.st_mtime_ns, status.st_size, status.st_ino


@contextmanager
def noting_reads(note: Callable[[str], None]) -> Iterator[None]:
    """Call `note` with the path of each file that this thread opens for reading, and folder that it lists."""
    _watch_opens()
    outer, _reading.note = getattr(_reading, "note", None), note
    try:
        yield
    finally:
        _reading.note = outer


@cache
def _watch_opens() -> None:
    def audit(event: str, args: tuple[Any, ...]) -> None:
        if event in _READ_EVENTS and (note := getattr(_reading, "note", None)):
            if event == "open":
                wanted = not args[2] & (os.O_WRONLY | os.O_RDWR)
            else:  # Every import lists folders.
                wanted = not sys._getframe(1).f_code.co_filename.startswith("<frozen importlib")
            if wanted and not isinstance(args[0], int):
                note(os.fsdecode(args[0] or "."))

    sys.addaudithook(audit)


def imported_sources(
    names: Iterable[str], locate: Callable[[str], ModuleSpec | None]
) -> dict[str, tuple[Path, bytes]]:
    """The named modules and all that their `import` statements lead to, of those that `locate` finds.

    It goes by the source alone, so it gives the same on every node, whatever has run there so far.
    """
    found: dict[str, tuple[Path, bytes]] = {}
    pending, seen = list(names), {""}
    while pending:
        if (name := pending.pop()) in seen:
            continue
        seen.add(name)
        pending.append(name.rpartition(".")[0])
        spec = locate(name)
        if spec and spec.origin and (source := content(Path(spec.origin))) is not None:
            found[name] = Path(spec.origin), source
            pending += _imported_names(source, spec.parent or "")
    return dict(sorted(found.items()))


@lru_cache(maxsize=256)
def _imported_names(source: bytes, package: str) -> tuple[str, ...]:
    """Whatever might be a module. `from a import b` gives `a.b`, since `b` may be one."""
    names: list[str] = []
    with suppress(SyntaxError, ValueError, RecursionError):  # It is reported if it is ever imported.
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    parent = resolve_name("." * node.level + (node.module or ""), package)
                    names += [f"{parent}.{alias.name}" for alias in node.names]
    return tuple(names)
