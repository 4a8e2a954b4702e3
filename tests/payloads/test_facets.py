import itertools
import random
import re
from datetime import date
from decimal import Decimal

import attrs
import jsonschema
import pytest
from attrs import validators as v
from lxml import etree

from xmlpipeline.errors import Invalid
from xmlpipeline.payloads import class_type

PATTERNS = 60


def box(annotation, validator):
    return class_type(attrs.make_class("Box", {"value": attrs.field(type=annotation, validator=validator)}))


def xsd_accepts(kind, content):
    return etree.XMLSchema(etree.fromstring(kind.xsd))(
        etree.fromstring(f"<Box><value>{content}</value></Box>")
    )


@pytest.mark.parametrize(
    ("annotation", "validator", "good", "bad"),
    [
        (int, [v.ge(5), v.ge(0), v.lt(9)], "5", "4"),
        (int | None, v.optional(v.le(-3)), "-3", "-2"),
        (float, [v.gt(0.75), v.lt(1)], "0.8", "1"),
        (Decimal, v.gt(Decimal("10.5")), "10.51", "10.5"),
        (date, v.lt(date(2020, 1, 1)), "2019-12-31", "2020-01-01"),
        (str, v.max_len(2), "😀é", "abc"),
        (str, v.min_len(6), "abcdef", "abcde"),
        (str, v.matches_re(r"[A-Z]{3}-\d+"), "ABC-12", "AB-12"),
        (str, [v.matches_re(r"^\w+$", func=re.search), v.min_len(5)], "a_b_c", "a b c"),
        (str, v.matches_re("[^a]*[a-z]"), "b", "ab"),
        (str, v.matches_re(r"[^@\s]+@.+"), "[a-^]@b", "a b@c"),
        (str, v.in_({"b", "a"}), "a", "c"),
        (bytes, v.max_len(1), "YQ==", "YWI="),
        (list[int], v.min_len(2), "<item>1</item>" * 2, "<item>1</item>"),
        (list[int], v.deep_iterable(v.ge(3), v.max_len(1)), "<item>3</item>", "<item>2</item>"),
    ],
)
def test_validators_become_facets_that_the_example_obeys(annotation, validator, good, bad):
    kind = box(annotation, validator)
    assert xsd_accepts(kind, good)
    assert not xsd_accepts(kind, bad)
    kind.from_xml(f"<Box><value>{good}</value></Box>")
    with pytest.raises(Invalid, match="value: "):
        kind.from_xml(f"<Box><value>{bad}</value></Box>")
    kind.from_json(kind.example())
    jsonschema.validate(kind.example(), kind.json_schema())


@pytest.mark.parametrize(
    ("annotation", "validator", "good", "bad"),
    [
        (str, v.matches_re(r"(?!no)\w+"), "yes", "nope"),
        (str, v.matches_re(r"(a|b)\1"), "aa", "ab"),
        (str, v.matches_re("abc", re.IGNORECASE), "ABC", "abd"),
        (str, v.matches_re(r"\w+"), "größe", "größe!"),
        (str, v.matches_re(".{2}"), "\0\r", "\0\0\0"),
        (str, v.matches_re("[^a]+."), "éé", "aé"),
        (str, v.max_len(7), "_x0041_", "\0" * 8),
        (int, v.gt(0.5), 1, 0),
        (float, v.lt(float("inf")), 1e308, float("inf")),
        (float, v.ge(0), 0.0, float("nan")),
    ],
)
def test_what_xsd_cannot_say_is_enforced_all_the_same(annotation, validator, good, bad):
    kind = box(annotation, validator)
    assert kind.from_xml(kind.check({"value": good}).xml).value.value == good
    with pytest.raises(Invalid, match="value: must"):
        kind.check({"value": bad})


def test_every_failing_validator_is_reported_beside_the_wrong_types():
    @attrs.define
    class Form:
        age: int = attrs.field(validator=v.ge(0))
        code: str = attrs.field(validator=v.max_len(2))
        name: str = attrs.field()

    with pytest.raises(Invalid) as caught:
        class_type(Form).check({"age": -1, "code": "abc", "name": 1})
    assert sorted(map(str, caught.value.details)) == [
        "age: must be at least 0",
        "code: must have a length of at most 2",
        "name: expected text, got an integer",
    ]


def random_pattern(rng, depth=2):
    pieces = []
    for _ in range(rng.randint(1, 3)):
        atom = rng.choice(
            ["a", "b", "-", r"\.", ".", "[ab]", "[^a]", r"[a\-]", r"\d", r"\w", r"[^\d-]", r"\s"]
        )
        if depth and rng.random() < 0.3:
            atom = f"({'|'.join(random_pattern(rng, depth - 1) for _ in range(rng.randint(1, 2)))})"
        pieces.append(atom + rng.choice(["", "", "", "?", "*", "+", "{2}", "{0,2}", "{1,2}", "{2,}"]))
    return "".join(pieces)


def test_a_translated_pattern_never_refuses_what_python_accepts():
    rng = random.Random(1)
    words = ["".join(word) for size in range(5) for word in itertools.product("ab-1", repeat=size)]
    words += ["a.b", "\n", " ", "a\r", "é", "٣"]
    for _ in range(PATTERNS):
        pattern = random_pattern(rng)
        kind = box(str, v.matches_re(pattern))
        for word in filter(re.compile(pattern).fullmatch, words):
            assert kind.check({"value": word}).value.value == word, pattern
