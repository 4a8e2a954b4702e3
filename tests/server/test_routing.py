"""The route layer, through an API of its own with another spelling and another error shape."""

import attrs
import pytest
import trio

from tests.server.organisms import AUTH, key_of, organism
from tests.support.server import serving
from xmlpipeline.config import RateLimit
from xmlpipeline.errors import Conflict
from xmlpipeline.server.serving import APIS
from xmlpipeline.web.codec import Codec
from xmlpipeline.web.errors import HttpError
from xmlpipeline.web.grants import Role
from xmlpipeline.web.routing import PUBLIC, Api, Call, RawResponse
from xmlpipeline.web.sockets import Socket
from xmlpipeline.web.sse import EventStream


@attrs.frozen
class Oops:
    ok: bool
    error: str


@attrs.frozen
class Note:
    note_text: str


@attrs.frozen
class Options:
    times: int = 1


def oops(failure: HttpError) -> Oops:
    return Oops(False, failure.message)


notes = Api(
    "Notes",
    prefixes=["/notes"],
    error=oops,
    codec=Codec(camel_case=True, ignore_unknown=True),
    rate_limit=RateLimit(requests=20),
)


@notes.route("PUT", "/notes/{id}", role=Role.OPERATOR, status=201)
async def put_note(call: Call, id: str, query: Options, body: Note) -> Note:
    if id == "broken":
        raise RuntimeError(f"failed with {call.grant.credential}")
    return Note(f"{id}:{body.note_text * query.times}")


@notes.route("GET", "/notes/files/{path*}", role=PUBLIC, media_types=["text/plain"])
async def get_file(call: Call, path: str) -> RawResponse:
    return RawResponse(path, "text/plain")


@notes.route("POST", "/notes/{id}/stream", role=Role.VIEWER)
async def stream_note(call: Call, id: str) -> EventStream:
    async def produce(writer):
        if id == "busy":
            raise Conflict("it is busy")
        await writer.send(Note("one\u2028\n\ntwo"), event="a\n\ndata: 1", id=7)

    return EventStream(produce)


@notes.socket("/notes/live/socket", role=Role.VIEWER)
async def crash(socket: Socket) -> None:
    await socket.send(Note("hello"))
    raise RuntimeError("a bug")


def serving_notes(**sections):
    return serving(organism(**sections), apis=[*APIS, notes])


async def test_a_route_gets_its_path_query_and_body_typed():
    async with serving_notes() as server:
        reply = await server.http.put("/notes/é?times=2&_=1", json={"noteText": "ab", "other": 1})
    assert (reply.status_code, reply.json()) == (201, {"noteText": "é:abab"})


async def test_every_refusal_under_a_prefix_has_that_apis_shape():
    async with serving_notes(auth=AUTH, server={"max_body": 2000}) as server:
        http, key = server.http, key_of("operator")
        replies = {
            400: await http.put("/notes/1", json={"noteText": 5}, headers=key),
            401: await http.put("/notes/1"),
            403: await http.put("/notes/1", headers=key_of("viewer")),
            404: await http.get("/notes/1/nothing"),
            405: await http.delete("/notes/1"),
            409: await http.post("/notes/busy/stream", headers=key),
            413: await http.put("/notes/1", content=b" " * 2001, headers=key),
            426: await http.get("/notes/live/socket"),
        }
    for status, reply in replies.items():
        assert (reply.status_code, list(reply.json())) == (status, ["ok", "error"])
    assert replies[400].json()["error"] == "noteText: must be text"
    assert replies[405].headers["allow"] == "PUT"


async def test_a_fault_is_logged_without_secrets_and_the_client_gets_no_detail(caplog):
    async with serving_notes(auth=AUTH) as server:
        reply = await server.http.put("/notes/broken", json={"noteText": ""}, headers=key_of("admin"))
    assert (reply.status_code, reply.json()["error"]) == (500, "the server failed; its log says why")
    assert "RuntimeError: failed with ***" in caplog.text
    caplog.clear()


async def test_an_apis_own_rate_limit_holds_for_it_alone_and_not_for_open_routes():
    async with serving_notes() as server:
        replies = [await server.http.put("/notes/1", json={"noteText": ""}) for _ in range(21)]
        assert [reply.status_code for reply in replies] == [201] * 20 + [429]
        assert 0 < int(replies[-1].headers["retry-after"]) <= 60
        assert (await server.http.get("/notes/files/a/b.txt")).text == "a/b.txt"
        assert (await server.get("/organism"))["name"] == "test"


async def test_text_cannot_forge_a_frame_of_an_event_stream():
    async with serving_notes() as server, server.events("/notes/1/stream", "POST") as events:
        assert await events.rest() == [{"noteText": "one\u2028\n\ntwo"}]
    assert events.heads == [{"id": "7", "event": "a\\n\\ndata: 1"}]


async def test_a_socket_whose_route_crashes_is_closed_with_1011(caplog):
    async with serving_notes() as server, server.socket("/notes/live/socket") as socket:
        assert (await socket.closed()).code == 1011
    assert socket.seen == [{"noteText": "hello"}]
    assert "a bug" in caplog.text
    caplog.clear()


def test_a_view_that_does_not_match_its_path_is_refused_when_declared():
    async def view(call: Call, name: str) -> Note:
        await trio.lowlevel.checkpoint()

    with pytest.raises(TypeError, match="gives"):
        Api("Other", prefixes=[], error=oops).route("GET", "/{id}", role=PUBLIC)(view)
