"""Task runs."""

from xmlpipeline.config import AgentSpec, OrganismSpec


def agents(spec: OrganismSpec) -> list[AgentSpec]:
    return []
