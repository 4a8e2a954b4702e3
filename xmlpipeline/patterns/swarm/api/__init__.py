"""Swarm votes over HTTP."""
