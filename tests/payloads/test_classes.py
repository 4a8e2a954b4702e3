import dataclasses
import enum
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from typing import Any, Literal, NewType, Optional

import attrs
import pytest

from xmlpipeline.errors import Invalid, Malformed
from xmlpipeline.payloads import (
    TEXT_REPLY,
    SchemaError,
    TypeCatalog,
    class_type,
    inline_type,
    parse_xml,
    scalars,
)

NIL = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:nil="true"'


@attrs.define
class Line:
    sku: str
    count: int = 1


@dataclasses.dataclass
class Order:
    """Things to buy."""

    customer: str = dataclasses.field(metadata={"description": "Who pays"})
    lines: list[Line] = dataclasses.field(default_factory=list)
    note: str | None = "none given"
    tags: list[str] | None = dataclasses.field(default_factory=lambda: ["new"])


@attrs.define
class Tree:
    label: str
    children: "list[Tree]" = attrs.Factory(list)
    twin: Optional["Tree"] = None


ORDER = class_type(Order)


def problems(call, *arguments):
    with pytest.raises(Invalid) as caught:
        call(*arguments)
    return {each.path: each.problem for each in caught.value.details}


def box(annotation, **options):
    return class_type(attrs.make_class("Box", {"value": attrs.field(type=annotation, **options)}))


def test_the_root_is_the_class_name_and_each_field_a_child():
    payload = class_type(Line).check(Line("a<b", 2))
    assert payload.xml == "<Line><sku>a&lt;b</sku><count>2</count></Line>"
    assert payload.view == '{"sku":"a<b","count":2}'
    assert (payload.type_name, payload.shown_xml, payload.secrets) == ("Line", None, ())


def test_the_value_shares_nothing_mutable_with_what_was_sent():
    sent = Order("Dan", [Line("a")])
    received = ORDER.check(sent).value
    sent.lines[0].sku = "changed"
    sent.tags.append("changed")
    assert received == Order("Dan", [Line("a")])


def test_a_shared_default_is_copied():
    kind = box(list[int], default=[1])
    kind.check({}).value.value.append(2)
    assert kind.check({}).value.value == [1]


def test_all_problems_are_reported_together_with_paths():
    given = {"custmer": "Dan", "lines": [{"sku": 5}, {"sku": "a", "count": True}, "b"]}
    assert problems(ORDER.check, given) == {
        "customer": "is required",
        "lines[0].sku": "expected text, got an integer",
        "lines[1].count": "expected an integer, got a boolean",
        "lines[2]": "expected an object with the fields of Line, got text",
        "custmer": "is not a field of Order; did you mean 'customer'?",
    }


def test_the_number_of_problems_is_limited():
    assert len(problems(box(list[int]).check, {"value": ["x"] * 5000})) == 100


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        (int, "5"),
        (int, 1.5),
        (int, 1e300),
        (float, True),
        (float, "1.5"),
        (bool, 1),
        (str, None),
        (str, b"a"),
        (bytes, "not base64!"),
        (date, datetime(2030, 1, 1)),
        (date, "2030-02-30"),
        (datetime, "2030-01-01"),
        (list[str], "abc"),
        (Literal[1], True),
        (Literal["a"], ["a"]),
    ],
)
def test_nothing_is_coerced(annotation, value):
    assert list(problems(box(annotation).check, {"value": value})) == ["value"]


def test_absent_elements_take_defaults_and_none_and_empty_survive():
    assert ORDER.from_xml("<Order><customer/></Order>").value == Order("", [], "none given", ["new"])
    for note, tags in [(None, None), ("", [])]:
        sent = Order("Dan", note=note, tags=tags)
        assert ORDER.from_xml(ORDER.check(sent).xml).value == sent


def test_hand_written_xml_may_be_indented_reordered_and_commented():
    document = f"""<Order>
      <lines> <item><count> +5 </count><sku> a<!-- c --><![CDATA[</sku>]]></sku></item> </lines>
      <note {NIL}/>
      <customer>Dan</customer>
    </Order>"""
    assert ORDER.from_xml(document).value == Order("Dan", [Line(" a</sku>", 5)], None)
    assert ORDER.from_xml(parse_xml(document)).xml == ORDER.from_xml(document).xml


