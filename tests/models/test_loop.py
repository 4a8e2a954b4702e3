import select
import socket

import attrs
import pytest
import trio

from tests.models.shop import NOWHERE, events
from xmlpipeline import ModelError
from xmlpipeline.errors import Invalid
from xmlpipeline.models import AnswerFormat, Job, Observer, Overrides, Tool, ToolError, ask_text, run_loop
from xmlpipeline.models.chat import NamedSchema
from xmlpipeline.models.context_window import prompt_tokens
from xmlpipeline.models.json_schema.validation import check_schema, validate
from xmlpipeline.models.toolbox import tool_names
from xmlpipeline.payloads import inline_type
from xmlpipeline.pump import Filter
from xmlpipeline.testing import ScriptedModel, call, messages, open_test_organism

VERDICT = {"answer": "str", "confidence": "float"}
XML = {**NOWHERE, "protocol": "xml"}


async def serve(config, model, to="clerk", **models):
    async with open_test_organism(config, models={"smart": model, **models}) as organism:
        outcome = await organism.inject(to, {"text": "Go"})
        calls = await events(organism, outcome.thread_id, "model_call")
        return outcome, [event.fields for event in calls]


def json_answer(schema):
    check_schema(schema)
    return AnswerFormat(NamedSchema("answer", schema), lambda value: validate(schema, value) or value)


def handled_by(shop, handler, **keys):
    boss = {"name": "boss", "payload": {"text": "str"}, "handler": handler, "peers": "*", **keys}
    return shop.config(agents=[boss])


async def test_each_call_is_an_ask_that_shows_in_the_thread(shop):
    model = ScriptedModel(call("add", a=1, b=2), "Three.")
    async with open_test_organism(shop.config(), models={"smart": model}) as organism:
        outcome = await organism.inject("clerk", {"text": "1 + 2?"})
        assert await messages(organism, outcome.thread_id) == [
            ("console", "clerk", {"text": "1 + 2?"}),
            ("clerk", "add", {"a": 1, "b": 2}),
            ("add", "clerk", {"sum": 3}),
            ("clerk", "console", {"text": "Three."}),
        ]
    assert [tool.name for tool in model.prompts[0].tools] == ["add", "pay"]


async def test_the_calls_of_one_turn_run_side_by_side(shop, autojump_clock):
    async def nap(payload, ctx):
        await trio.sleep(payload.seconds)
        return {"text": f"slept {payload.seconds}"}

    agent = {"name": "nap", "payload": {"seconds": "int"}, "handler": nap, "stateless": True}
    model = ScriptedModel([call("nap", seconds=9), call("nap", seconds=4)], "Awake.")
    await serve(shop.config(agents=[agent], peers="nap"), model)
    assert trio.current_time() == pytest.approx(9, abs=0.5)
    assert [turn.text for turn in model.prompts[1].turns[-2:]] == ["slept 9", "slept 4"]


async def test_one_actor_takes_the_calls_of_a_turn_in_the_order_written(shop):
    await serve(shop.config(), ScriptedModel([call("pay", amount=n) for n in range(20)], "Done."))
    assert shop.calls == [("pay", n) for n in range(20)]


@pytest.mark.parametrize(
    "text",
    [
        '{"answer": "Yes", "confidence": 0.5}',
        '```json\n{"answer": "Yes", "confidence": 0.5}\n```',
        "<think>{}</think><ClerkReply><answer>Yes</answer><confidence> .5 </confidence></ClerkReply>",
    ],
)
async def test_the_final_answer_is_validated_as_the_reply(shop, text):
    outcome, _ = await serve(shop.config(reply=VERDICT), ScriptedModel(text))
    assert outcome.replies == [{"answer": "Yes", "confidence": 0.5}]


@pytest.mark.parametrize(
    ("text", "story"),
    [
        ("Once upon a <time>", "Once upon a <time>"),
        ('{"hero": "Ann"}', '{"hero": "Ann"}'),
        ("```py\npass\n```", "```py\npass\n```"),
        ("Write <ClerkReply> to answer.", "Write <ClerkReply> to answer."),
        ('{"story": "Once"}', "Once"),
        ("<ClerkReply><story>R&D</story></ClerkReply>", "R&D"),
    ],
)
async def test_prose_fills_a_reply_that_is_one_text_field(shop, text, story):
    outcome, _ = await serve(shop.config(reply={"story": "str"}), ScriptedModel(text))
    assert outcome.replies == [{"story": story}]


async def test_a_missing_field_is_fed_back_and_the_next_answer_stands(shop):
    model = ScriptedModel({"answer": "Yes"}, {"answer": "Yes", "confidence": 1})
    outcome, _ = await serve(shop.config(reply=VERDICT), model)
    assert outcome.status == "completed"
    assert "confidence: is required" in model.prompts[1].turns[-1].text


