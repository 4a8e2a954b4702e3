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
    "/api/v1/messages?from=echo": (400, "from: is not a parameter of this route, which takes limit,"),
    "/api/v1/threads?page=2": (400, "page: is not a parameter"),
    "/api/v1/organism?since=2024-01-01": (400, "which takes none"),
    "/api/reviews?status=pending": (400, "which takes runId"),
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
        assert (await server.http.get("/api/v1/threads?_=17&t=1&nocache=1&timestamp=5")).status_code == 200


async def test_an_act_that_takes_no_body_refuses_one_that_was_meant_to_change_it():
    async with serving(organism()) as server:
        sent = await server.inject("hanger", {"text": "x"})
        thread = f"/api/v1/threads/{sent['thread_id']}"
        for request in (
            {"json": {"message_id": sent["message_id"]}},
            {"json": [sent["message_id"]]},
            {"data": {"message_id": sent["message_id"]}},
            {"params": {"message_id": sent["message_id"]}},
            {"params": {"dry_run": "true"}},
        ):
            assert (await server.http.post(f"{thread}/kill", **request)).status_code == 400, request
        assert (await server.http.get(thread)).json()["status"] == "active"
        harmless = {"thread_id": sent["thread_id"], "reason": "stuck"}
        assert (await server.http.post(f"{thread}/kill", json=harmless)).json()["status"] == "killed"
