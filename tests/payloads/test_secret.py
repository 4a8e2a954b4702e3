import dataclasses
import json
from typing import Annotated, NewType

import attrs
import pydantic
import pytest
from typing_extensions import TypeAliasType

from xmlpipeline.errors import Invalid, Refusal
from xmlpipeline.payloads import Secret, class_type, inline_type, parse_json, scalars
from xmlpipeline.payloads.secret import secret_fields

WORD = "hunter2"


def not_a_dictionary_word(instance, attribute, value):
    if value.startswith(WORD):
        raise ValueError(f"{value!r} is too easy")


@attrs.define
class Login:
    user: str
    password: Secret = attrs.field(validator=attrs.validators.max_len(12))
    pin: int | None = attrs.field(default=None, metadata={"secret": True})
    headers: dict[str, int] = attrs.field(factory=dict, metadata={"secret": True})
    spare: list[Secret] = attrs.Factory(list)
    phrase: Secret = attrs.field(default="swordfish", validator=not_a_dictionary_word)


LOGIN = class_type(Login)


def test_secrets_reach_the_journal_and_the_handler_and_are_masked_elsewhere():
    sent = Login("dan", "a<b", 4711, {"token": 99}, ["other"])
    payload = LOGIN.check(sent)
    assert payload.value == LOGIN.from_xml(payload.xml).value == sent
    masks = {"password": "***", "pin": "***", "headers": "***", "spare": ["***"], "phrase": "***"}
    assert json.loads(payload.view) == {"user": "dan", **masks}
    assert payload.shown_xml == (
        "<Login><user>dan</user><password>***</password><pin>***</pin><headers>***</headers>"
        "<spare><item>***</item></spare><phrase>***</phrase></Login>"
    )
    assert payload.secrets == ("a<b", "4711", "99", "other", "swordfish")


def test_schemas_mark_secrets_and_do_not_show_their_defaults():
    assert LOGIN.json_schema()["properties"]["pin"] == {"type": ["integer", "null"], "writeOnly": True}
    assert "swordfish" not in f"{LOGIN.json_schema()}{LOGIN.example()}{LOGIN.xsd}"


def test_dataclass_and_inline_secrets_are_masked():
    cls = dataclasses.make_dataclass("Key", [("key", bytes, dataclasses.field(metadata={"secret": True}))])
    assert class_type(cls).check(cls(b"abc")).secrets == ("YWJj", "abc")
    assert inline_type("Key", {"key": "secret?"}, "k").check({"key": WORD}).view == '{"key":"***"}'


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: LOGIN.check({"user": "", "password": WORD * 2}),
        lambda: LOGIN.check({"user": "", "password": [WORD]}),
        lambda: LOGIN.check({"user": "", "password": "", "pin": WORD}),
        lambda: LOGIN.check({"user": "", "password": "", "phrase": WORD + "\n'"}),
        lambda: LOGIN.check({"user": "", "password": "", "headers": {WORD: "x"}}),
        lambda: LOGIN.from_xml(f"<Login><user/><password/><pin>{WORD}</pin></Login>"),
        lambda: LOGIN.from_xml(f"<Login><user/><password>a&{WORD};</password></Login>"),
        lambda: LOGIN.from_xml(f"<Login><user/><password>a<{WORD}></password></Login>"),
        lambda: parse_json(f'{{"password": "{WORD}'),
    ],
)
def test_no_refusal_quotes_a_secret(attempt):
    with pytest.raises(Refusal) as caught:
        attempt()
    assert WORD not in f"{caught.value}{caught.value.details}"


def test_lxmls_own_error_does_not_quote_a_secret(monkeypatch):
    monkeypatch.setattr(scalars.Integer, "lexical", lambda self, value: WORD)
    with pytest.raises(Invalid, match="pin: fails its schema") as caught:
        LOGIN.check(Login("dan", "", 1))
    assert WORD not in str(caught.value)


Token = NewType("Token", Secret)


@pytest.mark.parametrize(
    "annotation",
    [
        Annotated[str, Secret],
        Annotated[str, "The key", Secret],
        Annotated[str, Secret] | None,
        Annotated[str | None, Secret],
        Annotated[int | str, Secret],
        Annotated[str, Secret | None],
        Annotated[str, Token],
        Annotated[str, TypeAliasType("Key", Secret)],
        NewType("Key", Annotated[str, Secret]),
        TypeAliasType("Key", Annotated[str, Secret]),
        Token,
        int | Secret,
    ],
)
@pytest.mark.parametrize("is_model", [False, True])
def test_secret_works_as_a_mark_however_it_is_written(annotation, is_model):
    if is_model:
        cls = pydantic.create_model("Box", value=(annotation, ...))
    else:
        cls = dataclasses.make_dataclass("Box", [("value", annotation)])
    payload = class_type(cls).check({"value": WORD})
    assert (payload.value.value, json.loads(payload.view)) == (WORD, {"value": "***"})
    assert WORD not in payload.shown_xml
    assert secret_fields(cls) == ["value"]


@pytest.mark.parametrize("mark", [Secret, pydantic.SecretStr, pydantic.Secret, pydantic.Secret[int]])
def test_a_field_of_any_type_can_be_marked(mark):
    cls = dataclasses.make_dataclass("Box", [("pins", Annotated[list[int], mark])])
    assert class_type(cls).check({"pins": [4711]}).view == '{"pins":"***"}'
