"""Over generated schemas and documents: an edit of one field changes that field alone.

Every generated value is a number of its own, so the test finds its text without the code under test.
"""

import copy
import itertools
import json
import random
import re

import pytest
from lxml import etree

from tests.payloads.schema_files import element, load, schema, text
from xmlpipeline.errors import Invalid
from xmlpipeline.payloads import xsd_type

SCHEMAS, DOCUMENTS, EDITS = 12, 3, 8
SPELLINGS = {
    "xs:int": ["{}", "+{}", " 00{} "],
    "xs:decimal": ["{}.50", "0{}."],
    "xs:token": ["t{}", "\n t{}"],
}


class Generator:
    """A schema, and documents that fit it. Each of its methods gives XSD text and a writer of content."""

    def __init__(self, seed):
        self.rng, self.numbers = random.Random(seed), itertools.count(100_000)
        self.qualified = self.rng.random() < 0.7
        self.optional = set()
        declaration, self._write_root = self.element("root", 3, "")
        form = "qualified" if self.qualified else "unqualified"
        self.xsd = f"""<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema" targetNamespace="urn:g"
            {self.rng.choice(["xmlns", "xmlns:g"])}="urn:g"
            elementFormDefault="{form}">{declaration}</xs:schema>"""

    def document(self):
        xml = f"<!-- top -->{self._write_root()}<?end?>"
        return etree.tostring(etree.fromstring(xml).getroottree(), encoding="unicode")

    def value(self, simple):
        return self.rng.choice(SPELLINGS[simple]).format(next(self.numbers))

    def element(self, name, depth, occurs):
        rng, simple = self.rng, self.rng.choice([*SPELLINGS])
        attributes = f'<xs:attribute name="at" type="{simple}"/><xs:attribute name="by" default="x"/>'
        shape = "complex" if name == "root" else rng.choice(["simple", "attributed", *["complex"] * depth])
        if shape == "complex":
            mixed = rng.random() < 0.3
            group, content = self.group(depth - 1, mixed)
            body = f'<xs:complexType mixed="{str(mixed).lower()}">{group}{attributes}</xs:complexType>'
        else:
            body, content = f'<xs:simpleType><xs:restriction base="{simple}"/></xs:simpleType>', None
        if shape == "attributed":
            extension = f'<xs:extension base="{simple}">{attributes}</xs:extension>'
            body = f"<xs:complexType><xs:simpleContent>{extension}</xs:simpleContent></xs:complexType>"

        def write():
            start = rng.choice(["a:N", "b:N", 'c:N xmlns:c="urn:g"', 'N xmlns="urn:g"'][: 3 + self.qualified])
            if name == "root":
                start = 'a:N xmlns:a="urn:g" xmlns:b="urn:g" xmlns:unused="urn:u"'
            start = start.replace("N", name) if self.qualified or name == "root" else name
            given = f' at="{self.value(simple)}"' if shape != "simple" and rng.random() < 0.6 else ""
            return f"<{start}{given}>{content() if content else self.value(simple)}</{start.split()[0]}>"

        return f'<xs:element name="{name}" {occurs}>{body}</xs:element>', write

    def group(self, depth, mixed):
        rng, model = self.rng, self.rng.choice(["sequence", "sequence", "choice", "all", "rounds"])
        names = [f"e{chr(97 + depth)}{next(self.numbers) % 10_000}" for _ in range(rng.randint(2, 4))]
        ranges = {"sequence": [(1, 1), (0, 1), (0, 9)], "all": [(1, 1), (0, 1)]}.get(model, [(1, 1)])
        members = []
        for name in names:
            least, most = rng.choice(ranges)
            occurs = f'minOccurs="{least}" maxOccurs="{"unbounded" if most > 1 else 1}"'
            members.append((*self.element(name, depth, occurs), least, min(most, 3)))
            self.optional |= {name} if not least or model == "choice" else set()

        def between():
            texts = [f" t{next(self.numbers)} ", f"t{next(self.numbers)}<!--in-->"] if mixed else []
            return rng.choice(["", "\n  ", "<!-- a > b -->", '\n<?pi "?> ', *texts])

        def write():
            order = {
                "choice": lambda: rng.choices(members, k=rng.randint(1, 5)),
                "all": lambda: rng.sample(members, len(members)),
                "rounds": lambda: members * rng.randint(1, 2),
            }.get(model, lambda: members)()
            children = [each() for _, each, least, most in order for _ in range(rng.randint(least, most))]
            return "".join(between() + child for child in children) + between()

        start = {"choice": 'choice minOccurs="0" maxOccurs="unbounded"', "rounds": 'sequence maxOccurs="9"'}
        start = start.get(model, model)
        return f"<xs:{start}>{''.join(each[0] for each in members)}</xs:{start.split()[0]}>", write


