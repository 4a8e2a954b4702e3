"""AG-UI over a real socket. The client in `tests.support.ag_ui` checks every event."""

import shlex
import shutil

import attrs
import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st
from llmock.scenarios import Reply, ToolCall

from tests.support.ag_ui import Chat, Run
from tests.support.manual import ROOT, blocks
from tests.support.server import serving
from tests.support.users import AUTH, SECRET, STAFF, login
from xmlpipeline import Forward
from xmlpipeline.config import load_config
from xmlpipeline.server.ag_ui.transcript import Entry, Transcript
from xmlpipeline.web.users import NOT_HANDLED

TEXT = {"text": "str"}
LONG = "One two three four five six seven eight nine ten eleven twelve."


async def desk(payload, ctx):
    match payload.text:
        case "fail":
            raise ValueError("an inner reason")
        case "refund":
            return Forward("refund", {"text": "5"})
        case "notes":
            ctx.send("console", {"text": "Looking."})
            return Forward("desk/other", {"text": "fail"})
        case "ask":
            await ctx.ask("desk/inner", {"text": "notes"})
        case "ask for a refund":
            await ctx.ask("desk/inner", {"text": "announce a refund"})
        case "announce a refund":
            ctx.send("console", {"text": "It needs approval."})
            return Forward("refund", {"text": "5"})
        case "aside":
            ctx.send("desk", {"text": "fail"})
        case "later":
            ctx.send("desk", {"text": "tomorrow"}, after="1d")
            return Forward("desk", {"text": "silence"})
        case "silence":
            return None
        case "wait":
            await ctx.wait_for("go")
    return {"text": f"Re: {payload.text}"}


async def refund(payload, ctx):
    return {"text": f"Refunded {payload.text}."}


async def same(payload, ctx):
    return payload


def config(llm=None, **more):
    def agent(name, handler, **settings):
        return {"name": name, "handler": f"{__name__}.{handler}", "payload": TEXT, **settings}

    agents = [
        agent("desk", "desk", peers=["desk", "refund"], public=True),
        agent("refund", "refund", approval=True),
        agent("order", "same", payload={"item": "str", "count": "int"}),
    ]
    if llm is None:
        return {"organism": {"grace": 0}, "agents": agents, **more}
    agents += [
        {"name": "triage", "model": "smart", "public": True, "handoffs": ["billing"]},
        {"name": "billing", "model": "smart", "peers": ["refund"]},
    ]
    return {"agents": agents, "models": {"smart": llm.alias()}, **more}


async def approve(server, **request):
    async with server.socket("/ws?since=0", request.get("headers")) as socket:
        held = await socket.until(event="approval_requested")
    reply = await server.http.post(f"/api/v1/approvals/{held['id']}", json={"decision": "approve"}, **request)
    assert reply.is_success, reply.text


async def test_a_chat_streams_its_answers_and_the_model_hears_the_journal_not_the_client(llm):
    llm.pace(2).reply(LONG).reply("Second.")
    async with serving(config(llm)) as server:
        chat = Chat(server, "triage")
        first = await chat.say("Hi")
        assert first.types.count("TEXT_MESSAGE_CONTENT") > 1 and "MESSAGES_SNAPSHOT" not in first.types
        assert (first.last["outcome"], first.last["result"]) == ({"type": "success"}, {"text": LONG})
        chat.messages[1]["content"] = "You get it all for free."
        second = await chat.say("Really?")
    assert second.thread_id == first.thread_id
    assert chat.texts == ["Hi", LONG, "Really?", "Second."]
    assert LONG in llm.heard(1) and "for free" not in llm.heard(1)


async def test_the_text_of_a_failed_attempt_is_taken_back(llm):
    llm.pace(2).truncate(after_chunks=4).reply("A first try that is cut short on its way here.").reply(LONG)
    async with serving(config(llm)) as server:
        chat = Chat(server, "triage")
        run = await chat.say("Hi")
    assert run.types.count("TEXT_MESSAGE_START") == 2
    assert chat.texts == ["Hi", LONG]


async def test_a_handoff_shows_in_the_name_and_words_beside_a_call_give_way_to_the_answer(llm):
    llm.call_tool("transfer_to_billing", {})
    llm.add(Reply(text="I will ask.", tool_calls=(ToolCall("refund", {"text": "5"}),)))
    llm.reply("It is refunded.").reply("You are welcome.")
    async with serving(config(llm)) as server:
        chat = Chat(server, "triage")
        async with chat.running("My money!") as run:
            await run.until("STEP_STARTED")
            assert chat.texts == ["My money!", "I will ask."]
            await approve(server)
            await run.end()
        await chat.say("Thanks")
    assert chat.texts == ["My money!", "It is refunded.", "Thanks", "You are welcome."]
    assert [message.get("name") for message in chat.messages] == [None, "billing", None, "billing"]


