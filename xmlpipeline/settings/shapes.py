"""A shape reads one kind of value from the tree, and describes the same kind in JSON Schema."""

import math
import re
from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Any, ClassVar

import attrs

from xmlpipeline.settings.mistakes import Mistake, Reported, quoted
from xmlpipeline.settings.nodes import Items, Live, Node, Scalar, Table, is_null, json_scalar, to_data
from xmlpipeline.settings.reading import Reading
from xmlpipeline.settings.secrets import secrets_in

Schema = dict[str, Any]


class Shape(ABC):
    takes: ClassVar[tuple[type, ...]] = (Scalar,)
    """The kinds of node that `convert` is given."""

    @property
    @abstractmethod
    def expected(self) -> str:
        """Completes "expected ...": `a whole number`."""

    @abstractmethod
    def convert(self, node: Any, reading: Reading) -> Any:
        """Raises `Mistake`, or `Reported` after telling `reading` what is wrong."""

    @abstractmethod
    def schema(self) -> Schema: ...

    def read(self, node: Node, reading: Reading, label: str) -> Any:
        """The value; or `Reported`, with each mistake on record under `label`."""
        try:
            if not isinstance(node, self.takes):
                raise Mistake(f"expected {self.expected}, not {_kind_of(node)}{self._advice(node)}")
            return self.convert(node, reading)
        except Mistake as mistake:
            problem = f"{label}: {mistake.problem}" if label else mistake.problem
            reading.report(mistake.place or node.place, problem + _typing_slip(node))
        raise Reported

    def _advice(self, node: Node) -> str:
        if isinstance(node, Table) and Items in self.takes:
            return "; begin each item with a dash, as in `- name: ...`"
        if isinstance(node, Scalar) and Table in self.takes and re.match(r"[\w-]+:[^\s/]", node.text):
            return "; a key is followed by a colon and a space"
        return ""

    def refusal(self) -> Mistake:
        return Mistake(f"expected {self.expected}")


def _typing_slip(node: Node) -> str:
    """Why a value that was refused may have looked right to its writer."""
    text = node.text if isinstance(node, Scalar) else ""
    if text.startswith(("\u2018", "\u201c", "\u201e")):
        return "; its quotes are curly, and YAML knows only straight ones"
    if re.fullmatch(r"\$[A-Z_][A-Z0-9_]*", text):
        return "; a variable is written ${NAME}"
    return ""


def _kind_of(node: Node) -> str:
    if isinstance(node, Live):
        return f"a Python {type(node.value).__name__}"
    if isinstance(node, Scalar):
        return "nothing" if is_null(node) else "a single value"
    return "a list" if isinstance(node, Items) else "a mapping"


class Text(Shape):
    """Text with its variables expanded. A kind of value that is written as text overrides `parse`."""

    expected = "text"

    def convert(self, node: Scalar, reading: Reading) -> Any:
        reading.secrets.update(secrets_in(node.text))
        text = reading.env.expand(node.text)
        reading.secrets.update(secrets_in(text))
        value = self.parse(text, reading)
        if text == node.text and isinstance(value, int | float):
            reading.meanings[node] = value if isinstance(value, bool) else json_scalar(node)
        return value

    def parse(self, text: str, reading: Reading) -> Any:
        return text

    def schema(self) -> Schema:
        # An editor's YAML parser makes a number of `1.10`; here it is text.
        return {"type": ["string", "number", "boolean"]}


class Verbatim(Text):
    """Text exactly as it is written."""

    def convert(self, node: Scalar, reading: Reading) -> Any:
        return self.parse(node.text, reading)


def or_variable(schema: Schema) -> Schema:
    return {"anyOf": [schema, {"type": "string", "pattern": r"\$\{"}]}


class Boolean(Text):
    expected = "true or false"

    def parse(self, text: str, reading: Reading) -> bool:
        if text.lower() in ("true", "yes", "on", "1"):
            return True
        if text.lower() in ("false", "no", "off", "0"):
            return False
        raise self.refusal()

    def schema(self) -> Schema:
        return or_variable({"enum": [True, False, "yes", "no", "on", "off"]})


@attrs.frozen
class Number(Text):
    minimum: float | None = None
    maximum: float | None = None
    whole: bool = False

    @property
    def expected(self) -> str:  # type: ignore[override]
        kind = "a whole number" if self.whole else "a number"
        if self.minimum is not None and self.maximum is not None:
            return f"{kind} from {self.minimum} to {self.maximum}"
        if self.minimum is not None:
            return f"{kind}, at least {self.minimum}"
        return kind if self.maximum is None else f"{kind}, at most {self.maximum}"

    def parse(self, text: str, reading: Reading) -> float:
        try:
            number = int(text) if self.whole else float(text)
        except ValueError:
            raise self.refusal() from None
        lowest = -math.inf if self.minimum is None else self.minimum
        highest = math.inf if self.maximum is None else self.maximum
        if not lowest <= number <= highest:
            raise self.refusal()
        if abs(number) >= 2**63:
            raise Mistake("the number is too large")
        return number

    def schema(self) -> Schema:
        schema = {
            "type": "integer" if self.whole else "number",
            "minimum": self.minimum,
            "maximum": self.maximum,
        }
        return or_variable({key: value for key, value in schema.items() if value is not None})


