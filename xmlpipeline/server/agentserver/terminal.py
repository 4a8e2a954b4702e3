"""The login and the socket of xml-pipeline's terminal client, which predates the protocol of /ws.

That client takes each frame for the answer to its last command, so it must be sent no events. It always
opens /ws, and is known there by the token that it got from the login.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

import attrs
import orjson

from xmlpipeline.errors import Malformed
from xmlpipeline.payloads import parse_json, sole_text_field
from xmlpipeline.pump import Injection
from xmlpipeline.server.agentserver.base import api
from xmlpipeline.server.agentserver.views import listed_agents
from xmlpipeline.server.response import JSON
from xmlpipeline.web.audit import INJECTS, READ_ONLY
from xmlpipeline.web.errors import HttpError
from xmlpipeline.web.grants import Role
from xmlpipeline.web.limits import max_json_values
from xmlpipeline.web.routing import Call, Command, RawResponse, run_parser
from xmlpipeline.web.sockets import Socket

LOGIN = "/auth/login"
SOCKET = "/ws/terminal"
TOKEN_PREFIX = "xmlpipeline-terminal."

Frame = dict[str, Any]


@attrs.frozen
class Login:
    username: Annotated[str, "Any name"] = ""
    password: Annotated[str, "A key or a JWT, in place of a header"] = attrs.field(default="", repr=False)


@attrs.frozen
class Line:
    raw: str


def password_in(data: bytes) -> str | None:
    with suppress(Malformed):
        return api.codec.read(Login, parse_json(data)).password or None
    return None


def socket_for(path: str, credential: str | None) -> tuple[str, str | None]:
    """The path and the credential that a socket's handshake stands for."""
    if path == "/ws" and credential and credential.startswith(TOKEN_PREFIX):
        return SOCKET, credential.removeprefix(TOKEN_PREFIX) or None
    return path, credential


@api.route("POST", LOGIN, role=Role.VIEWER, action=READ_ONLY, media_types=[JSON])
async def log_in_terminal(call: Call, body: Login) -> RawResponse:
    """A `token` for xml-pipeline's terminal client. It holds the credential, and is as secret."""
    # As bytes, or the caller's own key would be masked.
    return RawResponse(orjson.dumps({"token": TOKEN_PREFIX + (call.grant.credential or "")}), JSON)


async def _status(socket: Socket, _body: None) -> Frame:
    return {"type": "status", "threads": (await socket.pump.journal.totals()).active_threads}


async def _listeners(socket: Socket, _body: None) -> Frame:
    return {"type": "listeners", "listeners": [agent.name for agent in listed_agents(socket.pump)]}


async def _send(socket: Socket, line: Line) -> Frame:
    words = line.raw.split(maxsplit=1)
    if len(words) < 2 or not words[0].startswith("@"):
        raise Malformed("write @AGENT and then the message")
    to, text = words[0][1:], words[1]
    payload: Any
    if field := sole_text_field(socket.pump.registry.find(to).payload):
        payload = {field: text}
    elif text.startswith("{"):
        limit = max_json_values(socket.pump.registry.spec)
        payload = await run_parser(partial(parse_json, zeros=True, max_values=limit), text.encode())
    else:
        raise Malformed(f"{to} takes more than a text, so write its payload as a JSON object")
    receipt = await socket.pump.inject(Injection(to, payload, by=socket.grant.name), large=socket.large_frame)
    return {"type": "sent", "thread_id": receipt.thread_id, "target": to}


_COMMANDS: Mapping[str, Command] = {
    "status": Command(Role.VIEWER, None, _status, READ_ONLY),
    "listeners": Command(Role.VIEWER, None, _listeners, READ_ONLY),
    "send": Command(Role.OPERATOR, Line, _send, INJECTS),
}


@api.socket(SOCKET, role=Role.VIEWER, commands=_COMMANDS)
async def serve_terminal(socket: Socket) -> None:
    """Answers the commands of xml-pipeline's terminal client, and sends nothing else."""

    async def answer(frame: Any) -> None:
        command = socket.command(frame, "type")
        fields = {key: value for key, value in frame.items() if key != "type"}
        await socket.send(await socket.perform(command, fields, socket))

    await socket.send({"type": "connected"})
    await socket.serve(answer, _refusal)


def _refusal(_frame: Any, failure: HttpError) -> Frame:
    return {"type": "error", "error": failure.message}
