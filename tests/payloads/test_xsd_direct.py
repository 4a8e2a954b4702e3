"""The short way from XML to a dict gives what xmlschema gives, or leaves the document to it."""

import random

import pytest

from tests.payloads.test_xsd import load, schema
from xmlpipeline.errors import Invalid
from xmlpipeline.payloads.xsd.direct import Unusual

TEXTS = {
    "xs:string": ["", " a\tb ", "{x}"],
    "xs:normalizedString": [" a\tb "],
    "xs:token": ["", " a \n b\xa0"],
    "xs:anySimpleType": ["", " a "],
    "xs:int": ["+07", "-1"],
    "xs:decimal": [" 1.50 ", ".5"],
    "xs:double": ["INF", "NaN", "1e3"],
    "xs:boolean": ["1", " false "],
    "xs:date": ["2030-01-31", "2030-01-31+01:00", "99999999999-01-01"],
    "xs:dateTime": ["2030-01-31T24:00:00Z"],
    "xs:duration": ["PT90M"],
    "xs:hexBinary": ["", "0aFF"],
    "xs:base64Binary": ["YQ ==", "YQ==!"],
    "xs:anyURI": [" a b "],
    "xs:ID": ["a", "b", "c"],
    "xs:IDREF": ["a"],
    "xs:NMTOKENS": ["a b"],
    "t:code": [" AB ", "ab"],
    "t:price": ["1.0"],
}
NAMED_TYPES = """
<xs:simpleType name="code"><xs:restriction base="xs:string">
  <xs:whiteSpace value="collapse"/><xs:pattern value="[A-Z]+"/></xs:restriction></xs:simpleType>
<xs:complexType name="price"><xs:simpleContent><xs:extension base="xs:decimal">
  <xs:attribute name="unit" default="EUR"/></xs:extension></xs:simpleContent></xs:complexType>"""
NAMESPACES = 'xmlns:t="urn:t" targetNamespace="urn:t"'
XSI = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:schemaLocation="urn:t a.xsd"'


def leaf(rng, name, occurs, depth):
    """A declaration, and a function that writes an element of it."""
    kind = rng.choice(list(TEXTS))
    constraints = [] if "ID" in kind else [f'{key}="{TEXTS[kind][0]}"' for key in ("default", "fixed")]
    extra = rng.choice(["", "", 'nillable="true"', *constraints])
    contents = [f">{text}</{name}>" for text in TEXTS[kind]]
    contents += [' xsi:nil="true"/>'] if "nil" in extra else ["/>"] if extra else []
    declaration = f'<xs:element name="{name}" type="{kind}" {extra} {occurs}/>'
    return declaration, lambda: f"<{name}{rng.choice(contents)}"


def particle(rng, name, depth):
    counts = rng.choice([[1], [0, 1], [0, 1, 2]])
    occurs = f'minOccurs="{counts[0]}" maxOccurs="{counts[-1]}"'
    make = rng.choice([leaf, leaf, group, branch]) if depth < 3 else leaf
    declaration, write = make(rng, name, occurs, depth + 1)
    return declaration, lambda: "".join(write() for _ in range(rng.choice(counts)))


def group(rng, name, occurs, depth):
    model = rng.choice(["sequence", "sequence", "choice"])
    declarations, writers = zip(*(particle(rng, name + each, depth) for each in "ab"), strict=True)
    declaration = f"<xs:{model} {occurs}>{''.join(declarations)}</xs:{model}>"
    return declaration, lambda: rng.choice(writers)() if model == "choice" else writers[0]() + writers[1]()


def branch(rng, name, occurs, depth, tag=None, bindings=""):
    content, write = group(rng, name, rng.choice(["", "", 'maxOccurs="2"']), depth)
    kind = rng.choice([each for each in TEXTS if each != "t:price"])
    default = "" if "ID" in kind else rng.choice(["", f'default="{TEXTS[kind][0]}"'])
    content += f'<xs:attribute name="at" type="{kind}" {default}/>'
    declaration = (
        f'<xs:element name="{name}" {occurs}><xs:complexType>{content}</xs:complexType></xs:element>'
    )
    attributes, tag = ["", *(f'at="{text}"' for text in TEXTS[kind])], tag or name
    return declaration, lambda: f"<{tag} {bindings} {rng.choice(attributes)}>\n{write()}</{tag}>"


def outcome(kind, document):
    try:
        payload = kind.from_xml(document)
    except Invalid as refusal:
        return refusal.message
    return repr(payload.value), payload.view


def never(root):
    raise Unusual


def test_any_document_reads_as_xmlschema_reads_it(tmp_path, monkeypatch):
    rng, direct = random.Random(1), 0
    for _ in range(20):
        declaration, write = branch(rng, "r", "", 0, "t:r", f'xmlns:t="urn:t" {XSI}')
        kind = load(tmp_path, {"a.xsd": schema(declaration + NAMED_TYPES, NAMESPACES)})
        for document in (write() for _ in range(10)):
            with monkeypatch.context() as patch:
                patch.setattr(kind, "_read_directly", never)
                expected = outcome(kind, document)
            assert outcome(kind, document) == expected, (declaration, document)
            with monkeypatch.context() as patch:
                patch.setattr(kind, "_decode", lambda root: "left to xmlschema")
                direct += isinstance(expected, tuple) and outcome(kind, document) == expected
    assert direct > 50, "too few documents took the short way for this to show anything"


@pytest.mark.parametrize(("other", "reason"), [("<id>a</id>", "duplicated"), ("<ref>b</ref>", "not found")])
def test_what_only_xmlschema_checks_is_still_refused(tmp_path, other, reason):
    body = """<xs:element name="r"><xs:complexType><xs:choice maxOccurs="2">
      <xs:element name="id" type="xs:ID"/><xs:element name="ref" type="xs:IDREF"/>
    </xs:choice></xs:complexType></xs:element>"""
    kind = load(tmp_path, {"a.xsd": schema(body)})
    assert kind.from_xml("<r><ref>a</ref><id>a</id></r>").value == {"ref": ["a"], "id": ["a"]}
    with pytest.raises(Invalid, match=reason):
        kind.from_xml(f"<r><id>a</id>{other}</r>")
