"""The tools of MCP servers, as agents. Its modules need the `mcp` extra, so they are imported on demand."""
