import pytest

from xmlpipeline.models.json_schema.cost import quick_size

POINT = {"type": "object", "properties": {"x": {"type": "number"}}}
DOUBLING = {f"n{n}": {"anyOf": [{"$ref": f"#/$defs/n{n + 1}"}] * 2} for n in range(40)} | {"n40": POINT}


@pytest.mark.parametrize(
    "schema",
    [
        {"properties": {"pattern": {"type": "string"}, "$ref": {"type": "string"}}},
        {"$id": "urn:tool", "items": {"$ref": "#/$defs/Point"}, "$defs": {"Point": POINT}},
        {"pattern": r"^[a-z(|*\]]+\.txt$"},
        {"pattern": r"^[0-9a-f]{8}-\d{4}$"},
        {"patternProperties": {"^x-.{1,20}$": POINT}},
    ],
)
def test_an_ordinary_schema_is_quick(schema):
    assert quick_size(schema) is not None


@pytest.mark.parametrize(
    "schema",
    [
        *(
            {"items": [{"pattern": p}]}
            for p in ["^(a+)+$", "^a*a*b", r"\s+$", "^a|b+c", r"^\[(a*)*\]", "^a+a{9999}"]
        ),
        {"patternProperties": {"^(a|a)*$": POINT}},
        {"$ref": "#/$defs/n0", "$defs": DOUBLING},
        {"items": {"$ref": "#"}},
        {"$defs": {"Tree": {"items": {"$ref": "#/$defs/Tree"}}}},
        {"anyOf": [{"items": {"$ref": "#/anyOf/0"}}]},
        {"items": {"$id": "urn:inner"}},
        {"unevaluatedProperties": False},
    ],
)
def test_a_schema_that_could_be_slow_is_not(schema):
    assert quick_size(schema) is None
