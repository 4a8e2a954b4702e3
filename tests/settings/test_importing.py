import importlib
import os
import pickle
import py_compile
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import pytest
from prometheus_client import REGISTRY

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
    folder.write("handlers/words.py", "WORD = 2")
    modules = sys.modules.copy()
    folder.error("agents: [{name: a, handler: handlers.hello.greet, peers: [nobody]}]")
    assert sys.modules == modules


def test_a_module_that_the_program_imported_itself_is_shared_until_it_is_edited(folder):
    folder.write("shared_with_host.py", "import beside\ndef handle(payload, ctx): return beside.WORD")
    folder.write("beside.py", "WORD = 'one'")
    sys.path.insert(0, str(folder.path))
    hosts = importlib.import_module("shared_with_host")
    with mock.patch("beside.WORD", "patched"):
        assert folder.handler("shared_with_host.handle")(None, None) == "patched"
    shared = folder.load()
    assert shared.agents[0].handler is hosts.handle
    folder.write("beside.py", "raise ValueError")
    folder.error()
    assert sys.modules["shared_with_host"] is hosts
    folder.write("beside.py", "WORD = 'two'")
    assert folder.load().agents[0].handler(None, None) == "two"
    folder.write("beside.py", "WORD = 'one'")
    assert folder.load().digest == shared.digest


COUNTING = """
import importlib.metadata, pathlib, sys
importlib.metadata.entry_points()
sys.runs = getattr(sys, "runs", 0) + 1
TEXT = pathlib.Path(__file__).with_name("prompt.txt").read_text()
def handle(payload, ctx):
    import beside
    return sys.runs
"""


@pytest.mark.parametrize(
    ("edited", "runs"),
    [("notes.txt", 1), ("unused.py", 1), ("beside.py", 2), ("handlers/prompt.txt", 2), (".env", 2)],
)
def test_code_is_run_again_only_when_something_that_it_depends_on_has_changed(
    folder, monkeypatch, edited, runs
):
    monkeypatch.setattr(sys, "runs", 0, raising=False)
    folder.write("handlers/prompt.txt", "")
    assert speaking(folder, "one", COUNTING)() == 1
    folder.write(edited, "WORD=2")
    assert folder.agent("payload: {}, handler: handlers.main.handle, timeout: 5s").handler(None, None) == runs


def test_a_new_module_in_a_package_that_lists_its_own_is_taken_up(folder):
    source = """
        import handlers, pkgutil
        FOUND = [module.name for module in pkgutil.iter_modules(handlers.__path__)]
        def handle(payload, ctx): return FOUND
    """
    assert speaking(folder, "one", source)() == ["hello", "main", "words"]
    folder.write("handlers/added.py", "")
    assert folder.load().agents[0].handler(None, None) == ["added", "hello", "main", "words"]


def test_a_module_that_was_taken_out_of_sys_modules_is_imported_again(folder):
    first = folder.handler("handlers.hello.echo")
    assert folder.handler("handlers.hello.echo") is first
    del sys.modules["handlers.hello"]
    assert folder.handler("handlers.hello.echo") is not first


def test_the_digest_does_not_depend_on_what_was_loaded_or_run_before(new_folder):
    old, new = new_folder("old"), new_folder("new")
    source = "def handle(payload, ctx): import beside"
    old.handler("handlers.hello.echo")
    speaking(old, "one", source)()
    speaking(new, "one", source)
    assert old.load().digest == new.load().digest


@pytest.mark.parametrize("name", ["handlers.words", "beside"])
def test_a_module_that_a_handler_imports_by_name_is_found_and_reloaded(folder, name):
    source = f"import importlib\ndef handle(payload, ctx): return importlib.import_module({name!r}).WORD"
    assert [speaking(folder, word, source)() for word in ("one", "two")] == ["one", "two"]


def test_a_pool_of_spawned_processes_finds_the_handlers_module(folder):
    sys.path[:] = [entry for entry in sys.path if not os.path.isdir(os.path.join(entry, "handlers"))]
    source = """
        import concurrent.futures, multiprocessing
        from handlers.words import WORD
        def work(): return WORD
        def handle(payload, ctx):
            with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                return pool.submit(work).result()
    """
    assert speaking(folder, "one", source)() == "one"


def test_old_code_goes_on_using_its_pool_after_a_reload(folder):
    source = """
        import concurrent.futures, dataclasses, multiprocessing
        from handlers.words import WORD
        POOL = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
        @dataclasses.dataclass
        class Job:
            text: str
        def work(job): return Job(job.text + WORD)
        def handle(payload, ctx): return POOL.submit(work, Job("is ")).result().text
    """
    old = speaking(folder, "one", source)
    with sys.modules["handlers.main"].POOL:
        assert old() == "is one"
        new = speaking(folder, "two", source)
        with sys.modules["handlers.main"].POOL:
            assert (old(), new()) == ("is one", "is two")


def test_a_metric_follows_its_module_through_edits_and_failed_loads(folder):
    source = """
        from prometheus_client import Counter
        CALLS = Counter("calls_of_a_reloaded_module", "")
        from handlers.words import WORD
        def handle(payload, ctx): CALLS.inc(len(WORD))
    """
    total = partial(REGISTRY.get_sample_value, "calls_of_a_reloaded_module_total")
    speaking(folder, "one", source)()
    second = speaking(folder, "three", source)
    folder.write("handlers/words.py", "raise ValueError")
    folder.error()
    folder.write("handlers/words.py", "WORD = ''")
    folder.error("agents: [{name: a, payload: {}, handler: handlers.main.handle, peers: [nobody]}]")
    second()
    assert total() == 5
    REGISTRY.unregister(sys.modules["handlers.main"].CALLS)


def test_a_registration_that_cannot_be_repeated_is_explained(folder):
    speaking(folder, "one")
    folder.write("handlers/words.py", "raise ValueError('Table orders is already defined')")
    assert "restart instead" in folder.mistake()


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
