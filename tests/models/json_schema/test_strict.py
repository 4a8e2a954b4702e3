import json

import pytest
from jsonschema import Draft202012Validator

from xmlpipeline.models.json_schema.strict import strict_schema, without_nulls

NUMBER = {"type": "number", "minimum": 1, "default": 5}
LINE = {"type": "object", "properties": {"id": NUMBER, "count": NUMBER}, "required": ["id"]}
NOTE = {"type": "object", "properties": {"text": {"type": ["string", "null"]}, "size": {"enum": [1, 2]}}}
ORDER = {
    "type": "object",
    "properties": {"lines": {"type": "array", "items": {"oneOf": [{"$ref": "#/$defs/Line"}, NOTE]}}},
    "$defs": {"Line": LINE},
}


def test_what_fits_the_strict_schema_fits_the_real_one_without_its_nulls():
    written = '{"lines": [{"id": 1.00000000000000000001, "count": null}, {"text": null, "size": null}]}'
    assert Draft202012Validator(strict_schema(ORDER, all_required=True)).is_valid(json.loads(written))
    assert without_nulls(written, ORDER) == '{"lines":[{"id":1.00000000000000000001},{"text":null}]}'


@pytest.mark.parametrize("text", ['{"id": null}', '{"id": 1, "other": null}', "null", "{null", '{"id":  1}'])
def test_a_null_that_stands_for_no_default_is_left_for_the_check(text):
    assert without_nulls(text, LINE) == text


@pytest.mark.parametrize(
    "field",
    [{}, {"type": "object"}, {"type": "array"}, {**LINE, "additionalProperties": NUMBER}, {"allOf": [LINE]}],
    ids=["anything", "any object", "any list", "a map", "allOf"],
)
def test_a_schema_whose_good_answers_would_be_ruled_out_is_not_enforced(field):
    assert strict_schema({"type": "object", "properties": {"a": field}}, all_required=True) is None
