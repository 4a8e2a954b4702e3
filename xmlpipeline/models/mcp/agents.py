"""Each tool of an MCP server as an agent, whose messages are validated like any other's."""

import json
import re
from collections.abc import Mapping
from typing import Any

from lxml import etree
from mcp.types import CallToolResult, EmbeddedResource, TextContent, TextResourceContents
from mcp.types import Tool as McpTool

from xmlpipeline.errors import Invalid, suggestion
from xmlpipeline.models.json_schema import validation
from xmlpipeline.models.json_schema.cost import is_quick
from xmlpipeline.models.json_schema.nodes import SchemaNode, wrapped
from xmlpipeline.models.mcp.server import McpFailure, McpServer
from xmlpipeline.models.xml.reader import NAME
from xmlpipeline.payloads import TEXT_REPLY, Payload, PayloadType, SchemaError, inline_type
from xmlpipeline.settings.agents import root_name
from xmlpipeline.settings.models import McpServerSpec
from xmlpipeline.settings.specs import AgentSpec

_SCALARS = {"string": "str", "integer": "int", "number": "float", "boolean": "bool"}


class ToolArguments(PayloadType):
    """A tool's JSON Schema as a payload type.

    The XSD has an element for each argument, typed where the argument is a scalar or a list of them, and
    holding JSON otherwise. What an XSD cannot say is checked against the tool's own schema afterwards:
    at once if that is sure to be quick, and otherwise by `validated`, just before the call.
    """

    def __init__(self, name: str, schema: Mapping[str, Any], ref: str) -> None:
        self._schema = dict(schema)
        validation.check_schema(schema)
        self._quick = is_quick(schema)
        self._node = node = SchemaNode.of(schema)
        is_open = schema.get("additionalProperties") and not node.names
        self._wrapped = bool(is_open) or not all(re.fullmatch(NAME, field) for field in node.names)
        """Arguments whose names XML cannot spell go together in one field."""
        fields = {field: _declaration(field, node) for field in node.names}
        self._record = inline_type(name, {"arguments": "dict"} if self._wrapped else fields, ref)
        self.name, self.ref, self.xsd = name, ref, self._record.xsd

    def arguments(self, value: Mapping[str, Any]) -> dict[str, Any]:
        """What the server is sent. An optional argument that is null is left out."""
        if self._wrapped:
            return dict(value["arguments"])
        return {
            name: given for name, given in value.items() if given is not None or name in self._node.required
        }

    async def validated(
        self, value: Mapping[str, Any], validator: validation.SubprocessValidator
    ) -> dict[str, Any]:
        """The `arguments`, once they have passed the whole schema. Raises `Invalid` or `McpFailure`."""
        arguments = self.arguments(value)
        if not self._quick:
            found = await validator.problems(self._schema, arguments)
            if isinstance(found, str):
                raise McpFailure(f"the arguments could not be checked against the tool's schema: {found}")
            validation.raise_problems(found)
        return arguments

    def _checked(self, payload: Payload) -> Payload:
        if self._quick:
            validation.validate(self._schema, self.arguments(payload.value))
        return payload

    def check(self, value: object) -> Payload:
        return self._checked(self._record.check(value))

    def from_xml(self, document: str | bytes | etree._Element) -> Payload:
        return self._checked(self._record.from_xml(document))

    def json_schema(self) -> dict[str, Any]:
        return wrapped(self._schema) if self._wrapped else dict(self._schema)

    def example(self) -> Any:
        example = _example(self._node)
        return {"arguments": example} if self._wrapped else example


def _declaration(name: str, parent: SchemaNode) -> str:
    schema = parent.schema["properties"][name]
    kind = schema.get("type") if isinstance(schema, Mapping) else None
    if kind == "array" and isinstance(items := schema.get("items"), Mapping):
        item = _SCALARS.get(str(items.get("type")), "any")
        declared = f"list[{item}]"
    else:
        declared = "dict" if kind == "object" else _SCALARS.get(str(kind), "any")
    return declared if name in parent.required else f"{declared}?"


def _example(node: SchemaNode, depth: int = 0) -> Any:
    if given := node.choices or node.schema.get("examples"):
        return given[0]
    if depth > 8:
        return None
    if node.kind == "object":
        return {name: _example(node.field(name), depth + 1) for name in node.required}
    if node.kind == "array":
        return [_example(node.item, depth + 1)]
    if node.kind in ("integer", "number"):
        return node.schema.get("minimum", 1)
    return True if node.kind == "boolean" else "text"


def tool_agents(server: McpServer, spec: McpServerSpec) -> list[AgentSpec]:
    """An agent `SERVER.TOOL` for each chosen tool. Raises `Invalid` if one is not there."""
    listed = {tool.name: tool for tool in server.tools}
    guarded = () if isinstance(spec.approval, bool) else spec.approval
    for name in (*spec.tools, *guarded):
        if name != "*" and name not in listed:
            raise Invalid(f"the MCP server {server.name!r} has no tool {name!r}{suggestion(name, listed)}")
    chosen = [tool for name, tool in listed.items() if "*" in spec.tools or name in spec.tools]
    everything = spec.approval is True or "*" in guarded
    validator = validation.SubprocessValidator()
    agents = [_agent(server, tool, validator, everything or tool.name in guarded) for tool in chosen]
    if len({agent.name for agent in agents}) < len(agents):
        raise Invalid(f"two tools of the MCP server {server.name!r} get the same name; choose with 'tools'")
    return agents


def _agent(
    server: McpServer, tool: McpTool, validator: validation.SubprocessValidator, approval: bool
) -> AgentSpec:
    plain = re.sub(r"[^\w.-]", "_", tool.name)
    name = f"{server.name}.{plain}"
    try:
        arguments = ToolArguments(root_name(plain), tool.input_schema, f"{name}/payload")
    except (Invalid, SchemaError) as error:
        raise Invalid(
            f"the schema of {name} cannot be used ({error}); leave the tool out with 'tools'"
        ) from None

    async def call_tool(payload: Mapping[str, Any], _ctx: object) -> dict[str, str]:
        result = await server.call(tool.name, await arguments.validated(payload, validator))
        if result.is_error:
            raise McpFailure(_text_of(result) or "the tool failed and gave no reason")
        return {"text": _text_of(result)}

    return AgentSpec(
        name=name,
        description=tool.description or tool.title or "",
        payload=arguments,
        reply=TEXT_REPLY,
        handler=call_tool,
        timeout=server.spec.timeout,
        approval=approval,
        stateless=True,
        shown={"name": name, "mcp": server.name, "tool": tool.name, "approval": approval},
    )


def _text_of(result: CallToolResult) -> str:
    if not result.content and result.structured_content is not None:
        return json.dumps(result.structured_content, ensure_ascii=False)
    parts = []
    for block in result.content:
        if isinstance(block, TextContent):
            parts.append(block.text)
        elif isinstance(block, EmbeddedResource) and isinstance(block.resource, TextResourceContents):
            parts.append(block.resource.text)
        else:
            parts.append(f"[{block.type}: {getattr(block, 'uri', None) or 'not text, so left out'}]")
    return "\n".join(parts)