@attrs.frozen
class Choice(Text):
    values: tuple[object, ...]

    @property
    def expected(self) -> str:  # type: ignore[override]
        return " or ".join(self._by_spelling())

    def _by_spelling(self) -> dict[str, object]:
        return {str(getattr(value, "value", value)): value for value in self.values}

    def parse(self, text: str, reading: Reading) -> object:
        choices = self._by_spelling()
        if text not in choices:
            advice = reading.suggest(text, choices)
            raise Mistake(f"expected {self.expected}, not {quoted(text)}{advice}")
        return choices[text]

    def schema(self) -> Schema:
        return or_variable({"enum": [getattr(value, "value", value) for value in self.values]})


@attrs.frozen
class Matching(Text):
    pattern: str
    expected: str = attrs.field()

    def parse(self, text: str, reading: Reading) -> str:
        if not re.fullmatch(self.pattern, text):
            raise self.refusal()
        return text


class Anything(Shape):
    """Any JSON value, for settings that are passed on to something else."""

    takes = (Scalar, Items, Table)
    expected = "a value"

    def convert(self, node: Node, reading: Reading) -> object:
        return to_data(node, lambda leaf: self._leaf(leaf, reading))

    def _leaf(self, node: Scalar | Live, reading: Reading) -> object:
        if isinstance(node, Live):
            raise Mistake(f"expected a JSON value, not {_kind_of(node)}", node.place)
        text = Text().convert(node, reading)
        value = json_scalar(attrs.evolve(node, text=text))
        if text == node.text:
            reading.meanings[node] = value
        return value

    def schema(self) -> Schema:
        return {}


@attrs.frozen
class ListOf(Shape):
    """A tuple. A single value stands for a list of one. What follows a flag like `--token` is a secret."""

    item: Shape

    takes = (Items, Scalar)
    expected = "a list"

    def convert(self, node: Items | Scalar, reading: Reading) -> tuple[Any, ...]:
        if isinstance(node, Scalar) and Scalar not in self.item.takes:
            raise Mistake("expected a list, with a dash before each item")
        items = node.items if isinstance(node, Items) else (node,)
        values = []
        for item in items:
            try:
                values.append(self.item.read(item, reading, ""))
            except Reported:
                continue
        if len(values) < len(items):
            raise Reported
        for flag, argument in pairwise(values):
            if isinstance(flag, str) and isinstance(argument, str) and re.fullmatch(r"--[\w-]+", flag):
                reading.secrets.update(() if argument.startswith("-") else secrets_in(argument, flag))
        return tuple(values)

    def schema(self) -> Schema:
        array = {"type": "array", "items": self.item.schema()}
        return {"anyOf": [array, self.item.schema()]} if Scalar in self.item.takes else array


@attrs.frozen
class MappingOf(Shape):
    """Keys of the user's choosing. Text under a key that looks secret (`Authorization`) is a secret."""

    key: Shape
    value: Shape

    takes = (Table,)
    expected = "a mapping"

    def convert(self, node: Table, reading: Reading) -> dict[Any, Any]:
        values, failed = {}, False
        for name, entry in node.entries.items():
            try:
                key = self.key.read(entry.key, reading, "")
                values[key] = self.value.read(entry.value, reading, quoted(name).strip("'"))
            except Reported:
                failed = True
                continue
            if isinstance(values[key], str):
                reading.secrets.update(secrets_in(values[key], name))
        if failed:
            raise Reported
        return values

    def schema(self) -> Schema:
        return {"type": "object", "additionalProperties": self.value.schema()}


@attrs.frozen
class OneOf(Shape):
    """The first alternative that takes this kind of node, and whose `convert` raises no `Mistake`."""

    alternatives: tuple[Shape, ...]

    takes = (Scalar, Items, Table, Live)

    @property
    def expected(self) -> str:
        return ", or ".join(shape.expected for shape in self.alternatives)

    def convert(self, node: Node, reading: Reading) -> Any:
        fitting = [shape for shape in self.alternatives if isinstance(node, shape.takes)]
        for shape in fitting:
            try:
                return shape.convert(node, reading)
            except Mistake:
                if len(fitting) == 1 and not isinstance(node, Scalar):
                    raise
        if isinstance(node, Scalar):
            reading.env.expand(node.text)  # An unset variable is a better reason than the one below.
        raise self.refusal()

    def schema(self) -> Schema:
        return {"anyOf": [shape.schema() for shape in self.alternatives]}
