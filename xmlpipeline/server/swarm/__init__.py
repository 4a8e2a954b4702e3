"""Swarm votes over HTTP."""

from xmlpipeline.server.swarm.routes import api

__all__ = ["api"]
