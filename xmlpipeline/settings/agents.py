"""An entry of `agents:`, as it is written, and how it becomes an `AgentSpec`."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

import attrs

from xmlpipeline.payloads import PayloadType, SchemaError, inline_type
from xmlpipeline.settings.approval import Approval, of_the_payload
from xmlpipeline.settings.field_types import (
    AGENT,
    MCP_SERVER,
    AgentOrTool,
    Count,
    Declaration,
    Duration,
    ExistingFile,
    Prompt,
)
from xmlpipeline.settings.functions import FunctionAgent, function_agent
from xmlpipeline.settings.handlers import (
    ClassName,
    Function,
    Handler,
    InlineFields,
    annotated_class,
    compile_inline,
)
from xmlpipeline.settings.handoffs import check_handoffs
from xmlpipeline.settings.load_context import LoadContext, Section
from xmlpipeline.settings.mistakes import Mistake, Place, Reported
from xmlpipeline.settings.models import ModelDriven
from xmlpipeline.settings.nodes import MappingNode
from xmlpipeline.settings.reader import Role, StructType
from xmlpipeline.settings.specs import (
    BUILTIN_PREFIX,
    CONSOLE,
    DEFAULT_CONCURRENCY,
    DEFAULT_TIMEOUT,
    AgentSpec,
    Loop,
    ReplayMode,
    Retry,
)

MAX_NAME_LENGTH = 100

MODEL_TIMEOUT = 3600.0
"""A model's one step makes many slow calls, each of which has a deadline of its own."""


class _AgentName(Declaration):
    def parse(self, text: str, context: LoadContext) -> str:
        if text == CONSOLE:
            raise Mistake(f"{CONSOLE!r} is the name of the world outside; choose another")
        if text.startswith(BUILTIN_PREFIX):
            raise Mistake(f"names that start with {BUILTIN_PREFIX!r} are kept for built-in agents")
        if "/" in text:
            raise Mistake("an agent's name cannot hold '/', which starts an actor's key, as in worker/3")
        if not text.strip(".") or len(text) > MAX_NAME_LENGTH or not all(map(_is_name_character, text)):
            raise Mistake(
                f"expected up to {MAX_NAME_LENGTH} letters, digits, '-', '_' and '.', with no spaces"
            )
        return text


def _is_name_character(character: str) -> bool:
    return character in "-_." or unicodedata.category(character)[0] in "LMN"


class _Peer(AgentOrTool):
    def resolve(self, name: str, place: Place, context: LoadContext) -> None:
        if name in ("all", "any") and name not in context.names[AGENT].keys() | context.names[MCP_SERVER]:
            context.report(place, f'unknown agent {name!r}; everyone is written "*"')
        elif name not in ("*", CONSOLE):
            super().resolve(name, place, context)


@attrs.frozen(kw_only=True)
class AgentEntry:
    """One entry of `agents:`: a name, what it takes, what it does with that, and whom it may address."""

    name: Annotated[str, _AgentName(AGENT)]
    description: Prompt = ""
    """Shown in the API, and to the models that may call this agent."""
    agent: bool | None = None
    """The API's is_agent. True by default where there is a model."""
    function: Annotated[Callable[..., Any] | None, Function()] = None
    """A plain function, imported relative to this file: its parameters are the payload."""
    handler: Annotated[Callable[[Any, Any], Any] | None, Handler()] = None
    """A function of (payload, ctx), imported relative to this file."""
    driven_by: Annotated[ModelDriven | None, Role.FLAT] = None
    payload: Annotated[MappingNode | None, InlineFields()] = None
    """The payload's fields and their types."""
    payload_class: Annotated[PayloadType | None, ClassName()] = None
    """A dataclass, an attrs class, a pydantic model or a TypedDict."""
    schema: ExistingFile | None = None
    """An existing XSD. The handler gets a dict."""
    root: str | None = None
    """Which of the XSD's elements is the payload."""
    reply: Annotated[MappingNode | None, InlineFields()] = None
    reply_class: Annotated[PayloadType | None, ClassName()] = None
    reply_schema: ExistingFile | None = None
    """An existing XSD for its answers."""
    reply_root: str | None = None
    """Which of that XSD's elements is the answer."""
    catalog: ExistingFile | None = None
    """An OASIS XML catalog, which says where the files that the XSDs import are."""
    peers: tuple[Annotated[str, _Peer(AGENT)], ...] = ()
    """Whom this agent may address. "*" is everyone."""
    public: bool = False
    """Callers with the role user may inject to this agent."""
    concurrency: Count = DEFAULT_CONCURRENCY
    """Steps running at once, across threads."""
    timeout: Duration | None = None
    """The running time of a step, in which waiting does not count: by default 300s, or 1h with a model."""
    retry: Retry = attrs.field(factory=Retry)
    approval: Annotated[bool | Callable[[Any], Any], Approval()] = False
    """A person lets each message through; or each for whose payload this function returns True."""
    stateless: bool | None = None
    """No state and no ordering: a thread's messages may run side by side. True for a function with no ctx."""
    replay: ReplayMode | None = None
    """What becomes of a repeated step that takes another course: by default, as under `organism`."""
    loop: Loop | None = None
    """The event loop on which its function or handler runs: by default, as under `organism`."""
    record: bool = True
    """Keep what its steps have recorded after they have ended, to be looked at and exported."""


