"""The tools of MCP servers, as agents. The modules that need the `mcp` extra are imported on demand."""
