"""The JSON Schemas and the example of an XSD."""

import json

import jsonschema
import pytest

from tests.payloads.schema_files import element, load, schema, text
from xmlpipeline.errors import Invalid


def restricted(base, facets):
    inner = f'<xs:simpleType><xs:restriction base="xs:{base}">{facets}</xs:restriction></xs:simpleType>'
    return element("r", f'<xs:element name="a">{inner}</xs:element>')


def chain(length, children):
    """Types of which each holds the next, under each of these names."""
    types = "".join(
        f'<xs:complexType name="t{n}"><xs:sequence>'
        + "".join(f'<xs:element name="{name}" type="t{n + 1}"/>' for name in children)
        + "</xs:sequence></xs:complexType>"
        for n in reversed(range(length))
    )
    return schema(f'<xs:complexType name="t{length}"/>{types}<xs:element name="r" type="t0"/>')


ROLE = '<xs:complexType name="Role" abstract="true"/>'
BODIES = {
    "an abstract type": ROLE + element("r", '<xs:element name="role" type="Role"/>' + text("name"), "choice"),
    "a derived type": ROLE
    + '<xs:complexType name="Boss"><xs:complexContent><xs:extension base="Role"/></xs:complexContent>'
    + "</xs:complexType>"
    + element("r", '<xs:element name="role" type="Role"/>'),
    "recursion first": element("r", '<xs:element ref="r"/>' + text("leaf"), "choice"),
    "a lax wildcard": element("r", '<xs:any namespace="##other" processContents="lax"/>'),
    "a strict wildcard": element("r", "<xs:any/>") + '<xs:element name="n" type="xs:int"/>',
    "a repeating group": element("r", f'<xs:sequence minOccurs="2" maxOccurs="3">{text("a")}</xs:sequence>'),
    "a key": element("r", text("a", 'minOccurs="2" maxOccurs="2"')).replace(
        "</xs:complexType>",
        '</xs:complexType><xs:unique name="u"><xs:selector xpath="*"/><xs:field xpath="."/></xs:unique>',
    ),
    "a boolean's pattern": restricted("boolean", '<xs:pattern value="true|false"/>'),
    "a binary's length": restricted("hexBinary", '<xs:length value="20"/>'),
}


@pytest.mark.parametrize("case", BODIES)
def test_the_example_passes_both_schemas(tmp_path, case):
    kind = load(tmp_path, {"a.xsd": schema(BODIES[case], "urn:t")})
    kind.from_json(kind.example())
    jsonschema.validate(kind.example(), kind.json_schema())
    assert kind.prompt_schema() == kind.json_schema()


@pytest.mark.parametrize(
    ("xsd", "reason"),
    [
        (schema(element("r", '<xs:element ref="r"/>')), "no document of at most 32 levels"),
        (chain(30, "ab"), "more than 10,000 elements"),
        (schema(restricted("string", '<xs:minLength value="2000000000"/>')), "200,000 characters"),
        (schema(restricted("string", '<xs:pattern value="(a{9000}){9000}"/>')), "200,000 characters"),
    ],
    ids=["endless", "doubling", "long", "long pattern"],
)
def test_an_example_that_cannot_be_written_is_refused_with_the_reason(tmp_path, xsd, reason):
    with pytest.raises(Invalid, match=f"found no example of r .*{reason}"):
        load(tmp_path, {"a.xsd": xsd}).example()


def test_a_large_schema_is_cut_to_its_required_parts_and_their_choices(tmp_path):
    optional = "".join(text(f"optional{n:0600}", 'minOccurs="0"') for n in range(60))
    content = element("buyer", text("name") + text("nick", 'minOccurs="0"'))
    content += f"<xs:choice>{text('paid')}{text('due')}</xs:choice>{optional}"
    kind = load(tmp_path, {"a.xsd": schema(element("r", content))})
    cut = kind.prompt_schema()
    assert (list(cut["properties"]), cut["required"]) == (["buyer", "paid", "due"], ["buyer"])
    assert list(cut["$defs"]["buyer"]["properties"]) == ["name"]
    assert len(kind.json_schema()["properties"]) == 63


def test_required_parts_that_are_too_many_still_fit_a_prompt(tmp_path):
    kind = load(tmp_path, {"a.xsd": chain(300, "a")})
    assert len(kind.json_schema()["$defs"]) == 300
    assert 20_000 < len(json.dumps(kind.prompt_schema())) <= 32_000
    jsonschema.Draft202012Validator.check_schema(kind.prompt_schema())


@pytest.mark.parametrize(
    ("content", "view"), [("<box>1</box>", "1"), ("<box>1</box><box>2</box>", ["1", "2"])]
)
def test_the_view_of_a_substitute_passes_the_json_schema_however_often_it_occurs(tmp_path, content, view):
    shapes = text("shape") + text("box", 'substitutionGroup="shape"')
    kind = load(tmp_path, {"a.xsd": schema(shapes + element("r", '<xs:element ref="shape" maxOccurs="9"/>'))})
    assert kind.from_xml(f"<r>{content}</r>").value == {"box": view}
    jsonschema.validate({"box": view}, kind.json_schema())
