import contextlib
import copy
import json
import random
import subprocess
import sys
from decimal import Decimal

import jsonschema
import pytest
import xmlschema
from lxml import etree

from xmlpipeline.errors import Invalid
from xmlpipeline.payloads import SchemaError, parse_json, sole_text_field, xsd_type

MUTATIONS = 200


def schema(body, attributes=""):
    return f'<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema" {attributes}>{body}</xs:schema>'


SHOP = 'xmlns:s="urn:shop" targetNamespace="urn:shop"'
FILES = {
    "order.xsd": schema(
        """<xs:include schemaLocation="parts/line items.xsd"/>
        <xs:import namespace="http://www.w3.org/XML/1998/namespace"/>
        <xs:element name="order"><xs:complexType>
          <xs:sequence>
            <xs:element name="buyer" type="s:party"/>
            <xs:element ref="s:line" maxOccurs="unbounded"/>
            <xs:choice>
              <xs:element name="paid" type="xs:date"/><xs:element name="due" type="xs:date"/>
            </xs:choice>
            <xs:element name="note" type="xs:string" nillable="true" minOccurs="0"/>
            <xs:element name="sizes" minOccurs="0">
              <xs:simpleType><xs:list itemType="xs:int"/></xs:simpleType>
            </xs:element>
            <xs:element name="weight" type="xs:double" minOccurs="0"/>
          </xs:sequence>
          <xs:attribute name="rush" type="xs:boolean" use="required"/>
          <xs:attribute ref="xml:lang"/>
        </xs:complexType></xs:element>
        <xs:complexType name="party">
          <xs:sequence><xs:element name="name" type="xs:string"/></xs:sequence>
        </xs:complexType>
        <xs:complexType name="firm"><xs:complexContent><xs:extension base="s:party">
          <xs:sequence><xs:element name="vat" type="xs:string"/></xs:sequence>
        </xs:extension></xs:complexContent></xs:complexType>""",
        f'{SHOP} elementFormDefault="qualified"',
    ),
    # No target namespace and another form default: the hard case for merging.
    "parts/line items.xsd": schema(
        """<xs:element name="line"><xs:complexType><xs:sequence>
          <xs:element name="sku" type="sku"/>
          <xs:element name="price"><xs:complexType><xs:simpleContent><xs:extension base="xs:decimal">
            <xs:attribute name="currency" type="xs:string" use="required"/>
          </xs:extension></xs:simpleContent></xs:complexType></xs:element>
        </xs:sequence></xs:complexType></xs:element>
        <xs:simpleType name="sku"><xs:restriction base="xs:string">
          <xs:pattern value="[A-Z]{2}\\d{3}"/>
        </xs:restriction></xs:simpleType>"""
    ),
}
DOCUMENT = """<o:order xmlns:o="urn:shop" rush="1" xml:lang="fr">
  <o:buyer><o:name> Zoë </o:name></o:buyer>
  <o:line><sku>AB123</sku><price currency="EUR">12345678901234567.891</price></o:line>
  <o:due>2030-01-31</o:due><o:note/><o:sizes>1 2</o:sizes><o:weight>INF</o:weight>
</o:order>"""
VALUE = {
    "@rush": True,
    "@xml:lang": "fr",
    "s:buyer": {"s:name": " Zoë "},
    "s:line": [{"sku": "AB123", "price": {"@currency": "EUR", "$": Decimal("12345678901234567.891")}}],
    "s:due": "2030-01-31",
    "s:note": "",
    "s:sizes": [1, 2],
    "s:weight": float("inf"),
}


def load(directory, files, root=None, encoding="utf-8"):
    for name, text in files.items():
        (directory / name).parent.mkdir(exist_ok=True)
        (directory / name).write_text(text, encoding=encoding)
    return xsd_type(directory / next(iter(files)), root, "ref")


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("xsd")


@pytest.fixture(scope="module")
def order(directory):
    return load(directory, FILES)


def test_the_handler_gets_the_schemas_prefixes_whatever_the_document_chose(order):
    assert order.name == "order"
    assert order.from_xml(DOCUMENT).value == VALUE


def test_the_value_the_view_and_the_xml_all_lead_back_to_the_value(order):
    payload = order.check(VALUE)
    assert payload.value == order.from_xml(payload.xml).value == VALUE
    assert order.from_json(parse_json(payload.view)).value == VALUE


@pytest.mark.parametrize("with_xmlns", [True, False])
def test_xmlschemas_own_json_is_accepted_in_any_order(order, directory, with_xmlns):
    data = xmlschema.XMLSchema(order.xsd).decode(DOCUMENT, decimal_type=str)
    data = {key: data[key] for key in reversed(data) if with_xmlns or not key.startswith("@xmlns")}
    # xmlschema writes the empty note as null.
    assert order.from_json(data).value == VALUE | {"s:note": None}


