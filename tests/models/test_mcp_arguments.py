import json

import pytest

from xmlpipeline.errors import Invalid
from xmlpipeline.models.json_schema.validation import SubprocessValidator
from xmlpipeline.models.mcp.arguments import ToolArguments
from xmlpipeline.pump.replay.payloads import ask_name

TEXT, NUMBER = {"type": "string"}, {"type": "number"}
EITHER = [{"properties": {"a": kind}, "required": ["a"]} for kind in (TEXT, NUMBER)]


def arguments_of(properties=None, **more):
    schema = {"type": "object", **({} if properties is None else {"properties": properties}), **more}
    return ToolArguments("Tool", schema, "t.tool/payload")


@pytest.mark.parametrize(
    ("kind", "given"),
    [
        (arguments_of(), {"any": [1, None]}),
        (arguments_of({"a": TEXT}, additionalProperties={}), {"a": "x", "b c": None}),
        (arguments_of({"arguments": TEXT}, additionalProperties=True), {"arguments": "x", "arguments_": 1}),
        (arguments_of({"arguments": {"type": "object"}}), {"arguments": {"a": 1}}),
        (arguments_of({}, patternProperties={"^x_": TEXT}), {"x_a": "1"}),
        (arguments_of({"a": TEXT}, required=["b"]), {"b": 1}),
        (arguments_of({"a": {"type": ["string", "null"]}, "b": TEXT}), {"a": None}),
        (arguments_of({"a": NUMBER, "b": NUMBER, "c": NUMBER}), {"a": 2**53 + 1, "b": 1.0, "c": 1}),
        (arguments_of({"a": {}}), {"a": "1"}),
        (arguments_of(oneOf=EITHER), {"a": 1}),
        (arguments_of(oneOf=EITHER), {"a": "1"}),
        (arguments_of({"a": {"type": "array", "prefixItems": [TEXT], "items": NUMBER}}), {"a": ["x", 1]}),
        (arguments_of({"a": {"$ref": "#/$defs/a"}}, **{"$defs": {"a": TEXT}}), {"a": "\0 <\r\n"}),
        (arguments_of({"a": {"$ref": "other.json"}}), {"a": 1}),
        (arguments_of({"$top": NUMBER, "ሀ²": TEXT}), {"$top": 1}),
        (arguments_of({"ሀ²": TEXT}), {"ሀ²": "x"}),
    ],
)
def test_arguments_that_the_schema_allows_come_through_as_given(kind, given):
    payload = kind.check(given)
    for again in (
        payload,
        kind.from_xml(payload.xml),
        kind.check(payload.value),
        kind.from_json(json.loads(payload.view)),
    ):
        assert json.dumps(kind.arguments(again.value), sort_keys=True) == json.dumps(given, sort_keys=True)


def test_a_null_that_the_schema_does_not_allow_means_absent():
    assert arguments_of({"a": TEXT}).check({"a": None}).value == {}


def test_a_call_stored_in_format_1_is_read_and_is_the_same_ask():
    kind = arguments_of({"n": NUMBER, "owner": {"type": ["string", "null"]}, "tag": {}}, required=["tag"])
    stored = kind.from_xml("<Tool><n>2.0</n></Tool>")
    assert stored.value == {"n": 2.0, "tag": None}
    assert ask_name("t.tool", kind, stored) == ask_name(
        "t.tool", kind, kind.check({"n": 2, "owner": None, "tag": None})
    )
    assert ask_name("t.tool", kind, stored) != ask_name("t.tool", kind, kind.check({"n": 3, "tag": None}))
    stored = '<Tool><arguments><entry key="a">1</entry></arguments></Tool>'
    assert arguments_of(additionalProperties=True).from_xml(stored).value == {"arguments": {"a": 1}}


def test_asks_that_differ_in_the_last_digit_of_a_long_id_are_told_apart():
    kind = arguments_of({"id": {"type": "integer"}})
    assert len({ask_name("t.tool", kind, kind.check({"id": 2**60 + n})) for n in (0, 1)}) == 2


async def test_unique_items_are_told_apart_as_in_json_and_many_are_checked_off_the_loop():
    kind = arguments_of({"a": {"type": "array", "uniqueItems": True}})
    kind.check({"a": [1, True, "1", [1], {"a": 1}, {"a": True}]})
    with pytest.raises(Invalid, match="does not match"):
        kind.check({"a": [{"a": 1, "b": 2}, {"b": 2, "a": 1.0}]})
    many = kind.check({"a": [{"n": n % 19_999} for n in range(20_000)]})
    with pytest.raises(Invalid, match="does not match"):
        await kind.validated(many.value, SubprocessValidator())
