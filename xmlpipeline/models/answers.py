"""What counts as a final answer: free text, a payload, or JSON that fits a schema."""

from collections.abc import Callable
from typing import Any, Self

import attrs

from xmlpipeline.errors import Invalid, Malformed
from xmlpipeline.models.chat import NamedSchema
from xmlpipeline.models.xml import reader as xml_reader
from xmlpipeline.payloads import PayloadType, parse_json, sole_text_field


@attrs.frozen
class AnswerFormat:
    """The form of a final answer. `AnswerFormat()` is free text."""

    schema: NamedSchema | None = None
    check: Callable[[Any], Any] = lambda value: value
    """Takes the JSON view (or the free text) and gives the answer, or raises `Invalid` with the reason."""
    text_field: str | None = None
    """The field that plain prose fills, if prose will do."""

    @classmethod
    def of_type(cls, reply: PayloadType) -> Self:
        """A checked `Payload`. Prose fills a type that is one text field."""
        schema = reply.prompt_schema()
        field = sole_text_field(reply) if len(schema.get("properties", ())) == 1 else None
        return cls(NamedSchema(reply.name, schema), reply.from_json, field)

    @property
    def prose(self) -> bool:
        return self.schema is None or self.text_field is not None

    @property
    def fit_to_stream(self) -> bool:
        """Whether the model's text can be shown as it comes: it is prose, and fills no secret field."""
        if self.schema is None or self.text_field is None:
            return self.prose
        return not self.schema.schema["properties"][self.text_field].get("writeOnly")

    def read(self, text: str) -> tuple[Any, tuple[str, ...]]:
        """The answer in a model's text, and the repairs it took. Raises `Invalid` with the reason."""
        if not text.strip():
            raise Invalid("the reply is empty")
        if self.schema is None:
            return self.check(text), ()
        try:
            value, repairs = self._find(text, self.schema)
        except xml_reader.ParseError as error:
            raise Invalid(str(error)) from None
        return self.check(value), repairs

    def _find(self, text: str, schema: NamedSchema) -> tuple[Any, tuple[str, ...]]:
        # JSON and prose may quote the end of a thought, so only what is neither is taken for one.
        as_it_is = self.text_field is not None or xml_reader.unfenced(text).lstrip().startswith(("{", "["))
        said = text if as_it_is else xml_reader.after_reasoning(text)
        bare = xml_reader.unfenced(said)
        try:
            value = parse_json(bare, zeros=True)
            if self.text_field is None or _is_only(value, self.text_field):
                return value, (xml_reader.UNFENCED,) if bare != said else ()
        except Malformed as error:
            if self.text_field is None and bare.lstrip().startswith(("{", "[")):
                raise Invalid(f"the reply cannot be read: {error}") from None
        # Where prose will do, prose that merely mentions the element is still prose.
        if self.text_field is None or bare.lstrip().startswith(f"<{schema.name}"):
            parsed = xml_reader.read(text, {schema.name: schema})
            if len(parsed.found) > 1:
                raise Invalid(f"the reply holds more than one <{schema.name}>")
            if parsed.found:
                return parsed.found[0].value, parsed.repairs
        if self.text_field is None:
            raise Invalid("the reply is not in the form that was asked for; give that form and nothing else")
        return {self.text_field: text}, ()


def _is_only(value: object, field: str) -> bool:
    return isinstance(value, dict) and list(value) == [field] and isinstance(value[field], str)
