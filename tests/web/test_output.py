import json

import orjson
from hypothesis import given, settings
from hypothesis import strategies as st

from xmlpipeline.config import Redactor
from xmlpipeline.web.output import Output


def masking(*secrets):
    return Output(lambda: Redactor(secrets))


def test_a_secret_is_masked_in_values_keys_and_ready_made_json():
    value = {"hunter2": ["a hunter2 b"], "view": orjson.Fragment(b'{"x":"\\u0068unter2"}')}
    assert json.loads(masking("hunter2").json(value)) == {"***": ["a *** b"], "view": {"x": "***"}}


def test_masking_never_touches_numbers_escapes_or_structure():
    value = {"a": 123456, "b": True, "c": "\none", "d": "x", "e": "y"}
    assert json.loads(masking("2345", "true", "none", 'x","e').json(value)) == value


def test_what_orjson_refuses_is_still_written():
    value = {"big": [10**40], "\ud800": "\udfff"}
    assert json.loads(masking("hunter2").json(value)) == value


AWKWARD = 'ab"\\\n<&é:,{'


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.text(AWKWARD, min_size=4, max_size=8), st.text(AWKWARD, max_size=6))
def test_any_secret_is_masked_and_the_json_stays_whole(secret, around):
    value = [around + secret + around, json.dumps({"key": secret})]
    assert json.loads(masking(secret).json(value)) == [Redactor([secret])(text) for text in value]
