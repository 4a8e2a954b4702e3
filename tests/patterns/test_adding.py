"""A pattern is one folder and one line in one list: `greetings/` is added to a copy of the package."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import xmlpipeline
from tests.support.server import ServerProcess, eventually
from xmlpipeline.config import config_from_mapping
from xmlpipeline.patterns import PATTERNS
from xmlpipeline.settings import ConfigSection, OrganismSpec
from xmlpipeline.settings.organism import with_sections

PYPROJECT = Path(__file__).parents[2] / "pyproject.toml"


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("package")
    patterns = shutil.copytree(Path(xmlpipeline.__file__).parent, root / "xmlpipeline") / "patterns"
    shutil.copytree(Path(__file__).with_name("greetings"), patterns / "greetings")
    listed = patterns / "__init__.py"
    listed.write_text(listed.read_text().replace('    "teams",\n', '    "teams",\n    "greetings",\n'))
    return root


def python(root, *arguments):
    env = {**os.environ, "PYTHONPATH": str(root), "COLUMNS": "200"}
    return subprocess.run([sys.executable, *arguments], cwd=root, env=env, capture_output=True, text=True)


def organism(folder, section):
    file = folder / "organism.yaml"
    file.write_text(f"organism:\n  name: lobby\ngreetings:\n{section}")
    return file


async def test_its_route_is_served_and_described_and_its_agent_runs_with_its_settings(root, tmp_path):
    file = organism(tmp_path, "  word: Ahoy\n  times: 2\n")
    with ServerProcess(file, env={"PYTHONPATH": str(root)}) as server:
        started = server.http.post("/api/greetings", json={"name": "Ada"})
        assert started.status_code == 202
        path = f"/api/v1/threads/{started.json()['thread_id']}"
        await eventually(lambda: server.http.get(path).json()["status"] != "active")
        reply = server.http.get(path).json()["messages"][-1]
        assert (reply["from"], reply["payload"]) == ("system.greeter", {"text": "Ahoy Ahoy Ada"})

        refused = server.http.post("/api/greetings", json={})
        assert (refused.status_code, refused.json()) == (400, {"error": "name: is required"})
        described = server.http.get("/openapi.json").json()
        assert described["paths"]["/api/greetings"]["post"]["summary"] == "Greet a visitor."
        assert "GreetingStarted" in described["components"]["schemas"]


def test_a_mistake_in_its_section_is_reported_with_its_line(root, tmp_path):
    checked = python(root, "-m", "xmlpipeline", "check", organism(tmp_path, "  wrod: Ahoy\n  times: 0\n"))
    assert checked.returncode == 1
    assert "organism.yaml:4:3: unknown key 'wrod'; did you mean 'word'?" in checked.stderr
    assert "organism.yaml:5:10: times: expected a whole number, at least 1" in checked.stderr


def test_its_section_is_in_the_json_schema(root):
    code = "import json, xmlpipeline.config as c; print(json.dumps(c.config_json_schema()))"
    section = json.loads(python(root, "-c", code).stdout)["properties"]["greetings"]
    assert list(section["properties"]) == ["word", "times"]
    assert section["properties"]["times"]["description"] == "How often the word is said."


def lint_imports(root):
    code = "from importlinter.cli import lint_imports_command; lint_imports_command()"
    return python(root, "-c", code, "--no-cache", "--config", PYPROJECT)


def test_the_import_contracts_need_no_edit(root):
    linted = lint_imports(root)
    assert linted.returncode == 0, linted.stdout


@pytest.mark.parametrize(
    ("module", "imported", "contract"),
    [
        ("patterns/greetings/greeter.py", "xmlpipeline.patterns.swarm.tally", "No pattern imports another"),
        ("patterns/greetings/api.py", "xmlpipeline.journal", "only through patterns.kernel"),
        ("patterns/greetings/greeter.py", "xmlpipeline.web.errors", "only its api imports web"),
        ("patterns/greetings/api.py", "quart", "Only the server loads a web framework"),
        ("patterns/greetings/config.py", "xmlpipeline.patterns.greetings.greeter", "No circle of imports"),
        ("web/routing.py", "xmlpipeline.organism", "only from those below it"),
    ],
)
def test_a_forbidden_import_breaks_its_contract(root, module, imported, contract):
    file = root / "xmlpipeline" / module
    source = file.read_text()
    file.write_text(f"{source}\nimport {imported}\n")
    try:
        assert f"{contract} BROKEN" in lint_imports(root).stdout
    finally:
        file.write_text(source)


@pytest.mark.parametrize("key", ["agents", "name", "runs"])
def test_a_section_cannot_take_a_key_that_is_in_use(key):
    sections = [*(pattern.section for pattern in PATTERNS), ConfigSection(key, object, None)]
    with pytest.raises(ValueError, match=f"already has a key '{key}'"):
        with_sections(sections)


def test_a_spec_made_without_the_loader_has_each_sections_default(tmp_path):
    loaded = config_from_mapping({"store": "memory"}, tmp_path)
    for pattern in PATTERNS:
        assert pattern.section.of(OrganismSpec()) == getattr(loaded, pattern.section.key)
