import json
import os
import zipfile
from pathlib import Path

import jsonschema
import pytest
import yaml
from hatchling.builders.wheel import WheelBuilder

from tests.support.cli import xmlpipeline

ROOT = Path(__file__).parents[2]


def contents(directory):
    files = (path for path in directory.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(directory).as_posix(): path.read_text() for path in files}


def test_init_writes_the_repositorys_sample_and_it_passes_both_checks(tmp_path):
    demo = tmp_path / "my démo"
    assert f"xmlpipeline run '{demo}/organism.yaml'" in xmlpipeline("init", demo).stdout
    comment, _, text = (demo / "organism.yaml").read_text().partition("\n")
    assert text == (ROOT / "organism.yaml").read_text()
    assert contents(demo / "handlers") == contents(ROOT / "handlers")
    assert yaml.safe_load(text)["organism"]["replay"] == "strict"
    assert ".env" in (demo / ".gitignore").read_text().split()
    schema = json.loads((demo / comment.partition("$schema=")[2]).read_text())
    jsonschema.validate(yaml.safe_load(text), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(yaml.safe_load(text.replace("peers:", "peer:")), schema)
    assert "hello-world has 4 agents" in xmlpipeline("check", demo).stdout


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / ".gitignore").write_text("mine")
    (tmp_path / "organism.yaml").write_text("mine")
    result = xmlpipeline("init", tmp_path)
    assert result.exit_code == 1 and "already has organism.yaml" in result.stderr
    assert contents(tmp_path) == {".gitignore": "mine", "organism.yaml": "mine"}
    (tmp_path / "organism.yaml").unlink()
    assert xmlpipeline("init", tmp_path).exit_code == 0
    assert (tmp_path / ".gitignore").read_text() == "mine"


def test_a_folder_that_cannot_be_made_is_one_message(tmp_path):
    (tmp_path / "file").touch()
    result = xmlpipeline("init", tmp_path / "file" / "demo")
    assert result.exit_code == 1 and "Not a directory" in result.stderr


def test_check_reports_every_mistake_with_its_line(tmp_path):
    xmlpipeline("init", tmp_path)
    file = tmp_path / "organism.yaml"
    file.write_text(file.read_text().replace("[shouter]", "[shoutr]").replace("host: 127", "hots: 127"))
    result = xmlpipeline("check", file)
    assert (result.exit_code, result.stdout) == (1, "")
    assert "2 mistakes" in result.stderr and f"{file}:8:" in result.stderr and "'shouter'" in result.stderr


@pytest.mark.parametrize("command", ["check", "run", "schemas"])
def test_a_missing_file_points_to_init(tmp_path, command):
    result = xmlpipeline(command, tmp_path / "organism.yaml")
    assert result.exit_code == 1 and "no such file" in result.stderr and "xmlpipeline init" in result.stderr


def test_the_repositorys_schemas_are_current(tmp_path):
    assert xmlpipeline("schemas", ROOT / "organism.yaml", "--out", tmp_path).exit_code == 0
    assert contents(tmp_path) == contents(ROOT / "schemas"), (
        "run `xmlpipeline schemas`, and commit the result"
    )


def test_schemas_does_not_overwrite_a_source(tmp_path):
    xsd = '<schema xmlns="http://www.w3.org/2001/XMLSchema"><element name="a" type="string"/></schema>'
    (tmp_path / "envelope.xsd").write_text(xsd)
    (tmp_path / "mine.py").write_text("async def take(payload, ctx): pass")
    (tmp_path / "organism.yaml").write_text(
        "agents: [{name: a, description: b, schema: envelope.xsd, handler: mine.take}]"
    )
    assert "choose another folder" in xmlpipeline("schemas", tmp_path, "--out", tmp_path).stderr
    assert (tmp_path / "envelope.xsd").read_text() == xsd


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    [wheel] = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        packed = set(archive.namelist())
    wanted = {
        Path(folder, name).relative_to(ROOT).as_posix()
        for folder, _, names in os.walk(ROOT / "xmlpipeline")
        for name in names
        if "__pycache__" not in folder and not name.startswith(".")
    }
    assert "xmlpipeline/cli/sample/organism.yaml" in wanted
    assert wanted - packed == set()
