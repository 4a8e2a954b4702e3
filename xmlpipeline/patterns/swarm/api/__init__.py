"""Swarm votes over HTTP."""

from xmlpipeline.patterns.swarm.api.routes import api

__all__ = ["api"]
