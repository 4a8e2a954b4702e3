import attrs
import pytest

from tests.server.organisms import organism
from tests.support.server import serving
from xmlpipeline.errors import Problem
from xmlpipeline.server.openapi import describe
from xmlpipeline.server.serving import APIS
from xmlpipeline.web.codec import Codec
from xmlpipeline.web.json_types import Definitions
from xmlpipeline.web.routing import PATH_PARAMETER

DOCUMENT = describe(APIS)


def test_no_route_is_missing_and_each_has_a_summary_and_an_id_of_its_own():
    ids = []
    for route in (route for api in APIS for route in api.routes):
        path = PATH_PARAMETER.sub(r"{\1}", route.path)
        if route.method == "SOCKET":
            described = DOCUMENT["x-websockets"][path]
        else:
            described = DOCUMENT["paths"][path][route.method.lower()]
            ids.append(described["operationId"])
            assert described["responses"][str(route.status)]["content"], route.name
            assert bool(described["security"]) == (route.role is not None)
        assert described["summary"], route.name
    assert len(ids) == len(set(ids))


def test_two_different_schemas_cannot_share_a_name():
    one, other = Codec().json_object(Problem), Codec().json_object(attrs.make_class("Problem", []))
    definitions = Definitions()
    definitions.reference(one, reading=False)
    with pytest.raises(TypeError, match="two different schemas are called Problem"):
        definitions.reference(other, reading=False)


def test_a_request_is_described_as_it_is_read():
    inject = DOCUMENT["paths"]["/api/v1/inject"]["post"]
    assert list(inject["requestBody"]["content"])[:2] == ["application/json", "application/xml"]
    assert DOCUMENT["components"]["schemas"]["InjectRequest"]["required"] == ["to", "payload"]
    limit = DOCUMENT["paths"]["/api/v1/threads"]["get"]["parameters"][0]
    assert (limit["name"], limit["schema"]) == ("limit", {"type": "integer", "minimum": 1, "maximum": 1000})


def nodes_of(value):
    if isinstance(value, dict | list):
        yield value
        for each in value.values() if isinstance(value, dict) else value:
            yield from nodes_of(each)


def test_the_document_has_nothing_that_makes_generators_drop_a_route_or_a_reply():
    objects = [node for node in nodes_of(DOCUMENT) if isinstance(node, dict)]
    assert {node.get("type") for node in objects if "enum" in node} == {"string"}
    assert DOCUMENT["components"]["schemas"]["SwarmError"]["properties"]["ok"]["const"] is False
    for node in objects:
        if "content" in node and "description" in node and "type" not in node["content"]:
            assert all("schema" in media for key, media in node["content"].items() if "/" in key), node


async def test_the_document_is_served_at_both_paths():
    async with serving(organism()) as server:
        assert (
            (await server.http.get("/openapi.json")).json() == await server.get("/openapi.json") == DOCUMENT
        )
