"""The commands that look at a running organism, and control it."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import click

from xmlpipeline.cli.format import (
    describe_reload,
    dry_run_lines,
    event_line,
    local_time,
    message_lines,
    preview,
)
from xmlpipeline.cli.options import Remote, parse_tags, parse_time, remote_command
from xmlpipeline.cli.terminal import ExitCode, echo_err, table
from xmlpipeline.client import AuditEntry, ClientError, Decision, Page, Thread, Usage
from xmlpipeline.client.wire import dumps
from xmlpipeline.errors import suggestion
from xmlpipeline.money import format_dollars

_limit = click.option("--limit", type=click.IntRange(1, 1000), default=50, show_default=True, help="Rows.")
_offset = click.option("--offset", type=click.IntRange(0), default=0, help="Rows to skip.")
_since = click.option(
    "--since", metavar="TIME", callback=parse_time, help="Only those made at or after this time."
)
_until = click.option(
    "--until", metavar="TIME", callback=parse_time, help="Only those made before this time."
)
_of_agent = click.option("--agent", metavar="NAME", help="Only those from or to this agent.")
_of_thread = click.option("--thread", "thread_id", metavar="ID", help="Only those of this thread.")
_thread = click.argument("thread_id", metavar="THREAD")
_messages = click.argument("message_ids", metavar="[MESSAGE]...", nargs=-1)
_approval = click.argument("approval_id", metavar="ID")


@remote_command
@click.option("--builtin", is_flag=True, help="Include the system.* agents.")
@click.option("--status", type=click.Choice(["idle", "processing", "waiting", "error"]))
async def agents(remote: Remote, builtin: bool, status: str | None) -> None:
    """List the agents and their states."""
    found = await remote.client.agents(builtin=builtin, status=status)
    if remote.as_json:
        remote.report({"agents": [agent.raw for agent in found]})
        return
    rows = (
        [a.name, a.state + (", paused" if a.paused else ""), a.queue_depth, a.payload_type, a.description]
        for a in found
    )
    table(["AGENT", "STATE", "QUEUE", "PAYLOAD", "DESCRIPTION"], rows)


@remote_command
@click.argument("thread_id", metavar="[ID]", required=False)
@click.option("--status", type=click.Choice(["active", "completed", "error", "killed"]))
@click.option("--agent", metavar="NAME", help="Only those in which this agent takes part.")
@click.option("--thread-key", metavar="KEY", help="Only those with this key.")
@click.option("--user", metavar="NAME", help="Only those that this end user began.")
@click.option(
    "--tag", "tags", metavar="NAME:VALUE", multiple=True, callback=parse_tags, help="May be repeated."
)
@click.option(
    "--search", "q", metavar="TEXT", help="Only those with this text in their key, tags or injects."
)
@_since
@_until
@_limit
@_offset
async def threads(remote: Remote, thread_id: str | None, **filters: Any) -> None:
    """List threads, or show one with its messages."""
    filters["key"] = filters.pop("thread_key")
    filtered = _any_given(filters)
    if thread_id is not None:
        if filtered:
            raise click.UsageError("filters such as --status choose among threads, so give no ID with them")
        thread = await remote.client.thread(thread_id)
        remote.report(thread.raw, *_thread_lines(thread))
        return
    page = await remote.client.threads(**filters)
    plural = "such threads" if filtered else "threads"
    headings = ["THREAD", "STATUS", "MESSAGES", "DEAD LETTERS", "LAST ACTIVITY", "PARTICIPANTS", "ABOUT"]
    _list(remote, page, plural, headings, map(_thread_row, page))
    if page.searched_back_to and not remote.as_json:
        echo_err(f"Older threads were not searched; go on with --until {page.raw['searched_back_to']}")


def _any_given(filters: Mapping[str, object]) -> bool:
    return any(value for name, value in filters.items() if name not in ("limit", "offset"))


def _thread_row(thread: Thread) -> list[object]:
    dead_letters = "?" if thread.dead_letters is None else thread.dead_letters
    when, who = local_time(thread.last_activity), ", ".join(thread.participants)
    return [
        thread.id,
        thread.status,
        thread.message_count,
        dead_letters,
        when,
        who,
        thread.key or thread.title,
    ]


def _spending(usage: Usage) -> list[str]:
    if not usage.calls:
        return []
    parts = [f"{usage.total_tokens:,} tokens"]
    if usage.cached_input_tokens:
        parts.append(f"{usage.cached_input_tokens:,} of them cached")
    if usage.cost is not None:
        parts.append(("at least " if usage.unpriced_calls else "") + format_dollars(usage.cost))
    return parts


def _thread_lines(thread: Thread) -> list[str]:
    lines = [", ".join([f"Thread {thread.id}: {thread.status}", *_spending(thread.usage)])]
    labels = {
        "Key": [thread.key] if thread.key else [],
        "User": [thread.user] if thread.user else [],
        "Tags": [f"{name}:{value}" for name, value in thread.tags.items()],
        "Started by": thread.started_by,
        "Started": thread.started,
        "Waiting on": [reason for reason in thread.waiting_on if reason != "signal"],
    }
    lines += [f"{label}: {', '.join(values)}" for label, values in labels.items() if values]
    if thread.error:
        lines.append(f"Error: {thread.error}")
    handled = sum(message.handled for message in thread.messages)
    if thread.dead_letters or handled:
        lines.append(f"Dead letters: {thread.dead_letters}" + (f", and {handled} handled" if handled else ""))
    lines += [f"Diverged: {d['agent']}: {d['difference']}" for d in thread.raw.get("divergences", ())]
    if thread.waiting_for:
        lines.append(f"Waiting for: {', '.join(thread.waiting_for)}")
    for message in thread.messages:
        heading, *payload = message_lines(message)
        decided = [_decision_line(each) for each in thread.decisions if each.id == message.id]
        lines += ["", heading, *decided, *payload]
    return lines


def _decision_line(made: Decision) -> str:
    who, why = f" by {made.by}" if made.by else "", f": {made.reason}" if made.reason else ""
    return f"{local_time(made.timestamp)}  Decision: {made.decision}{who}{why}"


@remote_command
@click.option("--status", help="The message's, such as scheduled or failed; or its thread's.")
@_of_agent
@_of_thread
@_since
@_until
@_limit
@_offset
async def messages(remote: Remote, **filters: Any) -> None:
    """List the messages of all threads."""
    page = await remote.client.messages(**filters)
    rows = (
        [m.thread_id, m.id, local_time(m.timestamp), m.sender, m.to, m.status, m.error or preview(m.payload)]
        for m in page
    )
    headings = ["THREAD", "MESSAGE", "TIME", "FROM", "TO", "STATUS", "ERROR OR PAYLOAD"]
    _list(remote, page, "such messages" if _any_given(filters) else "messages", headings, rows)


def _list(
    remote: Remote, page: Page[Any], plural: str, headings: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    if remote.as_json:
        remote.report(page.raw)
    elif not page.total:
        echo_err(f"There are no {plural}")
    else:
        table(headings, rows)
        if len(page) < page.total:
            echo_err(f"{len(page):,} of {page.total:,} {plural}; --limit and --offset show others")


@remote_command
@click.option("--thread", "threads", metavar="ID", multiple=True, help="Only this thread. May be repeated.")
@click.option("--agent", "agents", metavar="NAME", multiple=True, help="Only this agent. May be repeated.")
@click.option("--event", "kinds", metavar="KIND", multiple=True, help="Only this kind. May be repeated.")
@click.option(
    "--since", metavar="SEQ", type=click.IntRange(0), help="Begin after this event; 0 is the start."
)
async def watch(remote: Remote, **filters: Any) -> None:
    """Print events as they happen, across restarts."""
    states_wanted = remote.as_json or "agent_state" in filters["kinds"]
    if filters["agents"] and not remote.as_json:
        with suppress(ClientError):  # An end user may not list them. Other trouble is reported below.
            await _warn_of_unknown_agents(remote, filters["agents"])
    async with remote.client.events(**filters) as events:
        async for event in events:
            if event.kind != "agent_state" or states_wanted:
                remote.report(event.raw, event_line(event))


async def _warn_of_unknown_agents(remote: Remote, names: Sequence[str]) -> None:
    known = ["console", *(agent.name for agent in await remote.client.agents(builtin=True))]
    for name in names:
        if name.partition("/")[0] not in known:  # No error: a reload may add it, or have removed it.
            echo_err(f"There is no agent {name!r} at present{suggestion(name, known)}")


@remote_command
@_thread
async def kill(remote: Remote, thread_id: str) -> None:
    """End a thread for good: stop its steps and drop its mail."""
    await remote.client.kill(thread_id)
    remote.report({"thread_id": thread_id, "status": "killed"}, f"Killed {thread_id}")


@remote_command
@_thread
async def cancel(remote: Remote, thread_id: str) -> None:
    """Stop a thread's present work, and keep the thread."""
    ids = await remote.client.cancel(thread_id)
    words = f"Cancelled: {', '.join(ids)}" if ids else "The thread has no work to cancel"
    remote.report({"thread_id": thread_id, "message_ids": ids}, words)


