"""A task's output schema: checked before any model is paid for, then applied to answers in limited time."""

import json
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from referencing import Registry, Resource
from referencing.exceptions import Unresolvable
from referencing.jsonschema import DRAFT202012

from xmlpipeline.errors import Invalid
from xmlpipeline.models import AnswerFormat
from xmlpipeline.models.chat import NamedSchema
from xmlpipeline.models.json_schema.validation import SubprocessValidator, check_schema, raise_problems
from xmlpipeline.patterns.kernel import Context, System


def schema_error(schema: Mapping[str, Any]) -> str | None:
    try:
        check_schema(schema)
        return _reference_error(schema)
    except Invalid as invalid:
        return invalid.message[:500]
    except (ValueError, TypeError, AttributeError, OverflowError):
        # Meta-schemas let through an $id or a $ref that is no URI, and a pattern that Python cannot compile.
        return "not a JSON Schema"


def _reference_error(schema: Mapping[str, Any]) -> str | None:
    root: Resource[Any] = Resource.from_contents(schema, default_specification=DRAFT202012)
    pending = [(root, Registry().resolver_with_root(root))]
    same_value: dict[int, list[int]] = {}
    while pending:
        resource, resolver = pending.pop()
        if not isinstance(contents := resource.contents, dict):
            continue
        applied = same_value[id(contents)] = [id(inner) for inner in _applied_in_place(contents)]
        if (reference := contents.get("$ref")) is not None:
            try:
                target = resolver.lookup(reference).contents
            except Unresolvable:
                return f"the $ref {reference[:100]!r} is not in the schema, and nothing is fetched"
            if not isinstance(target, dict | bool):
                return f"the $ref {reference[:100]!r} leads to something that is not a schema"
            applied.append(id(target))
        pending += [(inner, resolver.in_subresource(inner)) for inner in resource.subresources()]
    try:
        TopologicalSorter(same_value).prepare()
    except CycleError:
        return "a $ref leads back to itself without going into a property or an item"
    return None


def _applied_in_place(schema: Mapping[str, Any]) -> list[Any]:
    """The subschemas that are about the same value as `schema` is."""
    lists = [schema.get(key) for key in ("allOf", "anyOf", "oneOf")]
    listed = [inner for each in lists if isinstance(each, list) for inner in each]
    return [*listed, *(schema[key] for key in ("not", "if", "then", "else") if key in schema)]


class Uncheckable(Exception):
    """A schema could not be applied. The fault is not the model's, so it is not asked again."""


class OutputCheck:
    """One task's answer format. The loop reads without awaiting, so each reply needs `check_reply` first."""

    def __init__(self, ctx: Context, schema: str) -> None:
        self._ctx = ctx
        self._checker = System(ctx).service(SubprocessValidator)
        self._shape = NamedSchema("answer", json.loads(schema))
        self._problems: list[list[str]] | None = None
        self.answer = AnswerFormat(self._shape, self._validate)

    async def check_reply(self, iteration: int, reply: str) -> None:
        self._problems = None
        try:
            value, _ = AnswerFormat(self._shape).read(reply)
        except Invalid:
            return  # The loop finds the same fault, and tells the model.
        found = await self._ctx.once(f"check {iteration}", self._checker.problems, self._shape.schema, value)
        if isinstance(found, str):
            raise Uncheckable(f"its answer could not be checked against outputSchema: {found}")
        self._problems = found

    def _validate(self, value: Any) -> Any:
        assert self._problems is not None
        raise_problems(self._problems)
        return value
