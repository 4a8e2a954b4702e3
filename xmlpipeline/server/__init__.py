"""The agentserver."""
