"""The document is the payload, and the dict is a view of it."""

import copy
import json
import pickle
from decimal import Decimal

import pytest
import yaml
from lxml import etree

from tests.payloads.schema_files import element, schema, write
from tests.support.documents import BILL, SCHEMA, canonical
from xmlpipeline.errors import Invalid
from xmlpipeline.payloads import inline_type, parse_json, parse_xml, read_envelope, write_envelope, xsd_type

FIRST = '<p:line note="a&#9;b&#10;"><p:sku> A </p:sku><p:count>+01</p:count></p:line>'
SECOND = '<line xmlns="urn:bill"><?audit ok?><sku>B</sku><count>02</count></line>'
NEW = "<p:line><p:sku>C</p:sku><p:count>3</p:count></p:line>"
LINE = {"sku": "C", "count": 3}


def load(folder, text, root=None):
    (folder / "a.xsd").write_text(text)
    return xsd_type(folder / "a.xsd", root, "ref")


def with_content(folder, content, more=""):
    root = f'<xs:element name="r"><xs:complexType>{content}</xs:complexType></xs:element>'
    return load(
        folder, f'<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema">{root}{more}</xs:schema>', "r"
    )


@pytest.fixture(scope="module")
def kind(tmp_path_factory):
    return load(tmp_path_factory.mktemp("bill"), SCHEMA)


@pytest.fixture
def bill(kind):
    return kind.from_xml(BILL).value


def changed(*pairs):
    text = BILL
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert text.count(old) == 1
        text = text.replace(old, new)
    return text


def test_the_view_has_values_and_defaults(bill):
    assert {key: value for key, value in bill.items() if not key.startswith("@xmlns")} == {
        "@paid": False,
        "@unit": "EUR",
        "buyer": {"@xsi:type": "p:firm", "name": " Zoë & Co\r\x85", "vat": "FR1"},
        "line": [
            {"@note": "a\tb\n", "sku": "A", "count": 1},
            {"@xmlns": "urn:bill", "sku": "B", "count": 2},
        ],
        "remark": [{"#1": "Pay", "i": ["now", "do"], "#2": ",", "b": ["please"], "#3": "!"}],
        "terms": "net",
        "due": None,
        "total": Decimal("19.90"),
        "{urn:x}extra": [{"@xmlns:x": "urn:x", "@{urn:x}a": "1", "plain": ["unused:text"]}],
    }


@pytest.mark.parametrize(
    "copied",
    [
        lambda bill: bill,
        copy.copy,
        copy.deepcopy,
        lambda bill: bill | {},
        lambda b: pickle.loads(pickle.dumps(b)),
    ],
)
def test_a_document_and_its_copies_keep_their_text(kind, bill, copied):
    twin = copied(bill)
    assert kind.check(twin).xml == twin.xml == BILL
    assert kind.check(twin).value == twin == bill
    twin["line"][0]["count"] = 5
    assert kind.check(twin).xml == twin.xml == changed("+01", "5")


def test_it_is_a_dict_to_other_libraries(tmp_path):
    kind = with_content(tmp_path, '<xs:sequence><xs:element name="a"/></xs:sequence>')
    value, plain = kind.from_xml('<r><a k="v"/></r>').value, {"a": {"@k": "v"}}
    assert isinstance(value["a"], dict)
    assert (value, repr(value), json.dumps(value)) == (plain, repr(plain), json.dumps(plain))
    assert yaml.safe_dump(value) == yaml.dump(value) == yaml.dump(plain)
    assert kind.check(type(value)(plain)).xml == '<r><a k="v"/></r>'


def swap_lines(bill):
    bill["line"].reverse()


def copy_lines_and_drop_one(bill):
    bill["line"] = [{**line, "count": 7} for line in bill["line"][1:]]