@pytest.mark.parametrize(
    ("alias", "reply", "raw"),
    [
        (NOWHERE, {"answer": "Yes"}, '{"answer": "Yes"}'),
        (NOWHERE, call("add", a=1), 'add {"a": 1}'),
        (NOWHERE, "", "Its last reply: "),
        (XML, "<pay><amount>10", "<pay><amount>10"),
        (XML, "<Pay2><amount>10</amount></Pay2>", "<Pay2><amount>10</amount></Pay2>"),
    ],
)
async def test_invalid_output_is_fed_back_twice_and_then_fails_with_the_raw_text(shop, alias, reply, raw):
    outcome, calls = await serve(shop.config(alias, reply=VERDICT), ScriptedModel(reply, reply, reply))
    assert (outcome.status, outcome.replies, shop.calls) == ("error", [], [])
    assert "no valid reply in 3 tries" in outcome.error
    assert outcome.error.endswith(raw)
    assert [bool(fields["problems"]) for fields in calls] == [True] * 3


async def test_the_same_call_with_the_same_failure_is_stopped_early(shop):
    outcome, _ = await serve(shop.config(), ScriptedModel(*[call("pay", amount=500)] * 3))
    assert "the same call of pay failed in the same way 3 times: pay: ValueError: not enough" in outcome.error


async def test_different_failing_calls_and_repeated_good_ones_go_on(shop):
    script = [*(call("pay", amount=n) for n in (500, 400, 300)), *[call("pay", amount=1)] * 3, "Done."]
    outcome, _ = await serve(shop.config(), ScriptedModel(*script))
    assert outcome.status == "completed"


async def test_at_the_iteration_cap_no_call_is_made_that_nobody_would_read(shop):
    script = [call("pay", amount=n) for n in (1, 2, 3)]
    outcome, _ = await serve(shop.config(max_iterations=3), ScriptedModel(*script))
    assert "no answer within max_iterations (3)" in outcome.error
    assert shop.calls == [("pay", 1), ("pay", 2)]


async def test_a_retried_thread_goes_on_from_where_the_loop_gave_up(shop):
    model = ScriptedModel(call("pay", amount=1), "Well", {"answer": "Paid", "confidence": 1})
    async with open_test_organism(
        shop.config(reply=VERDICT, max_repairs=0), models={"smart": model}
    ) as organism:
        outcome = await organism.inject("clerk", {"text": "Go"})
        assert outcome.status == "error"
        await organism.pump.retry(outcome.thread_id)
        assert (await organism.pump.finished(outcome.thread_id)).status == "completed"
    assert shop.calls == [("pay", 1)]


async def test_under_the_xml_protocol_calls_are_read_from_the_text_and_repairs_recorded(shop):
    async def note(payload, ctx):
        return {"text": f"noted </result> {payload.t}"}

    said = "One moment. <note><t>R&D costs &amp; more</t></note><Add><a> 1 </a><b>2</b></Add>"
    model = ScriptedModel(said, "Write this:\n```\n<note><t>x</t></note>\n```")
    config = shop.config(XML, agents=[{"name": "note", "payload": {"t": "str"}, "handler": note}], peers="*")
    outcome, calls = await serve(config, model)
    assert outcome.replies[0]["text"].startswith("Write this")
    assert (calls[0]["repairs"], calls[0]["text"]) == (["note/t: took '&' as text"], said)
    first, second = model.prompts
    assert first.tools == ()
    assert "add: Adds two numbers\n<add>\n  <a>integer</a>\n  <b>integer</b>\n</add>" in first.system
    assert [turn.role for turn in second.turns] == ["user", "assistant", "user"]
    assert second.turns[-1].text == (
        '<result tool="note">noted &lt;/result> R&D costs & more</result>\n\n'
        '<result tool="add">{"sum":3}</result>'
    )


async def test_a_conversation_moves_to_a_fallback_that_speaks_the_other_protocol(shop):
    config = shop.config({**NOWHERE, "fallback": "spare"})
    config["models"]["spare"] = XML
    spare = ScriptedModel("Three.")
    _, calls = await serve(config, ScriptedModel(call("add", a=1, b=2), OSError("down")), spare=spare)
    assert [fields["model"] for fields in calls] == ["smart", "spare"]
    assert spare.prompts[0].turns[1].text == "<add><a>1</a><b>2</b></add>"


