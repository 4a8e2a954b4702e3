"""`xmlpipeline inject`."""

import math
import os
import uuid
from contextlib import suppress
from functools import partial
from typing import Any, BinaryIO, Literal

import click
import trio

from xmlpipeline.cli.fields import Schema, build_payload, exact_json
from xmlpipeline.cli.files import MAX_FILE_BYTES
from xmlpipeline.cli.format import payload_lines
from xmlpipeline.cli.options import Remote, parse_tags, parse_time, remote_command
from xmlpipeline.cli.terminal import ExitCode, echo, echo_err, shell_command
from xmlpipeline.client import Client, ClientError, Injected
from xmlpipeline.errors import Malformed
from xmlpipeline.payloads import decode_text

DEFAULT_WAIT = 300.0
WATCH_DELAY = 0.5
"""Seconds in which most threads end, with no need of a socket to watch them."""

_XML_STARTS = (b"<", b"\xef\xbb\xbf<", b"\xff\xfe<", b"\xfe\xff<")


def _read(context: click.Context, option: click.Parameter, file: BinaryIO | None) -> bytes | None:
    content = None if file is None else file.read(MAX_FILE_BYTES + 1)
    if content is not None and len(content) > MAX_FILE_BYTES:
        raise click.BadParameter(f"it is larger than {MAX_FILE_BYTES >> 20} MiB")
    return content


@remote_command
@click.argument("agent")
@click.argument("fields", metavar="[NAME=VALUE]...", nargs=-1)
@click.option("--data", metavar="TEXT", help="The whole payload, as JSON or XML.")
@click.option("--file", type=click.File("rb"), callback=_read, help="The same from a file; - is stdin.")
@click.option("--thread", metavar="ID", help="Add the message to this thread.")
@click.option(
    "--thread-key", metavar="KEY", help="Add it to the thread of this name, which is made if need be."
)
@click.option(
    "--tag", "tags", metavar="NAME:VALUE", multiple=True, callback=parse_tags, help="May be repeated."
)
@click.option("--after", metavar="DURATION", help="Deliver it so much later, such as 90s or 3d.")
@click.option("--at", metavar="TIME", callback=parse_time, help="Deliver it at this time.")
@click.option(
    "--if-busy",
    type=click.Choice(["queue", "cancel", "refuse"]),
    default="queue",
    help="What to do if the thread has work under way.",
)
@click.option(
    "--wait",
    metavar="SECONDS",
    type=click.FloatRange(0),
    help="How long the thread gets to end: by default 300, or 0 if delayed. With 0, print its id and leave.",
)
@click.option(
    "--wait-until",
    type=click.Choice(["end", "reply"]),
    default="end",
    help="With reply, wait only for this message's own reply.",
)
@click.option("--idempotency-key", metavar="TEXT", help="Makes a repeat of the command harmless.")
@click.option("--traceparent", metavar="TEXT", envvar="TRACEPARENT", help="The W3C trace that it joins.")
async def inject(
    remote: Remote,
    agent: str,
    fields: tuple[str, ...],
    data: str | None,
    file: bytes | None,
    thread: str | None,
    wait: float | None,
    wait_until: Literal["end", "reply"],
    idempotency_key: str | None,
    **options: Any,
) -> None:
    """Send a message, and print the replies.

    \b
    A value gets the type that the agent's schema gives its field:
      name=Dan  age=7  address.zip=01234  tags=a tags=b  items.0.sku=X  note:=null
      scan=@invoice.pdf
    """
    if bool(fields) + (data is not None) + (file is not None) > 1:
        raise click.UsageError("give the payload in one way: as NAME=VALUE, with --data, or with --file")
    if wait is None:
        delayed = options["after"] is not None or options["at"] is not None
        wait = 0 if delayed and wait_until == "end" else DEFAULT_WAIT
    if math.isnan(wait):
        raise click.BadParameter("it is not a number", param_hint="--wait")
    document = file if data is None else os.fsencode(data)
    try:
        if document is None:
            payload = build_payload(fields, await _schema(remote.client, agent))
        else:
            payload = _from_document(document)
    except Malformed as error:
        raise ClientError(error.code, error.message) from None
    key = idempotency_key or str(uuid.uuid4())
    send = partial(remote.client.inject, agent, payload, thread_id=thread, idempotency_key=key, **options)
    accepted = await send()
    if not wait > 0:
        remote.report(accepted.raw, accepted.thread_id)
        return
    async with trio.open_nursery() as tasks:
        if not remote.as_json:
            echo_err(f"Thread {accepted.thread_id}")  # Before the wait, so that it can be watched or killed.
            tasks.start_soon(_report_approvals, remote.client, accepted.thread_id)
        outcome = await send(wait=wait, wait_until=wait_until)
        tasks.cancel_scope.cancel()
    if outcome.error == "cancelled":
        _show(remote, outcome, "cancelled")
    else:
        _show(remote, outcome, _own_status(outcome) if wait_until == "reply" else outcome.status)


async def _schema(client: Client, address: str) -> Schema:
    """An end user may read none. Their values are then JSON where they can be, and otherwise text."""
    try:
        return await client.schema(address.partition("/")[0])
    except ClientError as error:
        if error.code != "FORBIDDEN":
            raise
        return {}


def _own_status(outcome: Injected) -> str | None:
    """As if the thread had no other message."""
    if outcome.replies or outcome.error:
        return "completed" if outcome.replies else "error"
    return "completed" if outcome.no_reply or outcome.status == "error" else outcome.status


async def _report_approvals(client: Client, thread_id: str) -> None:
    """Say why a thread stands still, since its person may be the one who has to decide."""
    await trio.sleep(WATCH_DELAY)
    reported: set[str] = set()
    with suppress(ClientError):  # If the trouble lasts, the wait itself reports it.
        async with client.events(threads=[thread_id], kinds=["approval_requested"]) as events:
            async for _ in events:
                for message in (await client.thread(thread_id)).messages:
                    if message.status == "held" and message.id not in reported:
                        reported.add(message.id)
                        echo_err(f"A message to {message.to} waits for approval: {message.id}")


def _from_document(document: bytes) -> object:
    # XML goes as it is, since it declares its own encoding.
    if document[:4096].translate(None, b"\0 \t\r\n").startswith(_XML_STARTS):
        return document
    return exact_json(decode_text(document))


def _show(remote: Remote, outcome: Injected, status: str | None) -> None:
    remote.report(outcome.raw)
    if not remote.as_json:
        for number, reply in enumerate(outcome.replies):
            for line in [""] * bool(number) + payload_lines(reply.payload):
                echo(line)
        if status == "active":
            echo_err(
                f"The thread is still active. Follow it with: {shell_command('threads', outcome.thread_id)}"
            )
        elif status == "error":
            echo_err(f"The thread failed: {outcome.error}" if outcome.error else "The thread failed")
        elif status == "cancelled":
            echo_err("The message was cancelled")
        elif status != "completed":
            echo_err("The thread was killed")
        elif not outcome.replies:
            echo_err(f"The {'work' if outcome.no_reply else 'thread'} completed with no reply")
    if status != "completed":
        code = ExitCode.STILL_ACTIVE if status == "active" else ExitCode.THREAD_FAILED
        raise click.exceptions.Exit(code)
