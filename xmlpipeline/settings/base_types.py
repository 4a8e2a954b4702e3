"""The field types of plain values and collections."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise
from typing import Any, ClassVar

import attrs

from xmlpipeline.settings.load_context import LoadContext
from xmlpipeline.settings.mistakes import Mistake, Reported, quoted
from xmlpipeline.settings.nodes import (
    MappingNode,
    Node,
    ObjectNode,
    ScalarNode,
    SequenceNode,
    is_null,
    json_scalar,
    to_data,
)
from xmlpipeline.settings.secrets import secrets_in

Schema = dict[str, Any]


class FieldType(ABC):
    """Reads one kind of value from the YAML tree, and describes the same kind in JSON Schema."""

    node_types: ClassVar[tuple[type, ...]] = (ScalarNode,)
    """The kinds of node that `convert` is given."""

    @property
    @abstractmethod
    def expected(self) -> str:
        """Completes "expected ...": `a whole number`."""

    @abstractmethod
    def convert(self, node: Any, context: LoadContext) -> Any:
        """Raises `Mistake`, or `Reported` after telling `context` what is wrong."""

    @abstractmethod
    def schema(self) -> Schema: ...

    def read(self, node: Node, context: LoadContext, label: str) -> Any:
        """The value; or `Reported`, with each mistake on record under `label`."""
        try:
            if not isinstance(node, self.node_types):
                raise Mistake(f"expected {self.expected}, not {_kind_of(node)}{self._advice(node)}")
            return self.convert(node, context)
        except Mistake as mistake:
            problem = f"{label}: {mistake.problem}" if label else mistake.problem
            context.report(mistake.place or node.place, problem + _typo_hint(node))
        raise Reported

    def is_left_out(self, node: Node, context: LoadContext) -> bool:
        """Whether an optional setting counts as not given, because its variables expand to nothing."""
        return isinstance(node, ScalarNode) and context.env.expands_to_nothing(node.text)

    def _advice(self, node: Node) -> str:
        if isinstance(node, MappingNode) and SequenceNode in self.node_types:
            return "; begin each item with a dash, as in `- name: ...`"
        looks_like_key = isinstance(node, ScalarNode) and re.match(r"[\w-]+:[^\s/]", node.text)
        if looks_like_key and MappingNode in self.node_types:
            return "; a key is followed by a colon and a space"
        return ""

    def mismatch(self) -> Mistake:
        return Mistake(f"expected {self.expected}")


def _typo_hint(node: Node) -> str:
    """Why a value that was refused may have looked right to its writer."""
    text = node.text if isinstance(node, ScalarNode) else ""
    if text.startswith(("\u2018", "\u201c", "\u201e")):
        return "; its quotes are curly, and YAML knows only straight ones"
    if re.fullmatch(r"\$[A-Z_][A-Z0-9_]*", text):
        return "; a variable is written ${NAME}"
    if re.fullmatch(r"\$ ?[\d.]+|[\d.]+ ?\$", text):
        return "; leave out the $"
    return ""


def _kind_of(node: Node) -> str:
    if isinstance(node, ObjectNode):
        return f"a Python {type(node.value).__name__}"
    if isinstance(node, ScalarNode):
        return "nothing" if is_null(node) else "a single value"
    return "a list" if isinstance(node, SequenceNode) else "a mapping"


class Text(FieldType):
    """Text with its variables expanded. A kind of value that is written as text overrides `parse`."""

    expected = "text"

    def convert(self, node: ScalarNode, context: LoadContext) -> Any:
        context.secrets.update(secrets_in(node.text))
        if context.offline and context.env.lacks_variable_of(node.text):
            return self._assume(node.text, context)
        text = context.env.expand(node.text)
        context.secrets.update(secrets_in(text))
        value = self.parse(text, context)
        if text == node.text and isinstance(value, int | float):
            context.json_values[node] = value if isinstance(value, bool) else json_scalar(node)
        return value

    def parse(self, text: str, context: LoadContext) -> Any:
        return text

    def stand_ins(self) -> Iterable[str]:
        """What an offline load tries, in turn, for a variable that is not set. `.invalid` is no real host."""
        return "unset", "1", "https://unset.invalid"

    def _assume(self, text: str, context: LoadContext) -> Any:
        for stand_in in self.stand_ins():
            with suppress(Mistake):
                return self.parse(context.env.expand(text, stand_in), context)
        return self.parse(context.env.expand(text), context)

    def schema(self) -> Schema:
        # An editor's YAML parser makes a number of `1.10`; here it is text.
        return {"type": ["string", "number", "boolean"]}


class Verbatim(Text):
    """Text exactly as it is written."""

    def convert(self, node: ScalarNode, context: LoadContext) -> Any:
        return self.parse(node.text, context)

    def is_left_out(self, node: Node, context: LoadContext) -> bool:
        return False


def or_variable(schema: Schema) -> Schema:
    return {"anyOf": [schema, {"type": "string", "pattern": r"\$\{"}]}


class Boolean(Text):
    expected = "true or false"

    def parse(self, text: str, context: LoadContext) -> bool:
        if text.lower() in ("true", "yes", "on", "1"):
            return True
        if text.lower() in ("false", "no", "off", "0"):
            return False
        raise self.mismatch()

    def schema(self) -> Schema:
        return or_variable({"enum": [True, False, "yes", "no", "on", "off"]})


@attrs.frozen
class Number(Text):
    minimum: float = -math.inf
    maximum: float = math.inf
    whole: bool = False

    @property
    def expected(self) -> str:  # type: ignore[override]
        kind = "a whole number" if self.whole else "a number"
        if self.maximum < math.inf:
            return f"{kind} from {self.minimum} to {self.maximum}"
        return f"{kind}, at least {self.minimum}" if self.minimum > -math.inf else kind

    def parse(self, text: str, context: LoadContext) -> float:
        try:
            number = int(text) if self.whole else float(text)
        except ValueError:
            raise self.mismatch() from None
        if not self.minimum <= number <= self.maximum:
            raise self.mismatch()
        if abs(number) >= 2**63:
            raise Mistake("the number is too large")
        return number

    def schema(self) -> Schema:
        bounds = {"minimum": self.minimum, "maximum": self.maximum}
        given = {keyword: bound for keyword, bound in bounds.items() if math.isfinite(bound)}
        return or_variable({"type": "integer" if self.whole else "number", **given})


@attrs.frozen
class Choice(Text):
    values: tuple[object, ...]

    @property
    def expected(self) -> str:  # type: ignore[override]
        return " or ".join(self._by_spelling())

    def stand_ins(self) -> Iterable[str]:
        return self._by_spelling()

    def _by_spelling(self) -> dict[str, object]:
        return {str(getattr(value, "value", value)): value for value in self.values}

    def parse(self, text: str, context: LoadContext) -> object:
        choices = self._by_spelling()
        if text not in choices:
            advice = context.suggest(text, choices)
            raise Mistake(f"expected {self.expected}, not {quoted(text)}{advice}")
        return choices[text]

    def schema(self) -> Schema:
        return or_variable({"enum": [getattr(value, "value", value) for value in self.values]})


@attrs.frozen
class Matching(Text):
    """Text that matches a regular expression in full."""

    pattern: str
    expected: str = attrs.field()

    def parse(self, text: str, context: LoadContext) -> str:
        if not re.fullmatch(self.pattern, text):
            raise self.mismatch()
        return text


class Anything(FieldType):
    """Any JSON value, for settings that are passed on to something else."""

    node_types = (ScalarNode, SequenceNode, MappingNode)
    expected = "a value"

    def convert(self, node: Node, context: LoadContext) -> object:
        return to_data(node, lambda leaf: self._leaf(leaf, context))

    def _leaf(self, node: ScalarNode | ObjectNode, context: LoadContext) -> object:
        if isinstance(node, ObjectNode):
            raise Mistake(f"expected a JSON value, not {_kind_of(node)}", node.place)
        text = Text().convert(node, context)
        value = json_scalar(attrs.evolve(node, text=text))
        if text == node.text:
            context.json_values[node] = value
        return value

    def schema(self) -> Schema:
        return {}


@attrs.frozen
class ListOf(FieldType):
    """A tuple. A single value stands for a list of one. What follows a flag like `--token` is a secret."""

    item: FieldType

    node_types = (SequenceNode, ScalarNode)
    expected = "a list"

    def convert(self, node: SequenceNode | ScalarNode, context: LoadContext) -> tuple[Any, ...]:
        if isinstance(node, ScalarNode) and ScalarNode not in self.item.node_types:
            raise Mistake("expected a list, with a dash before each item")
        items = node.items if isinstance(node, SequenceNode) else (node,)
        items = tuple(item for item in items if not self._is_needless(item, context))
        values = []
        for item in items:
            with suppress(Reported):
                values.append(self.item.read(item, context, ""))
        if len(values) < len(items):
            raise Reported
        for flag, argument in pairwise(values):
            if isinstance(flag, str) and isinstance(argument, str) and re.fullmatch(r"--[\w-]+", flag):
                context.secrets.update(() if argument.startswith("-") else secrets_in(argument, flag))
        return tuple(values)

    def _is_needless(self, node: Node, context: LoadContext) -> bool:
        """An item that expands to nothing is left out, unless empty text is valid, as for an argument."""
        if context.keeps_empty or not isinstance(self.item, Text) or not self.item.is_left_out(node, context):
            return False
        try:
            self.item.parse("", context)
        except Mistake:
            return True
        return False

    def schema(self) -> Schema:
        array = {"type": "array", "items": self.item.schema()}
        return {"anyOf": [array, self.item.schema()]} if ScalarNode in self.item.node_types else array


@attrs.frozen
class MappingOf(FieldType):
    """Keys of the user's choosing. Text under a key that looks secret (`Authorization`) is a secret."""

    key: FieldType
    value: FieldType

    node_types = (MappingNode,)
    expected = "a mapping"

    def convert(self, node: MappingNode, context: LoadContext) -> dict[Any, Any]:
        values, failed = {}, False
        for name, entry in node.entries.items():
            try:
                key = self.key.read(entry.key, context, "")
                values[key] = self.value.read(entry.value, context, quoted(name).strip("'"))
            except Reported:
                failed = True
                continue
            if isinstance(values[key], str):
                context.secrets.update(secrets_in(values[key], name))
        if failed:
            raise Reported
        return values

    def schema(self) -> Schema:
        return {"type": "object", "additionalProperties": self.value.schema()}


@attrs.frozen
class OneOf(FieldType):
    """The first alternative that takes this kind of node, and whose `convert` raises no `Mistake`."""

    alternatives: tuple[FieldType, ...]

    node_types = (ScalarNode, SequenceNode, MappingNode, ObjectNode)

    @property
    def expected(self) -> str:
        return ", or ".join(field_type.expected for field_type in self.alternatives)

    def convert(self, node: Node, context: LoadContext) -> Any:
        fitting = [field_type for field_type in self.alternatives if isinstance(node, field_type.node_types)]
        for field_type in fitting:
            try:
                return field_type.convert(node, context)
            except Mistake:
                if len(fitting) == 1 and not isinstance(node, ScalarNode):
                    raise
        if isinstance(node, ScalarNode):
            context.env.expand(node.text)  # An unset variable is a better reason than the one below.
        raise self.mismatch()

    def schema(self) -> Schema:
        return {"anyOf": [field_type.schema() for field_type in self.alternatives]}
