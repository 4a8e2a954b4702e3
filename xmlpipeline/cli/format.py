"""Records and events as lines for people."""

from datetime import datetime
from typing import TYPE_CHECKING, Any

from xmlpipeline import client
from xmlpipeline.cli.files import without_file_data
from xmlpipeline.client.wire import dumps

if TYPE_CHECKING:
    from xmlpipeline import organism

MAX_PREVIEW_LENGTH = 200


def local_time(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"


def preview(payload: Any) -> str:
    text = dumps(without_file_data(payload))
    return text if len(text) <= MAX_PREVIEW_LENGTH else f"{text[:MAX_PREVIEW_LENGTH]}..."


def payload_lines(value: Any) -> list[str]:
    """A payload as an outline, in which text keeps its line breaks, and a file is one line."""
    return _outline(without_file_data(value))


def _outline(value: Any) -> list[str]:
    if isinstance(value, str) and value.strip():
        return value.replace("\r\n", "\n").replace("\t", "    ").split("\n")
    if not isinstance(value, dict | list) or not value:
        return [dumps(value)]
    lines = []
    if isinstance(value, list):
        for item in value:
            first, *rest = _outline(item)
            lines += [f"- {first}", *indented(rest)]
        return lines
    for key, item in value.items():
        inner = _outline(item)
        below = len(inner) > 1 or (isinstance(item, dict | list) and item)
        lines += [f"{key}:", *indented(inner)] if below else [f"{key}: {inner[0]}"]
    return lines


def indented(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def message_lines(message: client.Message) -> list[str]:
    """A dead letter or a delayed message comes with its id, which other commands take."""
    handled = ", handled" if message.handled else ""
    due = f" for {local_time(message.due_at)}" if message.due_at and message.status == "scheduled" else ""
    status = "" if message.status == "done" else f"  [{message.status}{handled}{due}]"
    error = f": {message.error}" if message.error else ""
    heading = f"{local_time(message.timestamp)}  {message.sender} -> {message.to}  {message.payload_type}"
    if message.by:
        heading += f"  by {message.by}"
    if message.status in ("failed", "scheduled"):
        heading += f"  {message.id}"
    return [heading + status + error, *indented(payload_lines(message.payload))]


def describe_reload(changes: "organism.Changes | client.Changes", heading: str = "Reloaded") -> str:
    groups = {
        "added": changes.added,
        "removed": changes.removed,
        "changed": changes.changed,
        "a restart is needed for": changes.needs_restart,
    }
    parts = [f"{label} {', '.join(names)}" for label, names in groups.items() if names]
    otherwise = "the sources have changed" if changes.sources_changed else "nothing has changed"
    return f"{heading}: {'; '.join(parts) or otherwise}"


def dry_run_lines(changes: client.Changes) -> list[str]:
    lines = [describe_reload(changes, "Dry run")]
    for each in changes.would_break:
        lines += [f"Thread {each.thread_id}, message {each.message_id} to {each.to}", f"  {each.reason}"]
    lines.append(f"Unfinished messages that would break: {changes.would_break_total} of {changes.checked}")
    if len(changes.would_break) < changes.would_break_total:
        lines.append(f"Only the oldest {len(changes.would_break)} are listed")
    if changes.unchecked:
        lines.append(f"There was no time to check {changes.unchecked} more")
    return lines


def event_line(event: client.Event) -> str:
    stamp = event.raw.get("timestamp")
    moment = datetime.fromisoformat(stamp).astimezone() if stamp else datetime.now()
    return f"{moment:%H:%M:%S}  {event.thread_id or '-':36}  {event.kind:18}  {_summary(event)}".rstrip()


def _summary(event: client.Event) -> str:
    raw = event.raw
    if message := event.message:
        return f"{message.sender} -> {message.to}  {preview(message.payload)}"
    match event.kind:
        case "connected":
            name = raw["organism"]["name"] if raw["organism"] else "your threads"
            return f"{name}, after event {event.seq}"
        case "disconnected" | "gap":
            return str(raw.get("message", ""))
        case "thread_created":
            return ""
        case "thread_updated":
            return f"{raw['status']}: {raw['error']}" if raw.get("error") else str(raw["status"])
        case "error":
            return f"{raw['agent']}: {raw['error']}"
        case "replay_diverged" if event.seq:
            return f"{raw['agent']}: {raw['difference']}"
        case "dead_letters_dismissed" if event.seq:
            return ", ".join(raw["message_ids"])
        case "agent_state":
            return f"{raw['agent']} is {raw['state']}"
    common = ("event", "seq", "thread_id", "timestamp", "message_id")
    return " ".join(f"{key}={preview(value)}" for key, value in raw.items() if key not in common)