def places(value, path=()):
    members = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    for key, member in members:
        yield (*path, key), member
        yield from places(member, (*path, key))


def holder(value, path):
    for key in path[:-1]:
        value = value[key]
    return value


def number_in(value):
    found = re.search(r"1\d{5}", str(value)) if not isinstance(value, dict | list) else None
    return found and found[0]


def without_spaces(xml):
    return re.sub(r"\s", "", etree.tostring(etree.fromstring(xml).getroottree(), method="c14n").decode())


def without_element(xml, name, number):
    root = etree.fromstring(xml)
    [gone] = [
        each for each in root.iter(f"{{*}}{name}") if number in etree.tostring(each, with_tail=False).decode()
    ]
    gone.tag = "gone"
    etree.strip_elements(root, "gone", with_tail=False)
    return etree.tostring(root.getroottree(), encoding="unicode")


def change_a_value(rng, _, xml, value):
    path, old = rng.choice([each for each in places(value) if number_in(each[1])])
    holder(value, path)[path[-1]] = new = "new" if isinstance(old, str) else 7
    number, mixed = number_in(old), str(path[-1]).startswith("#")
    wanted = re.sub(f"t{number}" if mixed else rf'[^<>"]*{number}[^<>"]*', str(new), xml)
    return lambda edited: edited == wanted


def optional_elements(generator, value):
    for path, member in places(value):
        name = path[-2] if isinstance(path[-1], int) else path[-1]
        numbers = [n for each in (member, *dict(places(member)).values()) if (n := number_in(each))]
        if name.removeprefix("g:") in generator.optional and not isinstance(member, list) and numbers:
            yield path, name.removeprefix("g:"), numbers[0]


def remove_an_element(rng, generator, xml, value):
    path, name, number = rng.choice([*optional_elements(generator, value)])
    del holder(value, path)[path[-1]]
    return lambda edited: without_spaces(edited) == without_spaces(without_element(xml, name, number))


def insert_an_item(rng, generator, xml, value):
    simple = [each for each in optional_elements(generator, value) if isinstance(each[0][-1], int)]
    path, name, _ = rng.choice([each for each in simple if number_in(holder(value, each[0])[each[0][-1]])])
    items = holder(value, path)
    items.insert(rng.randint(0, len(items)), "t999999" if isinstance(items[path[-1]], str) else 999999)
    order = re.findall(r"\d{6}", " ".join(str(item) for item in items if number_in(item)))

    def holds(edited):
        in_order = sorted(order, key=edited.index) == order
        return in_order and without_spaces(without_element(edited, name, "999999")) == without_spaces(xml)

    return holds