@pytest.mark.parametrize(
    ("edit", "pairs"),
    [
        (lambda b: b.update(total=Decimal("19.9")), ["019.90", "19.9"]),
        (lambda b: b.update({"@paid": True}), ['paid="0"', 'paid="true"']),
        (lambda b: b.pop("@paid"), [' paid="0"', ""]),
        (lambda b: b.pop("@unit"), []),
        (lambda b: b.update({"@unit": '<"$">'}), ['.xsd">', '.xsd" unit="&lt;&quot;$&quot;&gt;">']),
        (lambda b: b.update(terms="cash"), ["<p:terms/>", "<p:terms>cash</p:terms>"]),
        (lambda b: b.pop("terms"), ["\n  <p:terms/>", ""]),
        (lambda b: b.update(due="2030-01-01"), ['<p:due i:nil="1"/>', "<p:due>2030-01-01</p:due>"]),
        (lambda b: b["buyer"].update(vat="DE2"), ["F<!-- split -->R1", "DE2<!-- split -->"]),
        (
            lambda b: b.update(seller={"name": "S"}),
            ["</p:buyer>", "</p:buyer>\n  <p:seller><p:name>S</p:name></p:seller>"],
        ),
        (
            lambda b: b.update(buyer={"name": b["buyer"]["name"]}),
            [' i:type="p:firm"', "", "<p:vat>F<!-- split -->R1</p:vat>", ""],
        ),
        (lambda b: b["line"][1].update(sku="Z"), [">B<", ">Z<"]),
        (lambda b: b["line"].append(LINE), [SECOND, f"{SECOND}\n  {NEW}"]),
        (lambda b: b["line"].insert(0, LINE), ["<!-- first -->", f"{NEW}\n  <!-- first -->"]),
        (lambda b: b["line"].pop(0), [f"\n  {FIRST}", ""]),
        (swap_lines, [FIRST, "HERE", SECOND, FIRST, "HERE", SECOND]),
        (copy_lines_and_drop_one, [f"\n  {FIRST}", "", ">02<", ">7<"]),
        (lambda b: b["remark"][0].update({"#2": "&"}), [">, <", ">&amp; <"]),
        (lambda b: b["remark"][0].pop("#3"), ["!</p:remark>", "</p:remark>"]),
        (lambda b: b["remark"][0].pop("b"), ["<p:b>please</p:b>", ""]),
        (lambda b: b["remark"][0]["b"].append("x"), ["!</p:remark>", "!<p:b>x</p:b></p:remark>"]),
        (lambda b: b["{urn:x}extra"][0].update(plain=["y"]), ["unused:text", "y"]),
    ],
)
def test_an_edit_changes_nothing_else(kind, bill, edit, pairs):
    as_json = parse_json(kind.from_xml(BILL).view, zeros=True)
    edit(bill)
    edit(as_json)
    assert bill.xml == kind.check(bill).xml == kind.edit(BILL, as_json).xml == changed(*pairs)


def test_an_item_that_is_repeated_is_copied_as_it_was_written(bill):
    bill["line"].append(bill["line"][0])
    assert bill.xml == changed(SECOND, f"{SECOND}\n  {FIRST}")


def test_json_that_has_lost_its_zeros_is_no_edit(kind):
    assert kind.edit(BILL, json.loads(kind.from_xml(BILL).view)).xml == BILL


def test_a_wrong_edit_has_a_text_and_is_refused_when_sent(kind, bill):
    bill["line"][1]["count"] = True
    assert bill.xml == changed(">02<", ">true<")
    with pytest.raises(Invalid, match=r"line\[1\]\.count"):
        kind.check(bill)


def test_a_part_keeps_its_text_and_namespaces_in_another_document(kind, bill):
    text = '<bill xmlns="urn:bill" xmlns:p="urn:else"><buyer><name/></buyer><total>1</total></bill>'
    other = kind.from_xml(text).value
    other |= {"seller": bill["buyer"], "remark": bill["remark"], "{urn:x}extra": bill["{urn:x}extra"]}
    there, here = etree.fromstring(kind.check(other).xml), etree.fromstring(BILL)
    for name in ("remark", "extra"):
        moved, original = (etree.tostring(root.find(f"{{*}}{name}"), method="c14n") for root in (there, here))
        assert moved == original
    assert "<p:vat>F<!-- split -->R1</p:vat></p:seller>" in other.xml


