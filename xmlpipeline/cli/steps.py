"""The commands that show a thread's steps, and print its recording."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import click

from xmlpipeline.cli.format import indented, payload_lines, preview
from xmlpipeline.cli.options import Remote, remote_command
from xmlpipeline.cli.terminal import echo_err, escape_lines, portable_json, table
from xmlpipeline.client import Step

Json = Mapping[str, Any]


@remote_command
@click.argument("thread_id")
@click.argument("message_id", required=False)
@click.option("--requests", is_flag=True, help="Print each model call's request as its provider got it.")
async def step(remote: Remote, thread_id: str, message_id: str | None, requests: bool) -> None:
    """Show what a message's handler did. With no MESSAGE_ID, list the thread's steps."""
    if message_id is not None:
        found = await remote.client.step(thread_id, message_id)
        remote.report(found.raw, *_step_lines(found, requests))
        return
    steps = (await remote.client.export(thread_id))["steps"]
    if remote.as_json:
        remote.report({"steps": steps})
    else:
        rows = ([s["message_id"], s["from"], s["to"], s["status"], len(s["calls"])] for s in steps)
        table(["MESSAGE", "FROM", "TO", "STATUS", "CALLS"], rows)


@remote_command
@click.argument("thread_id")
async def export(remote: Remote, thread_id: str) -> None:
    """Print a thread's recording, which `replay` runs as a test."""
    recording = await remote.client.export(thread_id)
    click.echo(escape_lines(portable_json(_indented_json(recording))))
    if missing := sorted({each["to"] for each in recording["steps"] if not each["recorded"]}):
        echo_err(f"Not kept, and so not replayed: the recordings of {', '.join(missing)}")


def _indented_json(value: object) -> str:
    return json.dumps(value, indent=2, ensure_ascii=False, default=float)


def _step_lines(step: Step, requests: bool) -> Iterator[str]:
    yield f"{step.sender} -> {step.to}  [{step.status}]" + f"  attempt {step.attempt}" * (step.attempt > 1)
    yield from indented(payload_lines(step.payload))
    if not step.recorded:
        yield "Its recording is not kept."
    yield from _section("Approval", step.approval)
    yield from _section("State", step.state)
    told = None
    for number, call in enumerate(step.calls, 1):
        name = call["name"] if call["kind"] != "sleep" else f"{call.get('seconds', 'for ever')}"
        until = f" until {call['wakes_at']}" if "wakes_at" in call else ""
        message_id = f"  {call['message_id']}" if "message_id" in call else ""
        yield f"{number}. {call['kind']} {name}  [{call['outcome']}{until}]{message_id}"
        if (index := call.get("instructions", told)) != told:
            told, fixed = index, step.instructions[index]
            yield from indented([*_section("system", fixed["system"] or None)])
            yield from indented([*_section("tools", ", ".join(t["name"] for t in fixed["tools"]) or None)])
        yield from indented([*_call_lines(call, requests)])
    previous = None
    for failed in step.attempts:
        yield f"Attempt {failed['attempt']} failed: {failed['error']}"
        trace = failed["traceback"] or ""
        yield from indented(["The same traceback"] if trace and trace == previous else trace.splitlines())
        previous = trace
    yield from _section("Answer", step.answer)
    for verb, messages in (("Sent", step.sent), ("Started", step.started)):
        for message in messages:
            yield from _section(f"{verb} to {message['to']}", message["payload"])
    for change in step.state_changes:
        yield f"State change: {preview(change)}"
    yield from _section("Tags", step.tag_changes or None)
    if step.error and not step.attempts:
        yield from _section("Error", step.error)


def _call_lines(call: Json, requests: bool) -> Iterator[str]:
    for turn in call.get("turns", ()):
        yield from _section(turn["role"], turn["text"])
    if requests and "request" in call:
        yield from ["request:", *indented(_indented_json(call["request"]).split("\n"))]
    for key in ("payload", "edited", "failures", "value", "error"):
        yield from _section(key, _readable(call.get(key)))
    if reply := call.get("reply"):
        yield from _section("reasoning", reply.get("reasoning"))
        yield from _section("reply", reply["text"] or None)
        for tool in reply["tool_calls"]:
            yield f"calls {tool['name']} {preview(tool['arguments'])}"
    if usage := call.get("usage"):
        cost = "" if usage["cost"] is None else f", ${usage['cost']:.4f}"
        yield f"{usage['input_tokens']} tokens in, {usage['output_tokens']} out{cost}, {call['seconds']} s"


def _readable(value: Any) -> Any:
    """A stored result without what serves only to rebuild it: an instance becomes its fields."""
    match value:
        case {"$py": ["struct" | "model" | "namedtuple" | "wrapper" | "subclass", _, content, *_]}:
            return _readable(content)
        case {"$py": ["document", _, _, content] | ["tuple" | "set" | "frozenset" | "deque", content, *_]}:
            return _readable(content)
        case {"$py": ["enum", _, name, content]}:
            return name or _readable(content)
        case {"$py": [str(kind), *parts]}:
            return f"{kind}({', '.join(preview(_readable(part)) for part in parts)})"
        case dict():
            return {key: _readable(member) for key, member in value.items()}
        case list():
            return [_readable(item) for item in value]
    return value


def _section(title: str, value: Any) -> Iterator[str]:
    if value is not None:
        lines = payload_lines(value)
        below = len(lines) > 1 or (isinstance(value, dict | list) and value)
        yield from [f"{title}:", *indented(lines)] if below else [f"{title}: {lines[0]}"]


COMMANDS = [step, export]
