"""The agents of one version of the config, and what may be sent to whom. A reload makes a new registry."""

import inspect
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import TypeVar, cast

import attrs
import trio
from lxml import etree

from xmlpipeline.errors import Invalid, Malformed, NotFound, Refusal, suggestion
from xmlpipeline.introspection import is_payload_class
from xmlpipeline.journal import Message
from xmlpipeline.journal.memos import StoredPayload
from xmlpipeline.payloads import (
    ANY_RESULT,
    TEXT_REPLY,
    AnyResult,
    Document,
    DocumentType,
    Payload,
    PayloadType,
    SchemaError,
    TypeCatalog,
)
from xmlpipeline.payloads.base import require_within
from xmlpipeline.pump.failures import AgentError, describe
from xmlpipeline.pump.resources import Resources
from xmlpipeline.pump.unlisted import UNCHECKED_ARGUMENTS, Unlisted
from xmlpipeline.serialization import Codec
from xmlpipeline.settings import OrganismSpec
from xmlpipeline.settings.secrets import MASK
from xmlpipeline.settings.specs import CONSOLE, AgentSpec

T = TypeVar("T")

MAX_KEY_LENGTH = 200


@attrs.define(eq=False, weakref_slot=False)
class ValidatedMessage:
    """A checked payload with an address."""

    to: str
    payload: Payload
    type: PayloadType
    exempt: bool = False
    """Its receiver's approval function has said that it need not be held."""

    def stored(self) -> StoredPayload:
        return StoredPayload(self.type.ref, self.payload.xml, self.payload.view)


