"""The MCP server: agents offered as tools at /mcp. A call is an inject that waits for its reply."""

from xmlpipeline.patterns.base import Pattern
from xmlpipeline.patterns.mcp_server.api import api
from xmlpipeline.patterns.mcp_server.config import MCP_SERVER

PATTERN = Pattern(section=MCP_SERVER, api=api)
