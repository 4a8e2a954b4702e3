"""Finds, before any model is paid for, the output schemas that no answer could be checked against."""

from collections.abc import Mapping
from typing import Any

from referencing import Registry, Resource
from referencing.exceptions import Unresolvable
from referencing.jsonschema import DRAFT202012

from xmlpipeline.errors import Invalid
from xmlpipeline.models import Answer


def schema_fault(schema: Mapping[str, Any]) -> str | None:
    try:
        Answer.of_schema(schema)
        return _dangling_reference(schema)
    except Invalid as invalid:
        return invalid.message[:500]
    except (ValueError, TypeError, AttributeError, OverflowError):
        # Meta-schemas let through an $id or a $ref that is no URI, and a pattern that Python cannot compile.
        return "not a JSON Schema"


def _dangling_reference(schema: Mapping[str, Any]) -> str | None:
    root: Resource[Any] = Resource.from_contents(schema, default_specification=DRAFT202012)
    pending = [(root, Registry().resolver_with_root(root))]
    while pending:
        resource, resolver = pending.pop()
        reference = resource.contents.get("$ref") if isinstance(resource.contents, dict) else None
        if reference is not None:
            try:
                target = resolver.lookup(reference).contents
            except Unresolvable:
                return f"the $ref {reference[:100]!r} is not in the schema, and nothing is fetched"
            if not isinstance(target, dict | bool):
                return f"the $ref {reference[:100]!r} leads to something that is not a schema"
        pending += [(inner, resolver.in_subresource(inner)) for inner in resource.subresources()]
    return None