@remote_command
@_thread
@_messages
async def retry(remote: Remote, thread_id: str, message_ids: Sequence[str]) -> None:
    """Queue a thread's dead letters again.

    With no MESSAGE ids, all that are not handled.
    """
    queued = await remote.client.retry(thread_id, message_ids or None)
    remote.report({"thread_id": thread_id, "message_ids": queued}, f"Queued again: {', '.join(queued)}")


@remote_command
@_thread
@_messages
async def dismiss(remote: Remote, thread_id: str, message_ids: Sequence[str]) -> None:
    """Set a thread's dead letters aside for good.

    With no MESSAGE ids, all of them, handled or not.
    """
    ids = await remote.client.dismiss(thread_id, message_ids or None)
    remote.report({"thread_id": thread_id, "message_ids": ids}, f"Dismissed: {', '.join(ids)}")


@remote_command
@_thread
@click.argument("message_id", metavar="MESSAGE")
async def unschedule(remote: Remote, thread_id: str, message_id: str) -> None:
    """Drop a delayed message that is not yet due."""
    await remote.client.unschedule(thread_id, message_id)
    remote.report(
        {"thread_id": thread_id, "message_id": message_id, "status": "dropped"}, f"Dropped {message_id}"
    )


@remote_command
@click.argument("agent")
async def pause(remote: Remote, agent: str) -> None:
    """Let an agent start no more steps."""
    await remote.client.pause(agent)
    remote.report({"agent": agent, "paused": True}, f"Paused {agent}")


