import json
import re
from pathlib import Path

import attrs
import pytest
import yaml

from tests.patterns.teams.support import TEAMS, TeamClient, git
from tests.support.server import serving
from xmlpipeline.config import ConfigError, config_from_mapping, load_config
from xmlpipeline.patterns.teams.api import bodies
from xmlpipeline.patterns.teams.api.routes import api

ROOT = Path(__file__).parents[3]


def block(language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / "docs/teams.md").read_text(), re.DOTALL)[1]


async def test_the_example_tidies_a_file(tmp_path, monkeypatch):
    git(tmp_path, "init")
    (tmp_path / "note.txt").write_text("Hello   \n")
    monkeypatch.setenv("TEAM_ROOT", str(tmp_path))
    spec = load_config(ROOT / "examples/teams/organism.yaml")
    spec = attrs.evolve(spec, store="memory", teams=attrs.evolve(spec.teams, workspace=tmp_path / "teams"))
    body = re.search(r"-d '(.*)'", (ROOT / "examples/teams/README.md").read_text())[1]
    async with serving(spec) as server:
        client = TeamClient(server.http, tmp_path)
        client.id = (await server.http.post(TEAMS, json=json.loads(body))).json()["team"]["id"]
        await server.finished_thread(client.id)
        result = (await client.team())["result"]
    assert (result["decisions"], result["filesChanged"]) == (["trim note.txt"], ["note.txt"])
    assert (tmp_path / "note.txt").read_text() == "Hello\n"


def test_the_manuals_request_names_programs_that_its_configuration_declares(tmp_path):
    programs = config_from_mapping(yaml.safe_load(block("yaml")), tmp_path).teams.programs
    assert list(programs) == ["claude", "codex", "gemini", "aider"]
    asked = api.codec.read(bodies.NewTeam, json.loads(block("json")))
    assert {agent.program for agent in asked.agents} <= programs.keys()


@pytest.mark.parametrize(
    ("programs", "problem"),
    [
        ({"a": {"timeout": "1s"}}, "exactly one of"),
        ({"a": {"model": "smart"}}, "unknown model"),
        ({"../a": {"command": ["true"]}}, "letters, digits"),
        ({"a": {"command": ["true"], "env": {"A=B": "c"}}}, "environment variable"),
    ],
)
def test_a_mistake_in_a_program_is_named(tmp_path, programs, problem):
    with pytest.raises(ConfigError) as raised:
        config_from_mapping({"teams": {"programs": programs}}, tmp_path)
    assert problem in raised.value.details[0].problem
