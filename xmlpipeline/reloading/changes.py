"""The difference between two versions of an organism."""

import hashlib
import json
from collections.abc import Iterable, Mapping

import attrs

from xmlpipeline.settings import AgentSpec, OrganismSpec


@attrs.frozen
class Changes:
    """What a reload did. The first three list agents."""

    added: list[str]
    removed: list[str]
    changed: list[str]
    """Their settings or schemas differ."""
    sources_changed: bool
    """The file, a schema, a handler's module or something that it read on import differs."""
    needs_restart: list[str]
    """Settings that differ, and that only a restart takes up."""


@attrs.frozen
class Outline:
    """Enough of a version to compare it with another. It holds only digests, so a process can send it."""

    agents: Mapping[str, str]
    fixed: Mapping[str, str]
    """The settings that only a restart takes up."""
    digest: str

    @classmethod
    def of(cls, spec: OrganismSpec, agents: Iterable[AgentSpec], started_with: OrganismSpec) -> "Outline":
        fixed = {
            "store": started_with.store,
            "cluster.lease": float(started_with.cluster.lease),
            "server.host": started_with.server.host,
            "server.port": started_with.server.port,
            "server.tls": started_with.server.tls is None,
        }
        return cls(
            {agent.name: _digest([agent.shown, agent.xsd_texts]) for agent in agents if not agent.builtin},
            {name: _digest(value) for name, value in fixed.items()},
            spec.digest,
        )


def compare(old: Outline, new: Outline, code_changed: bool) -> Changes:
    return Changes(
        added=[name for name in new.agents if name not in old.agents],
        removed=[name for name in old.agents if name not in new.agents],
        changed=[name for name, digest in new.agents.items() if old.agents.get(name, digest) != digest],
        sources_changed=code_changed or old.digest != new.digest,
        needs_restart=[name for name, digest in old.fixed.items() if new.fixed[name] != digest],
    )


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
