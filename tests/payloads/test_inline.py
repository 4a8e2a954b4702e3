import copy
import re

import attrs
import pytest

from xmlpipeline.errors import Invalid
from xmlpipeline.payloads import TEXT_REPLY, SchemaError, inline_type, sole_text_field

FIELDS = {
    "question": "str",
    "max-words": "int?",
    "topics": "list[str?]?",
    "tone": "Literal[dry, 'warm, kind', no]",
    "author?": {"name": "str", "born": "date?"},
    "sources": [{"url": "str"}],
    "extra": "dict[str, any]?",
}
ASK = inline_type("Ask", FIELDS, "agent:ask")


def test_the_value_is_a_dict_with_attributes_and_absent_fields_are_none():
    payload = ASK.check({"question": "Why?", "tone": "warm, kind", "sources": [{"url": "a"}]})
    value = payload.value
    assert (value["question"], value.question, value.sources[0].url) == ("Why?", "Why?", "a")
    assert (value["max-words"], value.topics, value.author) == (None, None, None)
    assert ASK.from_xml(payload.xml).value == ASK.check(value).value == copy.deepcopy(value) == value
    with pytest.raises(AttributeError, match="did you mean 'question'"):
        _ = value.qestion


def test_the_example_is_accepted_and_wrong_values_are_not():
    assert ASK.from_json(ASK.example()).value.tone == "dry"
    with pytest.raises(Invalid, match="tone: must be one of: 'dry', 'warm, kind', 'no'"):
        ASK.check(ASK.example() | {"tone": False})


def test_an_instance_with_the_same_fields_is_accepted():
    assert TEXT_REPLY.check(attrs.make_class("Other", ["text"])("hi")).xml == "<Reply><text>hi</text></Reply>"


@pytest.mark.parametrize(
    ("declaration", "path", "advice"),
    [
        ("string", (), "did you mean 'str'?"),
        ("list[flaot]", (), "did you mean 'float'?"),
        ("int | None", (), "did you mean 'int?'?"),
        ("dict[str", (), "needs quotes"),
        ("dict[int, str]", (), "dict[str, T]"),
        ("Literal[]", (), "Literal[a, b]"),
        (["a", "b"], (), "Literal[a, b]"),
        (None, (), "expected a type"),
        ({"b": {"two words": "str"}}, ("b", "two words"), "cannot name an XML element"),
        ({"b": "str", "b?": "str"}, ("b?",), "twice"),
        pytest.param("list[" * 500 + "str" + "]" * 500, (), "at most 32 deep", id="deep"),
    ],
)
def test_a_mistake_has_its_path_and_advice(declaration, path, advice):
    with pytest.raises(SchemaError, match=re.escape(advice)) as caught:
        inline_type("Ask", {"a": declaration}, "ask")
    assert caught.value.field == ("a", *path)


@pytest.mark.parametrize(
    ("fields", "name"),
    [
        ({"a": "str", "b": "int?"}, "a"),
        ({"a": "str?"}, "a"),
        ({"a": "str", "b": "str"}, None),
        ({"a": "str?", "b": "str?"}, None),
        ({"a": "date"}, None),
        ({"a": "Literal[x]"}, None),
        ({}, None),
    ],
)
def test_the_sole_text_field(fields, name):
    assert sole_text_field(inline_type("Ask", fields, "ask")) == name