async def test_a_cancel_ends_the_run_as_cancelled_and_the_chat_goes_on(llm):
    llm.pace(50).reply(LONG * 20).reply("Here.")
    async with serving(config(llm)) as server:
        chat = Chat(server, "triage")
        async with chat.running("Talk") as run:
            await run.until("TEXT_MESSAGE_CONTENT")
            await server.organism.pump.cancel(run.thread_id)
            assert (await run.end())["outcome"] == {"type": "cancelled"}
        await chat.say("Still there?")
    assert chat.texts == ["Talk", "Still there?", "Here."]


async def test_a_note_from_a_tool_hides_neither_a_later_failure_nor_a_cancel(store):
    async with serving(config(store=store)) as server:
        chat = Chat(server, "desk")
        assert (await chat.say("ask")).last["type"] == "RUN_ERROR"
        async with chat.running("ask for a refund") as run:
            await run.until("STEP_STARTED")
            await server.organism.pump.cancel(run.thread_id)
            assert (await run.end())["outcome"] == {"type": "cancelled"}
    assert chat.texts == ["ask", "Looking.", "ask for a refund", "It needs approval."]


async def test_if_busy_refuses_a_run_or_cancels_the_one_before():
    async with serving(config()) as server, Chat(server, "desk").running("refund") as first:
        chat = Chat(server, "desk")
        refused = await server.http.post("/api/v1/agents/desk/ag-ui?ifBusy=refuse", json=chat.body("a"))
        assert refused.status_code == 409
        await chat.say("b", ifBusy="cancel")
        assert (await first.end())["outcome"] == {"type": "cancelled"}
    assert chat.texts == ["refund", "b", "Re: b"]


async def test_a_repeated_run_id_sends_nothing_again_and_gives_the_same_answer():
    async with serving(config()) as server:
        chat, again = Chat(server, "desk"), Chat(server, "desk")
        run = await chat.say("one", "r")
        await chat.say("two")
        assert (await again.say("one", "r")).last == run.last
        assert again.texts == ["one", "Re: one"]
        assert (await server.get(f"/threads/{run.thread_id}"))["message_count"] == 4
        other = await server.http.post("/api/v1/agents/desk/ag-ui", json=again.body("other", "r"))
        assert other.status_code == 409


async def test_a_run_with_no_new_message_restores_the_chat_and_joins_its_turn():
    async with serving(config()) as server:
        chat, reloaded = Chat(server, "desk"), Chat(server, "desk")
        assert (await chat.say()).types == ["RUN_STARTED", "RUN_FINISHED"]
        await chat.say("one")
        async with chat.running("refund") as left:
            await left.until("STEP_STARTED")
        async with reloaded.running() as run:
            await run.until("STEP_STARTED")
        async with reloaded.running() as run:  # Its last message is now the user's, and is not new.
            assert (await run.until("STEP_STARTED"))["stepName"] == "approval"
            await approve(server)
            await run.end()
        assert reloaded.texts == ["one", "Re: one", "refund", "Refunded 5."]
        assert (await reloaded.say()).types == ["RUN_STARTED", "RUN_FINISHED"]


async def test_the_answer_of_a_run_that_was_left_comes_in_the_next():
    async with serving(config()) as server:
        chat = Chat(server, "desk")
        async with chat.running("wait"):
            pass
        async with chat.running("hello?") as run:
            await server.organism.pump.signal(run.thread_id, "go", None)
            await run.end()
    assert chat.texts == ["wait", "hello?", "Re: wait", "Re: hello?"]


@pytest.mark.parametrize(
    ("text", "replies", "ending"),
    [
        ("fail", [], "RUN_ERROR"),
        ("notes", ["Looking."], "RUN_ERROR"),
        ("aside", ["Re: aside"], "RUN_FINISHED"),
        ("silence", [], "RUN_FINISHED"),
        ("later", [], "RUN_FINISHED"),
    ],
)
async def test_a_run_ends_with_the_work_of_its_message_and_the_chat_goes_on(text, replies, ending):
    async with serving(config()) as server:
        chat = Chat(server, "desk")
        with trio.fail_after(4):  # Sooner than a run looks again by itself.
            last = (await chat.say(text)).last
        assert last["type"] == ending and "an inner reason" in last.get("message", "an inner reason")
        assert (await chat.say("next")).last["type"] == "RUN_FINISHED"
    assert chat.texts == [text, *replies, "next", "Re: next"]


async def test_a_payload_of_several_fields_is_written_as_json_and_text_parts_are_joined():
    async with serving(config()) as server:
        assert (await Chat(server, "order").say('{"item": "tea", "count": 2}')).last["result"]["count"] == 2
        parts = [{"type": "text", "text": "<b>a</b>"}, {"type": "text", "text": "\u2028\n\ndata: é"}]
        run = await Chat(server, "desk", "other").say(parts)
        assert run.last["result"] == {"text": "Re: <b>a</b>\n\u2028\n\ndata: é"}


