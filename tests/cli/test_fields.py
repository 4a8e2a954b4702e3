import json
import unicodedata
from decimal import Decimal
from typing import Any, Literal

import attrs
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xmlpipeline import File
from xmlpipeline.cli.fields import build_payload
from xmlpipeline.cli.format import payload_lines
from xmlpipeline.cli.terminal import escape_controls
from xmlpipeline.client.wire import dumps
from xmlpipeline.errors import Malformed
from xmlpipeline.payloads import class_type, inline_type


@attrs.frozen
class Address:
    zip: str
    floor: int | None = None


@attrs.frozen
class Form:
    text: str | None
    count: int
    ratio: float
    price: Decimal
    flag: bool
    level: Literal["1", 2]
    tags: list[str]
    scores: dict[str, int]
    home: Address | None
    others: list[Address]
    extra: Any


SCHEMA = class_type(Form).json_schema()


@pytest.mark.parametrize(
    ("assignments", "payload"),
    [
        (["text=007", "count=7", "ratio=1.5"], {"text": "007", "count": 7, "ratio": 1.5}),
        (["text=a=b:=c"], {"text": "a=b:=c"}),
        (["text=null"], {"text": "null"}),
        (["text:=null"], {"text": None}),
        (["price=0.10", f"count={10**30}"], {"price": "0.10", "count": 10**30}),
        (["ratio=0.12345678901234567890123"], {"ratio": Decimal("0.12345678901234567890123")}),
        (["flag=No", "level=1"], {"flag": False, "level": "1"}),
        (["level=2", "count=many", "ratio=NaN"], {"level": 2, "count": "many", "ratio": "NaN"}),
        (["tags=1"], {"tags": ["1"]}),
        (["tags=a", "tags=[b"], {"tags": ["a", "[b"]}),
        (['tags=["a"]', "others=[]"], {"tags": ["a"], "others": []}),
        (["scores.0=1"], {"scores": {"0": 1}}),
        (["home.zip=01234", "home.floor=2"], {"home": {"zip": "01234", "floor": 2}}),
        (["others.0.zip=1", "others.1.zip=2"], {"others": [{"zip": "1"}, {"zip": "2"}]}),
        (['extra={"a": 1}', "unknown=x"], {"extra": {"a": 1}, "unknown": "x"}),
    ],
)
def test_values_take_the_type_of_their_field(assignments, payload):
    assert build_payload(assignments, SCHEMA) == payload


@pytest.mark.parametrize(
    ("assignments", "complaint"),
    [
        (["Dan"], "expected NAME=VALUE"),
        (["=1"], "expected NAME=VALUE"),
        (["text=a", "text=b"], "text: is given twice"),
        (["text=a", "text.x=b"], "already has a value"),
        (["others.999999999.zip=1"], "from 0, in order"),
        (["count:={"], "count: malformed JSON"),
        (["a." * 5000 + "a=1"], "nested more than"),
    ],
)
def test_what_has_no_meaning_is_refused(assignments, complaint):
    with pytest.raises(Malformed, match=complaint):
        build_payload(assignments, SCHEMA)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.text())
def test_any_text_reaches_a_text_field_unchanged_and_prints_with_controls_escaped(text):
    assert build_payload([f"text={text}"], SCHEMA) == {"text": text}
    assert not any(
        unicodedata.category(character) in ("Cc", "Zl", "Zp") for character in escape_controls(text)
    )
    assert json.loads(escape_controls(json.dumps(text, ensure_ascii=False))) == text


def test_every_control_character_is_spelt_out():
    for code in [*range(0x20), *range(0x7F, 0xA0), 0x202E, 0x2066, 0xDC80]:
        assert json.loads(f'"{escape_controls(chr(code))}"') == chr(code)
        assert escape_controls(chr(code)).isprintable()


def test_a_file_field_reads_a_path_and_is_printed_as_one_line(tmp_path):
    kind = inline_type("Claim", {"note": "str", "scan": "file?", "pages": ["file"]}, "Claim")
    (tmp_path / "größe.PDF").write_bytes(b"%PDF-\xff")
    (tmp_path / "notes").write_bytes(b"hi")
    words = ["note=@dan", f"scan=@{tmp_path}/größe.PDF", f"pages=@{tmp_path}/notes;type=text/plain"]
    payload = build_payload(words, kind.json_schema())
    files = {
        "scan": File(b"%PDF-\xff", "application/pdf", "größe.PDF"),
        "pages": [File(b"hi", "text/plain", "notes")],
    }
    assert kind.from_json(payload).value == {"note": "@dan", **files}
    assert json.loads(dumps({"note": "@dan", **files})) == payload
    assert payload_lines(payload) == [
        "note: @dan", "scan: größe.PDF (application/pdf, 6 bytes)",
        "pages:", "  - notes (text/plain, 2 bytes)",
    ]  # fmt: skip
    with pytest.raises(Malformed, match=r"scan: cannot read .*: No such file"):
        build_payload([f"scan=@{tmp_path}/gone"], kind.json_schema())
