from typing import Any, Literal

import attrs
import pytest

from xmlpipeline.patterns.text import filled, needed_fields
from xmlpipeline.payloads import class_type


@pytest.mark.parametrize(
    ("kind", "text", "value"),
    [
        (str, "5", "5"),
        (Any, "5", "5"),
        (Literal["1", "2"], "1", "1"),
        (int, "5", 5),
        (int | None, "5", 5),
        (list[bool], "[true]", [True]),
    ],
)
def test_text_is_read_as_json_only_for_a_field_that_cannot_hold_it(kind, text, value):
    payload = class_type(attrs.make_class("One", {"only": attrs.field(type=kind)}))
    [field] = needed_fields(payload)
    assert payload.from_json(filled(payload, field, text)).value.only == value
