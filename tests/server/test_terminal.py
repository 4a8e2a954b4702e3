"""The protocol of xml-pipeline's terminal client."""

from tests.server.organisms import AUTH, KEYS, agent, echo, organism
from tests.support.server import serving

PAIR = {**agent("pair", echo), "payload": {"a": "int", "b": "int"}}
del PAIR["payload_class"]


async def log_in(server, password):
    return await server.http.post("/auth/login", json={"username": "dan", "password": password})


async def answers(server, role, *frames):
    token = (await log_in(server, KEYS[role])).json()["token"]
    async with server.socket("/ws", {"Authorization": f"Bearer {token}"}) as socket:
        assert await socket.receive() == {"type": "connected"}
        for frame in frames:
            await socket.send({"type": "send", "raw": frame} if isinstance(frame, str) else frame)
            await socket.receive()
    return socket.seen[1:]


async def test_a_key_is_the_password_and_each_command_gets_one_frame():
    async with serving(organism(PAIR, auth=AUTH)) as server:
        assert (await log_in(server, "wrong")).status_code == 401
        lines = "@hanger two words", "@pair 1 2", '@pair {"a": 1, "b": 2}', "hello"
        sent, status, *rest = await answers(server, "operator", lines[0], {"type": "status"}, *lines[1:])
        listed, refused = await answers(server, "viewer", {"type": "listeners"}, lines[0])
        server.http.headers["X-API-Key"] = KEYS["viewer"]
        [message] = (await server.get(f"/threads/{sent['thread_id']}"))["messages"]
    assert (message["payload"], status["threads"]) == ({"text": "two words"}, 1)
    assert [frame["type"] for frame in rest] == ["error", "sent", "error"]
    assert "greeter" in listed["listeners"] and "needs the role operator" in refused["error"]
