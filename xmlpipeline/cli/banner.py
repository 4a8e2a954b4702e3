"""What `run` prints once it is listening."""

import json
from typing import Any

from xmlpipeline.cli.terminal import inert, say, suggested, table
from xmlpipeline.client.client import DEFAULT_URL
from xmlpipeline.config import AgentSpec, OrganismSpec
from xmlpipeline.errors import Refusal
from xmlpipeline.server import Address

_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def announce(spec: OrganismSpec, agents: list[AgentSpec], address: Address, node: str | None) -> None:
    url = Address(_WILDCARDS.get(address.host, address.host), address.port, address.tls).url
    everywhere = " (and on every other address of this machine)" if address.host in _WILDCARDS else ""
    say(f"{spec.name} is running at {url}{everywhere}")
    if node is not None:
        say(f"Node: {node}")
    say(f"Console: {url}/")
    say()
    table(["AGENT", "PAYLOAD", "DESCRIPTION"], ([a.name, a.payload.name, a.description] for a in agents))
    say()
    if command := _command_to_try(agents, url):
        say("Try, with a key in XMLPIPELINE_KEY:" if spec.auth else "Try:")
        say(f"  {command}")
    say("Ctrl-C stops it.")


def _command_to_try(agents: list[AgentSpec], url: str) -> str | None:
    # An agent that needs approval would leave the command waiting.
    for agent in sorted(agents, key=lambda agent: agent.approval):
        try:
            example = agent.payload.example()
        except Refusal:
            continue
        where = [] if url == DEFAULT_URL else ["--url", url]
        return suggested("inject", agent.name, *_arguments(example), *where)
    return None


def _arguments(example: Any) -> list[str]:
    if isinstance(example, dict) and all(_is_plain(key, value) for key, value in example.items()):
        return [f"{key}={value}" for key, value in example.items()]
    return ["--data", json.dumps(example)]


def _is_plain(key: str, value: object) -> bool:
    return key.isidentifier() and isinstance(value, str) and inert(value) == value
