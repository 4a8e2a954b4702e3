import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xmlpipeline.models.chat import NamedSchema
from xmlpipeline.models.json_schema.nodes import SchemaNode
from xmlpipeline.models.xml.reader import ParseError, read
from xmlpipeline.models.xml.writer import element, template

TEXT = {"type": "string"}
NOTE = {
    "type": "object",
    "properties": {
        "t": TEXT,
        "code": TEXT,
        "n": {"anyOf": [{"type": "integer"}, {"type": "null"}]},
        "share": {"type": "number"},
        "ok": {"type": "boolean"},
        "mood": {"enum": ["calm", "tense"]},
        "tags": {"type": "array", "items": TEXT},
        "grid": {"type": "array", "items": {"type": "array", "items": {"type": "integer"}}},
        "marks": {"type": "object", "additionalProperties": {"type": "integer"}},
        "@id": {"type": "integer"},
        "note": {"$ref": "#"},
    },
}
PAY = {"type": "object", "properties": {"amount": {"type": "integer"}}, "required": ["amount"]}
FIND = {"type": "object", "properties": {"query": TEXT}, "required": ["query"]}
SCHEMAS = {
    name: NamedSchema(name, schema) for name, schema in {"note": NOTE, "pay": PAY, "find": FIND}.items()
}
CALL = "<pay><amount>10</amount></pay>"


def values(text):
    return [found.value for found in read(text, SCHEMAS).found]


@pytest.mark.parametrize(
    ("inside", "value", "repair"),
    [
        ("<t>R&D costs &amp; more</t>", {"t": "R&D costs & more"}, "note/t: took '&' as text"),
        ("<code>List<int> xs; a < b</code>", {"code": "List<int> xs; a < b"}, "note/code: took '<' as text"),
        ("<t>a <t>b</t> c</t>", {"t": "a <t>b</t> c"}, "note/t: took '<' as text"),
        ("<t>&nbsp;&#233;&#x1F600;</t>", {"t": "&nbsp;é😀"}, "note/t: took '&' as text"),
        ('<tags>["a"]</tags>', {"tags": ["a"]}, "note/tags: read JSON in place of elements"),
        ('{"n": 5}', {"n": 5}, "note: read JSON in place of elements"),
    ],
)
def test_a_repair_keeps_the_exact_text_and_is_recorded(inside, value, repair):
    parsed = read(f"<note>{inside}</note>", SCHEMAS)
    assert (parsed.found[0].value, parsed.repairs) == (value, (repair,))


@pytest.mark.parametrize(
    ("inside", "value"),
    [
        ("<t><![CDATA[a</t>b]]></t>", {"t": "a</t>b"}),
        ("<t><![CDATA[&amp;</note>]]></t>", {"t": "&amp;</note>"}),
        ("<code>    pass\n</code>", {"code": "    pass\n"}),
        ("<code>```py\nx\r\n```</code>", {"code": "```py\nx\r\n```"}),
        ("<n> 5 </n>", {"n": 5}),
        ("<n/>", {"n": None}),
        ("<n>five</n>", {"n": "five"}),
        ("<t>007</t><ok> True </ok><mood> calm\n</mood>", {"t": "007", "ok": True, "mood": "calm"}),
        ("<tags>a</tags>\n<!-- more --> <tags>b</tags>", {"tags": ["a", "b"]}),
        ("<tags><item>a</item><item>b</item></tags><grid> </grid>", {"tags": ["a", "b"], "grid": []}),
        ("<tags><tag>a</tag></tags>", {"tags": ["a"]}),
        ("<note><t/></note>", {"note": {"t": ""}}),
    ],
)
def test_well_formed_xml_needs_no_repair(inside, value):
    parsed = read(f"<note>{inside}</note>", SCHEMAS)
    assert (parsed.found[0].value, parsed.repairs) == (value, ())


