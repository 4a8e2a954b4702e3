import contextlib
import random
from pathlib import Path

import pytest
from lxml import etree

from xmlpipeline.errors import Invalid, Malformed, TooLarge
from xmlpipeline.payloads import (
    ENVELOPE_XSD,
    decode_text,
    inline_type,
    parse_json,
    parse_xml,
    read_envelope,
    write_envelope,
)

MUTATIONS = 1500
WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", *WIDE])
def test_every_unicode_encoding_reads_the_same(encoding, mark):
    assert decode_text(f"{mark}名前: é😀\r\n".encode(encoding)) == "名前: é😀\r\n"
    assert parse_json(f'{mark}{{"a":\r\n"é😀"}}'.encode(encoding)) == {"a": "é😀"}
    assert (
        parse_xml(f'{mark}<?xml version="1.0" encoding="UTF-16"?>\r\n<a>é😀</a>'.encode(encoding)).text
        == "é😀"
    )


@pytest.mark.parametrize(
    ("encoding", "text"), [("windows-1252", "5 €"), ("Shift_JIS", "名前"), ("KOI8-R", "да")]
)
def test_a_declared_legacy_encoding_is_honoured(encoding, text):
    document = f"<?xml version='1.0' encoding='{encoding}'?><a>{text}</a>"
    assert parse_xml(document.encode(encoding)).text == parse_xml(document).text == text
    assert parse_xml(document.encode(), "utf-8").text == text
    assert parse_json(f'"{text}"'.encode(encoding), encoding) == text


def test_undecodable_text_names_its_line():
    with pytest.raises(Malformed, match="line 3 is not valid UTF-8"):
        decode_text(b"a\nb\ncaf\xe9\n")


@pytest.mark.parametrize("charset", ["klingon", "zlib", "rot13", "utf-7", "punycode", "a\0"])
def test_what_is_no_character_set_is_refused(charset):
    with pytest.raises(Malformed, match="unknown character encoding"):
        decode_text(b"a", charset)


