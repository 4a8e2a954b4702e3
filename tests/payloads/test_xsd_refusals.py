"""A refusal names its cause, with the path and the line."""

import pytest

from tests.payloads.schema_files import element, load, schema, text
from xmlpipeline.errors import Invalid
from xmlpipeline.payloads import parse_xml

OPTIONAL = "".join(text(f"o{n}", 'minOccurs="0"') for n in range(12))
ITEM = element("item", text("sku") + text("price"), attributes='<xs:attribute name="id" type="Id"/>')
BODY = '<xs:simpleType name="Id"><xs:restriction base="xs:ID"/></xs:simpleType>' + element(
    "r",
    OPTIONAL
    + text("a")
    + text("b")
    + f"<xs:choice>{text('paid')}{text('due')}</xs:choice>"
    + ITEM.replace('"item"', '"item" minOccurs="0" maxOccurs="9"')
    + text("end"),
)
START = "<a/>\n<b/>\n<due/>\n"
WHOLE = "<sku/><price/>"


@pytest.fixture(scope="module")
def kind(tmp_path_factory):
    return load(tmp_path_factory.mktemp("xsd"), {"a.xsd": schema(BODY, "urn:t")})


def problems(check, value):
    with pytest.raises(Invalid) as caught:
        check(value)
    return [str(each) for each in caught.value.details]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("<b/><due/><end/>", ["a: is missing before <b> (line 4)"]),
        ("\n<due/><end/>", ["a: is missing before <due> (line 5)", "b: is missing before <due> (line 5)"]),
        ("<a/><b/><end/>", ["one of <paid>, <due> is missing before <end> (line 4)"]),
        (START, ["end: is missing (line 3)"]),
        (
            f"{START}<item>{WHOLE}</item>\n<item><price/></item><end/>",
            ["item[1].sku: is missing before <price> (line 8)"],
        ),
        ("<a xmlns=''/>", ["a: is in no namespace, and must be in the namespace urn:t (line 4)"]),
        (
            "<a xmlns='urn:x'/>",
            ["{urn:x}a: is in the namespace urn:x, and must be in the namespace urn:t (line 4)"],
        ),
        ("<b/>\n<a/><due/><end/>", ["a: is out of order; it comes before <b> (line 5)"]),
        ("<o2/><o1/>", ["o1: is out of order; it comes before <o2> (line 4)"]),
        ("<a/><a/>", ["a[1]: occurs too often in a row; expected <b> (line 4)"]),
        ("<a/><b/><paid/><due/>", ["due: is not expected after <paid>; expected <item> or <end> (line 4)"]),
        (f"{START}<ends/>", ["ends: is not expected in <r>; did you mean 'end'? (line 7)"]),
        (
            f"{START}<item id='x'>{WHOLE}</item>\n<item id='x'>{WHOLE}</item><end/>",
            ["item[1].@id: the id 'x' is used twice, first by item[0] (line 8)"],
        ),
        (
            f"{START}<item xmlns:t='urn:t' t:id='x'>{WHOLE}</item><end/>",
            ["item.@id: is in the namespace urn:t, and must be in no namespace (line 7)"],
        ),
    ],
)
def test_the_cause_is_named_with_its_line_in_what_was_sent(kind, content, expected):
    document = f'<?xml version="1.0"?>\n<r\nxmlns="urn:t">\n{content}</r>'
    assert problems(kind.from_xml, document) == problems(kind.from_xml, parse_xml(document)) == expected


def test_a_root_in_the_wrong_namespace_is_told_so(kind):
    assert problems(kind.from_xml, "<r/>") == [
        "the root element <r> is in no namespace, and must be in the namespace urn:t (line 1)"
    ]


def test_json_has_no_lines(kind):
    assert problems(kind.from_json, {"a": "", "due": "", "end": ""}) == ["b: is missing before <due>"]


def test_an_element_that_a_wildcard_took_is_told_its_namespace(tmp_path):
    wildcard = '<xs:any namespace="##other" processContents="lax" minOccurs="0"/>'
    kind = load(tmp_path, {"a.xsd": schema(element("r", wildcard + text("a")), "urn:t")})
    assert problems(kind.from_xml, '<r xmlns="urn:t"><a xmlns="urn:x"/></r>') == [
        "{urn:x}a: is in the namespace urn:x, and must be in the namespace urn:t (line 1)"
    ]


def test_what_is_missing_is_of_the_branch_that_the_document_took(tmp_path):
    branches = [text("grace") + text("pitch"), text("pitch") + text("duration")]
    choice = "".join(f"<xs:sequence>{each}</xs:sequence>" for each in branches)
    kind = load(tmp_path, {"a.xsd": schema(element("r", f"<xs:choice>{choice}</xs:choice>{text('voice')}"))})
    assert problems(kind.from_xml, "<r><pitch/><voice/></r>") == [
        "duration: is missing before <voice> (line 1)"
    ]


def test_a_second_branch_of_a_choice_is_told_of_the_first(kind):
    value = kind.from_xml('<r xmlns="urn:t"><a/><b/><paid/><end/></r>').value
    assert problems(kind.check, value | {"due": "x"}) == [
        "due: is not expected after <paid>; expected <item> or <end>"
    ]
