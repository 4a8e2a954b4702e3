"""XSDs as their publishers ship them."""

import re
import select
import socket

import pytest
from lxml import etree

from tests.payloads.schema_files import DOCUMENT, OTHER, element, importing, load, schema, text, write
from tests.support.manual import blocks
from xmlpipeline.errors import Invalid, Malformed
from xmlpipeline.payloads import SchemaError

URL = "https://example.com/v2/other.xsd"
R = schema(text("r"))


def catalog(entries):
    return f'<catalog xmlns="urn:oasis:names:tc:entity:xmlns:xml:catalog">{entries}</catalog>'


def listed(entries):
    return {"a.xsd": importing(URL), "vendor/other.xsd": OTHER, "catalog.xml": catalog(entries)}


CHAMELEON = schema('<xs:simpleType name="n"><xs:restriction base="xs:int"/></xs:simpleType>')
INCLUDE = '<xs:include schemaLocation="c.xsd"/>'
LAYOUTS = {
    "a URL": {"a.xsd": importing(URL + "?v=1"), "other.xsd": OTHER},
    "a URL with no ending": {"a.xsd": importing("https://example.com/other/"), "other.xsd": OTHER},
    "no location": {"a.xsd": importing(None), "any name.xsd": OTHER, "broken.xsd": "<"},
    "a location that another import gives": {
        "a.xsd": importing(None).replace(
            "<xs:element", '<xs:include schemaLocation="x/b.xsd"/><xs:element', 1
        ),
        "x/b.xsd": schema('<xs:import namespace="urn:o" schemaLocation="a.xsd"/>', "urn:t"),
        "x/a.xsd": OTHER,
    },
    "a circle": {
        "a.xsd": importing("other.xsd"),
        "other.xsd": OTHER.replace("<xs:el", '<xs:import namespace="urn:t" schemaLocation="a.xsd"/><xs:el'),
    },
    "a chameleon in two namespaces": {
        "a.xsd": importing("other.xsd").replace("<xs:import", INCLUDE + "<xs:import"),
        "other.xsd": schema(INCLUDE + '<xs:element name="o" type="n"/>', "urn:o"),
        "c.xsd": CHAMELEON,
    },
    "includes that share an id": {
        "a.xsd": schema('<xs:include schemaLocation="b.xsd"/>' + text("x", 'id="one"'), "urn:t"),
        "b.xsd": importing("other.xsd").replace('name="r"', 'name="r" id="one"'),
        "other.xsd": OTHER,
    },
    "a redefine by URL": {
        "a.xsd": schema(
            '<xs:import namespace="urn:o" schemaLocation="other.xsd"/>'
            '<xs:redefine schemaLocation="https://example.com/c.xsd"><xs:simpleType name="n">'
            '<xs:restriction base="n"><xs:minInclusive value="0"/></xs:restriction>'
            "</xs:simpleType></xs:redefine>" + element("r", '<xs:element ref="o:o"/>'),
            "urn:t",
            'xmlns:o="urn:o"',
        ),
        "other.xsd": OTHER,
        "c.xsd": CHAMELEON,
    },
    "xml:base": {
        "a.xsd": importing("other.xsd").replace("<xs:schema", '<xs:schema xml:base="elsewhere/"'),
        "other.xsd": OTHER,
    },
    "entities": {
        "a.xsd": importing("other.xsd"),
        "other.xsd": '<!DOCTYPE schema PUBLIC "-//W3C//DTD XMLSchema 200102//EN" "XMLSchema.dtd" ['
        "<!ENTITY % p ''><!ENTITY o 'urn:o'>]>" + OTHER.replace("urn:o", "&o;"),
    },
    "uri": listed(f'<uri name="{URL}" uri="vendor/other.xsd"/>'),
    "system, in a group": listed(
        f'<group xml:base="vendor/"><system systemId="{URL}" uri="other.xsd"/></group>'
    ),
    "a namespace": listed('<uri name="urn:o" uri="vendor/other.xsd"/>') | {"a.xsd": importing(None)},
    "the longest prefix": listed(
        '<rewriteSystem systemIdStartString="https://example.com/" rewritePrefix="nowhere/"/>'
        '<rewriteSystem systemIdStartString="https://example.com/v2/" rewritePrefix="vendor/"/>'
    ),
    "the next catalog": listed('<nextCatalog catalog="vendor/c.xml"/>')
    | {
        "vendor/c.xml": catalog(
            '<nextCatalog catalog="../catalog.xml"/><uriSuffix uriSuffix="/other.xsd" uri="other.xsd"/>'
        )
    },
    "the manual's catalog": listed("")
    | {"catalog.xml": next(each for each in blocks("docs/payloads.md", "xml") if "<catalog" in each)},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_import_is_met_enforced_and_published(tmp_path, layout):
    kind = load(tmp_path / "in put", LAYOUTS[layout])
    kind.from_xml(DOCUMENT)
    with pytest.raises(Invalid, match="'x' is not a valid value"):
        kind.from_xml(DOCUMENT.replace(">1<", ">x<"))
    write(tmp_path / "out", kind.xsd_files("payload.xsd"))
    published = etree.XMLSchema(etree.parse(tmp_path / "out/payload.xsd"))
    assert published(etree.fromstring(DOCUMENT))
    assert not published(etree.fromstring(DOCUMENT.replace(">1<", ">x<")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_schemas_and_catalogs_may_have_any_encoding(tmp_path, encoding):
    kind = load(tmp_path, LAYOUTS["uri"], encoding)
    assert kind.from_xml(DOCUMENT).value == {"o:o": 1}
    assert {path.name for path in kind.sources} == {"a.xsd", "other.xsd", "catalog.xml"}


def test_xml_xsd_needs_no_file(tmp_path):
    body = '<xs:import namespace="http://www.w3.org/XML/1998/namespace" schemaLocation="gone/xml.xsd"/>'
    body += element("r", "", attributes='<xs:attributeGroup ref="xml:specialAttrs"/>')
    kind = load(tmp_path, {"a.xsd": schema(body)})
    assert kind.from_xml('<r xml:lang="fr"/>').value == {"@xml:lang": "fr"}
    assert list(kind.xsd_files("a.xsd")) == ["a.xsd", "a/xml.xsd"]


@pytest.mark.parametrize(
    "body",
    [
        # A restriction that widens its base.
        f"""<xs:complexType name="base"><xs:sequence>{text("b")}</xs:sequence></xs:complexType>
        <xs:element name="r"><xs:complexType><xs:complexContent><xs:restriction base="base">
        <xs:sequence>{text("a")}</xs:sequence></xs:restriction></xs:complexContent></xs:complexType>
        </xs:element>""",
        # One name with two types.
        element("r", text("a") + '<xs:element name="a" type="xs:int" minOccurs="0"/>'),
        # Deeper than a document may be.
        element("r", "<xs:sequence>" * 70 + text("a") + "</xs:sequence>" * 70),
        element(
            "r",
            r"""<xs:element name="a"><xs:simpleType><xs:restriction base="xs:string">
            <xs:pattern value="[a-z-.\d-x]+"/></xs:restriction></xs:simpleType></xs:element>""",
        ),
    ],
    ids=["restriction", "types", "depth", "pattern"],
)
def test_what_lxml_compiles_is_loaded_though_xmlschema_is_stricter(tmp_path, body):
    kind = load(tmp_path, {"a.xsd": schema(body)})
    assert "<a>x</a>" in kind.from_xml("<r><a>x</a></r>").xml


@pytest.mark.parametrize(
    ("files", "advice"),
    [
        ({"a.xsd": importing(URL)}, "never fetched; save that file as DIR/other.xsd"),
        ({"a.xsd": importing(URL), "other.xsd": R}, "DIR/other.xsd is another schema"),
        ({"a.xsd": importing("x/o.xsd")}, "no XSD file at DIR/x/o.xsd (named in a.xsd, line 1)"),
        ({"a.xsd": importing(None)}, "imports urn:o and names no file; put one XSD of that namespace in DIR"),
        (listed(f'<uri name="{URL}" uri="gone.xsd"/>'), "no XSD file at DIR/gone.xsd"),
        ({"a.xsd": importing("x" * 300)}, "cannot read DIR/xxx"),
        ({"a.xsd": R, "catalog.xml": R}, "catalog.xml is not an XML catalog"),
        (
            {"a.xsd": "<!--\n\n-->\n" + schema('<!--\n-->\n<xs:element name="r" type="x"/>')},
            "a.xsd, line 6: ",
        ),
    ],
)
def test_a_schema_that_cannot_be_loaded_says_what_to_do(tmp_path, files, advice):
    with pytest.raises(SchemaError, match=re.escape(advice.replace("DIR", str(tmp_path)))):
        load(tmp_path, files)


def documented(doctype):
    note = "<xs:annotation><xs:documentation>&e;</xs:documentation></xs:annotation>"
    return f"<!DOCTYPE schema [{doctype}]>" + schema(note + text("r"))


def test_entities_expand_only_so_far(tmp_path):
    levels = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(6))
    with pytest.raises(SchemaError, match="entities expand too far"):
        load(tmp_path, {"a.xsd": documented(f'<!ENTITY e0 "0123456789">{levels}<!ENTITY e "&e6;">')})


def test_an_entity_is_not_read_from_another_file(tmp_path):
    entity = f'<!ENTITY e SYSTEM "{(tmp_path / "note.txt").as_uri()}">'
    with pytest.raises(SchemaError, match="only entities in the file itself"):
        load(tmp_path, {"a.xsd": documented(entity), "note.txt": "private"})


def test_no_url_is_contacted(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/other.xsd"
        doctype = f'<!DOCTYPE r PUBLIC "-//R//EN" "{url}">'
        entries = f'<nextCatalog catalog="{url}"/><uri name="urn:o" uri="{url}"/>'
        files = {"a.xsd": doctype + importing(url), "catalog.xml": doctype + catalog(entries)}
        with pytest.raises(SchemaError, match="never fetched"):
            load(tmp_path, files)
        for entity in (f'<!ENTITY e SYSTEM "{url}">', f'<!ENTITY % p SYSTEM "{url}">%p;'):
            with pytest.raises(SchemaError, match="only entities in the file itself"):
                load(tmp_path, {"a.xsd": documented(entity)})
        kind = load(tmp_path, files | {"other.xsd": OTHER})
        hint = f'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:schemaLocation="urn:x {url}"'
        kind.from_xml(doctype + DOCUMENT.replace("<r", f"<r {hint}"))
        with pytest.raises(Malformed, match="DOCTYPE"):
            kind.from_xml(f'<!DOCTYPE r [<!ENTITY e SYSTEM "{url}">]><r>&e;</r>')
        assert select.select([listener], [], [], 0)[0] == []