_PAYLOAD_KEYS = ("payload", "payload_class", "schema")
_EXCLUSIVE = (("function", "handler", "model"), _PAYLOAD_KEYS, ("reply", "reply_class", "reply_schema"))


class AgentEntryType(StructType):
    """Reads an agent into an `AgentSpec`. It goes on past wrong keys, to report all mistakes together."""

    def __init__(self) -> None:
        super().__init__(AgentEntry)

    def build(self, values: dict[str, Any], section: Section) -> AgentSpec:
        entry = AgentEntry(**{"name": "agent", **values})
        _check_keys(section)
        section.context.after_reading.append(lambda: _check_not_a_tool(entry.name, section))
        if section.given("handoffs"):
            section.context.after_building.append(
                lambda spec: check_handoffs(entry.name, section, spec.agents)
            )
        payload = reply = adapted = None
        with suppress(Reported):
            reply = entry.reply_class or _xsd(entry, "reply", section) or _inline(entry, "reply", section)
        with suppress(Reported):
            if adapted := _function_agent(entry, reply, section):
                payload, reply = adapted.payload, adapted.reply
            else:
                payload = entry.payload_class or _inferred_class(entry, section)
                payload = payload or _payload_type(entry, section)
        if payload is None or section.failed:
            raise Reported
        needs_no_state = adapted is not None and not adapted.takes_context
        return AgentSpec(
            name=entry.name,
            description=entry.description or (adapted.description if adapted else ""),
            is_agent=entry.driven_by is not None if entry.agent is None else entry.agent,
            handler=adapted.handler if adapted else entry.handler,
            function=entry.function,
            driven_by=entry.driven_by,
            payload=payload,
            payload_class=f"{payload.cls.__module__}.{payload.cls.__qualname__}" if payload.cls else None,
            reply=reply,
            peers=("*",) if set(entry.peers) == {"*"} else tuple(dict.fromkeys(entry.peers)),
            concurrency=entry.concurrency,
            timeout=entry.timeout or (MODEL_TIMEOUT if entry.driven_by else DEFAULT_TIMEOUT),
            retry=entry.retry,
            public=entry.public,
            approval=entry.approval is not False,
            approval_function=_approval_function(entry, payload, section),
            stateless=needs_no_state if entry.stateless is None else entry.stateless,
            replay=entry.replay,
            record=entry.record,
            takes_context=not needs_no_state,
            loop=entry.loop,
        )


def _approval_function(
    entry: AgentEntry, payload: PayloadType, section: Section
) -> Callable[[Any], Any] | None:
    if isinstance(entry.approval, bool):
        return None
    try:
        return of_the_payload(entry.approval, payload, by_name=entry.function is not None)
    except Mistake as mistake:
        section.report(f"approval: {mistake.problem}", "approval")
        raise Reported from None