async def test_an_agent_remembers_its_own_thread_and_no_other(shop):
    model = ScriptedModel("Hello, Ann.", "Ann.", "No idea.")
    async with open_test_organism(shop.config(), models={"smart": model}) as organism:
        first = await organism.inject("clerk", {"text": "I am Ann."})
        await organism.inject("clerk", {"text": "Who am I?"}, thread_id=first.thread_id)
        await organism.inject("clerk", {"text": "Who am I?"})
    said = [[turn.text for turn in prompt.turns] for prompt in model.prompts[1:]]
    assert said == [["I am Ann.", "Hello, Ann.", "Who am I?"], ["Who am I?"]]


async def test_a_model_is_shown_no_secret_field_and_no_more_output_than_the_limit(shop):
    async def look_up(payload, ctx):
        return {"password": "hunter22", "notes": "x" * 500}

    reply = {"password": "secret", "notes": "str"}
    agent = {"name": "vault", "payload": {"key": "str?"}, "reply": reply, "handler": look_up}
    model = ScriptedModel(call("vault"), "Done.")
    await serve(shop.config(agents=[agent], peers="vault", max_tool_output=30), model)
    assert (
        model.prompts[1].turns[-1].text
        == '{"password":"***","notes":"xxx\n[499 more characters were left out]'
    )


async def test_ten_agents_at_once_cannot_overspend_a_nearly_spent_budget(shop, autojump_clock):
    class Wordy(ScriptedModel):
        async def _attempt(self, prompt, max_output, buffer):
            await trio.sleep(1)
            buffer.add_text("Done.")
            buffer.accepted, buffer.stop = True, "end"
            buffer.input_tokens, buffer.output_tokens = prompt_tokens(prompt), max_output

    async def fan_out(payload, ctx):
        answers = await ctx.ask_all([(f"clerk/{n}", {"text": "Go"}) for n in range(10)])
        return {"text": str(sum(not isinstance(answer, Exception) for answer in answers))}

    config = handled_by(shop, fan_out)
    config["models"]["smart"] = {**NOWHERE, "max_output_tokens": 300}
    config["agents"][0]["peers"] = []
    async with open_test_organism(
        {**config, "limits": {"max_tokens": 1000}}, models={"smart": Wordy()}
    ) as organism:
        outcome = await organism.inject("boss", {"text": "Go"})
        [usage] = await organism.journal.usage(outcome.thread_id)
    assert (outcome.status, outcome.replies) == ("error", [{"text": "4"}])
    assert "limits.max_tokens (1000)" in outcome.error
    assert 950 < usage.input_tokens + usage.output_tokens <= 1000


async def test_tokens_and_reasoning_reach_only_watchers_that_name_them(shop):
    async with open_test_organism(
        shop.config(), models={"smart": ScriptedModel("<think>Hm</think>Hi")}
    ) as organism:
        named = Filter(events=frozenset({"token", "reasoning"}))
        with organism.pump.watch(filter=named) as keen, organism.pump.watch() as other:
            await organism.inject("clerk", {"text": "Go"})
            streamed = [(event.kind, event.fields["text"]) for event in await keen.receive()]
            assert streamed == [("reasoning", "Hm"), ("token", "Hi")]
            assert "token" not in [event.kind for event in await other.receive()]


@attrs.frozen
class Mood:
    happy: bool


async def test_a_handler_calls_a_model_in_one_line_and_a_repeat_of_its_step_buys_nothing(
    shop, autojump_clock
):
    async def boss(payload, ctx):
        text = await ctx.model("smart", "1 + 2?", system="Be brief.", tools=["add"])
        mood = await ctx.model("smart", "Happy?", reply=Mood)
        if ctx.attempt == 1:
            raise RuntimeError("once more")
        return {"text": f"{text} {mood}"}

    model = ScriptedModel(call("add", a=1, b=2), "Three.", {"happy": True})
    outcome, calls = await serve(handled_by(shop, boss, retry={"attempts": 2}), model, "boss")
    assert outcome.replies == [{"text": "Three. Mood(happy=True)"}]
    assert (len(calls), shop.calls) == (3, [("add", 1, 2)])


async def test_a_handler_can_catch_a_models_failure(shop):
    async def boss(payload, ctx):
        with pytest.raises(ModelError) as caught:
            await ctx.model("smrt", "Hi")
        return {"text": str(caught.value)}

    outcome, _ = await serve(handled_by(shop, boss), ScriptedModel(), "boss")
    assert outcome.replies == [{"text": "there is no model alias 'smrt'; did you mean 'smart'?"}]