def test_null_is_a_nil_element_where_the_schema_allows_one(order):
    payload = order.from_json(VALUE | {"s:note": None})
    assert 'nil="true"' in payload.xml
    assert payload.value["s:note"] is None


def test_prefixes_and_single_item_lists_may_be_left_out(order):
    data = {key.removeprefix("s:"): value for key, value in VALUE.items()} | {"line": VALUE["s:line"][0]}
    assert order.from_json(data | {"paid": None}).value == VALUE


def test_a_derived_type_is_named_with_xsi_type(order):
    payload = order.check(VALUE | {"s:buyer": {"@xsi:type": "s:firm", "s:vat": "1", "s:name": "Acme"}})
    assert order.from_json(parse_json(payload.view)).value["s:buyer"]["s:vat"] == "1"


@pytest.mark.parametrize(
    ("change", "path", "reason"),
    [
        ({"s:line": [*VALUE["s:line"], VALUE["s:line"][0] | {"sku": "x"}]}, "s:line[1].sku", "pattern"),
        ({"@rush": "maybe"}, "@rush", "xs:boolean"),
        ({"@rush": None}, "", "'rush' is required"),
        ({"s:paid": "2030-01-01"}, "s:due", "not expected"),
        ({"s:nte": "a"}, "s:nte", "did you mean 's:note'"),
        ({"s:note": 5}, "s:note", "expected text"),
        ({"s:note": "\0"}, "s:note", "character that XML cannot"),
        ({"@xmlns:x": ""}, "", "not valid in XML"),
        ({"s:buyer": "Zoë"}, "s:buyer", "expected an object"),
        ({"s:sizes": [1, 2.5]}, "s:sizes", "'2.5'"),
    ],
)
def test_a_wrong_value_is_refused_with_its_path(order, change, path, reason):
    with pytest.raises(Invalid) as caught:
        order.from_json(VALUE | change)
    assert any(each.path == path and reason in each.problem for each in caught.value.details), caught.value


def test_another_global_element_is_not_the_payload(order):
    with pytest.raises(Invalid, match="must be <order> in the namespace urn:shop, not <line>"):
        order.from_xml('<line xmlns="urn:shop"/>')


def test_the_published_xsd_stands_alone(order):
    assert "include" not in order.xsd
    alone = xmlschema.XMLSchema(order.xsd)
    assert alone.is_valid(DOCUMENT)
    assert not alone.is_valid(DOCUMENT.replace("AB123", "x"))


def test_the_example_fits_both_schemas(order):
    view = json.loads(order.from_json(order.example()).view)
    jsonschema.validate(order.example(), order.json_schema())
    jsonschema.validate(view, order.json_schema())
    assert order.json_schema()["required"] == ["@rush", "s:buyer", "s:line"]


def test_utf16_files_are_read_once(tmp_path):
    kind = load(tmp_path, FILES, encoding="utf-16")
    (tmp_path / "parts/line items.xsd").unlink()
    assert kind.from_xml(DOCUMENT).value == VALUE


def test_imports_substitutions_wildcards_mixed_text_and_recursion(tmp_path):
    main = """<xs:import namespace="urn:shop" schemaLocation="shop.xsd"/>
    <xs:element name="page"><xs:complexType mixed="true"><xs:sequence>
      <xs:element ref="s:mark"/><xs:element ref="page" minOccurs="0"/>
      <xs:any namespace="urn:other" processContents="lax" minOccurs="0"/>
    </xs:sequence></xs:complexType></xs:element>"""
    shop = """<xs:element name="mark" type="xs:string" abstract="true"/>
    <xs:element name="bold" type="xs:string" substitutionGroup="s:mark"/>"""
    kind = load(tmp_path, {"page.xsd": schema(main, 'xmlns:s="urn:shop"'), "shop.xsd": schema(shop, SHOP)})
    payload = kind.from_xml('<page>a<bold xmlns="urn:shop">b</bold>c<x xmlns="urn:other" y="1">z</x></page>')
    assert payload.value == {"#1": "a", "s:bold": "b", "#2": "c", "{urn:other}x": {"@y": "1", "$": "z"}}
    assert "".join(etree.fromstring(kind.check(payload.value).xml).itertext()) == "abcz"
    kind.from_json(kind.example())
    loop = {"s:bold": ""}
    loop["page"] = loop
    with pytest.raises(Invalid, match="contains itself"):
        kind.check(loop)


def test_a_root_of_plain_text_is_still_a_dict(tmp_path):
    kind = load(tmp_path, {"a.xsd": schema('<xs:element name="a" type="xs:string"/>')})
    assert kind.from_xml("<a>hi</a>").value == kind.check({sole_text_field(kind): "hi"}).value == {"$": "hi"}


TWO = schema('<xs:element name="first"/><xs:element name="second"/>')


def test_the_root_can_be_named(tmp_path):
    assert load(tmp_path, {"a.xsd": TWO}, "second").name == "second"