@pytest.mark.parametrize(
    ("content", "path", "reason"),
    [
        ("<note>a</note><note>b</note>", "note", "twice"),
        ("<note>a<b/>c</note>", "note", "got child elements"),
        ('<note lang="en">a</note>', "note", "unexpected attribute"),
        (f"<note {NIL}>a</note>", "note", "must be empty"),
        (f"<lines {NIL}/>", "lines", "got null"),
        ("<tags>a, b</tags>", "tags", "expected <item> elements"),
        ("<tags><tag>a</tag></tags>", "tags", "<item>"),
        ("<lines><item><sku/><count>1_0</count></item></lines>", "lines[0].count", "an integer"),
        ("<note>_xD800_</note>", "note", "surrogate"),
        ("<notes/>", "notes", "did you mean 'note'"),
        ("stray", "", "got text"),
    ],
)
def test_xml_that_would_lose_something_is_refused(content, path, reason):
    assert reason in problems(ORDER.from_xml, f"<Order><customer/>{content}</Order>")[path]


def test_the_wrong_root_is_invalid_and_broken_xml_is_malformed():
    assert problems(ORDER.from_xml, "<Line/>") == {"": "the root element must be <Order>, not <Line>"}
    with pytest.raises(Malformed):
        ORDER.from_xml("<Order><customer>Dan")


def test_unquoted_text_is_text_in_an_any_field_but_broken_json_is_refused():
    kind = box(dict[str, Any])
    document = '<Box><value><entry key="a">Paris</entry><entry key="b">[1]</entry></value></Box>'
    assert kind.from_xml(document).value.value == {"a": "Paris", "b": [1]}
    assert list(problems(kind.from_xml, document.replace("]", ""))) == ["value.b"]
    assert problems(kind.from_xml, document.replace('"b"', '"a"')) == {"value.a": "appears twice"}


def test_lxml_has_the_last_word(monkeypatch):
    monkeypatch.setattr(scalars.Integer, "lexical", lambda self, value: "many")
    assert "xs:integer" in problems(class_type(Line).check, Line("a"))["count"]


def test_recursion_is_accepted_to_the_depth_that_xml_can_be_read_back():
    kind = class_type(Tree)
    tree = Tree("leaf")
    for _ in range(62):
        tree = Tree("branch", twin=tree)
    assert kind.from_xml(kind.check(tree).xml).value == tree
    assert "64 levels" in problems(kind.check, Tree("top", twin=tree))[""]
    assert kind.from_json(kind.example()).value == Tree("text")


def test_a_value_that_contains_itself_is_refused_at_once():
    tree = Tree("loop")
    tree.children += [tree, tree]
    assert "contains itself" in problems(class_type(Tree).check, tree)[""]


def test_instances_and_enums_of_an_older_version_of_the_class_are_accepted():
    def version(*extra):
        colour = enum.Enum("Colour", ["RED", "BLUE"])
        return colour, dataclasses.make_dataclass("Paint", [("colour", colour), *extra])

    (old_colour, old), (new_colour, new) = version(), version(("litres", int, 1))
    assert class_type(new).check(old(old_colour.BLUE)).value == new(new_colour.BLUE, 1)
    assert list(problems(class_type(old).check, new(new_colour.RED))) == ["litres"]


def test_private_keyword_only_aliased_and_derived_fields():
    user_id = NewType("user_id", int)

    @attrs.frozen(kw_only=True)
    class Account:
        _owner: user_id
        title: str = attrs.field(alias="called")
        shout: str = attrs.field(init=False, default=attrs.Factory(lambda self: self.title.upper(), True))

    payload = class_type(Account).check(Account(owner=7, called="a"))
    assert payload.view == '{"owner":7,"title":"a"}'
    assert class_type(Account).from_xml(payload.xml).value.shout == "A"


def test_what_a_converter_makes_is_what_is_recorded():
    assert box(str, converter=str.lower).check({"value": "ABC"}).xml == "<Box><value>abc</value></Box>"
    assert box(list[int], converter=tuple).check({"value": [1]}).value.value == (1,)