def test_a_part_can_be_a_payload_of_its_own(tmp_path, bill):
    line = load(tmp_path, SCHEMA, "line").check(bill["line"][0] | {"sku": "Z"})
    assert line.xml.endswith('note="a&#9;b&#10;"><p:sku>Z</p:sku><p:count>+01</p:count></p:line>')


@pytest.mark.parametrize("total", ["019.90", "5"])
def test_a_document_goes_into_another_schemas_wildcard_and_comes_out_as_it_was(tmp_path, kind, bill, total):
    wrapper = with_content(tmp_path, '<xs:sequence><xs:any processContents="skip"/></xs:sequence>')
    inside = changed("019.90", total).partition("<!-- before -->")[2].removesuffix("<!-- after -->")
    wrapped = wrapper.check({"{urn:bill}bill": bill | {"total": Decimal(total)}})
    assert wrapped.xml == f"<r>{inside}</r>"
    inner = wrapped.value["{urn:bill}bill"]
    assert kind.check(inner).xml == inside
    inner["{urn:bill}total"] = ["6"]
    assert kind.check(inner).xml == inside.replace(f">{total}<", ">6<")


def test_a_document_is_a_dict_to_other_payload_types(tmp_path):
    content = '<xs:sequence><xs:element name="a"/><xs:element name="b"/><xs:element name="c"/></xs:sequence>'
    value = with_content(tmp_path, content).from_xml('<r><a k="v"/><b k="v"/><c><k>v</k></c></r>').value
    fields = {"a": "any", "b": "dict[str, str]", "c": {"k": "list[str]"}}
    assert inline_type("R", fields, "ref").check(value).value == value


def test_another_schema_gets_the_same_text_or_else_what_the_dict_says(tmp_path, bill):
    assert load(tmp_path, SCHEMA).check(bill).xml == BILL
    a, b = (f'<xs:element name="{name}" type="xs:int"/>' for name in "ab")
    value = (
        with_content(tmp_path, f"<xs:sequence>{a}{b}</xs:sequence>").from_xml("<r><a>1</a><b>2</b></r>").value
    )
    assert (
        with_content(tmp_path, f"<xs:sequence>{b}{a}</xs:sequence>").check(value).xml
        == "<r><b>2</b><a>1</a></r>"
    )


@pytest.mark.parametrize(
    ("before", "change", "after"),
    [
        ("a1 c1", {"a": [1, 2], "c": [1, 2]}, "a1 c1 a2 c2"),
        ("a1 c1 a2 c2", {"b": [7]}, "a1 c1 a2 b7 c2"),
        ("a1 c1 a2 b2 c2", {"a": [0, 1, 2], "c": [0, 1, 2]}, "a0 c0 a1 c1 a2 b2 c2"),
        ("a1 c1 a2 b2 c2", {"a": [2], "c": [2]}, "a2 b2 c2"),
    ],
)
def test_a_repeating_sequence_stays_in_its_rounds(tmp_path, before, change, after):
    a, b, c = (f'<xs:element name="{name}" type="xs:int" minOccurs="{int(name != "b")}"/>' for name in "abc")
    kind = with_content(tmp_path, f'<xs:sequence maxOccurs="unbounded">{a}{b}{c}</xs:sequence>')
    before, after = ("".join(f"<{n}>{v}</{n}>" for n, v in text.split()) for text in (before, after))
    assert kind.check(kind.from_xml(f"<r>{before}</r>").value | change).xml == f"<r>{after}</r>"


@pytest.mark.parametrize(
    "content",
    [
        "<total>19.90</total>",
        "<remark><b>a</b>b<i>c</i>d</remark><line><sku>A</sku><count>1</count></line><total>0.00</total>",
        '<total>12345678901234567890.10</total><ns0:x xmlns:ns0="urn:x" a="1"/>',
    ],
)
def test_the_json_view_gives_the_same_document(kind, content):
    text = f'<bill xmlns="urn:bill" unit="USD"><buyer><name>Z</name></buyer>{content}</bill>'
    assert kind.from_json(parse_json(kind.from_xml(text).view, zeros=True)).xml == text


