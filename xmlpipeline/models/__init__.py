"""Model providers, the model-driven handler and MCP tools."""