@pytest.mark.parametrize(
    ("text", "root", "reason"),
    [
        (TWO, None, r"`root:` \(first, second\)"),
        (TWO, "secnd", "did you mean 'second'"),
        (schema(""), None, "no global element"),
        (schema('\n<xs:element name="a" type="nope"/>'), None, r"a\.xsd, line 2: .*nope"),
        (schema('<xs:include schemaLocation="b.xsd"/>'), None, r"no XSD file .*named in a\.xsd"),
        (schema('<xs:include schemaLocation="https://schemas.invalid/b.xsd"/>'), None, "never fetched"),
        ("<a/>", None, "not an XSD"),
        ("<a>", None, r"a\.xsd: malformed XML"),
    ],
)
def test_an_unusable_schema_is_refused_with_the_reason(tmp_path, text, root, reason):
    with pytest.raises(SchemaError, match=reason):
        load(tmp_path, {"a.xsd": text}, root)


def test_damaged_json_is_refused_or_else_can_be_read_back(order):
    rng = random.Random(1)
    keys = [
        *VALUE,
        "",
        "@",
        "$",
        "#1",
        "*",
        "@*",
        "a b",
        "{",
        "@xmlns",
        "@xmlns:s",
        "@xsi:type",
        "@xsi:nil",
        "x:y",
    ]
    values = [
        None,
        "",
        "s:firm",
        "{",
        "\0",
        True,
        1.5,
        10**30,
        [],
        [[]],
        [None],
        {},
        {"$": {}},
        {"@xmlns": 1},
    ]
    accepted = []
    for _ in range(MUTATIONS):
        data = copy.deepcopy(VALUE)
        target = rng.choice([data, data["s:buyer"], data["s:line"][0], data["s:line"][0]["price"]])
        target[rng.choice(keys + list(target))] = rng.choice(values)
        with contextlib.suppress(Invalid):
            accepted.append(order.from_json(data))
    assert accepted
    assert all(order.from_xml(each.xml).view == each.view for each in accepted)


def test_xmlschema_is_imported_only_for_an_xsd():
    code = "import sys, xmlpipeline.payloads; print('xmlschema' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


def test_a_large_document_with_a_fault_in_every_element_gets_a_short_refusal(order):
    with pytest.raises(Invalid, match=r"sku: .*pattern") as caught:
        order.from_json(VALUE | {"s:line": [VALUE["s:line"][0] | {"sku": "x"}] * 1700})
    assert len(caught.value.details) == 100


def test_the_example_s_references_have_their_ids(tmp_path):
    body = """<xs:element name="r"><xs:complexType><xs:sequence>
      <xs:element name="ref" type="xs:IDREF"/><xs:element name="id" type="xs:ID"/>
    </xs:sequence><xs:attribute name="refs" type="xs:IDREFS" use="required"/></xs:complexType></xs:element>"""
    kind = load(tmp_path, {"a.xsd": schema(body)})
    value = kind.from_json(kind.example()).value
    assert value["@refs"] == [value["ref"]] == [value["id"]]


def test_fixed_elements_and_nil_lists_can_be_sent_on_as_they_arrived(tmp_path):
    body = """<xs:element name="r"><xs:complexType><xs:sequence>
      <xs:element name="on" type="xs:boolean" fixed="1"/><xs:element name="v" type="xs:int" fixed="01"/>
      <xs:element name="tags" type="xs:NMTOKENS" nillable="true" maxOccurs="2"/>
    </xs:sequence><xs:attribute name="of" type="xs:NMTOKENS" fixed="a b"/></xs:complexType></xs:element>"""
    kind = load(tmp_path, {"a.xsd": schema(body)})
    value = {"@of": ["a", "b"], "on": True, "v": 1, "tags": [None, None]}
    assert kind.check(value).value == value
    assert kind.from_json(kind.example()).value["@of"] == ["a", "b"]
    for wrong in (2, "x"):
        with pytest.raises(Invalid, match="v: "):
            kind.check(value | {"v": wrong})


@pytest.mark.parametrize("other", ["<id>a</id>", "<ref>b</ref>"])
def test_ids_and_references_that_lxml_lets_pass_are_accepted(tmp_path, other):
    body = """<xs:element name="r"><xs:complexType><xs:choice maxOccurs="2">
      <xs:element name="id" type="xs:ID"/><xs:element name="ref" type="xs:IDREF"/>
    </xs:choice></xs:complexType></xs:element>"""
    kind, document = load(tmp_path, {"a.xsd": schema(body)}), f"<r><id>a</id>{other}</r>"
    assert kind.from_xml("<r><ref>a</ref><id>a</id></r>").value == {"ref": ["a"], "id": ["a"]}
    assert etree.XMLSchema(etree.fromstring(schema(body)))(etree.fromstring(document))
    assert kind.from_xml(document).xml == document
