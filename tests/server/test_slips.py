"""Requests as newcomers make them, and the advice that they get."""

from tests.server.organisms import organism
from tests.support.server import serving

BODIES = {
    "": "the body is empty; to: is required",
    "to=greeter&name=Dan": "this is a form",
    "'{to:greeter}'": "the single quotes arrived too",
    "{'to': 'greeter'}": "straight double quotes",
    '{"to": \u201cgreeter\u201d}': "straight double quotes",
    '{"to":\xa0"greeter"}': "no-break space",
    '{"to": "greeter",\n}': "a comma cannot come before a closing bracket",
    '{"payload": [1, ]}': "a comma cannot come before a closing bracket",
    '// to greeter\n{"to": "greeter"}': "JSON has no comments",
    '```json\n{"to": "greeter"}\n```': "Markdown fence",
    '{"wait": True}': "JSON writes true",
    '{"to": "GREETER", "payload": {}}': "did you mean 'greeter'?",
}
PATHS = {
    "/agents": (404, "did you mean '/api/v1/agents'?"),
    "/api/v1/nope/nope": (404, "/openapi.json lists them"),
    "/api/v1/metrics": (404, "did you mean '/metrics'?"),
    "/api/v1/threads?stauts=active": (400, "did you mean 'status'?"),
    "/api/v1/messages?Agent=echo": (400, "did you mean 'agent'?"),
    "/api/v1/events?agent=echo": (400, "did you mean 'agents'?"),
}


async def test_a_slip_in_a_body_is_named_and_leaves_no_thread():
    async with serving(organism()) as server:
        for body, advice in BODIES.items():
            assert advice in (await server.http.post("/api/v1/inject", content=body)).json()["message"]
        form = await server.http.post("/api/v1/inject?to=greeter", files={"file": b"<Greeting/>"})
        assert "--data-binary" in form.json()["message"]
        assert (await server.get("/threads"))["total"] == 0


async def test_a_slip_in_an_address_is_named_but_a_cache_buster_is_ignored():
    async with serving(organism()) as server:
        for path, (status, advice) in PATHS.items():
            reply = await server.http.get(path)
            assert (reply.status_code, advice in reply.json()["message"]) == (status, True), reply.text
        assert (await server.http.get("/api/v1/threads?_=17&t=1&nocache=1")).status_code == 200
