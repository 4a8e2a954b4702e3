"""The examples of docs/configuration.md, against the loader and against the editors' schema."""

import json
import re
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft202012Validator

from xmlpipeline.config import config_json_schema
from xmlpipeline.settings.parsing import LOADER

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
*EXAMPLES, MISTAKEN = re.findall(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)


@pytest.fixture(scope="module")
def editor():
    schema = config_json_schema()
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def as_an_editor_reads(text):
    if LOADER.__name__ != "CBaseLoader":
        pytest.skip("PyYAML's own scanner cannot read {count: int?}")
    return yaml.load(text, yaml.CSafeLoader)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.partition(":")[0])
def test_each_example_loads_and_satisfies_the_schema(folder, editor, example):
    folder.write(".env", f"OPS_KEY={'k' * 32}\nJWT_SECRET={'j' * 32}")
    written = as_an_editor_reads(example)
    assert set(folder.load(example).shown) == {key for key in written if not key.startswith("x-")}
    editor.validate(written)


def test_the_manual_names_every_section(editor):
    table = MANUAL.partition("| Section |")[2].partition("\n\n")[0]
    assert set(re.findall(r"`(\w+)`", table)) == editor.schema["properties"].keys()


def test_every_example_organism_satisfies_the_published_schema():
    published = Draft202012Validator(json.loads((ROOT / "schemas/organism.schema.json").read_bytes()))
    files = [ROOT / "organism.yaml", *ROOT.glob("examples/*/organism.yaml")]
    assert len(files) > 1
    for file in files:
        published.validate(as_an_editor_reads(file.read_text(encoding="utf-8")))


def test_the_report_in_the_manual_is_the_real_one(folder):
    assert str(folder.error(MISTAKEN)).replace(f"{folder.path}/", "") in MANUAL


@pytest.mark.parametrize(
    "text",
    ["agents: [{name: a, peer: [b]}]", "agents: [{}]", "server: {port: 70000}", "limits: {mailbox: x}"],
)
def test_the_schema_catches_mistakes(editor, text):
    assert not editor.is_valid(as_an_editor_reads(text))


def test_the_schema_describes_keys_and_includes_an_agents_model_keys(editor):
    keys = editor.schema["properties"]["agents"]["items"]["properties"]
    assert keys["approval"]["description"].startswith("A person lets each message through;")
    assert {"model", "prompt"} < keys.keys()
    assert "digest" not in editor.schema["properties"]
