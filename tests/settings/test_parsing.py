import codecs

import pytest

from xmlpipeline.settings import parsing

ENCODINGS = {
    "utf-8 with a mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16-le": lambda text: codecs.BOM_UTF16_LE + text.encode("utf-16-le"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "cr lf": lambda text: text.replace("\n", "\r\n").encode(),
}


@pytest.fixture(autouse=True, params=[parsing.LOADER, parsing.PurePythonLoader], ids=["default", "python"])
def each_parser(request, monkeypatch):
    monkeypatch.setattr(parsing, "LOADER", request.param)


@pytest.mark.parametrize("word", ["no", "on", "1.10", "010", "1e3", "2024-01-15", "int?", "true"])
def test_text_stays_text(folder, word):
    spec = folder.load(f"organism: {{description: {word}, name: x}}")
    assert spec.description == spec.shown["organism"]["description"] == word


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_files_read_the_same_however_they_were_saved(folder, encode):
    text = "organism:\n  name: ${DEMO_NAME}\n  description: |\n    Grüße\n    世界\n"
    folder.write(".env", "DEMO_NAME=café\n")
    clean = folder.load(text)
    folder.write(".env", encode("DEMO_NAME=café\n"))
    assert folder.load(encode(text)) == clean
    assert (clean.name, clean.description) == ("café", "Grüße\n世界\n")
    assert folder.mistake(encode(text + "  nmae: x\n")).startswith("6:3: ")


def test_merged_keys_give_way_to_written_ones_and_to_earlier_merges(folder):
    spec = folder.load("""
        x-first: &first {max_messages: 1, mailbox: 1}
        x-second: &second {max_messages: 2, max_tokens: 2}
        limits: {mailbox: 3, <<: [*first, *second]}
    """)
    assert spec.shown == {"limits": {"max_messages": 1, "max_tokens": 2, "mailbox": 3}}


def test_a_mistake_under_an_anchor_is_reported_once(folder):
    text = """
        x-base: &base {handler: handlers.hello.greet, timeout: soon}
        agents: [{name: a, <<: *base}, {name: b, <<: *base}]
    """
    assert folder.mistake(text).startswith("1:56: timeout: ")


def laughs(first, levels, width):
    lines = [f"x-{n}: &a{n} [{', '.join([f'*a{n - 1}'] * width)}]" for n in range(1, levels)]
    return "\n".join([f"x-0: &a0 {first}", *lines])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("organism:\n\tname: a", "2:1: a tab is used here"),
        ("organism:\n  name: a\n\tgrace: 1", "3:1: a tab is used here"),
        ("agents:\n- peers: *\n", 'needs quotes: "*"'),
        ("server: {port: ${PORT}}", 'needs quotes: "${VAR}"'),
        ("organism:\n  description: note: this", "quotes round text that holds ': '"),
        ('store: "C:\\data"', "single quotes"),
        ('store: "\\UFFFFFFFF"', "not valid YAML"),
        ('store: "\\ud800"', "not valid YAML"),
        ("organism:\n  name:\xa0a\n  grace: 1", "no-break space"),
        ("store: 'open\n", "that starts on line 1"),
        ("store: a\n---\nstore: b", "2:1: a second YAML document"),
        ("store: !!python/name:os.sep a", "tags are not supported"),
        ("[a]: b", "a key must be text"),
        ("<<: 3", "<< merges a mapping"),
        ("x-a: &a [*a]", "no anchor above it"),
        ("store: a\nx-b: \x1b", "2:6: YAML does not allow the control character U+001B"),
        (b"store: a\nx-b: caf\xe9", "2:9: this is neither UTF-8 nor UTF-16"),
        pytest.param("[" * 100_000, "nested more than 32 deep", id="deep"),
        pytest.param(laughs("a", 40, 1), "nested more than 32 deep", id="deep through aliases"),
        pytest.param(laughs("a", 10, 10), "aliases expanded", id="many values"),
        pytest.param(laughs("a" * 10_000, 5, 10), "aliases expanded", id="much text"),
        pytest.param(b"#" * (4 * 1024 * 1024 + 1), "larger than 4 MiB", id="large"),
    ],
)
def test_bad_yaml_is_refused_with_its_cause(folder, text, expected):
    assert expected in folder.mistake(text)