@remote_command
@click.argument("agent")
async def resume(remote: Remote, agent: str) -> None:
    """Let a paused agent take its mail again."""
    await remote.client.resume(agent)
    remote.report({"agent": agent, "paused": False}, f"Resumed {agent}")


@remote_command
@click.option("--dry-run", is_flag=True, help="Change nothing, and list the messages that would break.")
async def reload(remote: Remote, dry_run: bool) -> None:
    """Take up the file, its schemas and its handlers."""
    changes = await remote.client.reload(dry_run=dry_run)
    remote.report(changes.raw, *(dry_run_lines(changes) if dry_run else [describe_reload(changes)]))
    if changes.would_break_total or changes.unchecked:
        raise click.exceptions.Exit(ExitCode.THREAD_FAILED)


@remote_command
async def stop(remote: Remote) -> None:
    """Stop the organism, after its grace period."""
    await remote.client.stop()
    remote.report({"status": "stopping"}, "Stopping")


@remote_command
@_of_agent
@_of_thread
@_since
@_until
@_limit
@_offset
async def approvals(remote: Remote, **filters: Any) -> None:
    """List the messages that wait for a decision."""
    page = await remote.client.approvals(**filters)
    # Whole payloads: nobody should approve what was cut off.
    rows = ([message.id, message.sender, message.to, dumps(message.payload)] for message in page)
    _list(
        remote,
        page,
        "such approvals" if _any_given(filters) else "approvals",
        ["ID", "FROM", "TO", "PAYLOAD"],
        rows,
    )


@remote_command
@_approval
@click.option("--reason", help="What the handler is told, as ctx.approval.reason.")
async def approve(remote: Remote, approval_id: str, reason: str | None) -> None:
    """Let a held message through."""
    await remote.client.decide(approval_id, "approve", reason=reason)
    remote.report({"id": approval_id, "decision": "approve"}, f"Approved {approval_id}")


@remote_command
@_approval
@click.option("--reason", help="What the asker is told.")
async def deny(remote: Remote, approval_id: str, reason: str | None) -> None:
    """Refuse a held message."""
    await remote.client.decide(approval_id, "deny", reason=reason)
    remote.report({"id": approval_id, "decision": "deny"}, f"Denied {approval_id}")


@remote_command
@click.option("--by", metavar="NAME", help="Only what this key or user did.")
@click.option("--action", help="Only this action, such as thread.kill.")
@click.option("--target", metavar="ID", help="Only what was done to this thread, agent or run.")
@click.option("--before", metavar="TIME", callback=parse_time, help="Only older ones. ISO 8601.")
@_limit
async def audit(remote: Remote, **filters: Any) -> None:
    """List who steered the organism, and how."""
    entries = await remote.client.audit(**filters)
    if remote.as_json:
        remote.report({"entries": [entry.raw for entry in entries]})
    elif not entries:
        echo_err("There are no entries")
    else:
        table(["TIME", "BY", "ACTION", "TARGET", "DETAIL"], map(_audit_row, entries))
        if len(entries) == filters["limit"]:
            echo_err(f"--before {entries[-1].raw['at']} shows older ones")


def _audit_row(entry: AuditEntry) -> list[object]:
    action = entry.action + ("" if entry.confirmed else " (not confirmed)")
    return [local_time(entry.at), entry.by or "-", action, entry.target or "", entry.detail or ""]


COMMANDS = [
    audit, agents, threads, watch, cancel, kill, retry, dismiss, unschedule, pause, resume, reload, stop,
    messages, approvals, approve, deny,
]  # fmt: skip
