"""The tools that a run may use: agents with a handler of their own, and those of MCP servers."""

from typing import Any

from xmlpipeline.errors import Malformed, Problem
from xmlpipeline.patterns.kernel import Registry
from xmlpipeline.patterns.text import filled, needed_fields
from xmlpipeline.settings import AgentSpec


def tool_catalog(registry: Registry) -> dict[str, AgentSpec]:
    return {name: a for name, a in registry.agents.items() if not a.builtin and a.driven_by is None}


def tools_named(registry: Registry, name: str) -> list[str]:
    """The tool of this name, or all those of the MCP server of this name; empty if there are none."""
    catalog, server = tool_catalog(registry), name.removesuffix(".*")
    if server in registry.spec.mcp:
        return [tool for tool in catalog if tool.startswith(f"{server}.")]
    return [name] if name in catalog else []


def tool_payload(tool: AgentSpec, given: str | dict[str, Any] | None) -> dict[str, Any]:
    """An object is the payload itself, and text fills the only required field."""
    if not isinstance(given, str):
        return given or {}
    fields = needed_fields(tool.payload)
    if len(fields) != 1:
        problem = Problem("input", f"must be an object, because {tool.name} takes {fields or 'no fields'}")
        raise Malformed(str(problem), [problem])
    return filled(tool.payload, fields[0], given)
