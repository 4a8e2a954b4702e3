"""Refuses the parts of a request that its route would not read, where they seem meant to change its result.

Other parameters, such as a cache buster, are ignored. A public route may read what it likes.
"""

from collections.abc import Mapping
from functools import cache

from xmlpipeline.errors import MAX_PROBLEMS, Malformed, Problem, TooLarge, validation_error, validation_errors
from xmlpipeline.payloads import parse_json
from xmlpipeline.web.json_types import Definitions
from xmlpipeline.web.routing import PUBLIC, Api, Route

_USUAL_PARAMETERS = frozenset(
    {
        "limit", "offset", "status", "agent", "since", "until", "before", "after", "page", "per_page",
        "cursor", "sort", "order", "filter", "search", "dry_run", "force", "kinds",
    }
)  # fmt: skip
_CACHE_BUSTERS = frozenset({"timestamp", "version"})
_REMARKS = frozenset({"reason", "comment", "note"})
"""Keys that change no act."""
_MAX_VALUES = 10_000


def check_parameters(route: Route, given: Mapping[str, str]) -> None:
    """Refuse a query parameter that the route does not take, if its name has a meaning in the API."""
    taken = route.query.fields if route.query else {}
    for name in given if route.role is not PUBLIC else ():
        if name in taken:
            if name == "dry_run" and not given[name]:  # Ignored like other empty ones, it would act for real.
                raise validation_error(name, "must be true or false")
            continue
        if route.body is not None and name in route.body.fields:
            raise Malformed(f"{name} belongs in the request's body, not in its URL")
        if name in _names_in(route.api):
            others = ", ".join(taken) or "none"
            raise validation_error(name, f"is not a parameter of this route, which takes {others}")


def check_no_body(route: Route, arguments: Mapping[str, object], data: bytes) -> None:
    """For a route that takes no body, refuse one that does more than remark on the act or repeat the path."""
    if route.role is PUBLIC or not data.strip():
        return
    try:
        body = parse_json(data, max_values=_MAX_VALUES) or {}
    except (Malformed, TooLarge):
        body = None
    if not isinstance(body, dict):
        raise Malformed("this route takes no body")
    in_path = list(arguments.values())
    if keys := [key for key, value in body.items() if key not in _REMARKS and value not in in_path]:
        problem = "is not a known field: this route takes no body"
        raise validation_errors([Problem(key[:100], problem) for key in keys[:MAX_PROBLEMS]])


@cache
def _names_in(api: Api) -> frozenset[str]:
    """The names of the API's parameters, and of the fields of its requests and replies."""
    definitions, names = Definitions(), set(_USUAL_PARAMETERS)
    for route in api.routes:
        names.update(route.query.fields if route.query else ())
        if route.body is not None:
            route.body.schema(definitions, True)
        for reply in route.records:
            api.codec.json_object(reply).schema(definitions, False)
    for schema in definitions.schemas.values():
        names.update(schema["properties"])
    return frozenset(names - _CACHE_BUSTERS)