@pytest.mark.parametrize(
    "text",
    [
        f"You would write:\n```xml\n{CALL}\n```\nShall I?",
        f"You would write:\n~~~\n{CALL}\n~~~",
        f"You would write `{CALL}`.",
        f"Like so:\n```xml\n{CALL}",
        f"```\nfirst\n```\nor\n```\n{CALL}\n```",
        f"<think>Perhaps {CALL}</think>No.",
        f"<think>Perhaps {CALL}",
        f"Perhaps {CALL}</think>No.",
        f"{CALL} is one way.</think>",
        f"<!-- {CALL} -->",
    ],
)
def test_a_call_that_is_only_shown_is_not_found(text):
    assert values(text) == []


@pytest.mark.parametrize(
    "text",
    [
        f"```xml\n{CALL}\n```",
        f"\r\n```\r\n{CALL}\r\n```\r\n",
        f"<think>Yes, <pay> it.</think>\n```xml\n{CALL}\n```",
        f"If a < b & c, I pay. {CALL} Done.",
        f"<tool_call>{CALL}</tool_call>",
        '<pay amount="10"/>',
    ],
)
def test_a_call_is_found_alone_in_a_fence_or_amid_prose(text):
    assert values(text) == [{"amount": 10}]


def test_the_end_of_a_thought_inside_an_element_is_text():
    assert values("Looking. <find><query>the </think> tag</query></find>") == [{"query": "the </think> tag"}]


def test_calls_come_in_order_and_the_prose_is_kept():
    parsed = read(f"First {CALL}then <find>cats & dogs</find>", SCHEMAS)
    assert [found.value for found in parsed.found] == [{"amount": 10}, {"query": "cats & dogs"}]
    assert parsed.prose == "First then"


@pytest.mark.parametrize("length", range(len("<pay"), len(CALL)))
def test_output_that_stops_early_is_never_closed(length):
    with pytest.raises(ParseError):
        read(f"{CALL} and {CALL[:length]}", SCHEMAS)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("<note><t>a</note><note><t>b</t></note>", "<t> is not closed"),
        ("<note><t><![CDATA[a</t></note>", "<t> is not closed"),
        ("<note><t>a</t><t>b</t></note>", "given twice"),
        ("<note><t>a</t>b</t></note>", "<note> is not closed before"),
        ("<pay>ten</pay>", "holds text"),
        ("<note>" * 100, "nested more than 64"),
    ],
)
def test_broken_structure_is_refused_rather_than_guessed_at(text, complaint):
    with pytest.raises(ParseError, match=complaint):
        read(text, SCHEMAS)


def test_a_template_shows_every_field_and_ends_though_the_schema_does_not():
    blank = template("note", SchemaNode.of(NOTE))
    assert blank.startswith('<note id="integer">\n  <t>text</t> <!-- optional -->')
    assert "<mood>calm|tense</mood>" in blank
    assert "<tags>\n    <item>text</item> <!-- repeat for each item -->" in blank


texts = st.text() | st.lists(st.sampled_from(["<t>", "</t>", "&", "]]>", "```", "</think>", " "])).map(
    "".join
)
notes = st.fixed_dictionaries(
    {},
    optional={
        "t": texts,
        "n": st.none() | st.integers(),
        "share": st.floats(allow_nan=False, allow_infinity=False),
        "ok": st.booleans(),
        "tags": st.lists(texts),
        "grid": st.lists(st.lists(st.integers())),
        "marks": st.dictionaries(texts, st.integers()),
        "@id": st.integers(),
    },
)


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(notes)
def test_what_is_written_is_read_back_unchanged(note):
    assert values(element("note", note)) == [note]


PIECES = ["<note>", "</note>", "<t>", "</t>", "<tags>", "</tags>", "<item>", "<n/>", "<![CDATA[", "]]>", "`"]


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.lists(st.sampled_from([*PIECES, "&#99999999;", "<", "{", '<note tags="a">', "<!--", "1"])))
def test_any_text_is_either_read_or_refused(pieces):
    text = "".join(pieces)
    try:
        found = values(text)
    except ParseError:
        return
    assert len(found) <= text.count("</note>")
