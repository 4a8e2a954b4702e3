"""The OpenAPI 3.1 document, derived from the shapes that parse the requests and write the replies."""

import inspect
from collections.abc import Iterable
from typing import Any, get_type_hints

from xmlpipeline.version import __version__
from xmlpipeline.web.asgi import AsgiResponse
from xmlpipeline.web.json_types import Definitions, JsonSchema
from xmlpipeline.web.routing import PATH_PARAMETER, Api, Route
from xmlpipeline.web.sse import LAST_EVENT_ID, EventStream

_RAW_BODY = {"type": "string", "format": "binary", "description": "Any bytes, under any content type"}
_SECURITY_SCHEMES = {
    "key": {"type": "apiKey", "in": "header", "name": "X-API-Key"},
    "bearer": {"type": "http", "scheme": "bearer", "description": "An API key or a JWT"},
}
_XML_BODY = {"type": "string", "format": "binary", "description": "An XML document"}


def describe(apis: Iterable[Api]) -> dict[str, Any]:
    """The document of these APIs. OpenAPI cannot describe a WebSocket, so `x-websockets` lists those."""
    definitions = Definitions()
    paths: dict[str, dict[str, Any]] = {}
    sockets = {}
    for route in (route for api in apis for route in api.routes):
        path = PATH_PARAMETER.sub(r"{\1}", route.path)
        if route.method == "SOCKET":
            sockets[path] = _heading(route, definitions)
        else:
            paths.setdefault(path, {})[route.method.lower()] = _operation(route, definitions)
    return {
        "openapi": "3.1.0",
        "info": {"title": "xmlpipeline", "version": __version__},
        "paths": paths,
        "x-websockets": sockets,
        "components": {"schemas": definitions.schemas, "securitySchemes": _SECURITY_SCHEMES},
    }


def _heading(route: Route, definitions: Definitions) -> dict[str, Any]:
    summary, _, description = (inspect.getdoc(route.view) or "").partition("\n\n")
    return {
        "tags": [route.api.title],
        "summary": " ".join(summary.split()),
        "description": description,
        "x-role": route.role,
        "x-users": route.users or route.role is None,
        "parameters": _parameters(route, definitions),
    }


def _operation(route: Route, definitions: Definitions) -> dict[str, Any]:
    error = route.api.codec.json_type(get_type_hints(route.api.error)["return"])
    refusal = {"description": "Refused", "content": _json(error.schema(definitions, False))}
    operation: dict[str, Any] = {
        "operationId": _identifier(route),
        **_heading(route, definitions),
        "security": [] if route.role is None else [{scheme: []} for scheme in _SECURITY_SCHEMES],
        "responses": {
            str(route.status): {"description": "Done", "content": _replies(route, definitions)},
            "4XX": refusal,
            "5XX": refusal,
        },
    }
    if EventStream in route.replies and LAST_EVENT_ID in route.headers:
        operation["responses"]["204"] = {"description": "The stream has ended, and nothing was missed"}
    if route.body is not None:
        content = _json(route.body.schema(definitions, True))
        if route.xml_body:
            # The server goes by the content, and some generators know no XML body.
            for media_type in ("application/xml", "application/octet-stream"):
                content[media_type] = {"schema": _XML_BODY}
        required = any(field.declared.required for field in route.body.fields.values())
        operation["requestBody"] = {"required": required, "content": content}
    if AsgiResponse in route.replies:
        operation["requestBody"] = {"required": True, "content": _json({"type": "object"})}
        operation["responses"]["200"]["content"] = {**_json({}), "text/event-stream": {"schema": {}}}
        operation["responses"]["202"] = {"description": "Taken; it needs no answer"}
        operation["responses"]["4XX"] = {"description": "Refused", "content": _json({})}
    elif route.raw:
        operation["requestBody"] = {"content": {"application/octet-stream": {"schema": _RAW_BODY}}}
    if route.open_if is not None:
        operation["security"].append({})
    return operation


def _identifier(route: Route) -> str:
    """The API's title and the view's name, numbered where one view serves several routes."""
    name = "_".join([*route.api.title.lower().split(), route.view.__name__])
    same_name = [other for other in route.api.routes if other.view.__name__ == route.view.__name__]
    place = same_name.index(route)
    return f"{name}_{place + 1}" if place else name


def _parameters(route: Route, definitions: Definitions) -> list[dict[str, Any]]:
    text = {"type": "string"}
    parameters: list[dict[str, Any]] = [
        {"name": name, "in": "path", "required": True, "schema": text}
        for name, _ in PATH_PARAMETER.findall(route.path)
    ]
    for name, field in route.query.fields.items() if route.query else ():
        schema = field.schema(definitions, True)
        if options := schema.get("anyOf"):
            # A query string has no way to spell null.
            schema["anyOf"] = [option for option in options if option != {"type": "null"}]
        presence = {"required": field.declared.required, "allowEmptyValue": not field.declared.required}
        parameters.append({"name": name, "in": "query", **presence, "explode": False, "schema": schema})
    for name, description in route.headers.items():
        parameters.append({"name": name, "in": "header", "description": description, "schema": text})
    return parameters


def _replies(route: Route, definitions: Definitions) -> dict[str, Any]:
    # Generators read `text/xml`, which is another name of the same type, and pass over `application/xml`.
    media_types = ["text/xml"] * ("application/xml" in route.media_types) + [*route.media_types]
    content: dict[str, Any] = {media_type: _document(media_type) for media_type in media_types}
    if EventStream in route.replies:
        content["text/event-stream"] = {"schema": {}}
    schemas = [route.api.codec.json_object(reply).schema(definitions, False) for reply in route.records]
    if schemas:
        content.update(_json(schemas[0] if len(schemas) == 1 else {"anyOf": schemas}))
    return content


def _document(media_type: str) -> dict[str, Any]:
    """A reply that is no record. Without a schema, a generated client would throw its content away."""
    return {"schema": {} if media_type == "application/json" else {"type": "string"}}


def _json(schema: JsonSchema) -> dict[str, Any]:
    return {"application/json": {"schema": schema}}