def test_a_converter_that_would_change_the_value_on_every_hop_is_reported():
    assert "each time" in problems(box(int, converter=lambda n: n * 2).check, {"value": 1})["value"]


def test_exceptions_from_the_class_become_problems():
    @dataclasses.dataclass
    class Span:
        start: int
        end: int

        def __post_init__(self):
            if self.end < self.start:
                raise ValueError("it ends before it starts")

    assert problems(box(Span).check, {"value": {"start": 2, "end": 1}}) == {
        "value": "it ends before it starts"
    }
    assert "ZeroDivisionError" in problems(box(int, converter=lambda n: 1 // n).check, {"value": 0})["value"]
    assert "as set by Box" in problems(box(int, default="one").check, {})["value"]


@pytest.mark.parametrize(
    ("annotation", "advice"),
    [
        (set[list[str]], r"use list\[T\]"),
        (dict[tuple[int, int], str], r"dict\[str, T\]"),
        (complex, "complex is not supported; use str"),
        ("Missing", "'Missing' is not defined"),
        (None, "annotate it"),
        (Literal[1, "1"], "both be written as 1"),
        (enum.Flag("Mode", ["READ"]), "plain Enum"),
    ],
)
def test_an_unsupported_field_is_named_with_the_fix(annotation, advice):
    inner = attrs.make_class("Inner", {"odd": attrs.field(type=annotation)})
    with pytest.raises(SchemaError, match=rf"^Box\.value\.odd: .*{advice}") as caught:
        box(list[inner])
    assert caught.value.field == ("value", "odd")


def test_classes_that_could_never_be_built_are_refused():
    with pytest.raises(SchemaError, match="not a payload class"):
        class_type(dict)
    with pytest.raises(SchemaError, match="default is None"):
        box(str, default=None)
    with pytest.raises(SchemaError, match="cannot be built from its fields"):
        class_type(dataclasses.make_dataclass("Seeded", [("seed", dataclasses.InitVar[int])]))


def test_a_field_may_be_named_like_its_type():
    @attrs.define
    class Entry:
        date: "date | None" = None

    assert class_type(Entry).check({"date": "2030-01-02"}).value == Entry(date(2030, 1, 2))


def test_descriptions_and_defaults_reach_the_schemas():
    schema = ORDER.json_schema()
    assert (schema["description"], schema["required"]) == ("Things to buy.", ["customer"])
    assert schema["properties"]["note"] == {"type": ["string", "null"], "default": "none given"}
    assert "<xs:documentation>Who pays</xs:documentation>" in ORDER.xsd


def test_one_type_serves_many_threads():
    start = threading.Barrier(4)

    def send(name):
        start.wait()
        return {ORDER.from_xml(ORDER.check(Order(name)).xml).value.customer for _ in range(100)}

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(send, "abcd")) == [{"a"}, {"b"}, {"c"}, {"d"}]


def test_the_catalog_compiles_once_and_finds_known_and_seen_types():
    inline = inline_type("Ask", {}, "agent:ask")
    local = attrs.make_class("Local", {})
    catalog = TypeCatalog([ORDER, inline])
    assert catalog.of_class(Order) is catalog.find(f"{__name__}:Order") is ORDER
    assert catalog.of_class(local) is catalog.of_class(local) is catalog.find(catalog.of_class(local).ref)
    assert (catalog.find("agent:ask"), catalog.find("Reply")) == (inline, TEXT_REPLY)


def test_the_catalog_looks_in_loaded_modules_and_imports_none(monkeypatch):
    shared, own = types.ModuleType("shop"), types.ModuleType("shop")
    shared.Item, own.Item = Line, Tree
    monkeypatch.setitem(sys.modules, "shop", shared)
    assert TypeCatalog([]).find("shop:Item").name == "Line"
    assert TypeCatalog([], {"shop": own}).find("shop:Item").name == "Tree"
    assert [TypeCatalog([]).find(ref) for ref in ("shop:Gone", "this:s", "sys:path", "")] == [None] * 4
    assert "this" not in sys.modules