class Registry:
    """Agents by name, and the services of built-in ones. It never changes, so any thread may use it."""

    def __init__(
        self,
        spec: OrganismSpec,
        agents: Iterable[AgentSpec],
        services: Iterable[object] = (),
        unlisted: Unlisted | None = None,
        types: Iterable[PayloadType] = (),
        resources: Resources | None = None,
    ) -> None:
        """`agents` are the spec's own, each with a handler, and the built-in ones.

        `types` are those that stored answers may have, even when no agent declares them.
        """
        self.spec = spec
        self.resources = resources
        self.unlisted = unlisted or Unlisted()
        self.agents = {agent.name: agent for agent in agents}
        self.limits = spec.limits
        self.redact = spec.redact
        self.with_async_handler = {name for name, agent in self.agents.items() if is_async(agent.handler)}
        self.stateless = {name for name, agent in self.agents.items() if agent.stateless}
        self.need_approval = {name for name, agent in self.agents.items() if agent.approval}
        self.approval_functions = {
            name: (agent.approval_function, trio.CapacityLimiter(agent.concurrency))
            for name, agent in self.agents.items()
            if agent.approval_function is not None
        }
        """By agent, each with the limit on the threads that run it."""
        declared = [kind for agent in self.agents.values() for kind in (agent.payload, agent.reply) if kind]
        self.types = TypeCatalog([TEXT_REPLY, *types, *declared], modules=spec.modules)
        self.has_documents = any(isinstance(kind, DocumentType) for kind in declared)
        self.codec = Codec(spec.modules)
        self._services = {OrganismSpec: spec} | {type(service): service for service in services}

    def service(self, kind: type[T]) -> T:
        """What built-in handlers share, such as model clients; also the `OrganismSpec` itself."""
        return cast(T, self._services[kind])

    def find(self, address: str, *, builtin: bool = True) -> AgentSpec:
        """The agent at `name` or `name/key`."""
        name, slash, key = address.partition("/")
        spec = self.agents.get(name)
        if spec is None or (not builtin and spec.builtin):
            self.unlisted.refuse(name)
            known = [other.name for other in self.agents.values() if not other.builtin]
            raise NotFound(f"there is no agent {name[:MAX_KEY_LENGTH]!r}{suggestion(name, known)}")
        if slash and not (0 < len(key) <= MAX_KEY_LENGTH and key.isprintable()):
            raise Malformed(
                f"the key after {name + '/'!r} must be 1 to {MAX_KEY_LENGTH} printable characters"
            )
        return spec

    def accept(self, address: str, value: object, *, builtin: bool = True) -> ValidatedMessage:
        """Check an instance, a dict or an XML element against the schema of the agent that it is for."""
        return self._checked(address, value, self.find(address, builtin=builtin).payload)

    def accept_edit(self, held: Message, value: object) -> ValidatedMessage:
        """Check what is to replace a held message. Of a document, what `value` does not change is kept.

        A mask that is left where a secret was is refused. To put the secret back instead would let an
        editor who may not read it send it elsewhere.
        """
        edited = self._checked(held.recipient, value, self.find(held.recipient).payload, held.xml)
        payload = edited.payload
        if payload.xml.count(MASK) > held.xml.count(MASK) and (
            (held.shown_xml and MASK in payload.secrets) or self.redact(held.xml) != held.xml
        ):
            raise Invalid(
                f"the edit has {MASK} in place of a secret. It replaces the whole payload, so give the "
                "secret's value again, or approve the message as it is"
            )
        return edited

    def route(self, sender: AgentSpec, address: str, value: object) -> ValidatedMessage:
        """Check a message from a handler. Raises `AgentError`."""
        if not isinstance(address, str):
            raise TypeError(f"an address is an agent's name, not {type(address).__name__}")
        try:
            if address == CONSOLE:
                return self._own_type(CONSOLE, value, sender.reply or self._undeclared(sender, value))
            unlisted = self.unlisted.servers and self.unlisted.server_of(address)
            if unlisted and sender.may_address(address.partition("/")[0]):
                return self._checked(address, {"arguments": value}, UNCHECKED_ARGUMENTS)
            receiver = self.find(address)
            if not sender.may_address(receiver.name):
                raise NotFound(f"not a peer of {sender.name}; add it to that agent's `peers`")
            return self._checked(address, value, receiver.payload)
        except Refusal as refusal:
            raise AgentError(address, describe(refusal), "refused") from None

    def answer(self, sender: AgentSpec, address: str, value: object) -> ValidatedMessage:
        """Check what a handler returned against its declared reply, or else against its own class."""
        try:
            if sender.reply is not None:
                return self._checked(address, value, sender.reply)
            return self._own_type(address, value, self._undeclared(sender, value))
        except Invalid as invalid:
            hint = ""
            if sender.reply is None and not is_instance(value) and not isinstance(value, AnyResult):
                with suppress(Invalid):
                    return self._checked(address, value, sender.payload)
                hint = " (with no `reply` declared, return {'text': ...}, an instance, or its own payload)"
            raise Invalid(f"the handler's answer is invalid{hint}: {describe(invalid)}") from None

    def replays_strictly(self, agent: AgentSpec) -> bool:
        return (agent.replay or self.spec.organism.replay) == "strict"

    def _undeclared(self, sender: AgentSpec, value: object) -> PayloadType:
        """The type of a dict or an element that goes back, from an agent with no declared reply."""
        if isinstance(value, etree._Element):
            return TEXT_REPLY if value.tag == TEXT_REPLY.name != sender.payload.name else sender.payload
        if isinstance(value, AnyResult):
            return ANY_RESULT
        if not isinstance(value, Document) or (kind := value.kind) is None:
            return TEXT_REPLY
        if [*value] == ["text"] and "text" not in kind.json_schema().get("properties", ()):
            return TEXT_REPLY
        return self.types.find(kind.ref) or kind

    def _own_type(self, address: str, value: object, for_dicts: PayloadType) -> ValidatedMessage:
        if isinstance(value, dict | etree._Element):
            return self._checked(address, value, for_dicts)
        if not is_instance(value):
            wanted = "an instance of an attrs class, a dataclass or a pydantic model, or a dict"
            raise Invalid(f"a payload is {wanted}, not {type(value).__name__}")
        try:
            kind = self.types.of_instance(value)
        except SchemaError as error:
            raise Invalid(str(error)) from None
        return self._checked(address, value, kind)

    def _checked(
        self, address: str, value: object, kind: PayloadType, replaces: str | None = None
    ) -> ValidatedMessage:
        if replaces is None or isinstance(value, etree._Element):
            payload = kind.check_within(value, self.limits.max_payload)
        else:
            payload = kind.edit(replaces, value)
            require_within(payload.xml, self.limits.max_payload)
        return ValidatedMessage(address, payload, kind)


def check_name(name: object) -> str:
    """The name of a signal, an event or a `once`. Raises `ValueError`."""
    if not isinstance(name, str) or not 0 < len(name) <= MAX_KEY_LENGTH or not name.isprintable():
        raise ValueError(f"a key or name must be text of 1 to {MAX_KEY_LENGTH} printable characters")
    return name


def is_instance(value: object) -> bool:
    return is_payload_class(type(value))


def is_async(function: object) -> bool:
    while isinstance(function, partial):
        function = function.func
    return inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)
