"""Ways to coordinate agents, built as handlers on the kernel."""

from xmlpipeline.config import AgentSpec, OrganismSpec
from xmlpipeline.patterns import orchestrations, runs, swarm, teams


def builtin_agents(spec: OrganismSpec) -> list[AgentSpec]:
    return [*runs.agents(spec), *swarm.agents(spec), *orchestrations.agents(spec), *teams.agents(spec)]