@pytest.mark.parametrize("skipped", ["<n>free</n>", '<n k="v"><m/>5</n>', "<c>text</c>", "<n>NaN</n>"])
def test_skipped_content_is_shown_and_written_whatever_is_declared(tmp_path, skipped):
    more = '<xs:element name="n" type="xs:decimal"/><xs:element name="c"><xs:complexType/></xs:element>'
    kind = with_content(tmp_path, '<xs:sequence><xs:any processContents="skip"/></xs:sequence>', more)
    assert kind.from_json(parse_json(kind.from_xml(f"<r>{skipped}</r>").view)).xml == f"<r>{skipped}</r>"


def test_an_element_and_an_envelope_bring_what_stands_around_the_root(kind):
    assert kind.from_xml(etree.fromstring(BILL)).xml == BILL
    header = dict.fromkeys(["id", "thread_id", "sender", "timestamp", "parent_id"], "")
    envelope = write_envelope(**header, to="ab", payload_xml=BILL).replace(">ab<", ">a<!-- -->b<")
    read = read_envelope(parse_xml(envelope, comments=True))
    assert (read.to, canonical(kind.from_xml(read.payload).xml)) == ("ab", canonical(BILL))


@pytest.mark.parametrize("value", ["Plain text", {"#1": "Plain text"}])
def test_text_that_replaces_mixed_content_is_written_as_given(tmp_path, value):
    inner = '<xs:sequence><xs:element name="b" minOccurs="0" maxOccurs="9"/></xs:sequence>'
    mixed = f'<xs:element name="m"><xs:complexType mixed="true">{inner}</xs:complexType></xs:element>'
    kind = with_content(tmp_path, f"<xs:sequence>{mixed}</xs:sequence>")
    old = kind.from_xml("<r><m> Pay <b>now</b> <b>or</b> never <b>ok</b> ? </m></r>").value
    assert kind.check(old | {"m": value}).xml == "<r><m>Plain text</m></r>"


def test_a_part_keeps_its_text_under_a_root_of_another_namespace(tmp_path):
    number = '<xs:element name="n" type="xs:int"/>'
    party = f'<xs:complexType name="P"><xs:sequence>{number}</xs:sequence></xs:complexType>'
    holder = element("r", '<xs:element name="from" type="o:P"/>')
    write(
        tmp_path,
        {
            "o.xsd": schema(f'{party}<xs:element name="party" type="P"/>', "urn:o"),
            "t.xsd": schema(
                f'<xs:import namespace="urn:o" schemaLocation="o.xsd"/>{holder}', "urn:t", 'xmlns:o="urn:o"'
            ),
        },
    )
    content = "<!-- hq --><pp:n>01</pp:n>"
    whole = xsd_type(tmp_path / "t.xsd", "r", "t").from_xml(
        f'<r xmlns="urn:t" xmlns:pp="urn:o"><from>{content}</from></r>'
    )
    part = xsd_type(tmp_path / "o.xsd", "party", "o").check(whole.value["from"])
    assert part.xml == f'<pp:party xmlns="urn:t" xmlns:pp="urn:o">{content}</pp:party>'


def test_a_small_decimal_is_taken_as_str_writes_it(kind, bill):
    assert kind.check(bill | {"total": str(Decimal("0.00000010"))}).xml == changed("019.90", "0.00000010")


@pytest.mark.parametrize(
    ("make", "problem"),
    [
        (lambda b: b.xml, r"XML text; send lxml\.etree\.fromstring"),
        (lambda b: etree.fromstring(b.xml).getroottree(), r"send tree\.getroot"),
        (lambda b: b | {"{urn:bill}total": 1}, "is the same element as total"),
    ],
)
def test_a_slip_in_an_edit_is_named(kind, bill, make, problem):
    with pytest.raises(Invalid, match=problem):
        kind.check(make(bill))