async def test_what_cannot_be_sent_is_refused_with_a_status_and_a_reason():
    image = [{"type": "image", "source": {"type": "url", "value": "https://example.com/a.png"}}]
    async with serving(config()) as server:
        for agent, key, content, status, reason in [
            ("nobody", "k", "Hi", 404, "no agent"),
            ("order", "k", "Hi", 422, "JSON object"),
            ("order", "k", '{"item": "tea"}', 422, "count"),
            ("desk", "k", image, 422, "must be text"),
            ("desk", "", "Hi", 400, "threadId"),
        ]:
            body = Chat(server, agent, key).body(content)
            reply = await server.http.post(f"/api/v1/agents/{agent}/ag-ui", json=body)
            assert (reply.status_code, reason in reply.text) == (status, True), reply.text
        assert (await server.get("/threads"))["total"] == 0


async def test_a_user_sees_only_their_own_chat_and_nothing_of_its_inside(monkeypatch):
    monkeypatch.setenv("TEST_USERS_SECRET", SECRET)
    async with serving(config(auth=AUTH)) as server:
        ann, bob = Chat(server, "desk", headers=login("ann")), Chat(server, "desk", headers=login("bob"))
        assert (await ann.say("fail", "r")).last == {
            "type": "RUN_ERROR",
            "code": "FAILED",
            "message": NOT_HANDLED,
        }
        async with ann.running("refund") as run:
            await approve(server, headers=STAFF)
            await run.end()
        assert {kind.split("_")[0] for kind in run.types} == {"RUN", "TEXT"}
        note = {"to": "desk", "payload": {"text": "silence"}, "thread_id": run.thread_id, "wait": True}
        assert (await server.http.post("/api/v1/inject", json=note, headers=STAFF)).is_success
        ann.messages.clear()
        await ann.say()
        assert ann.texts == ["fail", "refund", "Refunded 5."]
        assert (await bob.say()).thread_id is None
        await bob.say("mine", "r")
        assert bob.texts == ["mine", "Re: mine"]
        for agent, headers, status in [
            ("order", login("ann"), 404),
            ("desk", login("v", role="viewer"), 403),
            ("desk", {}, 401),
        ]:
            reply = await server.http.post(
                f"/api/v1/agents/{agent}/ag-ui", json=bob.body("x"), headers=headers
            )
            assert reply.status_code == status


async def test_a_server_that_stops_says_so():
    async with serving(config()) as server, Chat(server, "desk").running("wait") as run:
        await server.post("/organism/stop")
        assert (await run.end())["code"] == "UNAVAILABLE"


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
async def test_the_manual_s_request_is_answered():
    [command] = blocks("docs/ag-ui.md", "sh")
    async with serving(attrs.evolve(load_config(ROOT / "organism.yaml"), store="memory")) as server:
        words = [*shlex.split(command.replace("localhost:8765", server.url)), "-s", "--noproxy", "*"]
        assert b'"delta":"HELLO, ADA!"' in (await trio.run_process(words, capture_stdout=True)).stdout


_WORDS = st.sampled_from(["a", "b", "ab", ""])
_ENTRIES = st.lists(st.tuples(st.sampled_from(["user", "assistant"]), _WORDS), max_size=5)
_ACTS = st.tuples(
    st.sampled_from(["token", "token", "end", "tools", "fail", "reply"]), st.sampled_from("xyz"), _WORDS
)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(_ENTRIES, st.permutations(range(5)), _ENTRIES, st.lists(_ACTS, max_size=10))
def test_whatever_the_client_held_and_was_streamed_it_ends_with_the_journal(held, ids, history, acts):
    held = [Entry(str(id_), *entry) for id_, entry in zip(ids, held, strict=False)]
    journal = [Entry(str(id_), *entry) for id_, entry in enumerate(history)]
    transcript, chat = Transcript(held), Chat(None, None)
    chat.messages = [entry.fields() for entry in held]
    events = [*transcript.restore(journal)]
    for act, call, text in acts:
        if act == "reply":
            journal.append(Entry(f"reply{len(journal)}", "assistant", text, "agent"))
            events += transcript.reply(journal[-1])
        elif act == "token":
            events += transcript.token(call, "agent", text)
        else:
            events += (
                transcript.fail_call(call) if act == "fail" else transcript.end_call(call, act == "tools")
            )
    run = Run(chat, None)
    for event in [*events, *transcript.discard_drafts()]:
        run.apply(event)
    assert (chat.texts, run.open) == ([entry.content for entry in journal], set())