def _mentions(section: Section, *keys: str) -> bool:
    return any(section.given(key) or key in section.failed for key in keys)


def _check_keys(section: Section) -> None:
    for keys in _EXCLUSIVE:
        given = [key for key in section.node.entries if key in keys]
        for extra in given[1:]:
            section.report(f"{given[0]!r} and {extra!r} cannot both be given; keep one", extra)
    if not _mentions(section, "function", "handler", "model"):
        section.report("an agent needs a 'function', a 'handler' or a 'model'")
    for key in filter(section.given, _PAYLOAD_KEYS) if section.given("function") else ():
        section.report(f"a function's parameters are its payload; remove {key!r}, or use 'handler'", key)
    if section.given("loop") and section.given("model"):
        section.report("'loop' says where your own code runs, and an agent with a 'model' has none", "loop")
    for root, schema in (("root", "schema"), ("reply_root", "reply_schema")):
        if section.given(root) and not _mentions(section, schema):
            section.report(f"{root!r} names an element of an XSD, so it needs {schema!r}", root)
    if section.given("catalog") and not _mentions(section, "schema", "reply_schema"):
        section.report("'catalog' finds an XSD's imports, so it needs 'schema' or 'reply_schema'", "catalog")


def _check_not_a_tool(name: str, section: Section) -> None:
    server = name.partition(".")[0]
    if server in section.names(MCP_SERVER):
        section.report(f"this name is taken by the MCP server {server!r} and its tools", "name")


def _function_agent(entry: AgentEntry, reply: PayloadType | None, section: Section) -> FunctionAgent | None:
    if entry.function is None:
        return None
    try:
        return function_agent(entry.function, entry.name, root_name(entry.name), reply)
    except Mistake as mistake:
        section.report(f"function: {mistake.problem}", "function")
        raise Reported from None


def _inferred_class(entry: AgentEntry, section: Section) -> PayloadType | None:
    if entry.handler is None or _mentions(section, *_PAYLOAD_KEYS):
        return None
    try:
        found = annotated_class(entry.handler)
    except Mistake as mistake:
        section.report(f"handler: {mistake.problem}", "handler")
        raise Reported from None
    if found is None:
        section.report(
            "this agent has no payload; give 'payload', 'payload_class' or 'schema', "
            "or annotate the handler's first parameter with a payload class, such as a dataclass"
        )
        raise Reported
    return found


def _payload_type(entry: AgentEntry, section: Section) -> PayloadType | None:
    ref = f"{entry.name}/payload"
    if entry.schema:
        return _xsd(entry, "payload", section)
    if entry.payload is None and entry.driven_by:
        return inline_type(root_name(entry.name), {"text": "str"}, ref)
    return _inline(entry, "payload", section)


def _xsd(entry: AgentEntry, role: str, section: Section) -> PayloadType | None:
    prefix = "reply_" if role == "reply" else ""
    path, root = (entry.reply_schema, entry.reply_root) if prefix else (entry.schema, entry.root)
    if path is None:
        return None
    if "catalog" in section.failed:
        raise Reported
    try:
        kind = section.context.xsds.load(path, root, f"{entry.name}/{role}", entry.catalog, f"{prefix}root")
    except SchemaError as error:
        section.report(f"{prefix}schema: {error}", f"{prefix}schema")
        raise Reported from None
    section.context.files += kind.sources
    return kind


def _inline(entry: AgentEntry, key: str, section: Section) -> PayloadType | None:
    fields, suffix = (entry.reply, "Reply") if key == "reply" else (entry.payload, "")
    if fields is None:
        return None
    return compile_inline(fields, root_name(entry.name) + suffix, f"{entry.name}/{key}", key, section.context)


def root_name(agent: str) -> str:
    """The element that holds an inline payload: `ResponseHandler` for `response-handler`."""
    name = "".join(word[:1].upper() + word[1:] for word in re.split(r"[-_.]", agent))
    name = name if name[:1].isalpha() else f"Agent{name}"
    if not name.isascii():
        try:
            inline_type(name, {}, name)
        except SchemaError:
            return "Payload"  # XML Schema 1.0 allows only some scripts in names.
    return name