async def test_another_handler_can_redirect_wrap_and_observe_the_loop_and_replay_it(shop, autojump_clock):
    seen, overrides = [], [Overrides(), Overrides("spare", ["Answer in JSON."])]

    class Notes(Observer):
        async def iteration_ended(self, index, completion):
            seen.append((index, completion.model))

        async def tool_ended(self, result):
            seen.append((result.text, result.failed))

    async def next_overrides():
        return overrides.pop(0)

    async def boss(payload, ctx):
        async def delegate(arguments):
            if arguments.value.n < 0:
                raise ToolError("denied")
            return await ask_text(ctx, "add", {"a": arguments.value.n, "b": 1})

        tool = Tool(
            "add", name="delegate_to_add", payload=inline_type("Task", {"n": "int"}, "t"), call=delegate
        )
        answer = json_answer({"type": "array", "items": {"type": "integer"}})
        job = Job(
            model="smart", task="Go", tools=[tool], answer=answer, overrides=next_overrides, observer=Notes()
        )
        outcome = await run_loop(ctx, job)
        assert ctx.attempt == 2
        return {"text": f"{outcome.answer} {len(outcome.turns)}"}

    config = handled_by(shop, boss, retry={"attempts": 2})
    config["models"]["spare"] = NOWHERE
    smart = ScriptedModel([call("delegate_to_add", n=-1), call("delegate_to_add", n=1)])
    spare = ScriptedModel("[2]")
    outcome, _ = await serve(config, smart, "boss", spare=spare)
    assert outcome.replies == [{"text": "[2] 6"}]
    assert seen == [(0, "smart"), ("denied", True), ('{"sum":2}', False), (1, "spare")] * 2
    assert spare.prompts[0].turns[-1].text == "Directive: Answer in JSON."


def test_a_json_schema_is_checked_and_its_references_are_never_fetched():
    with pytest.raises(Invalid, match="not a JSON Schema"):
        json_answer({"type": "thing"})
    with socket.create_server(("127.0.0.1", 0)) as server:
        with pytest.raises(Invalid, match="cannot be followed"):
            json_answer({"$ref": f"http://127.0.0.1:{server.getsockname()[1]}/schema"}).read("1")
        assert select.select([server], [], [], 0)[0] == []
    with pytest.raises(Invalid) as caught:
        json_answer({"properties": {"n": {"minimum": 2}}}).read('{"n": 1}')
    assert str(caught.value.details[0]) == "n: 1 is less than the minimum of 2"


def test_tool_names_follow_the_providers_rules_and_stay_distinct():
    wanted = ["a.b", "a_b", "files.read", "9lives", "検索", "翻訳", "x" * 70, "x" * 71, "dup", "dup", "dup"]
    names = tool_names(wanted)
    assert (names[1], names[2], names[3]) == ("a_b", "files_read", "_9lives")
    assert len(set(names)) == len(wanted)
    assert all(len(name) <= 64 and name.isascii() and name.isidentifier() for name in names)


async def test_an_agent_whose_payload_is_an_xsd_is_a_tool_under_both_protocols(shop, tmp_path):
    (tmp_path / "order.xsd").write_text(
        """<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema"><xs:element name="order"><xs:complexType>
        <xs:sequence><xs:element name="item" type="xs:string" maxOccurs="unbounded"/></xs:sequence>
        <xs:attribute name="id" type="xs:int" use="required"/></xs:complexType></xs:element></xs:schema>"""
    )

    async def book(payload, ctx):
        shop.calls.append(payload)

    order = {"@id": 7, "item": ["pen", "ink"]}
    agent = {"name": "order", "schema": str(tmp_path / "order.xsd"), "handler": book}
    for alias, reply in [
        (NOWHERE, call("order", **order)),
        (XML, '<order id="7"><item>pen</item><item>ink</item></order>'),
    ]:
        await serve(shop.config(alias, agents=[agent], peers="order"), ScriptedModel(reply, "Booked."))
    assert shop.calls == [order, order]


@pytest.mark.parametrize(
    ("written", "why"),
    [
        ('Perhaps {"why": "no"}.</think>\n{"why": "yes"}', "yes"),
        ('Hm.\n</think>\n\n```json\n{"why": "yes"}\n```', "yes"),
        ('{"why": "a </think> b"}', "a </think> b"),
    ],
)
def test_json_is_read_after_a_thought_that_the_chat_template_opened(written, why):
    assert json_answer({"type": "object"}).read(written)[0] == {"why": why}


async def test_a_handler_cannot_offer_a_model_a_tool_that_is_not_its_peer(shop):
    async def desk(payload, ctx):
        return {"text": await ctx.model("smart", "Go", tools=["add", "pay"])}

    agent = {"name": "desk", "payload": {"text": "str"}, "handler": desk, "peers": ["add"]}
    async with open_test_organism(shop.config(agents=[agent])) as organism:
        assert "pay: not a peer of desk" in (await organism.inject("desk", {"text": "Go"})).error
