"""Recorded payloads under today's types, and recorded calls as the memos that a step is given."""

import json
import math
import sys
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any

from xmlpipeline.errors import Refusal
from xmlpipeline.journal import agent_of, memos
from xmlpipeline.journal.memos import Memo, State, StoredPayload
from xmlpipeline.models import TOOL_REPLY
from xmlpipeline.models.chat import Completion, ToolCall, Turn
from xmlpipeline.models.toolbox import tool_names
from xmlpipeline.payloads import ANY_RESULT, TEXT_REPLY, DocumentType, Payload, PayloadType
from xmlpipeline.pump import Registry
from xmlpipeline.pump.failures import describe
from xmlpipeline.recording.format import RecordedCall, RecordedReply
from xmlpipeline.serialization.values import tagged
from xmlpipeline.settings import OrganismSpec
from xmlpipeline.settings.secrets import MASK

_OWN_VALUES = ("xmlpipeline.payloads.file", "xmlpipeline.patterns.")


class Unfit(Exception):
    """A recorded payload does not fit today's type. The message says how."""


def usable_classes(spec: OrganismSpec) -> Callable[[type], bool]:
    """The classes that a recording may name: of the organism's code, and of the packages which that imports.

    An exception of any loaded module will do, since none of its constructors is run.
    """
    named = [
        str(a.shown.get(key, "")) for a in spec.agents for key in ("handler", "function", "payload_class")
    ]
    packages = {_package(name) for name in (*spec.modules, *named)}
    own = [*spec.modules.values(), *(m for name, m in [*sys.modules.items()] if _package(name) in packages)]
    for value in (value for module in own for value in [*getattr(module, "__dict__", {}).values()]):
        if isinstance(value, ModuleType):
            packages.add(_package(value.__name__))
        else:
            packages.add(_package(str((value if isinstance(value, type) else type(value)).__module__)))
    packages = (packages | sys.stdlib_module_names | {"pydantic", "pydantic_core"}) - {"xmlpipeline"}

    def is_usable(cls: type) -> bool:
        module = cls.__module__
        return issubclass(cls, Exception) or _package(module) in packages or module.startswith(_OWN_VALUES)

    return is_usable


def _package(module: str) -> str:
    return module.replace(":", ".").partition(".")[0]


def read_payload(kind: PayloadType, view: Any, xml: str | None = None) -> Payload:
    """Where `***` does not fit a secret field, the type's example stands in. Raises `Unfit`."""
    try:
        return kind.from_xml(xml) if xml and isinstance(kind, DocumentType) else kind.from_json(view)
    except Refusal as refusal:
        problem = describe(refusal)
    if MASK not in json.dumps(view):
        raise Unfit(problem)
    with suppress(Refusal):
        return kind.from_json(_filled(view, kind.example()))
    raise Unfit(f"{problem} (where the recording has {MASK} for a secret, you can write a made-up value)")


def _filled(view: Any, example: Any) -> Any:
    if isinstance(view, dict) and isinstance(example, dict):
        other = next(iter(example.values()), None)
        return {key: _filled(member, example.get(key, other)) for key, member in view.items()}
    if isinstance(view, list) and isinstance(example, list) and example:
        return [_filled(item, example[min(index, len(example) - 1)]) for index, item in enumerate(view)]
    return example if view == MASK and example is not None else view


class Outcomes:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._tools = {tool_names([name])[0]: agent.payload for name, agent in registry.agents.items()}
        declared = [kind for agent in registry.agents.values() for kind in agent.types.values()]
        self._declared = {kind.ref: kind for kind in (TEXT_REPLY, ANY_RESULT, TOOL_REPLY, *declared)}

    def memo(self, call: RecordedCall, position: int) -> Memo:
        """Raises `Unfit`."""
        order = call.order
        return Memo(
            self._state(call),
            edited=None if call.edited is None else _compact(call.edited),
            task=order.task or "",
            position=position,
            delay=order.delay or 0,
            order=0 if call.outcome == "open" else order.number,
            received=order.number,
            optional=bool(order.optional) and call.outcome != "open",
            expired=order.expired,
        )

    def _state(self, call: RecordedCall) -> State:
        match call.outcome, call.kind:
            case "open", _:
                return memos.Open(math.inf)
            case "abandoned", _:
                return memos.Abandoned()
            case "failed", "once" | "model":
                plain = tagged("error", {"classes": ["builtins:Exception"], "text": call.error})
                return memos.Raised(_compact(call.exception or plain))
            case "failed", _:
                return memos.Failure(call.error or "", call.reason or "failed", call.agent)
            case _, "ask":
                answer = None if call.type is None else self._answer(call, call.type)
                return memos.Reply(answer, call.agent or call.name)
            case _, "sleep":
                return memos.Elapsed()
            case _, "wait":
                return memos.Value(_compact(call.value))
        if call.type is not None:
            return memos.Instance(self._answer(call, call.type))
        return memos.Returned(_compact(self._completion(call.reply) if call.reply else call.value))

    def _answer(self, call: RecordedCall, ref: str) -> StoredPayload:
        registry = self._registry
        kind = self._declared.get(ref)
        if kind is None and registry.codec.loaded_class(ref.partition("[")[0]) is not None:
            kind = registry.types.find(ref)
        if kind is None and (agent := registry.agents.get(agent_of(call.agent or call.name))):
            kind = agent.reply
        if kind is None:
            raise Unfit(f"the answer of {call.name} is a {ref}, which is gone; declare that agent's `reply`")
        try:
            payload = read_payload(kind, call.value, call.xml)
        except Unfit as unfit:
            raise Unfit(f"the recorded answer of {call.name} does not fit today's type: {unfit}") from None
        return StoredPayload(kind.ref, payload.xml, payload.view)

    def _completion(self, reply: RecordedReply) -> dict[str, Any]:
        calls = tuple(ToolCall(c.id, c.name, self._arguments(c.name, c.arguments)) for c in reply.tool_calls)
        return Completion(
            turn=Turn("assistant", reply.text, calls),
            stop=reply.stop,
            model=reply.model,
            meant=reply.meant or "",
            written=reply.written or "",
            unreadable=reply.unreadable or "",
            limit=reply.limit or "",
        ).to_json()

    def _arguments(self, tool: str, arguments: Any) -> str:
        if isinstance(arguments, str):
            return arguments
        if MASK in json.dumps(arguments) and (kind := self._tools.get(tool)):
            try:
                kind.from_json(arguments)
            except Refusal:
                arguments = _filled(arguments, kind.example())
        return json.dumps(arguments, ensure_ascii=False)


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)
