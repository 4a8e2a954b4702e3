import jsonschema

from tests.server.organisms import organism
from tests.support.server import serving
from xmlpipeline.server.apis import APIS
from xmlpipeline.server.openapi import describe
from xmlpipeline.server.routing import PATH_PARAMETER

DOCUMENT = describe(APIS)


def validate(value, content):
    schema = content["application/json"].get("schema", {})
    jsonschema.Draft202012Validator({**schema, "components": DOCUMENT["components"]}).validate(value)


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


def test_a_request_is_described_as_it_is_read():
    inject = DOCUMENT["paths"]["/api/v1/inject"]["post"]
    assert list(inject["requestBody"]["content"]) == ["application/json", "application/xml"]
    assert DOCUMENT["components"]["schemas"]["InjectRequest"]["required"] == ["to", "payload"]
    limit = DOCUMENT["paths"]["/api/v1/threads"]["get"]["parameters"][0]
    assert (limit["name"], limit["schema"]) == ("limit", {"type": "integer", "minimum": 1, "maximum": 1000})


async def test_real_replies_fit_the_document_that_is_served():
    async with serving(organism()) as server:
        assert (
            (await server.http.get("/openapi.json")).json() == await server.get("/openapi.json") == DOCUMENT
        )
        await server.inject("guarded", {"text": ""})
        injected = await server.inject("flaky", {"text": ""}, wait=True)
        validate(injected, DOCUMENT["paths"]["/api/v1/inject"]["post"]["responses"]["200"]["content"])
        for route in APIS[0].routes:
            if route.method != "GET" or route.path.endswith("/events"):
                continue
            responses = DOCUMENT["paths"][route.path]["get"]["responses"]
            path = route.path.format(id=injected["thread_id"], name="flaky")
            reply = await server.http.get(path, params={"xml": "true", "format": "json"})
            validate(reply.json(), responses["200"]["content"])
            if path != route.path:
                refusal = await server.http.get(route.path.format(id="x", name="x"))
                validate(refusal.json(), responses["4XX"]["content"])