@pytest.mark.parametrize(
    ("document", "reason"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
        ('<?xml version="1.0"?> <!-- x --><?p?><!DOCTYPE a [%b;]><a/>'.encode("utf-16"), "DOCTYPE"),
        ('<!DOCTYPE a><!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
        ('<!DOCTYPE a [<!ATTLIST a b CDATA "c">]><a/>', "DOCTYPE"),
        ('<!DOCTYPE a\nSYSTEM "a.dtd">\n<a>&b;</a>', "line 3, .*unknown entity"),
        ("<a>\nAT&T</a>", "line 2, .*write & as &amp;"),
        ("<a>&nbsp;</a>", "unknown entity"),
        ("<pay><amount>10", "ends before"),
        ("<a/><b/>", "more after the root"),
        ("<a/>\0<b/>", "cannot hold"),
        ("<a:b/>", "prefix"),
        ("<a>\ud800</a>", "surrogate"),
        (b"", "expected an element"),
        pytest.param("<a " + " ".join(f'b{n}=""' for n in range(257)) + "/>", "256 attributes", id="wide"),
        pytest.param("<a>" * 65 + "</a>" * 65, "64 elements deep", id="deep"),
        pytest.param("<a>" * 50_000, "64 elements deep", id="very deep"),
    ],
)
def test_xml_is_never_repaired(document, reason):
    with pytest.raises(Malformed, match=reason):
        parse_xml(document)


@pytest.mark.parametrize(
    "doctype",
    ["<!DOCTYPE a>", "<!DOCTYPE a SYSTEM 'a>.dtd' [ ]>", '<!DOCTYPE a PUBLIC "-//A//EN"\r\n"a.dtd">'],
)
def test_a_doctype_that_declares_nothing_is_passed_over(doctype):
    assert parse_xml(f'<?xml version="1.0"?>{doctype}<a>b</a>'.encode("utf-16")).text == "b"


def test_the_greatest_depths_and_a_doctype_as_text_are_accepted():
    assert len(list(parse_xml("<a>" * 64 + "</a>" * 64).iter())) == 64
    assert parse_xml("<a><![CDATA[<!DOCTYPE html>]]></a>").text == "<!DOCTYPE html>"
    assert str(parse_json("[" * 72 + "]" * 72)).count("[") == 72


@pytest.mark.parametrize(
    ("document", "reason"),
    [
        ('{\n"a": 1,,}', "line 2, column 8"),
        ("", "line 1, column 1"),
        ('{"a": 1, "a": 2}', "'a' appears twice"),
        ("NaN", "not a JSON value"),
        ("1e999", "too large"),
        ("0e" + "9" * 30, "out of range"),
        ('["\\ud800"]', "surrogate"),
        pytest.param("9" * 4001, "4000 digits", id="long"),
        pytest.param("[" * 73 + "]" * 73, "72 levels", id="deep"),
        pytest.param("[" * 100_000, "72 levels", id="very deep"),
    ],
)
def test_json_that_would_be_corrupted_is_refused(document, reason):
    with pytest.raises(Malformed, match=reason):
        parse_json(document)


def test_json_integers_and_surrogate_pairs_are_exact():
    assert parse_json(f'[{2**70 + 1}, "\\ud83d\\ude00"]') == [2**70 + 1, "😀"]


def test_the_published_envelope_schema_is_the_one_in_use():
    assert (Path(__file__).parents[2] / "schemas/envelope.xsd").read_text(encoding="utf-8") == ENVELOPE_XSD


def envelope(payload_xml):
    header = {"id": "m", "thread_id": "t<1>", "sender": "boss", "to": "worker/a&b", "parent_id": None}
    return write_envelope(**header, timestamp="2030-01-31T09:30:00.123Z", payload_xml=payload_xml)


def test_a_written_envelope_reads_back_without_its_sender():
    read = read_envelope(parse_xml(envelope("<Hi>there</Hi>")))
    assert (read.to, read.thread_id, etree.tostring(read.payload)) == (
        "worker/a&b",
        "t<1>",
        b"<Hi>there</Hi>",
    )
    assert "boss" not in repr(read)
    assert read_envelope(parse_xml("<Hi/>")) is None


@pytest.mark.parametrize(
    "content",
    [
        "<payload><a/></payload>",
        "<to> </to><payload><a/></payload>",
        "<to>a</to><payload/>",
        "<to>a</to><payload><a/><b/></payload>",
        "<to>a</to><thread>t</thread><payload><a/></payload>",
    ],
)
def test_an_envelope_is_validated(content):
    with pytest.raises(Invalid, match="not a valid envelope"):
        read_envelope(parse_xml(f"<envelope>{content}</envelope>"))


SPLICES = [
    b"<",
    b">",
    b"&",
    b'"',
    b"\0",
    b"\xff\xfe",
    b"_xD800_",
    b"<![CDATA[",
    b"<!--",
    b"&#0;",
    b"[",
    b"{}",
]
SPLICES += [
    b"null",
    b"9" * 30,
    b"e",
    b"-",
    b"\\u",
    b" ",
    b"<item/>",
    b'<?xml version="1.0" encoding="cp037"?>',
]


def mutated(rng, document):
    data = bytearray(document.encode())
    for _ in range(rng.randint(1, 2)):
        at, other = rng.randrange(len(data)), rng.randrange(len(data))
        data[at : at + rng.choice([0, 0, 1, 5])] = rng.choice(
            [rng.choice(SPLICES), data[other : other + 9], b""]
        )
    return bytes(data)


def test_damaged_documents_are_refused_or_else_can_be_read_back():
    names = [
        "str",
        "int",
        "float",
        "bool",
        "bytes",
        "decimal",
        "date",
        "datetime",
        "uuid",
        "any",
        "dict",
        "list",
    ]
    kind = inline_type("All", {name: name for name in names}, "all")
    seed = kind.from_json(kind.example())
    readers = [
        (seed.xml, kind.from_xml),
        (seed.view, lambda data: kind.from_json(parse_json(data))),
        (
            envelope(seed.xml),
            lambda data: kind.from_xml(getattr(read_envelope(parse_xml(data)), "payload", data)),
        ),
    ]
    rng = random.Random(1)
    accepted = []
    for _ in range(MUTATIONS):
        for document, read in readers:
            with contextlib.suppress(Malformed, Invalid):
                accepted.append(read(mutated(rng, document)))
    assert accepted
    assert all(kind.from_xml(each.xml.encode()).view == each.view for each in accepted)


def test_only_real_attributes_count_towards_an_element_s_limit():
    many = "".join(f" a{n} = '>\"'" for n in range(256))
    crowded = f'<e{many} xmlns:p="u" p:last=""/>'
    for text in (f"<!--{crowded}-->", f"<![CDATA[{crowded}]]>", f"<?pi {crowded}?>", f'<e xmlns="u"{many}/>'):
        assert parse_xml(f"<r>{text}</r>").tag == "r"
        with pytest.raises(Malformed, match="more than 256 attributes"):
            parse_xml(f"<r>{text}{crowded}</r>")


def test_json_values_are_counted_outside_strings_only():
    text = r'{"a,[": [1, "\\", "\",{,,,"], "b": {}}'
    assert parse_json(text, max_values=6) == parse_json(text)
    with pytest.raises(TooLarge, match="more than 5 values"):
        parse_json(text, max_values=5)


def test_xml_elements_attributes_and_comments_are_counted_before_parsing():
    text = """<a b="1" c='2'><!-- d --><e>x = y</e><f/></a>"""
    assert parse_xml(text, max_nodes=6).tag == "a"
    with pytest.raises(TooLarge, match="more than 5 elements and attributes"):
        parse_xml(text.removesuffix("</a>"), max_nodes=5)
