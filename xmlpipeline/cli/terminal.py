"""Everything that the command line prints goes through here, so that other people's text stays text."""

import enum
import json
import os
import re
import shlex
import shutil
import sys
from collections.abc import Iterable, Sequence

import click

# Controls, line separators, the marks that reorder a line, and lone surrogates.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")


class ExitCode(enum.IntEnum):
    """The exit codes, beside 0."""

    REFUSED = 1
    USAGE = 2
    UNREACHABLE = 3
    DENIED = 4
    THREAD_FAILED = 5
    STILL_ACTIVE = 6
    INTERRUPTED = 130
    PIPE_CLOSED = 141


class CommandError(click.ClickException):
    """An expected failure: click prints the message, and no traceback."""

    def __init__(self, message: str, code: ExitCode = ExitCode.REFUSED) -> None:
        super().__init__(escape_lines(message))
        self.exit_code = code  # type: ignore[misc]


def escape_controls(text: str) -> str:
    """One line, with whatever a terminal would act on spelt as JSON spells it. JSON text stays valid."""
    return _CONTROLS.sub(lambda found: json.dumps(found[0])[1:-1], text)


def escape_lines(text: str) -> str:
    return "\n".join(escape_controls(line) for line in text.split("\n"))


def echo(line: str = "") -> None:
    click.echo(escape_controls(line))


def portable_json(text: str) -> str:
    """JSON text that stays valid whatever encoding the output has."""
    if (sys.stdout.encoding or "").lower() == "utf-8":
        return text
    return _NOT_ASCII.sub(lambda found: json.dumps(found[0])[1:-1], text)


def echo_err(line: str) -> None:
    """Print to standard error, for the person, since standard output may be going to a program."""
    click.echo(escape_controls(line), err=True)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table. At a terminal the last column wraps. In a pipe, a row is a line."""
    from rich.cells import cell_len
    from rich.console import Console
    from rich.text import Text

    lines = [[escape_controls(str(cell)) for cell in row] for row in (headings, *rows)]
    widths = [max(cell_len(line[column]) for line in lines) + 2 for column in range(len(headings) - 1)]
    room = shutil.get_terminal_size().columns - sum(widths)
    wrapping = Console() if sys.stdout.isatty() and room >= 20 else None
    for number, (*cells, last) in enumerate(lines):
        start = "".join(c + " " * (width - cell_len(c)) for c, width in zip(cells, widths, strict=True))
        if wrapping is not None:
            last = ("\n" + " " * sum(widths)).join(part.plain for part in Text(last).wrap(wrapping, room))
        click.secho((start + last).rstrip(), bold=True if number == 0 else None)


def shell_command(*arguments: str) -> str:
    """A command of ours to paste into a shell. A program that is not on `PATH` is named by its path."""
    program = "xmlpipeline"
    if os.path.basename(sys.argv[0]) == program and shutil.which(program) is None:
        program = os.path.abspath(sys.argv[0])
    return shlex.join([program, *arguments])
