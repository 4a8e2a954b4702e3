"""What `run` prints once it is listening."""

import json
from typing import Any

from xmlpipeline.cli.terminal import echo, escape_controls, shell_command, table
from xmlpipeline.client.client import DEFAULT_URL
from xmlpipeline.config import AgentSpec, OrganismSpec
from xmlpipeline.errors import Refusal
from xmlpipeline.server import Address

_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def print_banner(spec: OrganismSpec, agents: list[AgentSpec], address: Address, node: str | None) -> None:
    url = Address(_WILDCARDS.get(address.host, address.host), address.port, address.tls).url
    everywhere = " (and on every other address of this machine)" if address.host in _WILDCARDS else ""
    echo(f"{spec.name} is running at {url}{everywhere}")
    if node is not None:
        echo(f"Node: {node}")
    echo(f"Console: {url}/")
    echo()
    table(["AGENT", "PAYLOAD", "DESCRIPTION"], ([a.name, a.payload.name, a.description] for a in agents))
    echo()
    if command := _command_to_try(agents, url):
        echo("Try, with a key in XMLPIPELINE_KEY:" if spec.auth else "Try:")
        echo(f"  {command}")
    echo("Ctrl-C stops it.")


def _command_to_try(agents: list[AgentSpec], url: str) -> str | None:
    # An agent that needs approval would leave the command waiting.
    for agent in sorted(agents, key=lambda agent: agent.approval):
        try:
            example = agent.payload.example()
        except Refusal:
            continue
        where = [] if url == DEFAULT_URL else ["--url", url]
        return shell_command("inject", agent.name, *_arguments(example), *where)
    return None


def _arguments(example: Any) -> list[str]:
    if isinstance(example, dict) and all(_is_plain(key, value) for key, value in example.items()):
        return [f"{key}={value}" for key, value in example.items()]
    return ["--data", json.dumps(example)]


def _is_plain(key: str, value: object) -> bool:
    return key.isidentifier() and isinstance(value, str) and escape_controls(value) == value
