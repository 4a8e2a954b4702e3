"""A help desk with end users, and all that one of them can find out about it."""

import json

import jwt

from tests.support.kernel import Note, agent
from xmlpipeline import AgentError

SECRET = "fedcba9876543210" * 4
AUTH = {"jwt": {"secret_env": "TEST_USERS_SECRET", "default_role": "user"}}
INNER = "inner"
"""Every name and text inside the desk's threads has this in it."""


def token(sub, **claims):
    return jwt.encode({"sub": sub, **claims}, SECRET)


def login(sub, **claims):
    return {"Authorization": f"Bearer {token(sub, **claims)}"}


STAFF = login("staff", role="admin")


async def desk(payload, ctx):
    """Does the inner work that the words of its message name, and says who asked."""
    words = payload.text.split()
    if "busy" in words:
        ctx.tag(inner_tag="inner value")
        ctx.emit("inner_progress", text="inner")
        ctx.emit("token", text="inner thought", call_id="inner call", answer=False)
        ctx.emit("model_failed", call_id="inner call", error="inner")
        ctx.send("inner_silent", Note("inner note"))
        ctx.start("inner_relay", Note("inner start"), thread_key="inner log")
        try:
            await ctx.ask("inner_broken", Note("inner question"))
        except AgentError:
            await ctx.ask("inner_who", Note("inner question"))
    if "hold" in words:
        await ctx.ask("inner_guarded", Note("inner request"))
    if "wait" in words:
        await ctx.wait_for("inner_signal")
    if "later" in words:
        ctx.send("inner_who", Note("inner reminder"), after="1d")
    if "fail" in words:
        raise ValueError("inner trouble")
    ctx.emit("token", text="Hello", call_id="c1", answer=True, model="inner model")
    return Note(f"Hello, {ctx.user}")


async def who(payload, ctx):
    return Note(f"inner {ctx.user}")


async def relay(payload, ctx):
    return await ctx.ask("inner_who", payload)


async def broken(payload, ctx):
    raise ValueError("inner fault")


async def silent(payload, ctx):
    pass


def config(_node=None, **sections):
    agents = [
        agent("desk", desk, "*", public=True),
        agent("inner_who", who),
        agent("inner_silent", silent),
        agent("inner_relay", relay, "inner_who"),
        agent("inner_broken", broken),
        agent("inner_guarded", who, approval=True),
    ]
    return {"organism": {"name": "inner", "grace": 0}, "agents": agents, "auth": AUTH, **sections}


class User:
    """One end user of a server. `heard` keeps every answer."""

    def __init__(self, server, name):
        self.server = server
        self.headers = login(name)
        self.heard = []

    async def request(self, method, path, body=None, **headers):
        url, headers = f"/api/v1{path}", self.headers | headers
        reply = await self.server.http.request(method, url, json=body, headers=headers)
        self.heard.append(reply.text)
        return reply.status_code, reply.json()

    async def get(self, path):
        status, answer = await self.request("GET", path)
        assert status == 200, answer
        return answer

    async def inject(self, text, key=None, to="desk", **fields):
        body, headers = (
            {"to": to, "payload": {"text": text}, **fields},
            {"Idempotency-Key": key} if key else {},
        )
        return await self.request("POST", "/inject", body, **headers)

    async def say(self, text, key=None, **fields):
        status, answer = await self.inject(text, key, **fields)
        assert status == 200, answer
        return answer

    async def survey(self, last):
        """All that there is to read, with the stream from its start to the event that has these fields."""
        listed = await self.get("/threads")
        found = [
            listed,
            *[await self.get(f"/threads?{q}") for q in ("status=active", "status=error", "key=k")],
        ]
        for thread in listed["threads"]:
            for rest in ("?xml=true", "/messages", "/messages?status=failed", "/messages?agent=inner_who"):
                found.append(await self.get(f"/threads/{thread['id']}{rest}"))
        async with self.server.events(headers=self.headers | {"Last-Event-ID": "0"}) as stream:
            await stream.until(**last)
        async with self.server.socket("/ws?since=0", self.headers) as socket:
            await socket.until(**last)
        assert socket.seen == stream.seen
        self.heard.append(json.dumps(stream.seen))
        return [*found, stream.seen]