@pytest.mark.parametrize("seed", range(SCHEMAS))
def test_an_edit_of_one_field_changes_that_field_alone(tmp_path, seed):
    generator, rng, tried = Generator(seed), random.Random(seed), 0
    (tmp_path / "g.xsd").write_text(generator.xsd)
    kind = xsd_type(tmp_path / "g.xsd", None, "ref")
    for xml in [generator.document() for _ in range(DOCUMENTS)]:
        payload = kind.from_xml(xml)
        assert kind.check(payload.value).xml == kind.edit(xml, json.loads(payload.view)).xml == xml
        for edit, as_json in itertools.product(
            [change_a_value, remove_an_element, insert_an_item], [0, 1] * (EDITS // 2)
        ):
            value = json.loads(payload.view) if as_json else copy.deepcopy(payload.value)
            try:
                holds = edit(rng, generator, xml, value)
            except IndexError:  # This document has no such field.
                continue
            edited = kind.edit(xml, value).xml
            assert holds(edited), f"{edit.__name__}\n{xml}\n{edited}"
            tried += 1
    assert tried >= EDITS


def rounds_type(folder, least):
    """Any mix of <a> and <b>, and then rounds of a <k> and at least `least` <v>, and at most one."""
    value = f'<xs:element name="v" type="xs:int" minOccurs="{least}"/>'
    mix = f'<xs:choice maxOccurs="unbounded">{text("a")}{text("b")}</xs:choice>'
    rounds = f'<xs:sequence minOccurs="0" maxOccurs="unbounded">{text("k")}{value}</xs:sequence>'
    return load(folder, {"r.xsd": schema(element("r", mix + rounds))})


def written(children):
    words = f"a1 b1 a1 b1 a2 {children}".split()
    return "<r>" + "".join(f"\n <{word[0]}>{word[1:]}</{word[0]}>" for word in words) + "\n</r>"


def lists_of(children):
    words = children.split()
    return {"k": [w[1:] for w in words if w[0] == "k"], "v": [int(w[1:]) for w in words if w[0] == "v"]}


@pytest.mark.parametrize("seed", range(6))
def test_rounds_with_equal_values_come_and_go_whole(tmp_path, seed):
    rng, least = random.Random(seed), seed % 2
    kind = rounds_type(tmp_path, least)
    for _ in range(40):
        rounds = [
            f"k{key} v{'0' * key}{rng.choice('112')}" if least or rng.random() < 0.7 else f"k{key}"
            for key in range(rng.randint(2, 7))
        ]
        before, change = " ".join(rounds), rng.choice(["remove", "insert", *["both"] * least])
        if change != "insert":
            del rounds[rng.randrange(len(rounds))]
        if change != "remove":
            rounds.insert(rng.randint(0, len(rounds)), f"kx v{rng.choice('12')}")
        after = " ".join(rounds)
        edited = kind.check(kind.from_xml(written(before)).value | lists_of(after))
        if change == "both":  # A new round in the place of an old one may be read as an edit of it.
            assert re.sub(">0+(?=[12])", ">", edited.xml) == re.sub(">0+(?=[12])", ">", written(after))
        else:
            assert edited.xml == written(after), before


@pytest.mark.parametrize(
    ("before", "after"),
    [("k1 k2 v2 k3 v2", "k1 k3 v2"), ("k1 v1 k2 v1", "k2 v1"), ("k1 k2 v2 k3 v3", "k1 v1 k2 v2 k3 v3")],
)
def test_a_value_stays_with_its_key(tmp_path, before, after):
    kind = rounds_type(tmp_path, 0)
    assert kind.check(kind.from_xml(written(before)).value | lists_of(after)).xml == written(after)


@pytest.mark.parametrize("before", ["k1 k2 v2 k3 v3", "k1 k2 v2 k3 v2"])
def test_an_edit_that_would_move_other_elements_is_refused(tmp_path, before):
    kind = rounds_type(tmp_path, 0)
    value = kind.from_xml(written(before)).value
    value["v"].append(4)
    for send in (kind.check, lambda value: kind.edit(written(before), dict(value))):
        with pytest.raises(Invalid, match=r"v: no place was found .* lxml .* payload\.xml"):
            send(value)
