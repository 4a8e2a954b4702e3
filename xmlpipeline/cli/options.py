"""What the commands that call a server share: their options, their client, and their exit codes."""

import functools
import json
import os
import sys
from collections.abc import Awaitable, Callable, Sequence
from datetime import datetime
from typing import Any, NoReturn

import attrs
import click
import trio

from xmlpipeline.cli.terminal import CommandError, ExitCode, echo, echo_err, escape_controls, portable_json
from xmlpipeline.client import Client, ClientError
from xmlpipeline.client.client import DEFAULT_URL
from xmlpipeline.client.wire import BAD_REPLY, UNREACHABLE, dumps
from xmlpipeline.exception_groups import leaf_errors

_EXIT_CODES = {
    UNREACHABLE: ExitCode.UNREACHABLE,
    BAD_REPLY: ExitCode.UNREACHABLE,
    "UNAVAILABLE": ExitCode.UNREACHABLE,
    "UNAUTHORIZED": ExitCode.DENIED,
    "FORBIDDEN": ExitCode.DENIED,
}
_HINTS = {
    UNREACHABLE: "\nStart it with `xmlpipeline run`, or say where it is with --url.",
    "UNAUTHORIZED": "\nGive a key with --key, or in XMLPIPELINE_KEY.",
}


@attrs.frozen
class Remote:
    """A remote command's client, and the format of its output."""

    client: Client
    as_json: bool

    def report(self, answer: object, *lines: str) -> None:
        """Print the one or the other, as was asked for."""
        for line in [portable_json(dumps(answer))] if self.as_json else lines:
            echo(line)


def parse_tags(context: click.Context, option: click.Parameter, texts: Sequence[str]) -> dict[str, str]:
    for text in texts:
        if ":" not in text:
            raise click.BadParameter(f"a tag is written NAME:VALUE, not {text!r}")
    return {name: value for name, _, value in (text.partition(":") for text in texts)}


def parse_time(context: click.Context, option: click.Parameter, text: str | None) -> datetime | None:
    """A time with no offset is local, like those that commands print."""
    try:
        return None if text is None else datetime.fromisoformat(text).astimezone()
    except (ValueError, OverflowError):
        raise click.BadParameter("it must be an ISO 8601 time, such as 2030-01-15T10:00") from None


def remote_command(body: Callable[..., Awaitable[None]]) -> click.Command:
    """A command from an async function, which takes a `Remote` before its own parameters."""

    @functools.wraps(body)
    def invoke(url: str, key: str | None, ca: str | None, as_json: bool, **arguments: Any) -> None:
        try:
            client = Client(url, key=key, ca=ca)
        except ValueError as error:
            raise click.UsageError(escape_controls(str(error))) from None

        async def call() -> None:
            try:
                async with client:
                    await body(Remote(client, as_json), **arguments)
            except BaseExceptionGroup as group:
                raise leaf_errors(group.subgroup(KeyboardInterrupt) or group)[0] from None

        try:
            trio.run(call)
        except ClientError as error:
            _fail(error, as_json)
        except KeyboardInterrupt:
            raise click.exceptions.Exit(ExitCode.INTERRUPTED) from None
        except BrokenPipeError:
            # Python flushes once more as it exits, and would complain.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise click.exceptions.Exit(ExitCode.PIPE_CLOSED) from None

    command = click.command()(invoke)
    command.params += [
        _setting("url", "URL", "Where the organism is.", default=DEFAULT_URL, show_default=True),
        _setting("key", "KEY", "An API key or a JWT; not a thread's key."),
        _setting("ca", "FILE", "The certificates to trust, as PEM."),
        click.Option(["--json", "as_json"], is_flag=True, help="Print JSON, for scripts."),
    ]
    return command


def _setting(name: str, metavar: str, help: str, **more: Any) -> click.Option:
    variable = f"XMLPIPELINE_{name.upper()}"
    return click.Option([f"--{name}"], metavar=metavar, envvar=variable, show_envvar=True, help=help, **more)


def _fail(error: ClientError, as_json: bool) -> NoReturn:
    code = _EXIT_CODES.get(error.code, ExitCode.REFUSED)
    if not as_json:
        raise CommandError(f"{error}{_HINTS.get(error.code, '')}", code) from None
    details = [attrs.asdict(problem) for problem in error.details]
    echo_err(json.dumps({"error": error.code, "message": error.message, "details": details}))
    raise click.exceptions.Exit(code)