async def check_two_users(first, second):
    """Ann and Bob use one server and watch from another, which may be the same."""
    ann, bob, anns_view = User(first, "ann"), User(second, "bob"), User(second, "ann")
    async with second.socket("/ws?events=*,token,reasoning,message_ended,model_failed", ann.headers) as live:
        await live.until(event="connected")
        held = await ann.say("hold")
        await ann.say("wait")
        failed = await ann.say("busy fail", wait=True)
        assert (failed["status"], failed.get("error"), failed["replies"]) == ("error", None, [])
        hello = await ann.say("busy", "once", thread_key="k", wait=True)
        assert [reply["payload"] for reply in hello["replies"]] == [{"text": "Hello, ann"}]
        end = {"event": "thread_updated", "thread_id": hello["thread_id"], "status": "completed"}
        await live.until(**end)
        before = await anns_view.survey(end)

        # Bob has keys of the same names, and no way into what is Ann's.
        bobs = await bob.say("bob is busy", "once", thread_key="k", wait=True)
        assert [reply["payload"] for reply in bobs["replies"]] == [{"text": "Hello, bob"}]
        others = [await bob.say(f"bob says {word}") for word in ("hold", "wait", "fail")]
        await second.inject("desk", {"text": "bob's clerk"}, thread_key="k", wait=True)
        [started] = (await second.get("/threads", key="inner log"))["threads"]
        for thread_id in (held["thread_id"], hello["thread_id"], started["id"]):
            assert await _attempts(User(second, "bob"), thread_id) == await _attempts(bob, thread_id[::-1])
        await bob.survey({"thread_id": others[-1]["thread_id"], "status": "error"})
        assert await anns_view.survey(end) == before

        # What staff put into her thread is not hers to read, and her stream has had nothing of Bob's.
        await second.inject("inner_who", {"text": "inner remark"}, thread_id=held["thread_id"], after="1d")
        assert (await anns_view.say("busy", "once", thread_key="k"))["message_id"] == hello["message_id"]
        assert (await anns_view.say("again", thread_key="k"))["thread_id"] == hello["thread_id"]
        await live.until(**end)
        assert (await ann.get(f"/threads/{held['thread_id']}"))["message_count"] == 1

    thread = await ann.get(f"/threads/{hello['thread_id']}")
    asked, answer = thread["messages"][:2]
    assert (thread["message_count"], thread["participants"]) == (4, ["console", "desk"])
    assert (answer["parent_id"], thread["last_activity"]) == (
        asked["id"],
        thread["messages"][-1]["timestamp"],
    )
    kinds = [event["event"] for event in live.seen if event.get("thread_id") == hello["thread_id"]]
    turn = ["message", "message", "thread_updated"]
    assert [kind for kind in kinds if kind != "token"] == ["thread_created", *turn, "thread_updated", *turn]
    journalled = [event["seq"] for event in live.seen[1:] if "seq" in event]
    assert journalled[: len(before[-1]) - 1] == [event["seq"] for event in before[-1][1:]]

    to_ann = json.dumps(live.seen) + "".join(ann.heard + anns_view.heard)
    bob_ids = [each["thread_id"] for each in (bobs, *others)]
    assert [word for word in (INNER, "bob", started["id"], *bob_ids) if word in to_ann] == []
    ann_ids = [each["thread_id"] for each in (held, failed, hello)]
    assert [word for word in (INNER, '"ann', " ann", *ann_ids) if word in "".join(bob.heard)] == []
    return live.seen


async def _attempts(user, thread_id):
    answers = [
        await user.request("GET", f"/threads/{thread_id}"),
        await user.request("GET", f"/threads/{thread_id}/messages"),
        await user.request("POST", f"/threads/{thread_id}/cancel"),
        *[await user.inject("", thread_id=thread_id, if_busy=way) for way in ("queue", "cancel", "refuse")],
    ]
    assert {status for status, _ in answers} == {404}
    return json.dumps(answers).replace(thread_id, "ID")
