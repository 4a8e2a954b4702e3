import importlib
import os
import pickle
import py_compile
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from xmlpipeline.payloads import class_type

EAGER = "from handlers.words import WORD\ndef handle(payload, ctx): return WORD"
LAZY = [
    "from handlers.words import WORD; return WORD",
    "from .words import WORD; return WORD",
    "from . import words; return words.WORD",
    "import handlers.words; return handlers.words.WORD",
    "import beside; return beside.WORD",
]


def speaking(folder, word, source=EAGER):
    folder.write("handlers/words.py", f"WORD = {word!r}")
    folder.write("beside.py", f"WORD = {word!r}")
    folder.write("handlers/main.py", source)
    handler = folder.handler("handlers.main.handle")
    return lambda: handler(None, None)


def test_an_edit_of_the_same_size_and_time_is_seen_past_its_bytecode(folder):
    old = speaking(folder, "one")
    words = folder.path / "handlers/words.py"
    py_compile.compile(words)
    before = words.stat()
    words.write_text("WORD = 'two'")
    os.utime(words, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert folder.handler("handlers.main:handle")(None, None) == "two"
    assert old() == "one"


@pytest.mark.parametrize("body", LAZY)
def test_two_organisms_each_import_their_own_modules_lazily(new_folder, body):
    source = f"def handle(payload, ctx): {body}"
    first = speaking(new_folder("first"), "one", source)
    second = speaking(new_folder("second"), "two", source)
    latest = sys.modules["handlers"]
    assert [first(), second(), first(), second()] == ["one", "two", "one", "two"]
    assert sys.modules["handlers"] is latest


def test_loads_in_several_threads_do_not_mix(new_folder):
    folders = {word: new_folder(word) for word in "abcdef"}
    with ThreadPoolExecutor(6) as pool:
        assert "".join(pool.map(lambda word: speaking(folders[word], word)(), folders)) == "abcdef"


def test_agents_of_one_load_share_one_copy_of_a_module(folder):
    spec = folder.load("""
        agents:
          - {name: a, handler: handlers.hello.greet}
          - {name: b, handler: handlers.hello.echo, payload_class: handlers.hello.Greeting}
    """)
    assert spec.agents[0].handler.__globals__ is spec.agents[1].handler.__globals__
    greeting = spec.agents[1].payload.from_json({"name": "Dan"}).value
    assert pickle.loads(pickle.dumps(greeting)) == greeting


def test_a_class_keeps_its_own_postponed_annotations_after_another_load(new_folder):
    source = """
        from __future__ import annotations
        from dataclasses import dataclass

        @dataclass
        class Outer:
            inner: Inner

        @dataclass
        class Inner:
            {field}: int

        def handle(payload, ctx): return Outer(Inner(1))
    """
    first = speaking(new_folder("first"), "", source.format(field="one"))
    speaking(new_folder("second"), "", source.format(field="two"))
    reply = first()
    assert class_type(type(reply)).check(reply).value == reply


def test_an_organism_cannot_lean_on_anothers_modules(new_folder):
    speaking(new_folder("first"), "one", "import beside\ndef handle(payload, ctx): ...")
    second = new_folder("second")
    second.write("main.py", "import beside")
    assert "No module named 'beside'" in second.mistake("agents: [{name: a, handler: main.handle}]")


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = 1\ndef broken(:", "SyntaxError: invalid syntax (handlers/words.py:2)"),
        ("import sys\nsys.exit(3)", "SystemExit: 3 (handlers/words.py:2)"),
        ("import json\n\njson.loads('')", "(handlers/words.py:3)"),
        ("import not_installed_anywhere", "No module named 'not_installed_anywhere' (handlers/words.py:1)"),
    ],
)
def test_a_failed_import_names_its_line_and_changes_nothing(folder, source, expected):
    old = speaking(folder, "one")
    folder.write("handlers/words.py", source)
    modules, finders, path = sys.modules.copy(), sys.meta_path.copy(), sys.path.copy()
    assert expected in folder.mistake()
    assert (sys.modules, sys.meta_path, sys.path) == (modules, finders, path)
    assert old() == "one"


def test_a_mistake_elsewhere_in_the_file_undoes_good_imports(folder):
    speaking(folder, "one")
    modules = sys.modules.copy()
    folder.error("agents: [{name: a, handler: handlers.hello.greet, peers: [nobody]}]")
    assert sys.modules == modules


def test_a_module_that_the_program_imported_itself_is_run_afresh(folder):
    folder.write("shared_with_host.py", "def handle(payload, ctx): return 'one'")
    sys.path.insert(0, str(folder.path))
    hosts = importlib.import_module("shared_with_host")
    folder.write("shared_with_host.py", "raise ValueError")
    folder.error("agents: [{name: a, handler: shared_with_host.handle}]")
    assert sys.modules["shared_with_host"] is hosts
    folder.write("shared_with_host.py", "def handle(payload, ctx): return 'two'")
    assert folder.handler("shared_with_host.handle")(None, None) == "two"


def test_libraries_are_imported_once_even_from_inside_the_folder(folder):
    library = folder.write(".venv/lib/site-packages/some_library.py", "")
    sys.path.append(str(library.parent))
    for decoy in ("json.py", "attrs.py", "xmlpipeline/__init__.py"):
        folder.write(decoy, "raise ValueError")
    names = "some_library, json, attrs, xmlpipeline"
    source = f"import {names}\ndef handle(payload, ctx): return {names}"
    assert speaking(folder, "one", source)() == speaking(folder, "two", source)()
    assert "standard library" in folder.mistake("agents: [{name: a, handler: json.handle}]")


def test_bare_folders_source_roots_and_dynamic_imports_are_reloaded_too(folder):
    sys.path.append(str(folder.path / "src"))
    source = """
        import importlib, bare.words, rooted
        WORDS = bare.words.WORD + rooted.WORD + importlib.import_module("beside").WORD
        def handle(payload, ctx): return WORDS
    """
    for word in "ab":
        folder.write("bare/words.py", f"WORD = {word!r}")
        folder.write("src/rooted.py", f"WORD = {word!r}")
        assert speaking(folder, word, source)() == word * 3


def test_modules_may_import_each_other(folder):
    folder.write("handlers/other.py", "from . import main\ndef word(): return main.WORD")
    source = "from handlers import other\nWORD = 'mine'\ndef handle(payload, ctx): return other.word()"
    assert speaking(folder, "", source)() == "mine"
