"""A failure's traceback as a recording keeps it: the user's own frames first, and then all of it."""

import sysconfig
from collections.abc import Iterator
from pathlib import Path
from traceback import FrameSummary, TracebackException, format_list

MAX_OWN_FRAMES = 50

_STANDARD = Path(sysconfig.get_paths()["stdlib"]), Path(__file__).parents[1]
_INSTALLED = {"site-packages", "dist-packages"}


def format_traceback(error: BaseException, own_modules: set[str]) -> tuple[str, str]:
    """The user's frames, innermost first, and the usual text. `own_modules` are files known to be theirs."""
    whole = TracebackException.from_exception(error)
    own = [frame for frame in _frames(whole) if frame.filename in own_modules or not _is_library(frame)]
    lines = dict.fromkeys(format_list([frame])[0] for frame in own[:MAX_OWN_FRAMES])
    return "".join(lines).rstrip(), "".join(whole.format()).rstrip()


def _is_library(frame: FrameSummary) -> bool:
    path = Path(frame.filename)
    installed = not _INSTALLED.isdisjoint(path.parts)
    return installed or frame.filename.startswith("<") or any(map(path.is_relative_to, _STANDARD))


def _frames(error: TracebackException) -> Iterator[FrameSummary]:
    """Those of a group's members come before the group's, and those of a cause after its effect's."""
    pending = [error]
    while pending:
        each = pending.pop()
        for member in each.exceptions or ():
            yield from _frames(member)
        yield from reversed(each.stack)
        if cause := each.__cause__ or (None if each.__suppress_context__ else each.__context__):
            pending.append(cause)
