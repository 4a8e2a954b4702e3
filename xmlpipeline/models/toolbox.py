"""The tools of one loop: how they are named to the model, and how its calls are checked and made."""

import hashlib
import re
from collections.abc import Sequence

import attrs
import trio

from xmlpipeline.errors import Invalid, Refusal, suggestion
from xmlpipeline.models.attachments import Attachment, attach, take_files
from xmlpipeline.models.chat import NamedSchema, ToolCall
from xmlpipeline.models.context_window import shorten
from xmlpipeline.models.job import Job, Tool, ToolError, ToolResult
from xmlpipeline.models.mcp.records import repeats_text
from xmlpipeline.payloads import Payload, PayloadType, parse_json
from xmlpipeline.pump import AgentError, Context, System
from xmlpipeline.pump.failures import describe

MAX_NAME_LENGTH = 64
"""The providers agree on letters, digits, `_` and `-`, and the strictest allows this many."""

EDITED = "A person edited this call before it ran. Its arguments became: "

_TOLD_FOR_USERS = {"failed": "it failed", "denied": "a person did not approve it"}


def tool_names(wanted: Sequence[str]) -> list[str]:
    """Distinct names that every provider takes, and XML too. One that needs no change gets none."""
    names: list[str] = []
    for name in wanted:
        plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)
        plain = plain if re.match(r"[A-Za-z_]", plain) else f"_{plain}"
        if len(plain) > MAX_NAME_LENGTH or plain in names or (plain != name and plain in wanted):
            mark = hashlib.sha256(f"{name} {wanted[: len(names)].count(name)}".encode()).hexdigest()[:8]
            plain = f"{plain[: MAX_NAME_LENGTH - 9]}_{mark}"
        names.append(plain)
    return names


def view_text(view: str | None) -> str:
    """A payload as a model is shown it: the text, if it is one text field, and otherwise its JSON."""
    if view is None:
        return ""
    value = parse_json(view)
    if isinstance(value, dict) and repeats_text(value):
        return str(value["text"])
    if isinstance(value, dict) and len(value) == 1:
        [only] = value.values()
        if isinstance(only, str):
            return only
    return view


def model_view(view: str | None) -> tuple[str, tuple[Attachment, ...]]:
    """`view_text` with no base64: text files follow it as text, and other files are attachments."""
    bare, files = take_files(view) if view else (view, [])
    return attach(view_text(bare), files)


async def ask_text(ctx: Context, address: str, payload: object) -> str:
    """`ctx.ask`, with the answer as text for a model. Secret fields are masked, and images only named."""
    return model_view(await System(ctx).ask_view(address, payload))[0]


@attrs.frozen
class _Offered:
    tool: Tool
    type: PayloadType
    schema: NamedSchema


@attrs.frozen
class ValidCall:
    call: ToolCall
    tool: Tool
    arguments: Payload


class Toolbox:
    """The tools of one job. It validates the model's calls of them, and makes those that are valid."""

    def __init__(self, ctx: Context, job: Job) -> None:
        self._ctx = ctx
        self._job = job
        self._system = System(ctx)
        names = tool_names([tool.name or tool.address for tool in job.tools])
        self._offered = {name: self._offer(name, tool) for name, tool in zip(names, job.tools, strict=True)}
        self.schemas = tuple(offer.schema for offer in self._offered.values())

    def _offer(self, name: str, tool: Tool) -> _Offered:
        kind, description = tool.payload, tool.description
        if kind is None or description is None:
            agent = self._system.registry.find(tool.address)
            kind, description = kind or agent.payload, description or agent.description
        schema = kind.prompt_schema()
        description = description or schema.get("description", "")
        return _Offered(tool, kind, NamedSchema(name, schema, description, kind.name))

    def check(self, call: ToolCall) -> ValidCall | ToolResult:
        """The call made ready, or the error that answers it."""
        try:
            offer = self._offered.get(call.name)
            if offer is None:
                advice = suggestion(call.name, self._offered)
                raise Invalid(f"there is no tool {call.name[:100]!r}{advice}")
            return ValidCall(call, offer.tool, offer.type.from_json(parse_json(call.arguments, zeros=True)))
        except Refusal as refusal:
            return ToolResult(call, shorten(describe(refusal), 2000), failed=True, invalid=True)

    async def run(self, calls: Sequence[ValidCall | ToolResult]) -> list[ToolResult]:
        """Make the calls side by side. They are sent in order, which is the order one actor takes them in."""
        results: dict[int, ToolResult] = {}

        async def run_one(index: int, task_status: trio.TaskStatus[None]) -> None:
            task_status.started()
            call = calls[index]
            results[index] = await self._make(call) if isinstance(call, ValidCall) else call
            await self._job.observer.tool_ended(results[index])

        try:
            async with trio.open_nursery() as nursery:
                for index, call in enumerate(calls):
                    await self._job.observer.tool_started(call.call)
                    await nursery.start(run_one, index)
        except ExceptionGroup as group:
            raise group.exceptions[0] from None
        return [results[index] for index in range(len(calls))]

    async def _make(self, checked: ValidCall) -> ToolResult:
        began, tool = trio.current_time(), checked.tool
        failed = False
        files: tuple[Attachment, ...] = ()
        try:
            if tool.call is None:
                text, files = model_view(await self._system.ask_view(tool.address, checked.arguments.value))
            else:
                text = await tool.call(checked.arguments)
        except (AgentError, ToolError) as error:
            text, failed = self._system.clean(self._failure(error)), True
        text = shorten(self._system.registry.redact(text), self._job.max_tool_output)
        if edited := self._system.take_edit():
            edited = shorten(self._system.registry.redact(take_files(edited)[0]), self._job.max_tool_output)
            text = f"{EDITED}{edited}\n\n{text}"
        seconds = trio.current_time() - began
        return ToolResult(checked.call, text or "(no output)", failed, seconds=seconds, files=files)

    def _failure(self, error: AgentError | ToolError) -> str:
        """An end user can get a model to repeat what it knows, so theirs is told no cause and no reason."""
        if isinstance(error, AgentError) and error.reason in _TOLD_FOR_USERS and self._ctx.user is not None:
            return f"{error.agent}: {_TOLD_FOR_USERS[error.reason]}"
        return str(error)
