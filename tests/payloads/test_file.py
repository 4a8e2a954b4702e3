import json

import attrs
import jsonschema
import pytest

from xmlpipeline import File
from xmlpipeline.errors import Invalid
from xmlpipeline.payloads import class_type, inline_type
from xmlpipeline.serialization import Codec


@attrs.frozen
class Claim:
    scan: File
    photo: File | None
    pages: list[File]


KINDS = [class_type(Claim), inline_type("Claim", {"scan": "file", "photo": "file?", "pages": ["file"]}, "c")]


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_is_base64_in_json_and_xml_and_a_file_for_the_handler(kind):
    scan = {"data": "AP8=", "media_type": "application/pdf", "name": "größe <1>.pdf"}
    payload = kind.from_json({"scan": scan, "pages": [File(b"a", "text/plain; charset=utf-8")]})
    page = {"data": "YQ==", "media_type": "text/plain; charset=utf-8", "name": None}
    assert json.loads(payload.view) == {"scan": scan, "photo": None, "pages": [page]}
    assert "<data>AP8=</data>" in payload.xml
    assert kind.from_xml(payload.xml).value.scan == File(b"\0\xff", "application/pdf", "größe <1>.pdf")
    jsonschema.validate(kind.example(), kind.json_schema())
    assert kind.from_json(kind.example()).value.scan == File(b"Hello\n", "text/plain", "hello.txt")


@pytest.mark.parametrize("kind", KINDS)
def test_a_bad_file_is_refused_with_the_path_of_its_field(kind):
    with pytest.raises(Invalid) as refused:
        kind.from_json({"scan": {"data": "?", "media_type": "png"}, "pages": []})
    assert [(each.path, each.problem) for each in refused.value.details] == [
        ("scan.data", "is not valid base64"),
        ("scan.media_type", "must be a media type, such as image/png or application/pdf"),
    ]


def test_a_file_holds_bytes_and_does_not_print_them():
    assert repr(File(b"abc", "image/png")) == "File(data=<3 bytes>, media_type='image/png', name=None)"
    with pytest.raises(TypeError, match="must be bytes, not str"):
        File("abc", "text/plain")


def test_a_file_is_stored_as_the_result_of_a_once():
    file = File(b"\0\xff", "image/png", "a.png")
    assert Codec({}).decode_value(Codec({}).encode_value([file])) == [file]
